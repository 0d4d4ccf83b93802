"""Jumps in a table of Gauss values, put at their true places by a program of fixed size.

A step sampled at a cell's Gauss points is replaced by the polynomial with the same moments. That is a smooth function
of the step's place, so a derivative follows the jump. A surface is shared among the axes by the squares of its normal.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._numerics.jumps import Links, displacements, jumps_along, normals
from bohmjax._numerics.spectral.cells import Function, cell_rule

ROOM, LEAST_ROOM = 1 / 64, 64  # For jumps: this share of the links between Gauss points, and so many more.
MOST_ON_A_LINE = 256
ROUNDINGS = 1e3  # A smaller change is no jump.
SUDDEN = 2  # A jump changes the slope by so many times what the links beside it do.


def with_jumps_placed(function: Function, table: Array, low: Array, size: Array) -> Array:
    """For a table from `gauss_values`. With more jumps than there is room for, derivatives are NaN."""
    d, n = len(size), len(table)
    order = [*np.arange(2 * d).reshape(2, d)[::-1].T.ravel(), 2 * d]  # Each axis's cells, then its Gauss points.
    interleaved = table.transpose(order)
    fine = interleaved.reshape(*(n * cells for cells in table.shape[d:-1]), -1)
    signal = _signal(lax.stop_gradient(fine))
    for axis in range(d):
        fine = _placed_along(axis, function, fine, signal, low, size)
    return fine.reshape(interleaved.shape).transpose(np.argsort(order))


def _signal(columns: Array) -> Array:
    """One number that jumps if any column does."""
    return jnp.sum(
        columns * np.sqrt(2 + np.arange(columns.shape[-1], dtype=columns.dtype)).reshape(*[1] * (columns.ndim - 1), -1),
        -1,
    )


def _is_sudden(signal: Array, places: np.ndarray, axis: int) -> Array:
    """Which links along an axis have a slope unlike those on both sides."""
    signal = jnp.moveaxis(signal, axis, -1)
    lengths = np.diff(places).reshape(*[1] * (signal.ndim - 1), -1).astype(signal.dtype)
    bends = jnp.pad(jnp.diff(jnp.diff(signal) / lengths), [(0, 0)] * (signal.ndim - 1) + [(2, 2)])
    far_behind, behind, ahead, far_ahead = (bends[..., k : k + lengths.size] for k in range(4))
    excess = jnp.where(behind * ahead < 0, jnp.minimum(abs(behind), abs(ahead)), 0)
    rounding = ROUNDINGS * jnp.finfo(signal.dtype).eps * abs(signal[..., 1:])
    return jnp.moveaxis(excess > SUDDEN * jnp.minimum(abs(far_behind), abs(far_ahead)) + rounding, -1, axis)


def _step_values(nodes: np.ndarray, weights: np.ndarray, place: Array) -> Array:
    """At the Gauss points, the polynomial that has the moments of a unit step at this place in the cell."""
    lagrange = np.linalg.inv(np.vander(nodes, increasing=True)) / weights[None]
    integrals = [
        (1 - place[:, None] ** (k + 1)) / (k + 1) * row[None] for k, row in enumerate(lagrange.astype(place.dtype))
    ]
    return sum(integrals[1:], integrals[0])


def _placed_along(axis: int, function: Function, fine: Array, signal: Array, low: Array, size: Array) -> Array:
    d, dtype, (nodes, weights, *_) = len(size), size.dtype, cell_rule(len(size))

    def in_cells(index: Array) -> Array:
        return (index // len(nodes)).astype(dtype) + jnp.asarray(nodes, dtype)[index % len(nodes)]

    def signal_at(x: Array, _: Array) -> Array:
        return _signal(function(x[None]))[0]

    is_sudden = _is_sudden(signal, np.add.outer(np.arange(signal.shape[axis] // len(nodes)), nodes).ravel(), axis)
    room = min(LEAST_ROOM + math.ceil(ROOM * signal.size), MOST_ON_A_LINE * signal.size // signal.shape[axis])
    index = jnp.stack(jnp.nonzero(is_sudden, size=room), 1)
    is_found, ahead = np.arange(room) < is_sudden.sum(), index + np.eye(d, dtype=index.dtype)[None, axis]
    x, zero = low[None] + size[None] * in_cells(index), jnp.zeros(room, dtype)
    jumps = jumps_along(signal_at, Links(x, zero, size[None] * (in_cells(ahead) - in_cells(index)), zero))
    jumps = jumps._replace(is_real=jumps.is_real & is_found)

    sides = [jumps.links.x + (jumps.share + side * jumps.reach)[:, None] * jumps.links.dx for side in (-1, 1)]
    before, after = function(jnp.concatenate(sides)).reshape(2, room, -1)
    across = normals(signal_at, jumps) if d > 1 else jnp.ones_like(x)
    share = jumps.is_real * across[:, axis] ** 2
    length = jumps.links.dx[:, axis]
    moves = length * displacements(signal_at, jumps, in_space=1, in_time=0) - (x - jumps.links.x)[:, axis]
    if d > 1:  # A line that moves sideways meets a slanted surface elsewhere.
        sideways = jnp.sum((across * (x - jumps.links.x))[:, np.arange(d) != axis], 1)
        moves -= sideways * jnp.where(share > 0, 1 / across[:, axis], 0)
    moves = _with_derivative_scaled(moves, jnp.where(is_sudden.sum() > room, np.nan, 1).astype(dtype))

    first = index[:, axis] // len(nodes)
    place = jnp.asarray(nodes, dtype)[index[:, axis] % len(nodes)] + (jumps.share * length + moves) / lax.stop_gradient(
        size[axis]
    )
    is_next = lax.stop_gradient(place) > 1
    rows = (first + is_next)[:, None] * len(nodes) + np.arange(len(nodes))[None]
    change = _step_values(nodes, weights, place - is_next) - (rows > index[:, axis, None])
    where = [rows if other == axis else index[:, other, None] for other in range(d)]
    return fine.at[*where].add(change[..., None] * ((after - before) * share[:, None])[:, None])


@jax.custom_jvp
def _with_derivative_scaled(values: Array, factor: Array) -> Array:
    return values


_with_derivative_scaled.defjvps(lambda change, _, values, factor: change * factor, None)
