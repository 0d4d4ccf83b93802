"""Local fits on evenly spaced points, where they are constant stencils. Past the ends all is zero."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._support.autodiff import barrier


def _shifts(values: Array, axis: int, reach: int) -> list[tuple[Array, Array]]:
    """The values k points ahead and k points behind, for k from 1 to `reach`."""
    n, widths = values.shape[axis], [(reach, reach) if a == axis else (0, 0) for a in range(values.ndim)]
    padded = barrier(jnp.pad(values, widths))
    shifted = [lax.slice_in_dim(padded, start, start + n, axis=axis) for start in range(2 * reach + 1)]
    return [(shifted[reach + k], shifted[reach - k]) for k in range(1, reach + 1)]


def _binomials(reach: int) -> list[float]:
    """(−1)^k C(2r, r + k) / C(2r, r) for k from 1 to r: every central stencil is a multiple of these."""
    return [(-1) ** k * math.comb(2 * reach, reach + k) / math.comb(2 * reach, reach) for k in range(1, reach + 1)]


def slope(values: Array, axis: int, reach: int) -> Array:
    """The slope, per point, of the polynomial through 2·reach + 1 points."""
    terms = enumerate(zip(_binomials(reach), _shifts(values, axis, reach), strict=True), 1)
    return sum((b / k * (behind - ahead) for k, (b, (ahead, behind)) in terms), jnp.zeros_like(values))


def curvature_and_ripple(values: Array, axis: int, reach: int) -> tuple[Array, Array]:
    """The curvature of that polynomial, and the part of the values that it does not resolve.

    The ripple of a wave exp(ikj) is sin(k/2)^(2·reach) of it, the shape of the curvature's own error.
    """
    weights = _binomials(reach)
    curvature, ripple = 4 * sum(b / k**2 for k, b in enumerate(weights, 1)) * values, values
    for k, (b, (ahead, behind)) in enumerate(zip(weights, _shifts(values, axis, reach), strict=True), 1):
        curvature, ripple = curvature - 2 * b / k**2 * (ahead + behind), ripple + b * (ahead + behind)
    return curvature, ripple * (math.comb(2 * reach, reach) / 4**reach)


def largest_curvature(reach: int) -> float:
    """The spectral radius of the curvature stencil."""
    return -8 * sum(b / k**2 for k, b in enumerate(_binomials(reach), 1) if k % 2)


def interpolate(values: Array, index: Array | Sequence[Array], reach: int) -> Array:
    """The polynomial through 2·reach points an axis, at one fractional index into the leading axes."""
    nodes = np.arange(1 - reach, reach + 1)
    apart = nodes[:, None] - nodes[None]
    inverse = 1 / np.where(apart == 0, np.inf, apart)
    rows, weights = [], []
    for position, n in zip(index, values.shape, strict=False):
        cell = jnp.clip(jnp.floor(lax.stop_gradient(position)), -reach - 1, n + reach)
        offset = jnp.clip(position - cell, -1, 2)
        factors = 1 + (offset - nodes.astype(offset.dtype))[:, None] * inverse.astype(offset.dtype)
        row = cell.astype(jnp.int32) + nodes.astype(np.int32)
        weights.append(jnp.where((row >= 0) & (row < n), jnp.prod(factors, 1), 0))
        rows.append(jnp.clip(row, 0, n - 1))
    block = values[jnp.ix_(*rows)]
    for weight in weights:
        block = jnp.sum(block * along(weight, 0, block.ndim), 0)
    return block


def resample(values: Array, index: Array, axis: int, reach: int) -> Array:
    """The values at the fractional indices `index` along one axis."""
    leading = jnp.moveaxis(values, axis, 0)
    return jax.vmap(lambda position: interpolate(leading, [position], reach), out_axes=axis)(index)


def along(vector: Array, axis: int, ndim: int) -> Array:
    """A vector shaped to broadcast along one axis."""
    return vector.reshape([-1 if a == axis else 1 for a in range(ndim)])


def marginal(values: Array, axis: int) -> Array:
    return values.sum(tuple(a for a in range(values.ndim) if a != axis))
