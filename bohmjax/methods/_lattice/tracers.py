"""Bohmian trajectories in the flow of a wave on a lattice."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.barrier import barrier
from bohmjax._jax.namespace import constant, namespace
from bohmjax._jax.shapes import PerAxis, Rows, Scalar, Tracers
from bohmjax._jax.sharding import alike
from bohmjax._model import frames
from bohmjax._model.flow import spin_current
from bohmjax._model.frames import Frame, Wave
from bohmjax._numerics.rk4 import rk4_step
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import OPEN, WALLS, cell_of, lagrange_weights
from bohmjax._numerics.spreading import spread_over_cells

REACH = 5  # The flow is interpolated from twice as many points an axis.
LOOKS = 17  # Along a step, for a wall in the way.
# The share of a wave's estimated error that a tracer is taken to feel. The estimate is cautious, and much of the
# error is ripples, which move a tracer to and fro.
FELT = 0.2
USUAL_ERROR = 0.15  # Of the accuracy: the error that twins are given while the true one is not yet known.


class Ensemble(NamedTuple):
    """Tracers that are integrated. Each has a twin with other errors, and how far the two part estimates those."""

    x: Float[Array, "2 m d"]
    life: Float[Array, " m"]  # The ∫2W dt that each has left before it is absorbed.


def released(starts: Tracers, frame: Frame, t: Scalar, absorbing: bool) -> Ensemble:
    x = starts.reshape(len(starts), -1)
    life = jnp.ones_like(x[:, 0])
    if absorbing:  # Each run that goes on draws anew: absorption has no memory.
        key = jax.random.fold_in(jax.random.key(0), lax.bitcast_convert_type(t.astype(np.float32), np.uint32))
        life = jnp.where(jnp.isnan(x[:, 0]), 0, jax.random.exponential(key, life.shape, life.dtype))
        x = jnp.where(jnp.isnan(x), frame.centre[None], x)
    return Ensemble(jnp.stack([x, x]), life)


def positions(ensemble: Ensemble, frame: Frame) -> Rows:
    """NaN marks those that were absorbed."""
    return namespace(ensemble.x).where(ensemble.life[:, None] > 0, frame.wrapped(ensemble.x[0]), np.nan)


def twin_distance(ensemble: Ensemble, width: PerAxis) -> Scalar:
    """The furthest that any twins have parted, in widths of the wave."""
    return ((ensemble.life[:, None] > 0) * abs(ensemble.x[1] - ensemble.x[0]) / width[None]).max()


def nudged(ensemble: Ensemble, wave: Wave, width: PerAxis, error: Scalar) -> Ensemble:
    """With each twin moved as far as this L² error of the wave may move a tracer, which is far where ψ is faint."""
    frame, density, (_, twins) = wave.frame, frames.density(wave.envelope), ensemble.x
    xp, last = namespace(density, twins), np.array(frame.shape, np.int32) - 1
    index = frame.indices(frame.coordinates(frame.wrapped(twins)))
    corner = xp.clip(xp.nan_to_num(index), 0, (last - 1).astype(index.dtype)[None]).astype(np.int32)
    # The largest at the corners of its cell: a node that passes by is only shifted, and a tracer with it.
    near = reduce(
        xp.maximum, (density[*(corner + np.array(side, np.int32)[None]).T] for side in np.ndindex((2,) * len(last)))
    )
    faintness = xp.sqrt((density**2).sum() / density.sum() / (near + xp.finfo(near.dtype).tiny ** 0.5))
    ways = np.sign(evenly_mixed(len(twins), len(last)) - 0.5).astype(twins.dtype)
    shift = constant(xp.minimum(FELT * error * faintness, 1)[:, None] * ways * width[None])
    return ensemble._replace(x=xp.stack([ensemble.x[0], twins + shift]))


class Way(NamedTuple):
    """Waves at the start, the middle and the end of a step, stacked, as tracers read them."""

    frame: Frame
    table: Array  # `(3, *points, 2c)`: the envelope's real and imaginary parts.
    floor: Scalar  # Below this density the velocity is the frame's.


def way_through(waves: Wave, reach: int = REACH, for_jax: bool = False) -> Way:
    """For JAX the table goes on past the ends, so that a stencil is one slice of it."""
    frame, envelope, _ = waves
    xp = namespace(envelope)
    # The derivative of a maximum is NaN if XLA computes its argument twice, with different roundings.
    floor = xp.finfo(envelope.dtype).eps * frames.density(constant(envelope[0])).max() + xp.finfo(envelope.dtype).tiny
    table = xp.moveaxis(envelope, 1, -1)
    table = np.ascontiguousarray(table).view(table.real.dtype) if xp is np else _as_pairs(table)
    if xp is jnp or for_jax:
        for axis, (points, end) in enumerate(zip(frame.shape, frame.ends, strict=True), 1):
            table = table.take(_repeats(points, end, reach)[0], axis)
    return Way(frame, table, floor)


def _as_pairs(values: Array) -> Array:
    return jnp.stack([values.real, values.imag], -1).reshape(*values.shape[:-1], -1)


def _repeats(points: int, end: str, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """From `reach + 1` places before an axis to as many after: which point each repeats, and with what sign."""
    rows = np.arange(-reach - 1, points + reach + 2, dtype=np.int32)
    if end == OPEN:
        return rows.clip(0, points - 1), 1 * ((rows >= 0) & (rows < points))
    period = len(fourier.turns(points, end))
    mirrored = rows % period >= points
    return np.where(mirrored, -rows, rows) % period, np.where(mirrored, -1, 1)


def _stencil_fields(
    table: Array, frame: Frame, index: Float[Array, "d k"], aside: np.ndarray, reach: int
) -> list[Array]:
    """ψ and then its slope along each axis, each `(2c, k)`. A stencil that is `aside` lies one point further."""
    xp, dtype, width = namespace(table, index), index.dtype, 2 * reach
    last = np.array(frame.shape, dtype)[:, None]
    is_near = ((index > -1) & (index < last)).all(0)
    index = xp.where(is_near[None], index, 0)
    cell = cell_of(index) + aside.astype(dtype)[None]
    corners, weights = cell.astype(np.int32) + 2, lagrange_weights(index - cell, reach)
    repeats = [_repeats(*axis, reach) for axis in zip(frame.shape, frame.ends, strict=True)]
    rows = [corner[None] + np.arange(width, dtype=np.int32)[:, None] for corner in corners]
    if xp is np:
        spread = (
            own[row].reshape(width, *[1] * (len(rows) - 1 - i), -1)
            for i, ((own, _), row) in enumerate(zip(repeats, rows, strict=True))
        )
        block = table[*spread].swapaxes(-1, -2)
    else:
        sizes = (width,) * len(rows) + table.shape[-1:]
        block = jax.vmap(lambda corner: lax.dynamic_slice(table, [*corner, np.int32(0)], sizes), 1, -1)(corners)
    fields = [block]
    for axis, ((_, signs), row) in enumerate(zip(repeats, rows, strict=True)):
        value, slope = weights[:, :, axis] * (xp.asarray(signs, dtype)[row] * is_near[None])[None]
        fields = [_weighted_sum(field, value) for field in fields] + [_weighted_sum(fields[0], slope)]
    return fields


def _weighted_sum(field: Array, weights: Array) -> Array:
    """Summed over its first axis. XLA vectorises the sum only if it is written out."""
    if namespace(field) is np:
        return np.einsum("i...k,ik->...k", field, weights)  # type: ignore[no-any-return]
    terms = (
        part * lax.expand_dims(weight, range(part.ndim - 1))
        for part, weight in zip(barrier(field), barrier(weights), strict=True)
    )
    return reduce(jnp.add, terms)


def velocities_on(
    way: Way, when: Any, medium: "Medium", x: Float[Array, "copies m d"], t: Scalar, reach: int = REACH
) -> tuple[Array, Array]:
    """The velocities, and each component's share of the density. `when` is an index into the way."""
    (frame, table), (mass, _, vector_potential, spin) = jax.tree.map(lambda stack: stack[when], way[:2]), medium
    xp, places = namespace(x, table), frame.wrapped(x.reshape(-1, x.shape[-1]))
    xi, aside = frame.coordinates(places), np.arange(len(x)).repeat(x.shape[1])
    fields = xp.stack(_stencil_fields(table, frame, frame.indices(xi).T, aside, reach))
    real, imag = fields[:, ::2], fields[:, 1::2]
    density = real[0] ** 2 + imag[0] ** 2
    total = density.sum(0)[:, None] + way.floor
    current = (real[:1] * imag[1:] - imag[:1] * real[1:]).sum(1).T / frame.spacing[None]
    velocity = (frame.momentum(xi) + current / total) / mass[None]
    if spin is not None:
        psi = real + 1j * imag
        velocity += spin_current(spin, psi[0].T, psi[1:].T / frame.spacing[None, None], mass) / total
    if vector_potential is not None:
        velocity -= vector_potential(places, t) / mass[None]
    return velocity.reshape(x.shape), density.T / total


