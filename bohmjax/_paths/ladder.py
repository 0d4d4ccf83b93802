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
from bohmjax._paths.steps import Course, Lane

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


class _Runner(NamedTuple):
    lane: Lane
    path: Array  # Its index. One past the last marks an idle lane.
    row: Array
    run: PerLane  # Counted from zero.
    tolerance: PerLane
    apart: PerLane  # The furthest that this run has been from the one before.
    apart_before: PerLane  # The same for the run before.
    effort: PerLane


def _chosen(flag: Array, one: _Runner, other: _Runner) -> _Runner:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(flag, a.shape), a, b), one, other)


def _at_start(
    course: Course, starts: Columns, path: Array, run: PerLane, tolerance: PerLane, apart: PerLane
) -> _Runner:
    """Runs that are never the last start one tolerance aside. So they differ even if their steps do not."""
    aside = oblique(len(starts), starts.dtype)[:, None] * jnp.where(run < FEWEST_RUNS - 1, tolerance, 0)[None]
    lane = course.first_lane(starts.at[:, path].get(mode="fill", fill_value=jnp.nan) + aside)
    lane = lane._replace(credit=jnp.where(jnp.isnan(lane.y[0]), -1, lane.credit))
    return _Runner(lane, path, 0 * path, run, tolerance, 0 * run, apart, 0 * run)


def _judged(runner: _Runner, aim: Aim) -> tuple[PerLane, Array]:
    """After a whole run: the estimate of its error, and whether another run is worth while."""
    noise = ROUNDINGS * (runner.lane.rounding + jnp.finfo(runner.run.dtype).eps * aim.length)
    fall = (runner.tolerance + noise) / (RUNG**2 * runner.tolerance + noise)
    estimate = jnp.maximum(ON_THE_LAST * runner.apart, ON_THE_FORMER * fall * runner.apart_before) + noise
    may_gain = (estimate > aim.accuracy) & (runner.tolerance > noise)
    return estimate, (runner.run < FEWEST_RUNS - 1) | may_gain


def follow(course: Course, starts: Columns, aim: Aim, widths: tuple[int, ...]) -> Followed:
    """`widths` are ever fewer lanes, for the last paths. Reverse mode cannot follow it."""
    (d, count), dtype = starts.shape, starts.dtype
    least = ROUNDINGS * jnp.finfo(dtype).eps * aim.length * RUNG ** (FEWEST_RUNS - 2)
    first = jnp.maximum(jnp.minimum(FIRST_SHARE * aim.accuracy, LOOSEST * aim.length), least)
    steps_a_round = max(STEPS_A_ROUND // -(-course.steps // STEPS_A_ROUND), 1)

    def one_round(state: tuple[_Runner, Array, Followed]) -> tuple[_Runner, Array, Followed]:
        runner, queue, found = state
        path, longest = runner.path, 4 / (3 + runner.run)  # So no two runs look at the same times.
        step = partial(course.attempt, row=runner.row, tolerance=runner.tolerance, longest=longest)
        lane = lax.fori_loop(0, steps_a_round, lambda _, lane: step(lane)[0], runner.lane)

        has_arrived = lane.share == 1
        place = jnp.where(has_arrived, path, count), runner.row
        before = found.y.at[place].get(mode="clip").T[:d]
        apart = jnp.where(has_arrived & (runner.run > 0), jnp.sqrt(jnp.sum((lane.y[:d] - before) ** 2, 0)), 0)
        apart, y, rows = lax.optimization_barrier((apart, lane.y, found.y))  # Or XLA would copy the rows to read them.
        found = found._replace(y=rows.at[place].set(y.T, mode="drop"))
        runner = runner._replace(
            lane=lane._replace(share=jnp.where(has_arrived, 0, lane.share)),
            row=runner.row + has_arrived,
            apart=jnp.maximum(runner.apart, apart),
            effort=runner.effort + steps_a_round,
        )

        has_stalled, has_ended = lane.credit < 0, runner.row == course.steps
        estimate, wants_more = _judged(runner, aim)
        again, is_done = has_ended & wants_more, (path < count) & (has_stalled | (has_ended & ~wants_more))
        notes = jnp.where(has_stalled, jnp.inf, estimate), runner.tolerance, runner.effort
        slot = jnp.where(is_done, path, count)
        found = Followed(
            found.y, *(old.at[slot].set(new, mode="drop") for old, new in zip(found[1:], notes, strict=True))
        )

        path = jnp.where(is_done, jnp.minimum(queue + jnp.cumsum(is_done, dtype=path.dtype) - 1, count), path)
        run, tolerance = jnp.where(again, runner.run + 1, 0), jnp.where(again, runner.tolerance / RUNG, first)
        fresh = _at_start(course, starts, path, run, tolerance, jnp.where(again, runner.apart, 0))
        return _chosen(again | is_done, fresh, runner), queue + is_done.sum(dtype=path.dtype), found

    zero, nothing = jnp.zeros(widths[0], dtype), jnp.zeros(count, dtype)
    runner = _at_start(course, starts, jnp.arange(widths[0], dtype=jnp.int32), zero, zero + first, zero)
    found = Followed(jnp.full((count, course.steps, len(runner.lane.y)), jnp.nan, dtype), nothing, nothing, nothing)
    state = alike((runner, jnp.int32(widths[0]), found), course, starts, aim)
    for fewer in (*widths[1:], 0):
        runner, *rest = repeat_plainly(partial(_are_more_than, fewer, count), one_round, state, 2**31 - 1)
        busy = jnp.argsort(runner.path)[:fewer] if fewer else slice(0)
        state = jax.tree.map(lambda part, busy=busy: part[..., busy], runner), *rest
    return state[2]


def _are_more_than(lanes: int, count: int, state: tuple[_Runner, Array, Followed]) -> Array:
    """Whether more lanes than these are busy."""
    return jnp.sum(state[0].path < count) > lanes
