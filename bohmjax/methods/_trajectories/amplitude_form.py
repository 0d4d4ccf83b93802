"""The paper's points and equations, with derivatives from the amplitude over a Gaussian carrier."""

import copy
from dataclasses import replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from bohmjax._jax.shapes import PerPoint, Scalar, ScalarLike, Tracers
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._numerics.fits import gaps
from bohmjax._numerics.fits.amplitude import AmplitudeFit
from bohmjax._numerics.fits.edge import Curves
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.quadrature import trapezoid_weights
from bohmjax._numerics.rk4 import RK4_REACH
from bohmjax._numerics.sums import sums
from bohmjax._support.struct import static
from bohmjax._trust.health import Cells
from bohmjax.boundary._exact import with_arrow
from bohmjax.methods._base import Method
from bohmjax.methods._runge_kutta import RungeKutta
from bohmjax.methods._trajectories.log_form import SlopeAndCurvature, Trajectories, error_size, flow_rates, phase_rate

HEALTH_NODES, TRACER_NODES = 4, 10  # Gauss points in each gap. The first sees 1e-4 in a fringe, the second 1e-8.


Variables: TypeAlias = Float[Array, "3 n"]  # x, logR and S. As one array they take a third of the kernels.
Carry = tuple[Variables, Variables]  # And their rate.


@jax.jit  # So the start and the step trace it once between them.
def _wave_derivatives(fit: AmplitudeFit, x: PerPoint, logR: PerPoint, S: PerPoint, t: Scalar) -> tuple[Array, Array]:
    return fit.wave_derivatives(x, logR, S, t)


class Amplitude(Trajectories, RungeKutta):
    amplitude: AmplitudeFit
    arrow: Scalar | None = None  # The sign of dt, within a step.

    def derivatives(
        self, x: PerPoint, logR: PerPoint, S: PerPoint, t: ScalarLike = 0.0
    ) -> tuple[SlopeAndCurvature, SlopeAndCurvature]:
        # The fit damps ripples and lets them out at the ends. To do so backward in time, it is given conj(ψ).
        arrow = 1 if self.arrow is None else self.arrow
        slope, curvature = _wave_derivatives(self.amplitude, x, logR, arrow * S, jnp.asarray(t, x.dtype))
        return (slope.real, curvature.real), (arrow * slope.imag, arrow * curvature.imag)

    def curves(self, x: PerPoint, logR: PerPoint, S: PerPoint, at: Float[Array, " *at"]) -> Curves:
        return self.amplitude.amplitudes(x, logR, S).curves(x, logR, S, at)

    def variables(self, state: State, system: System, t: Scalar, tracers: Tracers | None) -> Variables:
        return jnp.stack([state.x, state.logR, state.S])

    def rate(self, variables: Variables, system: System, t: Scalar) -> Variables:
        x, logR, S = variables
        of_logR, of_S = self.derivatives(x, logR, S, t)
        v, logR_rate = flow_rates(x, of_S, system)
        return jnp.stack([v, logR_rate, phase_rate(x, v, of_logR, system, t)])

    def step(self, carry: Carry, system: System, t: Scalar, dt: Scalar) -> tuple[Carry, Scalar]:
        arrow = jnp.sign(lax.stop_gradient(dt))
        return RungeKutta.step(
            replace(self, amplitude=with_arrow(self.amplitude, arrow), arrow=arrow), carry, system, t, dt
        )

    def state(self, carry: Carry, system: System) -> State:
        (x, logR, S), (v, _, _) = carry
        return State(x, v, logR, S)

    def error_size(self, variables: Variables, error: Variables) -> Scalar:
        return error_size(variables[0], *error)

    def stable_dt(self, carry: Carry, system: System, t: Scalar) -> Scalar:
        x, logR, _ = carry[0]
        return RK4_REACH / self.fastest_frequency(x, logR, system)

    def cells(self, state: State, start: State) -> Cells:
        waves, peak = tuple(jnp.stack([each.x, each.logR, each.S]) for each in (state, start)), start.logR.max()
        now, initial = gaps.each_in_gaps(self.amplitude, waves, HEALTH_NODES)
        (unresolved,) = sums(now.misfit**2 * jnp.exp(2 * (state.logR - peak)) * trapezoid_weights(state.x))
        return Cells(now.x, now.probability(peak), squared(now.slope), initial.probability(peak), unresolved)

    def tracers(self, carry: Carry, first: Carry, system: System, starts: Tracers) -> Tracers:
        """A trajectory stays between the same two points, and keeps its share of the probability between them."""
        now, initial = gaps.each_in_gaps(self.amplitude, (carry[0], first[0]), TRACER_NODES)
        x, x0 = self.state(carry, system).x, self.state(first, system).x
        inside = (x0[0] <= starts) & (starts <= x0[-1])
        start = jnp.where(inside, starts, x0[0])
        gap = jnp.clip(jnp.searchsorted(x0, start) - 1, 0, len(x) - 2)
        share = initial.share_before(gap, (start - x0[gap]) / jnp.diff(x0)[gap])
        position = x[gap] + jnp.diff(x)[gap] * now.place_of_share(gap, share)
        return jnp.where(inside, position, super().tracers(carry, first, system, starts))


class Blended(Amplitude):
    """With a fit that blends. As the default it gives way to the amplitude form where there is no potential."""

    is_default: bool = static(default=False)


def without_blend(method: Method) -> Method:
    """The amplitude form in place of the default. Any other method stays as it is."""
    if not (isinstance(method, Blended) and method.is_default):
        return method
    fit = copy.copy(method.amplitude)  # Its arrays may be placeholders, which must not be checked again.
    fit._set(blends=False)
    return Amplitude(fit)


def for_system(method: Method, system: System) -> Method:
    """A free wave gains nothing by the blend, and is quicker without."""
    return without_blend(method) if system.potential is None else method
