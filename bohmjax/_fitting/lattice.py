"""Local fits on evenly spaced points, where they are constant stencils. Past the ends all is zero."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact, Int, Shaped

from bohmjax._support.autodiff import barrier
from bohmjax._support.shapes import Scalar

Field: TypeAlias = Inexact[Array, " *lattice"]


class _Pair(NamedTuple):
    """The values k points ahead and k points behind, and their weight in `_binomials`."""

    k: int
    weight: float
    ahead: Field
    behind: Field


def _binomials(reach: int) -> dict[int, float]:
    """(−1)^k C(2r, r + k) / C(2r, r) for k from 1 to r: every central stencil is a multiple of these."""
    middle = math.comb(2 * reach, reach)
    return {k: (-1) ** k * math.comb(2 * reach, reach + k) / middle for k in range(1, reach + 1)}


def _pairs(values: Field, axis: int, reach: int) -> list[_Pair]:
    widths = [(reach, reach) if a == axis else (0, 0) for a in range(values.ndim)]
    padded = barrier(jnp.pad(values, widths))  # Or XLA would compute the values again for each shift.

    def shifted(k: int) -> Field:
        return lax.slice_in_dim(padded, reach + k, reach + k + values.shape[axis], axis=axis)

    return [_Pair(k, weight, shifted(k), shifted(-k)) for k, weight in _binomials(reach).items()]


def slope(values: Field, axis: int, reach: int) -> Field:
    """The slope, per point, of the polynomial through 2·reach + 1 points."""
    total = jnp.zeros_like(values)
    for pair in _pairs(values, axis, reach):
        total += pair.weight / pair.k * (pair.behind - pair.ahead)
    return total


def curvature_and_ripple(values: Field, axis: int, reach: int) -> tuple[Field, Field]:
    """The curvature of that polynomial, and the part of the values that it does not resolve.

    The ripple of a wave exp(ikj) is sin(k/2)^(2·reach) of it, the shape of the curvature's own error.
    """
    own_weight = 4 * sum(weight / k**2 for k, weight in _binomials(reach).items())  # A constant has no curvature.
    curvature = own_weight * values
    ripple = values
    for pair in _pairs(values, axis, reach):
        curvature = curvature - 2 * pair.weight / pair.k**2 * (pair.ahead + pair.behind)
        ripple = ripple + pair.weight * (pair.ahead + pair.behind)
    return curvature, ripple * (math.comb(2 * reach, reach) / 4**reach)


def largest_curvature(reach: int) -> float:
    """The spectral radius of the curvature stencil, which the wave (−1)^j reaches."""
    return -8 * sum(weight / k**2 for k, weight in _binomials(reach).items() if k % 2)


def interpolate(
    values: Inexact[Array, "..."], index: Float[Array, " d"] | Sequence[Scalar], reach: int
) -> Inexact[Array, "..."]:
    """The polynomial through 2·reach points an axis, at one fractional index into the leading axes."""
    stencils = [_lagrange(position, n, reach) for position, n in zip(index, values.shape, strict=False)]
    block = values[jnp.ix_(*(rows for rows, _ in stencils))]
    for _, weights in stencils:
        block = jnp.sum(block * along(weights, 0, block.ndim), axis=0)
    return block


def _lagrange(position: Scalar, n: int, reach: int) -> tuple[Int[Array, " nodes"], Float[Array, " nodes"]]:
    """The rows around a fractional index into n points, and their weights."""
    # Far outside, all weights end as zero. The clips keep the indices and the products finite on the way.
    cell = jnp.clip(jnp.floor(lax.stop_gradient(position)), -reach - 1, n + reach)
    offset = jnp.clip(position - cell, -1, 2)

    # Node j has the weight Π_k (offset − k) / (j − k) = Π_k [1 + (offset − j) / (j − k)], over k ≠ j.
    nodes = np.arange(1 - reach, reach + 1)
    apart = nodes[:, None] - nodes[None]
    inverse = 1 / np.where(apart == 0, np.inf, apart)
    factors = 1 + (offset - nodes.astype(offset.dtype))[:, None] * inverse.astype(offset.dtype)

    rows = cell.astype(jnp.int32) + nodes.astype(np.int32)
    exists = (rows >= 0) & (rows < n)
    return jnp.clip(rows, 0, n - 1), jnp.where(exists, jnp.prod(factors, axis=1), 0)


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
