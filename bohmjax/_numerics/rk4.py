"""The classical Runge–Kutta step, for the points of a method and for tracers. It takes NumPy's arrays too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from bohmjax._jax.namespace import namespace, scan
from bohmjax._jax.shapes import Scalar
from bohmjax._jax.sharding import alike

RK4_REACH = 8**0.5
"""RK4 is stable for oscillations with ω·dt up to this."""

# A row adds the last rate to the total with a weight, and says when and in which direction to take the next:
# (weight, share of dt, share of the total, share of that rate). The last row finds the rate at the end.
# The first finds that at the start, and is skipped if the caller has it.
_STAGES = (0, 0, 0, 0), (1, 0.5, 0, 0.5), (2, 0.5, 0, 0.5), (2, 1, 0, 1), (1, 1, 1 / 6, 0)


class _Sums(NamedTuple):
    """Between stages. Each is a pytree like the variables."""

    total: Any
    previous: Any
    rate: Any


class Stepped(NamedTuple):
    variables: Any
    rate: Any  # At the end, where the next step begins.
    error: Any  # How far a third-order step ends from this one.
    notes: Any  # Stacked over the stages that were taken.


def rk4_step(
    rate: Callable[[Any, Scalar], tuple[Any, Any]], origin: Any, dt: Scalar, first_rate: Any = None
) -> Stepped:
    """`rate(variables, share of dt)` returns their time derivative, and any notes that the caller wants back."""

    def moved(direction: Any) -> Any:
        return jax.tree.map(lambda y, slope: y + dt * slope, origin, direction)

    # The stages share one loop body, which compiles four times faster than four copies.
    def stage(sums: _Sums, row: tuple[Scalar, ...]) -> tuple[_Sums, Any]:
        weight, share, of_total, of_rate = row
        total = jax.tree.map(lambda total, rate: total + weight * rate, sums.total, sums.rate)
        direction = jax.tree.map(lambda total, rate: of_total * total + of_rate * rate, total, sums.rate)
        next_rate, notes = rate(moved(direction), share)
        return alike(_Sums(total, sums.rate, next_rate), sums), notes

    zero = jax.tree.map(
        namespace(dt, *jax.tree.leaves(origin)).zeros_like, origin if first_rate is None else first_rate
    )
    rows, first_rate = (_STAGES, zero) if first_rate is None else (_STAGES[1:], first_rate)
    columns = tuple(np.array(rows, np.result_type(dt)).T)
    sums, notes = scan(stage, alike(_Sums(zero, zero, first_rate), origin, dt), columns)
    error = jax.tree.map(lambda fourth, last: dt / 6 * (fourth - last), sums.previous, sums.rate)
    return Stepped(moved(jax.tree.map(lambda total: total * (1 / 6), sums.total)), sums.rate, error, notes)
