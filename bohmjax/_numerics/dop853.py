"""Dormand and Prince's Runge–Kutta pair of order 8, for many systems side by side. The last axis counts those.

It is the method DOP853 of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, with SciPy's numbers.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.sharding import alike

Columns: TypeAlias = Float[Array, "k lanes"]
PerLane: TypeAlias = Float[Array, " lanes"]
Stages: TypeAlias = Float[Array, "stages k lanes"]

STAGES, DENSE_STAGES = 12, 16  # The further four are for the curve within a step.
SAFETY, SHRINK, GROW = 0.75, 0.2, 2.0  # Of the next step: its share of the ideal one, and the most that it may change.


class Tableau(NamedTuple):
    mixes: np.ndarray  # Row i gives the point of stage i. Row `STAGES` is the end of the step.
    times: np.ndarray
    fifth: np.ndarray  # The errors of two lower orders.
    third: np.ndarray
    dense: np.ndarray


@cache
def _tableau() -> Tableau:
    from scipy.integrate import DOP853  # Slow to import.

    rows = [np.pad(row, (0, DENSE_STAGES - len(row))) for row in (*DOP853.A, DOP853.B, *DOP853.A_EXTRA)]
    return Tableau(np.array(rows), np.r_[DOP853.C, 1, DOP853.C_EXTRA], DOP853.E5, DOP853.E3, DOP853.D)


def _combined(weights: Any, rates: Stages) -> Columns:
    return reduce(jnp.add, [float(weight) * rates[i] for i, weight in enumerate(weights) if weight])


def stage_rates(rate: Callable[[Columns, PerLane], Columns], y: Columns, s: PerLane, h: PerLane, count: int) -> Stages:
    """`rate(y, s)` at the first `count` stages of a step from s to s + h."""
    mixes, times = (jnp.asarray(table, y.dtype) for table in _tableau()[:2])

    # The stages share one loop body, which compiles far faster than twelve copies.
    def stage(i: Array, rates: Stages) -> Stages:
        mix = mixes[i]
        direction = reduce(jnp.add, [mix[j] * rates[j] for j in range(count - 1)])
        return lax.dynamic_update_index_in_dim(rates, rate(y + h[None] * direction, s + times[i] * h), i, 0)

    return lax.fori_loop(0, count, stage, alike(jnp.zeros((count, *y.shape), y.dtype), y, s, h))


def change_over(rates: Stages, h: PerLane) -> Columns:
    return h[None] * _combined(_tableau().mixes[STAGES], rates)


def error_over(rates: Stages, h: PerLane, allowed: Columns) -> PerLane:
    """In units of what is allowed. It is infinite if a rate is not finite."""
    fifth, third = (reduce(jnp.add, (h[None] * _combined(table, rates) / allowed) ** 2) for table in _tableau()[2:4])
    error = fifth / jnp.sqrt(fifth + 0.01 * third + jnp.finfo(h.dtype).tiny)
    return jnp.where(error < jnp.inf, error, jnp.inf)


def next_size(h: PerLane, error: PerLane) -> PerLane:
    """The error goes as the eighth power of the step. Three roots vectorise, and a power does not."""
    return h * jnp.clip(SAFETY / jnp.sqrt(jnp.sqrt(jnp.sqrt(error))), SHRINK, GROW)


def curve_within(rates: Stages, h: PerLane) -> Callable[[Array], Array]:
    """The change in y as a function of the share of the step, to seventh order. It takes all the dense stages."""
    whole, first, last = change_over(rates, h), h[None] * rates[0], h[None] * rates[STAGES]
    terms = (
        whole,
        first - whole,
        2 * whole - first - last,
        *(h[None] * _combined(row, rates) for row in _tableau().dense),
    )

    def change(share: Array) -> Array:
        total = jnp.zeros_like(share)
        for k in reversed(range(len(terms))):
            total = (total + terms[k]) * (1 - share if k % 2 else share)
        return total

    return change
