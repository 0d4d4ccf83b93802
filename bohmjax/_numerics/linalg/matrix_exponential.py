"""The exponential of small matrices by scaling and squaring. It needs no eigenvectors, so its derivative is finite."""

from collections.abc import Callable
from typing import Any

from jax import Array

from bohmjax._jax.namespace import repeat

SQUARINGS, TERMS = 10, 8  # With these, exp is exact to rounding for turns of up to 40 radians.


def matrix_exponential(exponent: Array, one: Any, product: Callable[[Array, Array], Array]) -> Array:
    """For any layout of the matrices, given their identity and their product."""
    # exp − 1 is carried, so that the squarings keep the digits of a small exponent.
    small = exponent / 2**SQUARINGS
    change = repeat(TERMS, lambda k, tail: product(small, one + tail) / (TERMS - k), 0 * small)
    return one + repeat(SQUARINGS, lambda _, change: 2 * change + product(change, change), change)
