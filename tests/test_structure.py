"""The shape of the package, its public names, and the links in its manual."""

import ast
import pickle
import re
from collections import Counter

import public_names
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A module may import only from those before it.
LAYERS = """
    _jax _support _numerics _model _trust _paths domains exact potentials units observe boundary methods
    _stepping _replay _reading grids _run _storage _solve _follow plot study _cli _moved __main__ __init__
""".split()  # noqa: SIM905


def layer_of(module):
    return module.split(".")[1]


def sources():
    for path in (ROOT / "bohmjax").rglob("*.py"):
        yield ".".join(path.relative_to(ROOT).with_suffix("").parts), ast.parse(path.read_text("utf-8"))


def imports():
    for module, tree in sources():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bohmjax"):
                yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_point_one_way():
    for module, imported in imports():
        assert LAYERS.index(layer_of(imported)) <= LAYERS.index(layer_of(module)), f"{module} imports {imported}"


def test_the_tensor_train_is_known_only_where_it_is_registered():
    users = {module for module, imported in imports() if "._tensor" in imported and "._tensor" not in module}
    registers = ("methods.__init__", "plot._marginal", "_storage.trains")
    assert {module for module in users if "_solve.train" not in module} == {f"bohmjax.{name}" for name in registers}


def test_no_two_helpers_share_a_name():
    public = set(re.findall(r"\w+", public_names.pins())) | {"main", "Formula"}  # Pickles name the last.
    defined = (node for _, tree in sources() for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in defined)
    assert not {name for name, count in counts.items() if count > 1} - public


def test_only_the_command_prints_or_changes_settings():
    for module, tree in sources():
        calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        assert layer_of(module) == "_cli" or not calls & {"print", "open", "jax.config.update"}


def test_public_names_and_signatures_are_pinned():
    """Released lines of public_api.txt stay for good, except to gain an argument with a default."""
    assert public_names.pins() == (ROOT / "tests/public_api.txt").read_text("utf-8")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_a_pickle_finds_each_class_under_its_released_name():
    released = """
        methods._carried:Carried methods._split_operator:SplitOperator methods._paper:Paper methods._paper:PaperEdge
        methods._bohmian:Bohmian methods._amplitude:Amplitude _fitting.edge:Window _fitting.local:Fit
        _fitting.amplitude:AmplitudeFit _model.trains.train:Train _model.trains.train:TrainState
        exact:_Gaussians exact:_CoupledOscillators exact:_psi exact:_log_psi
    """
    for module, name in (entry.split(":") for entry in released.split()):
        assert pickle.loads(f"cbohmjax.{module}\n{name}\n.".encode()).__name__ == name
