"""Where curves cross a level within one step, and for how long they lie between two levels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.autodiff import with_slope
from bohmjax._jax.sharding import alike

PARTS = 8  # Of a step. A curve is taken to turn at most once in each.
HALVINGS = 24  # Newton's step then doubles the digits, and the derivatives pass through it alone.


class Passage(NamedTuple):
    """In shares of the step."""

    first: Array  # When each curve first meets the lower level. Infinite if it does not.
    inside: Array


def _root(function: Callable[[Array], Array], start: Array, end: Array, is_below: Array) -> Array:
    """Of a function that changes sign between these, and is negative at the start where `is_below`."""

    def halve(_: Array, sides: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (sides[0] + sides[1]) / 2
        is_before = (lax.stop_gradient(function(middle)) < 0) == is_below
        return jnp.where(is_before, middle, sides[0]), jnp.where(is_before, sides[1], middle)

    start, end = lax.fori_loop(0, HALVINGS, halve, alike(lax.stop_gradient((start, end)), is_below))
    return (start + end) / 2


def passage(curve: Callable[[Array], Array], like: Array, low: Any, high: Any = None, period: Any = None) -> Passage:
    """`curve(shares)` takes any number of rows of shares of the step, each row shaped `like` this.

    With a `period` the levels repeat, and a curve must move by less than three periods in the step.
    """
    knots = jnp.zeros_like(like)[None] + np.linspace(0, 1, PARTS + 1, dtype=like.dtype).reshape(-1, *[1] * like.ndim)
    falls = with_slope(curve, knots)[1] < 0
    turns = _root(lambda share: with_slope(curve, share)[1], knots[:-1], knots[1:], falls[:-1])
    # Between these each curve only rises or only falls, so one that grazes a level is seen.
    cuts = jnp.concatenate([jnp.stack([knots[:-1], turns], 1).reshape(-1, *like.shape), knots[-1:]])
    start, end, values = cuts[:-1], cuts[1:], curve(cuts)

    def above(level: Any) -> tuple[Array, Array, Array]:
        """In each piece: the level there, when it is crossed, and for how long the curve is above it."""
        level = level + (0 * start if period is None else period * jnp.round((values[:-1] - level) / period))
        is_below, ends_below = values[:-1] < level, values[1:] < level
        crosses = is_below != ends_below
        root = _root(lambda share: curve(share) - level, start, end, is_below)
        miss, slope = with_slope(lambda share: curve(share) - level, root)
        is_near = crosses & (abs(miss) < abs(slope) / PARTS)
        root -= jnp.where(is_near, miss, 0) / jnp.where(is_near, slope, 1)
        middle = jnp.where(crosses, root, end)
        first = jnp.where(values[:-1] == level, start, jnp.where(crosses, root, jnp.inf))
        return level, first, jnp.where(is_below, 0, middle - start) + jnp.where(ends_below, 0, end - middle)

    lower, first, past_low = above(low)
    if high is None:
        return Passage(first.min(0), past_low.sum(0))
    upper, _, past_high = above(high)
    turns_apart = 0 if period is None else jnp.round((high - low - (upper - lower)) / period)
    return Passage(first.min(0), jnp.sum(past_low - past_high + turns_apart * (end - start), 0))
