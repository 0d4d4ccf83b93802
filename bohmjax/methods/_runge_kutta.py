"""RK4, for the methods that are an ODE."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from bohmjax._jax.autodiff import recomputed
from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import Scalar, Tracers
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._numerics.rk4 import rk4_step
from bohmjax.methods._base import Method


class RungeKutta(Method):
    """A method given as an ODE and stepped by RK4. Write `variables`, `rate` and `state`.

    Its carry is the pair (variables, their rate). The rate at the end of a step starts the next
    one, and gives a third-order solution to estimate the error with.
    """

    error_order: ClassVar[int] = 4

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
        end = rk4_step(lambda point, share: (rate(barrier(point), t + share * dt), None), origin, dt, first_rate)
        return (end.variables, end.rate), self.error_size(*lax.stop_gradient((end.variables, end.error)))
