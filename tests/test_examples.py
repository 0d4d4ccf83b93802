"""Every example runs: the manual's, the docstrings' and the gallery's. No untrusted run may pass unnoticed."""

import doctest
import json
import re
import runpy

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import public_names
import pytest
from helpers import ROOT

import bohmjax as bj

PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text("utf-8")
]
DOCSTRINGS = {
    heading.partition("(")[0]: thing.__doc__
    for heading, thing in public_names.public()
    if ">>>" in (thing.__doc__ or "")
}
FIRST_MET = """solve simulate init System diagnose sweep eigenstates save study.train plot.trajectories methods.bohmian
    methods.carried methods.paper methods.scattered methods.split_operator methods.tensor"""
LONG_RUNS = {"boundary.md", "edge.py", "relaxation.py"}  # Their runs take longer than their compilation.


def by_name(paths):
    return [
        pytest.param(path, id=path.name, marks=[pytest.mark.optimised] * (path.name in LONG_RUNS)) for path in paths
    ]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_the_calls_that_a_newcomer_meets_have_examples():
    assert set(FIRST_MET.split()) - set(DOCSTRINGS) == set()


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCSTRINGS)
def test_docstring(name):
    names = {"bj": bj, "jax": jax, "jnp": jnp, "np": np}
    examples = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], names, name, None, None)
    assert doctest.DocTestRunner().run(examples).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", by_name(PAGES))
def test_page(page, tmp_path):
    """Its blocks make one program."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    (tmp_path / "example.py").write_text("\n".join(blocks), "utf-8")
    assert runpy.run_path("example.py")["bj"] is bj


@pytest.mark.slow
def test_the_notebook_ends_in_a_movie():
    cells, names = json.loads((ROOT / "gallery/tutorial.ipynb").read_text("utf-8"))["cells"], {}
    *sources, last = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    exec("\n".join(sources), names)
    assert eval(last, names)._repr_html_().startswith("<img")


@pytest.mark.slow
@pytest.mark.parametrize("script", by_name(sorted(ROOT.glob("gallery/*.py"))))
def test_gallery(script, tmp_path):
    runpy.run_path(str(script))
    assert (tmp_path / f"{script.stem}.png").exists()
