"""Paths run once more, each at the tolerance that it needed: for derivatives, and for what happens within steps."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.autodiff import of_moving, recomputed, repeat_until_done
from bohmjax._jax.namespace import constant, namespace
from bohmjax._jax.shapes import Scalar
from bohmjax._jax.sharding import alike
from bohmjax._model.domain import rings_of
from bohmjax._numerics import dop853
from bohmjax._numerics.crossings import Passage, passage
from bohmjax._numerics.dop853 import Columns, PerLane
from bohmjax._paths import ladder
from bohmjax._paths.ladder import Aim, Followed
from bohmjax._paths.steps import BURST, MOST_STEPS, Lane, Motion

DEPTH = 3  # Of the blocks of steps that reverse mode computes again.
FIRST_ON_A_RING = 1e-6  # The first step, of the run. Later ones are held to one turn.


class Known(NamedTuple):
    """What the first runs taught of each path."""

    tolerance: PerLane
    effort: PerLane
    has_begun: Array  # Whether it reached its first row.


def known_from(found: Followed) -> Known:
    return Known(*constant((found.tolerance, found.effort)), ~namespace(found.y).isnan(found.y[:, 0, 0]))


def _step(motion: Motion, row: Array, tolerance: PerLane, stages: int, lane: Lane) -> tuple[Lane, Array, PerLane]:
    """Its size is settled first, so that nothing of a refused step enters a derivative. Also its rates and size."""
    fixed_motion, fixed_lane = lax.stop_gradient((motion, lane))
    moved, size = fixed_motion.attempt(fixed_lane, row, tolerance, 1.0)
    rates = motion.rates(lane.y, row, fixed_lane.share, size, stages)
    return moved._replace(y=lane.y + dop853.change_over(rates, size)), rates, size


def _to_next_row(motion: Motion, body: Callable[[Any], Any], carry: Any) -> Any:
    """The carry begins with a `Lane`."""
    levels = [math.ceil((MOST_STEPS / motion.steps + BURST + 2) ** (1 / DEPTH))] * DEPTH
    return repeat_until_done(lambda carry: carry[0].is_going.any(), recomputed(body), levels, alike(carry, motion))


def _by_batches(run: Callable[[Lane, PerLane], Any], motion: Motion, starts: Columns, known: Known, width: int) -> Any:
    """Paths of like effort go side by side, since a batch waits for its slowest. Results have the paths first."""
    count, order = starts.shape[1], jnp.argsort(known.effort)
    # A start without a velocity would make every derivative NaN, so another stands in for it.
    sound = jnp.where(known.has_begun[None], starts, starts[:, jnp.argmax(known.has_begun)][:, None])

    @recomputed
    def batch(members: Array) -> Any:
        lane = motion.first_lane(sound[:, members])
        return run(lane._replace(credit=jnp.where(known.has_begun[members], lane.credit, -1)), known.tolerance[members])

    width = min(width, count)
    results = lax.map(batch, jnp.pad(order, (0, -count % width), "edge").reshape(-1, width))
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[jnp.argsort(order)], results)


def _rows_again(known: Known, width: int, motion: Motion, starts: Columns) -> Array:
    def run(lane: Lane, tolerance: PerLane) -> Array:
        @recomputed
        def one_row(lane: Lane, row: Array) -> tuple[Lane, Columns]:
            (lane,) = _to_next_row(motion, lambda c: _step(motion, row, tolerance, dop853.STAGES, c[0])[:1], (lane,))
            return lane._replace(share=jnp.where(lane.share == 1, 0, lane.share)), lane.y

        rows = np.arange(motion.steps, dtype=np.int32)[:, None]
        return lax.scan(one_row, alike(lane, motion), rows)[1].transpose(2, 0, 1)

    return _by_batches(run, motion, starts, known, width)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def followed(motion: Motion, starts: Columns, aim: Aim, widths: tuple[int, ...]) -> Followed:
    """`ladder.follow`, with derivatives in both modes."""
    return ladder.follow(motion, starts, aim, widths)


def _followed_jvp(widths: tuple[int, ...], inputs: Any, tangents: Any) -> tuple[Followed, Followed]:
    found = followed(*inputs, widths)
    known = known_from(found)
    rows, values, changes = of_moving(partial(_rows_again, known, widths[0]), inputs[:2], tangents[:2])
    change = jnp.where(jnp.isnan(found.y), 0, jax.jvp(rows, (values,), (changes,))[1])
    return found, Followed(change, *map(jnp.zeros_like, found[1:]))


followed.defjvp(_followed_jvp, symbolic_zeros=True)


def passages(
    motion: Motion, starts: Columns, known: Known, low: Scalar, high: Scalar | None, axis: int, width: int
) -> Passage:
    """When each path first meets `low`, and its time between the two. Each is NaN if it stalls too soon to tell."""
    motion = replace(motion, dt=motion.dt * motion.steps, steps=1, lyapunov=False)
    ring, row = rings_of(motion.flow.system.domain, len(starts)).get(axis), np.zeros(1, np.int32)
    period = None if ring is None else jnp.asarray(ring.high - ring.low, starts.dtype)

    def run(lane: Lane, tolerance: PerLane) -> Passage:
        def step(carry: tuple[Lane, Passage]) -> tuple[Lane, Passage]:
            lane, sofar = carry
            moved, rates, size = _step(motion, jnp.asarray(row), tolerance, dop853.DENSE_STAGES, lane)
            change = dop853.curve_within(rates[:, axis : axis + 1], size)
            now = passage(lambda share: lane.y[axis][None] + change(share), size, low, high, period)
            is_first = (sofar.first == jnp.inf) & (now.first < jnp.inf)
            first = jnp.where(is_first, lane.share + size * jnp.where(is_first, now.first, 0), sofar.first)
            if period is not None:
                moved = moved._replace(size=lax.stop_gradient(jnp.minimum(moved.size, period / abs(rates[0, axis]))))
            return moved, Passage(first, sofar.inside + size * now.inside)

        lane = lane if period is None else lane._replace(size=FIRST_ON_A_RING * lane.size)
        lane, (first, inside) = _to_next_row(motion, step, (lane, Passage(lane.share + jnp.inf, lane.share)))
        has_ended, has_met = lane.share == 1, (first < jnp.inf) & (lane.share > 0)
        when = motion.t0 + jnp.where(has_met, first, 0) * motion.dt
        never = jnp.where(has_ended, jnp.inf, jnp.nan)
        return Passage(jnp.where(has_met, when, never), jnp.where(has_ended, inside * abs(motion.dt), jnp.nan))

    return _by_batches(run, motion, starts, known, width)
