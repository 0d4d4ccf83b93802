"""The paper's points and fits, stepped by RK4."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bohmjax import boundary as edges
from bohmjax._fitting.edge import Edge
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._support import checks
from bohmjax.methods._log_form import LogForm, error_size, flow, paired_fits, phase_rate
from bohmjax.methods._runge_kutta import RK4_REACH, RungeKutta


class Variables(NamedTuple):
    x: Array
    logR: Array
    S: Array
    origin: Array | None  # x and logR at the start, for the feedback.


class Bohmian(LogForm, RungeKutta):
    feedback: Any

    def variables(self, state: State, system: System, t: Array, tracers: Array | None) -> Variables:
        origin = None if self.feedback is None else jnp.stack([state.x, state.logR])
        return Variables(state.x, state.logR, state.S, origin)

    def rate(self, variables: Variables, system: System, t: Array) -> Variables:
        x, logR, S, origin = variables
        of_logR, of_S = self.derivatives(x, logR, S)
        v, amplitude_rate = flow(x, of_S, system)
        if origin is not None:
            # Conserved probability ties R² to the stretch of the points: R² dx = R₀² dx₀.
            gap = origin[0, 1] - origin[0, 0]  # An edge may compare its values with a pure number.
            stretch = self.amplitude.derivatives(origin[0], x / gap)[0] * gap
            amplitude_rate += jnp.asarray(self.feedback, x.dtype) * (origin[1] - jnp.log(stretch) / 2 - logR)
            origin = jnp.zeros_like(origin)
        return Variables(v, amplitude_rate, phase_rate(x, v, of_logR, system, t), origin)

    def state(self, carry: tuple[Variables, Variables], system: System) -> State:
        variables, rate = carry
        return State(variables.x, rate.x, variables.logR, variables.S)

    def error_size(self, variables: Variables, error: Variables) -> Array:
        return error_size(variables.x, error.x, error.logR, error.S)

    def stable_dt(self, carry: tuple[Variables, Variables], system: System, t: Array) -> Array:
        return RK4_REACH / self.fastest_frequency(carry[0].x, carry[0].logR, system)


def bohmian(
    half_width: int = 3,
    degree: int = 6,
    phase_half_width: int | None = None,
    phase_degree: int | None = None,
    boundary: Edge | None = None,
    *,
    weights: Any = None,
    basis: Callable[[Array], Any] | None = None,
    feedback: Any = None,
) -> Bohmian:
    """The default in 1D: the paper's points and fits with RK4 and a better edge, for waves without nodes.

    The arguments are those of `paper`, with two differences.

    Args:
        boundary: None is `boundary.learned()` at the half width of 3 that it was trained for, and
            `boundary.window(5, 3)` otherwise.
        feedback: a rate at which logR is pulled toward what the density of the points implies, as
            the paper proposes. None is no pull.
    """
    if boundary is None:
        boundary = edges.learned() if half_width == 3 and phase_half_width in (None, 3) else edges.window(5, 3)
    feedback = None if feedback is None else checks.scalar("feedback", checks.finite("feedback", feedback))
    return Bohmian(*paired_fits(half_width, degree, phase_half_width, phase_degree, boundary, weights, basis), feedback)
