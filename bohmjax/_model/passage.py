"""The flow through a point or a plane: its current, and when each path first gets there."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.shapes import Rows, Scalar
from bohmjax._model import continuum, flow, frames
from bohmjax._model.state import State, at_unit_scale, by_kind, log_amplitude
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.spectral.lattice import PERIODIC

MASS_POINTS = 16  # The points with the most current, at which v tells the mass.
CHECKS_A_ROW = 8  # Between two rows, so that a path that crosses and comes back between them is seen.
STEEPEST = 4  # Times the nearby secants. Near a node v spikes, and a cubic with that slope would swing.
Tracks = Float[Array, "rows m"]


@by_kind
def density_and_current(state: State, x: Rows, axis: int) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    if state.fields is not None:
        return flow.current_with_fields(state, x, axis)
    points, v = (values.reshape(len(values), -1) for values in (state.x, state.v))
    logR = log_amplitude(state)
    _, strongest = lax.top_k(
        jnp.exp(2 * (logR - logR.max())) * jnp.abs(lax.stop_gradient(v[:, axis])), min(MASS_POINTS, len(v))
    )
    sample = continuum.sample(state, jnp.concatenate([x, points[strongest]]), order=1)
    psi, slope = (values.reshape(len(values), -1) for values in (sample.psi, sample.slope[..., axis]))
    density, momentum = jnp.sum(squared(psi), 1), jnp.sum((psi.conj() * slope).imag, 1)

    # A state does not know its mass, but its v is its momentum over that.
    current, signs = density[len(x) :] * v[strongest, axis], jnp.sign(v[strongest, axis])
    carried = jnp.sum(signs * momentum[len(x) :])
    inverse_mass = jnp.sum(signs * current) / jnp.where(carried == 0, 1, carried)
    return density[: len(x)], inverse_mass * momentum[: len(x)]


def flux_on_lattice(state: State, position: Scalar, axis: int) -> Scalar:
    if state.x.ndim == 1:
        return density_and_current(state, position.reshape(1, 1), axis)[1][0]
    frame = frames.at_rest(state)
    in_plane = np.take(np.arange(len(state.x)).reshape(frame.shape), 1, axis).ravel()
    _, current = density_and_current(state, state.x[in_plane].at[:, axis].set(position), axis)
    return jnp.sum(current) * jnp.prod(frame.spacing) / frame.spacing[axis] + continuum.nan_unless_lattice(state)


def first_arrivals(states: State, t: Float[Array, " rows"], tracers: Array, position: Scalar, axis: int) -> Array:
    tracers = tracers.reshape(*tracers.shape[:2], -1)
    there = ~jnp.isnan(tracers[..., axis])
    tracers = jnp.where(there[..., None], tracers, 0)

    def velocities(row: tuple[State, Rows]) -> Float[Array, " m"]:
        density, current = density_and_current(at_unit_scale(row[0]), row[1], axis)
        return current / jnp.where(density > 0, density, 1)

    x, v, dt = tracers[..., axis], lax.map(velocities, (states, tracers)), jnp.diff(t)[:, None]
    # One that is absorbed between two rows may have arrived first, so it flies on straight until the second.
    later_v = jnp.where(there[1:], v[1:], v[:-1])
    guess = dt * (v[:-1] + later_v) / 2
    moves = jnp.where(there[1:], jnp.diff(x, axis=0), jnp.where(there[:-1], guess, 0))

    start = x[0] - position
    below, above = jnp.where(start > 0, 0, -jnp.inf), jnp.where(start > 0, jnp.inf, 0)
    if states.ends is not None and states.ends[axis] == PERIODIC:
        frame = frames.at_rest(jax.tree.map(lambda rows: rows[0], states))
        length = frame.spacing[axis] * frame.shape[axis]
        moves -= length * jnp.round((moves - jnp.where(there[:-1], guess, 0)) / length)
        start, below, above = start % length, jnp.zeros_like(start), jnp.zeros_like(start) + length
    return _first_exit(t, start, moves, (dt * v[:-1], dt * later_v), below, above)


def _first_exit(
    t: Array, start: Array, moves: Tracks, slopes: tuple[Tracks, Tracks], below: Array, above: Array
) -> Array:
    """When each piecewise cubic first leaves its interval. Slopes are per row, at each piece's start and end."""
    sizes = jnp.pad(jnp.abs(moves), ((1, 1), (0, 0)))
    limit = STEEPEST * jnp.maximum(sizes[1:-1], jnp.maximum(sizes[2:], sizes[:-2]))
    origin = start[None] + jnp.cumsum(moves, 0) - moves
    pieces = jnp.stack([origin, moves, *(jnp.clip(slope, -limit, limit) for slope in slopes)])

    def cubic(piece: Array, u: Array) -> Array:
        origin, move, first, last = piece
        return origin + u * (move + (1 - u) * ((1 - u) * (first - move) - u * (last - move)))

    path = cubic(pieces[:, :, None], (np.arange(1, CHECKS_A_ROW + 1, dtype=t.dtype) / CHECKS_A_ROW)[None, :, None])
    path = path.reshape(-1, len(start))
    left = (path <= below[None]) | (path >= above[None])
    look, each = jnp.argmax(left, 0), np.arange(len(start))
    arrives, row = left.any(0), look // CHECKS_A_ROW
    target = jnp.where(arrives, jnp.where(path[look, each] <= below, below, above), 0)
    piece, earliest = pieces[:, row, each], (look % CHECKS_A_ROW).astype(t.dtype) / CHECKS_A_ROW
    u = earliest + 0.5 / CHECKS_A_ROW
    for _ in range(4):  # Newton's steps, each of which doubles the digits.
        value, slope = jax.jvp(partial(cubic, piece), (u,), (jnp.ones_like(u),))
        u = jnp.clip(u - (value - target) / jnp.where(slope == 0, 1, slope), earliest, earliest + 1 / CHECKS_A_ROW)
    return jnp.where(start == 0, t[0], jnp.where(arrives, t[row] + u * (t[row + 1] - t[row]), jnp.inf))
