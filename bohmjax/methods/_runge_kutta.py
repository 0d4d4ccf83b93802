"""RK4, for the methods that are an ODE."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._support.autodiff import barrier
from bohmjax.methods._base import Method

RK4_REACH = 8**0.5
"""RK4 is stable for oscillations with ω·dt up to this."""


class RungeKutta(Method):
    """A method given as an ODE and stepped by RK4. Write `variables`, `rate` and `state`.

    Its carry is the pair (variables, their rate). The rate at the end of a step starts the next
    one, and gives a third-order solution to estimate the error with.
    """

    error_order: ClassVar[int] = 4

    def variables(self, state: State, system: System, t: Array, tracers: Array | None) -> Any:
        """The pytree of arrays that the ODE advances."""
        raise NotImplementedError

    def rate(self, variables: Any, system: System, t: Array) -> Any:
        """Their time derivative."""
        raise NotImplementedError

    def error_size(self, variables: Any, error: Any) -> Array:
        """An `error` in the variables as one number, free of units."""
        return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(error)]).max()

    def start(self, state: State, system: System, t: Array, tracers: Array | None) -> Any:
        variables = self.variables(state, system, t, tracers)
        return variables, self.rate(variables, system, t)

    def step(self, carry: Any, system: System, t: Array, dt: Array) -> tuple[Any, Array]:
        origin, first_rate = carry

        # The stages share one loop body, which compiles four times faster than four copies.
        def stage(sums: Any, row: Array) -> tuple[Any, None]:
            (total, _, rate), (weight, node, of_total, of_rate) = sums, row
            total = jax.tree.map(lambda a, k: a + weight * k, total, rate)
            point = jax.tree.map(lambda y, a, k: y + dt * (of_total * a + of_rate * k), origin, total, rate)
            return (total, rate, self.rate(barrier(point), system, t + node * dt)), None

        tableau = jnp.asarray([[1, 0.5, 0, 0.5], [2, 0.5, 0, 0.5], [2, 1, 0, 1], [1, 1, 1 / 6, 0]], dt.dtype)
        zero = jax.tree.map(jnp.zeros_like, first_rate)
        (total, fourth, last), _ = lax.scan(stage, (zero, zero, first_rate), tableau)
        variables = jax.tree.map(lambda y, a: y + dt * (tableau[3, 2] * a), origin, total)
        error = jax.tree.map(lambda a, b: lax.stop_gradient(dt / 6 * (a - b)), fourth, last)
        return (variables, last), self.error_size(lax.stop_gradient(variables), error)
