"""What a driven V does between a run's steps, where the wave is: a short pulse, or a jump in time."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.shapes import PerPoint, Points, Scalar
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._trust.samples import pick

TIME_SAMPLES = 2**15  # In a whole run, which gives three to a pulse that lasts a ten-thousandth of it.
PLACES = 16  # In the wave, at each of those times.
SIMPSON = 1000  # A step h of Simpson's rule is off by h⁵ V⁗ / 2880, so this allows a third of the tolerance.
# The clock ignores a tighter tolerance. Once a step sees a pulse, its own control takes over.
TIGHTEST_TOLERANCE = 1e-8


class Segment(NamedTuple):
    """A stretch of a run, and where the wave will be in it."""

    begin: Scalar
    duration: Scalar
    places: Points
    weights: PerPoint


class Clock(NamedTuple):
    """Ticks fast where V changes fast. A step may take one tick."""

    begin: Scalar
    spacing: Scalar
    ticks: Float[Array, " times"]  # Counted from the beginning, at even times.

    def longest_step(self, t: Scalar) -> Scalar:
        last = len(self.ticks) - 1
        now = jnp.clip((t - self.begin) / self.spacing, 0, last)
        behind = jnp.minimum(now.astype(jnp.int32), last - 1)
        allowed = 1 + self.ticks[behind] + (now - behind) * (self.ticks[behind + 1] - self.ticks[behind])
        ahead = jnp.minimum(jnp.sum(self.ticks <= allowed), last)
        then = ahead - (self.ticks[ahead] - allowed) / (self.ticks[ahead] - self.ticks[ahead - 1])
        return jnp.where(allowed >= self.ticks[-1], jnp.inf, (then - now) * jnp.abs(self.spacing))


def segment_of(state: State, probability: PerPoint, begin: Scalar, duration: Scalar) -> Segment:
    """Places along the way that the wave takes if it keeps its velocity."""
    index, weights = pick(probability, PLACES, 0.5)
    flight = duration * evenly_mixed(PLACES, 1).astype(weights.dtype)
    return Segment(
        begin, duration, state.x[index] + flight.reshape(-1, *[1] * (state.x.ndim - 1)) * state.v[index], weights
    )


def _values_in_time(system: System, segment: Segment, intervals: int) -> tuple[Array, Array]:
    """V at `intervals` + 1 even times and each place, and the size of its rounding."""
    times = segment.begin + segment.duration * np.linspace(0, 1, intervals + 1, dtype=segment.begin.dtype)
    values = jax.vmap(system.potential_at, (None, 0))(segment.places, times).reshape(intervals + 1, PLACES, -1)
    values = jnp.where(jnp.isfinite(values), values, 0)  # The run itself reports that, if it gets there.
    intervals_from_origin = jnp.abs(times).max() * intervals / jnp.abs(segment.duration)
    size = jnp.abs(values).max(0) + intervals_from_origin * jnp.abs(jnp.diff(values, axis=0)).max(0)
    return values, jnp.finfo(times.dtype).eps * size[None]


def clock_for(system: System, segment: Segment, share: float, tolerance: Scalar) -> Clock:
    """For a segment that is at most this share of the run."""
    intervals = max(math.ceil(TIME_SAMPLES * share), 8)
    values, rounding = _values_in_time(system, segment, intervals)
    fourth = jnp.maximum(jnp.abs(jnp.diff(values, 4, axis=0)) - 16 * rounding, 0).max((1, 2))
    # Each difference spans four spacings and stands for the middle two. The outer ones repeat their neighbours.
    fourth = jnp.pad(fourth, 2, mode="edge")
    fourth = jnp.maximum(fourth[1:], fourth[:-1])
    spacing = segment.duration / intervals
    ticks = (fourth * jnp.abs(spacing) / (SIMPSON * jnp.maximum(tolerance, TIGHTEST_TOLERANCE))) ** (1 / 5)
    return Clock(segment.begin, spacing, jnp.nan_to_num(jnp.pad(jnp.cumsum(ticks), (1, 0))))


def missed_between_steps(system: System, segment: Segment, steps: int, all_steps: int) -> Scalar:
    """The error in ψ from the part of V that fixed steps, which see it at each half step, cannot follow."""
    if all_steps > TIME_SAMPLES:
        return jnp.zeros_like(segment.begin)
    together = min(steps, 3)  # Steps that share one polynomial. More would ring, and fewer would raise false alarms.
    blocks, finer = math.ceil(steps / together), max(math.ceil(TIME_SAMPLES / (2 * all_steps)), 2)
    per_block = 2 * together * finer
    values, rounding = _values_in_time(system, segment, blocks * per_block)
    rows = per_block * np.arange(blocks)[:, None] + np.arange(per_block + 1)[None]
    seen = values[rows[:, ::finer]]
    weights = _interpolation_matrix(2 * together, per_block).astype(rounding.dtype)
    followed = jnp.einsum("fs,bspc->bfpc", weights, seen, precision="highest")
    missed = jnp.maximum(jnp.abs(values[rows] - followed) - 16 * rounding[None], 0).max(-1).mean((0, 1))
    return jnp.nan_to_num(jnp.abs(segment.duration) * jnp.sum(segment.weights * missed))


def _interpolation_matrix(degree: int, pieces: int) -> np.ndarray:
    """From degree + 1 even values on an interval to pieces + 1 even values of the polynomial through them."""
    coarse, fine = (np.vander(np.linspace(-1, 1, n + 1), degree + 1) for n in (degree, pieces))
    return fine @ np.linalg.inv(coarse)
