"""Centred stencils around all points of a 1D grid at once. Their arrays have a row for each neighbour."""

from functools import partial, reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import PerPoint

PerNeighbour: TypeAlias = Float[Array, "k n"]
Pair: TypeAlias = tuple[PerNeighbour, PerNeighbour]
Totals: TypeAlias = tuple[PerPoint, ...]


def steps(half_width: int) -> Int[np.ndarray, " k"]:
    """From a point to each of its neighbours, the nearest first: 1, −1, 2, −2 and so on."""
    return np.outer(np.arange(1, half_width + 1), [1, -1]).ravel().astype(np.int32)


def within_stencil(half_width: int, points: int) -> Bool[Array, "k n"]:
    """Which neighbours count. A stencil stays centred, so it narrows toward the ends."""
    index = jnp.arange(points, dtype=np.int32)
    room = jnp.minimum(index, points - 1 - index)
    return room[None] >= abs(steps(half_width))[:, None]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def shifted(values: PerPoint, shifts: tuple[int, ...]) -> PerNeighbour:
    """values[j + shift] for each shift and each j, and zero where that is past an end."""
    margin = max(map(abs, shifts))
    index = np.array(shifts, np.int32)[:, None] + margin + jnp.arange(len(values), dtype=np.int32)[None]
    return barrier(jnp.pad(values, margin)).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@shifted.defjvp
def _shifted_jvp(
    shifts: tuple[int, ...], primals: tuple[PerPoint], tangents: tuple[PerPoint]
) -> tuple[PerNeighbour, PerNeighbour]:
    """Reverse mode would scatter, and XLA then splits a small loop into many kernels. This adjoint only slices."""
    result, margin = shifted(primals[0], shifts), max(map(abs, shifts))

    def adjoint(rows: PerNeighbour) -> PerPoint:
        padded = barrier(jnp.pad(rows, ((0, 0), (margin, margin))))
        return barrier(
            reduce(jnp.add, [padded[k, margin - shift :][: rows.shape[1]] for k, shift in enumerate(shifts)])
        )

    return result, jax.linear_transpose(adjoint, result)(tangents[0])[0]


def differences(values: PerPoint, half_width: int) -> PerNeighbour:
    """Each neighbour's value less that of the centre, and zero outside the stencil."""
    neighbours = shifted(values, tuple(steps(half_width).tolist()))
    return barrier(jnp.where(within_stencil(half_width, len(values)), neighbours - values[None], 0))


def reciprocal(offset: PerNeighbour) -> PerNeighbour:
    """1 / offset, and zero where the offset is."""
    return jnp.where(offset == 0, 0, 1 / jnp.where(offset == 0, 1, offset))


@jax.custom_jvp
def centre_weights(offset: PerNeighbour, inverse: PerNeighbour) -> PerNeighbour:
    """The weights with which the polynomial through the neighbours alone predicts the centre.

    They are Lagrange's, ∏ d_m / (d_m − d_k) over m ≠ k, for offsets d that are zero outside the stencil.
    `inverse` is their `reciprocal`.
    """
    factors = [1 - offset.ravel() * other for other in _others(inverse)]
    while len(factors) > 1:  # A processor has to wait for each link of one long product, and not for a tree's.
        pairs = [a * b for a, b in zip(factors[::2], factors[1::2], strict=False)]
        factors = pairs + factors[2 * len(pairs) :]
    return barrier(1 / factors[0]).reshape(offset.shape)


def _others(rows: PerNeighbour) -> list[Float[Array, " k*n"]]:
    """The rows rolled by 1, 2 and so on, which sets each other neighbour beside each. As flat slices they vectorise."""
    twice = barrier(jnp.concatenate([rows.ravel(), rows.ravel()]))
    return [twice[start : start + rows.size] for start in range(rows.shape[1], rows.size, rows.shape[1])]


@centre_weights.defjvp
def _centre_weights_jvp(primals: Pair, tangents: Pair) -> Pair:
    """From the logarithmic derivative. JAX's own rule for a product is a tree of slices, and far slower."""
    (offset, inverse), weights = primals, centre_weights(*primals)

    def adjoint(weights_bar: PerNeighbour) -> PerNeighbour:
        log_bar = barrier(weights_bar * weights)
        own, own_bar, own_inverse = offset.ravel(), log_bar.ravel(), inverse.ravel()
        pulls = (
            (own_bar + other_bar * other * own_inverse) * reciprocal(jnp.where(other == 0, 0, other - own))
            for other, other_bar in zip(_others(offset), _others(log_bar), strict=True)
        )
        return barrier(reduce(jnp.add, pulls)).reshape(offset.shape)

    return weights, jax.linear_transpose(adjoint, weights)(tangents[0])[0]


@jax.custom_jvp
def totals(*arrays: PerNeighbour) -> Totals:
    """The sum of each over the neighbours. One pass for all is three times faster than one for each."""
    zeros = tuple(jnp.zeros((), array.dtype) for array in arrays)
    return barrier(lax.reduce(arrays, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (0,)))


@totals.defjvp
def _totals_jvp(arrays: tuple[PerNeighbour, ...], tangents: tuple[PerNeighbour, ...]) -> tuple[Totals, Totals]:
    """Without the barrier, reverse mode computes a point's cotangent again for each of its neighbours."""
    return totals(*arrays), barrier(tuple(tangent.sum(0) for tangent in tangents))
