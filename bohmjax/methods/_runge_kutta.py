"""RK4, for the methods that are an ODE."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bohmjax._jax.barrier import barrier
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._support.autodiff import recomputed
from bohmjax._support.shapes import Scalar, Tracers
from bohmjax._support.sharding import alike
from bohmjax.methods._base import Method

RK4_REACH = 8**0.5
"""RK4 is stable for oscillations with ω·dt up to this."""


# A row adds the last rate to the total with a weight, and says when and in which direction to take the next:
# (weight, share of dt, share of the total, share of that rate). The last finds the rate at the end of the step.
_STAGES = (1, 0.5, 0, 0.5), (2, 0.5, 0, 0.5), (2, 1, 0, 1), (1, 1, 1 / 6, 0)


class Sums(NamedTuple):
    """Between stages. Each is a pytree like the variables."""

    total: Any
    previous: Any
    rate: Any


class RungeKutta(Method):
    """A method given as an ODE and stepped by RK4. Write `variables`, `rate` and `state`.

    Its carry is the pair (variables, their rate). The rate at the end of a step starts the next
    one, and gives a third-order solution to estimate the error with.
    """

    error_order: ClassVar[int] = 4
    _stores_little: ClassVar[bool] = True  # Only the variables at its four stages.

    def variables(self, state: State, system: System, t: Scalar, tracers: Tracers | None) -> Any:
        """The pytree of arrays that the ODE advances."""
        raise NotImplementedError

    def rate(self, variables: Any, system: System, t: Scalar) -> Any:
        """Their time derivative."""
        raise NotImplementedError

    def error_size(self, variables: Any, error: Any) -> Scalar:
        """An `error` in the variables as one number, free of units."""
        return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(error)]).max()

    def start(self, state: State, system: System, t: Scalar, tracers: Tracers | None) -> Any:
        variables = self.variables(state, system, t, tracers)
        return variables, self.rate(variables, system, t)

    def step(self, carry: Any, system: System, t: Scalar, dt: Scalar) -> tuple[Any, Scalar]:
        origin, first_rate = carry
        rate = recomputed(lambda point, t: self.rate(point, system, t))

        # The stages share one loop body, which compiles four times faster than four copies.
        def stage(sums: Sums, row: tuple[Scalar, ...]) -> tuple[Sums, None]:
            weight, node, of_total, of_rate = row
            total = jax.tree.map(lambda total, rate: total + weight * rate, sums.total, sums.rate)
            direction = jax.tree.map(lambda total, rate: of_total * total + of_rate * rate, total, sums.rate)
            point = barrier(moved(direction))
            return alike(Sums(total, sums.rate, rate(point, t + node * dt)), sums), None

        def moved(direction: Any) -> Any:
            return jax.tree.map(lambda y, slope: y + dt * slope, origin, direction)

        zero, columns = jax.tree.map(jnp.zeros_like, first_rate), tuple(np.array(_STAGES, dt.dtype).T)
        sums, _ = lax.scan(stage, alike(Sums(zero, zero, first_rate), origin, dt), columns)
        variables = moved(jax.tree.map(lambda total: total * (1 / 6), sums.total))
        error = jax.tree.map(lambda fourth, last: dt / 6 * (fourth - last), sums.previous, sums.rate)
        return (variables, sums.rate), self.error_size(*lax.stop_gradient((variables, error)))
