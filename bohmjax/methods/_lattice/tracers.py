"""Bohmian trajectories in the flow of a wave on a lattice."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.namespace import constant, namespace
from bohmjax._jax.shapes import Envelope, PerAxis, Rows, Scalar, Tracers
from bohmjax._jax.sharding import alike
from bohmjax._model import frames
from bohmjax._model.flow import spin_current
from bohmjax._model.frames import Frame, Wave
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.rk4 import rk4_step
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import OPEN, WALLS, cell_of
from bohmjax._numerics.spreading import spread_over_cells

REACH = 5  # The flow is interpolated from twice as many points an axis.
FINER = 8  # Places in each gap at which quantiles are tabulated.
LOOKS = 17  # Along a step, for a wall in the way.
_NODES = np.arange(1 - REACH, REACH + 1)
_INVERSE_GAPS = 1 / (_NODES[:, None] - _NODES[None] + np.diag(np.full(2 * REACH, np.inf)))
_BARYCENTRIC = np.prod(_INVERSE_GAPS + np.eye(2 * REACH), 1)
_SLOPES = _INVERSE_GAPS * _BARYCENTRIC[None] / _BARYCENTRIC[:, None]  # At the nodes, from the values there.
_SLOPES -= np.diag(_SLOPES.sum(1))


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


def _stencil_weights(index: Float[Array, "2 m"], points: int, end: str) -> tuple[Array, Array]:
    """The rows round each fractional index, and their weights for the value and the slope. A twin's lie one further."""
    xp, dtype = namespace(index), index.dtype
    cell = cell_of(index.clip(-2 * points, 2 * points)) + np.array([[0], [1]], dtype)
    offsets = (index - cell).clip(-2, 2)[..., None] - _NODES.astype(dtype)[None, None]
    weights = (1 + offsets[..., None] * _INVERSE_GAPS.astype(dtype)[None, None]).prod(-1)
    weights = xp.stack([weights, (weights[..., None] * _SLOPES.astype(dtype)[None, None]).sum(-2)])
    rows = cell.astype(np.int32)[..., None] + _NODES.astype(np.int32)[None, None]
    if end == OPEN:
        return rows.clip(0, points - 1), weights * ((rows >= 0) & (rows < points))[None]
    period = len(fourier.turns(points, end))
    mirrored = rows % period >= points
    return xp.where(mirrored, -rows, rows) % period, xp.where(mirrored[None], -weights, weights)


def _velocities(
    frame: Frame, envelope: Envelope, mass: PerAxis, x: Float[Array, "2 m d"], floor: Scalar, spin: Any
) -> tuple[Array, Array]:
    """The velocities, and each component's share of the density. Below a `floor` the velocity is the frame's."""
    xp, d = namespace(x), x.shape[-1]
    xi = frame.coordinates(frame.wrapped(x.reshape(-1, d)))
    indices = frame.indices(xi).reshape(x.shape)
    stencils = [_stencil_weights(indices[..., axis], frame.shape[axis], frame.ends[axis]) for axis in range(d)]
    rows = [row.reshape(-1, *[1] * axis, 2 * REACH, *[1] * (d - 1 - axis)) for axis, (row, _) in enumerate(stencils)]
    fields = envelope[:, *rows][None]  # ψ, and then its slope along each axis that is summed.
    for _, weights in reversed(stencils):
        value, slope = weights.reshape(2, 1, 1, len(xi), *[1] * (fields.ndim - 4), -1)
        fields = xp.concatenate([(fields * value).sum(-1), (fields[:1] * slope).sum(-1)])
    density = squared(fields[0])
    total = density.sum(0)[:, None] + floor
    current = (fields[:1].conj() * fields[:0:-1]).imag.sum(1).T / frame.spacing[None]
    velocity = (frame.momentum(xi) + current / total) / mass[None]
    if spin is not None:
        velocity += spin_current(spin, fields[0].T, fields[:0:-1].T / frame.spacing[None, None], mass) / total
    return velocity.reshape(x.shape), density.T / total


class Medium(NamedTuple):
    """What tracers need of a system. The functions take positions and a time."""

    mass: PerAxis
    absorption: Callable[[Rows, Scalar], Array] | None  # W, `(m, c)`.
    vector_potential: Callable[[Rows, Scalar], Rows] | None
    spin: Any


def advanced(ensemble: Ensemble, way: Wave, medium: Medium, t: Scalar, h: Scalar) -> tuple[Ensemble, Rows]:
    """The ensemble at t + h and the step's error in each position.

    Args:
        way: the waves at t, midway and at t + h, stacked.
    """
    mass, absorption, vector_potential, spin = medium
    xp, alive = namespace(ensemble.x), ensemble.life[:, None] > 0
    # The derivative of a maximum is NaN if XLA computes its argument twice, with different roundings.
    floor = xp.finfo(mass.dtype).eps * frames.density(constant(way.envelope[0])).max() + xp.finfo(mass.dtype).tiny

    def rate(variables: tuple[Array, Array | None], share: Scalar) -> tuple[tuple[Array, Array | None], None]:
        x, time = variables[0], t + share * h
        frame, envelope, _ = jax.tree.map(lambda stack: stack[(2 * share).astype(np.int32)], way)
        velocity, shares = _velocities(frame, envelope, mass, x, floor, spin)
        if vector_potential is not None:
            A = vector_potential(frame.wrapped(x.reshape(-1, len(mass))), time)
            velocity -= (A / mass[None]).reshape(x.shape)
        aging = None if absorption is None else -2 * (absorption(x[0], time) * shares[: len(alive)]).sum(1)
        return (velocity, constant(aging)), None

    end = rk4_step(rate, alike((ensemble.x, None if absorption is None else ensemble.life), way), h)
    (x, life), error = end.variables, constant(end.error[0])
    x, life = x - xp.stack([0 * error[0], error[1]]), ensemble.life if life is None else constant(life)
    if WALLS in way.frame.ends:
        low, high = ((way.frame.centre + side * way.frame.half_width)[None, :1] for side in (-1, 1))
        x = xp.where((np.array(way.frame.ends) == WALLS)[None, None], xp.clip(x, low, high), x)
    return Ensemble(xp.where(alive[None], x, ensemble.x), alive[:, 0] * life), alive * abs(error[0])


def follow_quantiles(now: Wave, then: Wave, starts: Tracers) -> Tracers:
    """On a line a trajectory keeps its quantile of |ψ|², so it needs no time steps and cannot cross another."""
    xp, eps, points = namespace(now.envelope), float(np.finfo(starts.dtype).eps), now.frame.shape[0]
    fine = np.linspace(-1, 1, FINER * (points - 1) + 1, dtype=starts.dtype)
    middles = (fine[1:] + fine[:-1]) / 2

    def log_odds(wave: Wave) -> Array:
        """log(P left / P right) in the middle of each fine gap: it keeps both tails apart."""
        shape = (len(fine) if WALLS in wave.frame.ends else FINER * points,)
        density = frames.density(fourier.refined(wave.envelope, wave.frame.ends, shape))[: len(fine)]
        density = density + eps**2 * constant(density).max()
        left, right = xp.cumsum(xp.stack([density, density[::-1]]), 1)[:, :-1]
        return xp.log(left / right[::-1]) + 4096 * eps * middles  # A slight slope keeps order across an empty stretch.

    xi = then.frame.coordinates(starts[:, None])[:, 0]
    inside = xp.clip(xi, middles[0], middles[-1])
    moved = xp.interp(xp.interp(inside, middles, log_odds(then)), log_odds(now), middles)
    return now.frame.points((moved + xi - inside)[:, None])[:, 0]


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
