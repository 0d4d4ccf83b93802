"""Several sums in one pass."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

LONGEST_CHAIN = 256  # One pass adds term after term, and its rounding grows with their number. `sum` adds in a tree.


@jax.custom_jvp
def sums(*arrays: Inexact[Array, " *shape"]) -> tuple[Inexact[Array, ""], ...]:
    """The sum of each of several arrays of one shape.

    One `jnp.sum` costs XLA up to three kernels, and small loops run and compile in proportion to those.
    """
    if arrays[0].size > LONGEST_CHAIN:
        return tuple(array.sum() for array in arrays)
    zeros = tuple(jnp.zeros((), array.dtype) for array in arrays)
    every_axis = tuple(range(arrays[0].ndim))
    return lax.reduce(arrays, zeros, lambda a, b: tuple(map(jnp.add, a, b)), every_axis)


@sums.defjvp
def _sums_jvp(arrays: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    return sums(*arrays), tuple(tangent.sum() for tangent in tangents)
