"""The shape of the package, its public names, and the links in its manual."""

import ast
import re
from pathlib import Path

import public_names

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A module may import only from those before it.
LAYERS = """
    _jax _support _fitting _model _trust domains exact potentials units grids observe boundary methods _run _solve study
    plot _cli _moved __main__ __init__
""".split()  # noqa: SIM905


def sources():
    for path in (ROOT / "bohmjax").rglob("*.py"):
        yield path.relative_to(ROOT / "bohmjax").parts[0].removesuffix(".py"), ast.parse(path.read_text("utf-8"))


def test_imports_point_one_way():
    for layer, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bohmjax"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LAYERS.index(name) <= LAYERS.index(layer), f"{layer} imports {name}"


def test_only_the_command_prints_or_changes_settings():
    for layer, tree in sources():
        calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        assert layer == "_cli" or not calls & {"print", "open", "jax.config.update"}


def test_public_names_and_signatures_are_pinned():
    """Released lines of public_api.txt stay for good, except to gain an argument with a default."""
    assert public_names.pins() == (ROOT / "tests/public_api.txt").read_text("utf-8")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
