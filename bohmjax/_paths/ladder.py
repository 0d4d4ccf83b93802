"""Each path is run at ever tighter tolerances, until the runs show that the last is within the accuracy.

Paths differ a hundredfold in their steps. So they wait in a queue, and a lane that is done takes the next.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.autodiff import repeat_plainly
from bohmjax._jax.shapes import Scalar
from bohmjax._jax.sharding import alike
from bohmjax._numerics.dop853 import Columns, PerLane
from bohmjax._paths.flow import oblique
from bohmjax._paths.steps import Lane, Motion, by_lane

RUNG = 100  # From one tolerance to the next. That is 1.8 times the steps.
FIRST_SHARE, LOOSEST = 0.1, 1e-4  # The first tolerance: of the accuracy, and at most of the wave's length.
FEWEST_RUNS = 3  # Two may agree by chance, since a chaotic flow leaves their errors only one direction.
# Factors on the distance between the last two runs, and on the error that the two before predict for the last. With
# these, about 2 chaotic paths in 100,000 pass with an error of twice the accuracy.
ON_THE_LAST, ON_THE_FORMER = 2, 20
ROUNDINGS = 4  # Of a position: what a tolerance cannot lower the error of a run below.
WIDE, NARROW = 32, 4  # Lanes on a CPU. More gain little, and the last slow paths are better off in fewer.
FEW_PATHS = 256  # For these, a second width takes longer to compile than it saves.
STEPS_A_ROUND = 8  # Between two looks at the queue, unless rows come sooner.


def lanes_for(count: int, platform: str) -> tuple[int, ...]:
    """The widths for so many paths. An accelerator takes all at once."""
    if platform != "cpu":
        return (count,)
    return (WIDE, NARROW) if count > FEW_PATHS else (min(count, 2 * NARROW),)


class Aim(NamedTuple):
    accuracy: Scalar
    length: Scalar  # Of the wave.


class Followed(NamedTuple):
    """With the paths on the first axis."""

    y: Float[Array, "m rows k"]  # After the start. NaN where no run got.
    estimate: Float[Array, " m"]
    tolerance: Float[Array, " m"]  # Of the last run,
    effort: Float[Array, " m"]  # and about how many steps it tried.


class _Climber(NamedTuple):
    lane: Lane
    path: Array  # Its index. One past the last marks an idle lane.
    row: Array
    run: PerLane  # Counted from zero.
    tolerance: PerLane
    apart: PerLane  # The furthest that this run has been from the one before.
    apart_before: PerLane  # The same for the run before.
    effort: PerLane


def _at_start(
    motion: Motion, starts: Columns, path: Array, run: PerLane, tolerance: PerLane, apart: PerLane
) -> _Climber:
    """Runs that are never the last start one tolerance aside. So they differ even if their steps do not."""
    aside = oblique(len(starts), starts.dtype)[:, None] * jnp.where(run < FEWEST_RUNS - 1, tolerance, 0)[None]
    lane = motion.first_lane(starts.at[:, path].get(mode="fill", fill_value=jnp.nan) + aside)
    lane = lane._replace(credit=jnp.where(jnp.isnan(lane.y[0]), -1, lane.credit))
    return _Climber(lane, path, 0 * path, run, tolerance, 0 * run, apart, 0 * run)


def _after_a_run(climber: _Climber, aim: Aim) -> tuple[PerLane, Array]:
    """After a whole run: the estimate of its error, and whether another run is worth while."""
    noise = ROUNDINGS * (climber.lane.rounding + jnp.finfo(climber.run.dtype).eps * aim.length)
    fall = (climber.tolerance + noise) / (RUNG**2 * climber.tolerance + noise)
    estimate = jnp.maximum(ON_THE_LAST * climber.apart, ON_THE_FORMER * fall * climber.apart_before) + noise
    may_gain = (estimate > aim.accuracy) & (climber.tolerance > noise)
    return estimate, (climber.run < FEWEST_RUNS - 1) | may_gain


def follow(motion: Motion, starts: Columns, aim: Aim, widths: tuple[int, ...]) -> Followed:
    """`widths` are ever fewer lanes, for the last paths. Reverse mode cannot follow it."""
    (d, count), dtype = starts.shape, starts.dtype
    least = ROUNDINGS * jnp.finfo(dtype).eps * aim.length * RUNG ** (FEWEST_RUNS - 2)
    first = jnp.maximum(jnp.minimum(FIRST_SHARE * aim.accuracy, LOOSEST * aim.length), least)
    steps_a_round = max(STEPS_A_ROUND // -(-motion.steps // STEPS_A_ROUND), 1)

    def one_round(state: tuple[_Climber, Array, Followed]) -> tuple[_Climber, Array, Followed]:
        climber, queue, found = state
        path, longest = climber.path, 4 / (3 + climber.run)  # So no two runs look at the same times.
        step = partial(motion.attempt, row=climber.row, tolerance=climber.tolerance, longest=longest)
        lane = lax.fori_loop(0, steps_a_round, lambda _, lane: step(lane)[0], climber.lane)

        has_arrived = lane.share == 1
        place = jnp.where(has_arrived, path, count), climber.row
        before = found.y.at[place].get(mode="clip").T[:d]
        apart = jnp.where(has_arrived & (climber.run > 0), jnp.sqrt(jnp.sum((lane.y[:d] - before) ** 2, 0)), 0)
        apart, y, rows = lax.optimization_barrier((apart, lane.y, found.y))  # Or XLA would copy the rows to read them.
        found = found._replace(y=rows.at[place].set(y.T, mode="drop"))
        climber = climber._replace(
            lane=lane._replace(share=jnp.where(has_arrived, 0, lane.share)),
            row=climber.row + has_arrived,
            apart=jnp.maximum(climber.apart, apart),
            effort=climber.effort + steps_a_round,
        )

        has_stalled, has_ended = lane.credit < 0, climber.row == motion.steps
        estimate, wants_more = _after_a_run(climber, aim)
        again, is_done = has_ended & wants_more, (path < count) & (has_stalled | (has_ended & ~wants_more))
        notes = jnp.where(has_stalled, jnp.inf, estimate), climber.tolerance, climber.effort
        slot = jnp.where(is_done, path, count)
        found = Followed(
            found.y, *(old.at[slot].set(new, mode="drop") for old, new in zip(found[1:], notes, strict=True))
        )

        path = jnp.where(is_done, jnp.minimum(queue + jnp.cumsum(is_done, dtype=path.dtype) - 1, count), path)
        run, tolerance = jnp.where(again, climber.run + 1, 0), jnp.where(again, climber.tolerance / RUNG, first)
        fresh = _at_start(motion, starts, path, run, tolerance, jnp.where(again, climber.apart, 0))
        return by_lane(again | is_done, fresh, climber), queue + is_done.sum(dtype=path.dtype), found

    zero, nothing = jnp.zeros(widths[0], dtype), jnp.zeros(count, dtype)
    climber = _at_start(motion, starts, jnp.arange(widths[0], dtype=jnp.int32), zero, zero + first, zero)
    found = Followed(jnp.full((count, motion.steps, len(climber.lane.y)), jnp.nan, dtype), nothing, nothing, nothing)
    state = alike((climber, jnp.int32(widths[0]), found), motion, starts, aim)
    for fewer in (*widths[1:], 0):
        climber, queue, found = repeat_plainly(partial(_are_more_than, fewer, count), one_round, state, 2**31 - 1)
        busy = jnp.argsort(climber.path)[:fewer] if fewer else slice(0)
        state = jax.tree.map(lambda part, busy=busy: part[..., busy], climber), queue, found
    return found


def _are_more_than(lanes: int, count: int, state: tuple[_Climber, Array, Followed]) -> Array:
    """Whether more lanes than these are busy."""
    return jnp.sum(state[0].path < count) > lanes
