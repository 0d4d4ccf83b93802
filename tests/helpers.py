from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
ignore_trust = pytest.mark.filterwarnings("ignore::bohmjax.RunWarning")


def approx(expected, **tolerances):
    """`pytest.approx` for JAX scalars too."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def row(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def assert_close(actual, expected, tolerance):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance, equal_nan=False)


def orders(errors):
    """The order of convergence between successive halvings."""
    return np.log2(np.array(errors[:-1]) / np.array(errors[1:]))