class Medium(NamedTuple):
    """What tracers need of a system. The functions take positions and a time."""

    mass: PerAxis
    absorption: Callable[[Rows, Scalar], Array] | None  # W, `(m, c)`.
    vector_potential: Callable[[Rows, Scalar], Rows] | None
    spin: Any


class Moved(NamedTuple):
    ensemble: Ensemble
    error: Rows  # Of the step, in each position.
    velocity: Rows  # At its end.


def advanced(ensemble: Ensemble, way: Way, medium: Medium, t: Scalar, h: Scalar, reach: int = REACH) -> Moved:
    """From t to t + h."""
    xp, alive, absorption = namespace(ensemble.x), ensemble.life[:, None] > 0, medium.absorption

    def rate(variables: tuple[Array, Array | None], share: Scalar) -> tuple[tuple[Array, Array | None], None]:
        x, time = variables[0], t + share * h
        velocity, shares = velocities_on(way, (2 * share).astype(np.int32), medium, x, time, reach)
        aging = None if absorption is None else -2 * (absorption(x[0], time) * shares[: len(alive)]).sum(1)
        return (velocity, constant(aging)), None

    end = rk4_step(rate, alike((ensemble.x, None if absorption is None else ensemble.life), way), h)
    (x, life), error = end.variables, constant(end.error[0])
    x, life = x - xp.stack([0 * error[0], error[1]]), ensemble.life if life is None else constant(life)
    if WALLS in way.frame.ends:
        low, high = ((way.frame.centre + side * way.frame.half_width)[None, :1] for side in (-1, 1))
        x = xp.where((np.array(way.frame.ends) == WALLS)[None, None], xp.clip(x, low, high), x)
    moved = Ensemble(xp.where(alive[None], x, ensemble.x), alive[:, 0] * life)
    return Moved(moved, alive * abs(error[0]), end.rate[0][0])


def spread_on(frame: Frame, density: Array, count: int) -> tuple[Rows, Rows]:
    """Places that are distributed as the density, and the points of the lattice that are nearest to them."""
    low, (places, nearest) = frame.centre - frame.half_width, spread_over_cells(density, count)
    return low[None] + frame.spacing[None] * places, low[None] + frame.spacing[None] * nearest


def kept_out(ensemble: Ensemble, moved: Ensemble, is_wall: Callable[[Rows], Array]) -> Ensemble:
    """A tracer waits at a hard wall, into which the wave on the lattice reaches by a gap or so."""
    start, end = (each.x.reshape(1, -1, each.x.shape[-1]) for each in (ensemble, moved))
    path = start + np.linspace(0, 1, LOOKS, dtype=start.dtype)[:, None, None] * (end - start)
    walled = is_wall(constant(path).reshape(-1, path.shape[-1])).reshape(LOOKS, *moved.x.shape[:-1], 1)
    return moved._replace(x=namespace(moved.x).where(walled.any(0) & ~walled[0], ensemble.x, moved.x))
