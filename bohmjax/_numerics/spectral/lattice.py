"""Local fits on evenly spaced points, where they are constant stencils."""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact, Int, Shaped

from bohmjax._jax.barrier import barrier
from bohmjax._jax.namespace import constant, namespace
from bohmjax._jax.shapes import Scalar

Field: TypeAlias = Inexact[Array, " *lattice"]
OPEN, WALLS, PERIODIC = "open", "walls", "periodic"
"""Past its ends a field is zero, its own negative mirror image, or itself again."""
# In gaps: where a cell begins. XLA may find a cell twice and round a tie both ways, so a point must not be a tie.
BEFORE_POINT = 1e-3


class _Neighbours(NamedTuple):
    """The values k points ahead and k points behind, and their weight in `_binomials`."""

    k: int
    weight: float
    ahead: Field
    behind: Field


def _binomials(reach: int) -> dict[int, float]:
    """(−1)^k C(2r, r + k) / C(2r, r) for k from 1 to r: every central stencil is a multiple of these."""
    middle = math.comb(2 * reach, reach)
    return {k: (-1) ** k * math.comb(2 * reach, reach + k) / middle for k in range(1, reach + 1)}


def extended(values: Field, axis: int, count: int, end: str) -> Field:
    """With `count` more values past each end of one axis."""
    widths = [(count, count) if a == axis else (0, 0) for a in range(values.ndim)]
    if end == WALLS:
        return jnp.pad(values, widths, "reflect", reflect_type="odd")
    return jnp.pad(values, widths, "wrap" if end == PERIODIC else "constant")


def _pairs(values: Field, axis: int, reach: int, end: str) -> list[_Neighbours]:
    longer = barrier(extended(values, axis, reach, end))  # Or XLA would compute the values again for each shift.

    def shifted(k: int) -> Field:
        return lax.slice_in_dim(longer, reach + k, reach + k + values.shape[axis], axis=axis)

    return [_Neighbours(k, weight, shifted(k), shifted(-k)) for k, weight in _binomials(reach).items()]


def stencil_error(turns: np.ndarray, reach: int) -> np.ndarray:
    """About how far these stencils err on a wave that turns so far in a gap: a tenth of its ripple."""
    return np.sin(turns / 2) ** (2 * reach) / 10


def slope(values: Field, axis: int, reach: int, end: str = OPEN) -> Field:
    """The slope, per point, of the polynomial through 2·reach + 1 points."""
    total = jnp.zeros_like(values)
    for pair in _pairs(values, axis, reach, end):
        total += pair.weight / pair.k * (pair.behind - pair.ahead)
    return total


def curvature_and_ripple(values: Field, axis: int, reach: int, end: str = OPEN) -> tuple[Field, Field]:
    """The curvature of that polynomial, and the part of the values that it does not resolve.

    The ripple of a wave exp(ikj) is sin(k/2)^(2·reach) of it, the shape of the curvature's own error.
    """
    own_weight = 4 * sum(weight / k**2 for k, weight in _binomials(reach).items())  # A constant has no curvature.
    curvature = own_weight * values
    ripple = values
    for pair in _pairs(values, axis, reach, end):
        curvature = curvature - 2 * pair.weight / pair.k**2 * (pair.ahead + pair.behind)
        ripple = ripple + pair.weight * (pair.ahead + pair.behind)
    return curvature, ripple * (math.comb(2 * reach, reach) / 4**reach)


def interpolate(
    values: Inexact[Array, "..."], index: Float[Array, " d"] | Sequence[Scalar], reach: int
) -> Inexact[Array, "..."]:
    """The polynomial through 2·reach points an axis, at one fractional index into the leading axes."""
    stencils = [_rows_and_weights(position, n, reach) for position, n in zip(index, values.shape, strict=False)]
    return _contracted(values[jnp.ix_(*(rows for rows, _ in stencils))], [weights for _, weights in stencils])


def _contracted(block: Array, weights: Sequence[Array]) -> Array:
    for weight in weights:
        block = jnp.sum(block * along(weight, 0, block.ndim), axis=0)
    return block


def cell_of(index: Array) -> Array:
    """The whole part of a fractional index."""
    return namespace(index).floor(constant(index) + BEFORE_POINT)


def _rows_and_weights(position: Scalar, n: int, reach: int) -> tuple[Int[Array, " nodes"], Float[Array, " nodes"]]:
    """The rows around a fractional index into n points, and their weights."""
    # Far outside, all weights end as zero. The clips keep the indices and the products finite on the way.
    cell = jnp.clip(cell_of(position), -reach - 1, n + reach)
    offset = jnp.clip(position - cell, -2, 2)

    # Node j has the weight Π_k (offset − k) / (j − k) = Π_k [1 + (offset − j) / (j − k)], over k ≠ j.
    nodes = np.arange(1 - reach, reach + 1)
    apart = nodes[:, None] - nodes[None]
    inverse = 1 / np.where(apart == 0, np.inf, apart)
    factors = 1 + (offset - nodes.astype(offset.dtype))[:, None] * inverse.astype(offset.dtype)

    rows = cell.astype(jnp.int32) + nodes.astype(np.int32)
    exists = (rows >= 0) & (rows < n)
    return jnp.clip(rows, 0, n - 1), jnp.where(exists, jnp.prod(factors, axis=1), 0)


@cache
def lagrange_series(reach: int) -> Float[np.ndarray, "powers nodes"]:
    """The weight of each node from 1 − reach to reach, as a polynomial in the offset. Highest power first."""
    nodes = np.arange(1 - reach, reach + 1)
    return np.array([np.poly(nodes[nodes != j]) / np.prod(j - nodes[nodes != j]) for j in nodes]).T


def lagrange_weights(offset: Float[Array, " *shape"], reach: int) -> Float[Array, "2 nodes *shape"]:
    """Those of the value and of the slope, at offsets between −1 and 1."""
    series = lagrange_series(reach)
    slopes = np.roll(series * np.arange(len(series))[::-1, None], 1, 0)
    both = np.stack([series, slopes], 1).astype(offset.dtype).reshape(len(series), 2, -1, *[1] * offset.ndim)
    return reduce(lambda total, coefficient: total * offset[None, None] + coefficient, both)


def resample(values: Field, index: Float[Array, " m"], axis: int, reach: int) -> Inexact[Array, "..."]:
    """The values at the fractional indices `index` along one axis."""
    leading = jnp.moveaxis(values, axis, 0)
    return jax.vmap(lambda position: interpolate(leading, [position], reach), out_axes=axis)(index)


def along(vector: Shaped[Array, " n"], axis: int, ndim: int) -> Shaped[Array, "..."]:
    """A vector shaped to broadcast along one axis."""
    return vector.reshape([-1 if a == axis else 1 for a in range(ndim)])


def marginal(values: Field, axis: int) -> Inexact[Array, " n"]:
    """The sum over every other axis."""
    return values.sum(tuple(a for a in range(values.ndim) if a != axis))
