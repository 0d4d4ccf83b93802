"""The flow through a point or a plane: its current, and when each path first gets there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.shapes import Rows, Scalar
from bohmjax._model import continuum, flow, frames
from bohmjax._model.state import State, at_unit_scale, by_kind, log_amplitude
from bohmjax._numerics.crossings import Passage, passage
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.spectral.lattice import PERIODIC

MASS_POINTS = 16  # The points with the most current, at which v tells the mass.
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


class Track(NamedTuple):
    """Tracers at a series of times."""

    t: Float[Array, " times"]
    x: Float[Array, "times m d"]  # NaN once absorbed.
    v: Float[Array, "times m d"]


def velocities_at(state: State, x: Rows, axis: int) -> Float[Array, " m"]:
    density, current = density_and_current(at_unit_scale(state), jnp.nan_to_num(x), axis)
    return current / jnp.where(density > 0, density, 1)


def period_along(state: State, axis: int) -> Scalar | None:
    if state.ends is None or state.ends[axis] != PERIODIC:
        return None
    frame = frames.at_rest(state)
    return frame.spacing[axis] * frame.shape[axis]


def along_cubics(t: Array, x: Tracks, v: Tracks, low: Scalar, high: Scalar | None, period: Scalar | None) -> Passage:
    """When tracers first meet `low`, and their time between the two, on the cubics through these x and v."""
    there, dt = ~jnp.isnan(x), jnp.diff(t)[:, None]
    x, v = jnp.where(there, x, 0), jnp.where(there, v, 0)
    # One that is absorbed between two times may have arrived first, so it flies on straight until the second.
    later_v = jnp.where(there[1:], v[1:], v[:-1])
    guess = dt * (v[:-1] + later_v) / 2
    moves = jnp.where(there[1:], jnp.diff(x, axis=0), guess)
    if period is not None:
        moves -= period * jnp.round((moves - guess) / period)
    sizes = jnp.pad(jnp.abs(moves), ((1, 1), (0, 0)))
    limit = STEEPEST * jnp.maximum(sizes[1:-1], jnp.maximum(sizes[2:], sizes[:-2]))
    slopes = (jnp.clip(dt * each, -limit, limit) for each in (v[:-1], later_v))

    def include(sofar: Passage, piece: tuple[Array, ...]) -> tuple[Passage, None]:
        start, time, counts, origin, move, first, last = (each[None] for each in piece)

        def cubic(u: Array) -> Array:
            return origin + u * (move + (1 - u) * ((1 - u) * (first - move) - u * (last - move)))

        now = passage(cubic, origin[0], low, high, period)
        is_first = counts[0] & (sofar.first == jnp.inf) & (now.first < jnp.inf)
        when = jnp.where(is_first, start + time * jnp.where(is_first, now.first, 0), sofar.first)
        return Passage(when, sofar.inside + jnp.where(counts[0], abs(time) * now.inside, 0)), None

    never = Passage(0 * x[0] + jnp.inf, 0 * x[0])
    return lax.scan(include, never, (t[:-1], dt[:, 0], there[:-1], x[:-1], moves, *slopes))[0]
