"""The paper's points and fits, stepped by RK4."""

from collections.abc import Callable
from typing import Any

from jax import Array

from bohmjax._fitting.edge import Edge, Window
from bohmjax._state import State
from bohmjax._system import System
from bohmjax.methods._base import RK4_REACH, RungeKutta
from bohmjax.methods._log_form import LogForm, error_size, paired_fits

Variables = tuple[Array, Array, Array]  # x, logR, S


class Bohmian(LogForm, RungeKutta):
    def variables(self, state: State, system: System, t: Array, tracers: Array | None) -> Variables:
        return state.x, state.logR, state.S

    def rate(self, variables: Variables, system: System, t: Array) -> Variables:
        x, logR, S = variables
        v, amplitude_rate = self.flow(x, S, system)
        return v, amplitude_rate, self.phase_rate(x, v, logR, system, t)

    def state(self, carry: tuple[Variables, Variables], system: System) -> State:
        (x, logR, S), (v, _, _) = carry
        return State(x, v, logR, S)

    def error_size(self, variables: Variables, error: Variables) -> Array:
        return error_size(variables[0], *error)

    def stable_dt(self, carry: tuple[Variables, Variables], system: System, t: Array) -> Array:
        return RK4_REACH / self.fastest_frequency(*carry[0][:2], system)


def bohmian(
    half_width: int = 3,
    degree: int = 6,
    phase_half_width: int | None = None,
    phase_degree: int | None = None,
    boundary: Edge | None = None,
    *,
    weights: Any = None,
    basis: Callable[[Array], Any] | None = None,
) -> Bohmian:
    """The default in 1D: the paper's points and fits with RK4 and a better edge, for waves without nodes.

    The arguments are those of `paper`, but the default boundary is `boundary.window(5, 2)`.
    """
    edge = Window(5, 2) if boundary is None else boundary
    return Bohmian(*paired_fits(half_width, degree, phase_half_width, phase_degree, edge, weights, basis))
