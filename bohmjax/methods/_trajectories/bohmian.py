"""The paper's points and equations, stepped by RK4, in any form."""

import warnings
from typing import Literal, NamedTuple, TypeAlias, get_args

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bohmjax import boundary as edges
from bohmjax._jax.shapes import PerPoint, Scalar, ScalarLike, Tracers
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._numerics.fits.amplitude import CARRIER, HALF_WIDTH, AmplitudeFit
from bohmjax._numerics.fits.edge import Edge
from bohmjax._numerics.fits.local import Basis, Weights
from bohmjax._numerics.rk4 import RK4_REACH
from bohmjax._support import checks
from bohmjax.methods._runge_kutta import RungeKutta
from bohmjax.methods._trajectories.amplitude_form import Amplitude, Blended
from bohmjax.methods._trajectories.log_form import LogForm, error_size, flow_rates, paired_fits, phase_rate

Form: TypeAlias = Literal["amplitude", "blended", "log"]

LOG_HALF_WIDTH, LOG_DEGREE = 3, 6  # The paper's, for which the log form's edge was trained.
_IN_LOG_FORM = (
    "with {}= and no form=, bohmian takes the log form, which is far less accurate where packets interfere (0.11 "
    'against 3e-6 on the paper\'s wave): give form="log" to keep it, or form="amplitude", which has degree and weights'
)


class Variables(NamedTuple):
    x: PerPoint
    logR: PerPoint
    S: PerPoint
    origin: Float[Array, "2 n"] | None  # x and logR at the start, for the feedback.


class Bohmian(LogForm, RungeKutta):
    """The log form. Stored solutions and pickles know it by this name."""

    feedback: ScalarLike | None

    def variables(self, state: State, system: System, t: Scalar, tracers: Tracers | None) -> Variables:
        origin = None if self.feedback is None else jnp.stack([state.x, state.logR])
        return Variables(state.x, state.logR, state.S, origin)

    def rate(self, variables: Variables, system: System, t: Scalar) -> Variables:
        x, logR, S, origin = variables
        of_logR, of_S = self.derivatives(x, logR, S)
        v, amplitude_rate = flow_rates(x, of_S, system)
        if origin is not None:
            amplitude_rate += jnp.asarray(self.feedback, x.dtype) * (self._implied_logR(x, *origin) - logR)
            origin = jnp.zeros_like(origin)
        return Variables(v, amplitude_rate, phase_rate(x, v, of_logR, system, t), origin)

    def _implied_logR(self, x: PerPoint, first_x: PerPoint, first_logR: PerPoint) -> PerPoint:
        """Conserved probability ties R² to the stretch of the points: R² dx = R₀² dx₀."""
        gap = first_x[1] - first_x[0]  # An edge may compare its values with a pure number.
        stretch = self.amplitude.derivatives(first_x, x / gap)[0] * gap
        return first_logR - jnp.log(stretch) / 2

    def state(self, carry: tuple[Variables, Variables], system: System) -> State:
        variables, rate = carry
        return State(variables.x, rate.x, variables.logR, variables.S)

    def error_size(self, variables: Variables, error: Variables) -> Scalar:
        return error_size(variables.x, error.x, error.logR, error.S)

    def stable_dt(self, carry: tuple[Variables, Variables], system: System, t: Scalar) -> Scalar:
        return RK4_REACH / self.fastest_frequency(carry[0].x, carry[0].logR, system)


def bohmian(
    half_width: int | None = None,
    degree: int | None = None,
    phase_half_width: int | None = None,
    phase_degree: int | None = None,
    boundary: Edge | None = None,
    *,
    weights: Weights | None = None,
    basis: Basis | None = None,
    feedback: ScalarLike | None = None,
    form: Form | None = None,
    carrier: Float[ArrayLike, " gaps"] | None = None,
) -> Amplitude | Bohmian:
    """The default in 1D: the paper's points and equations with RK4 and a better fit, for waves without nodes.

    Each point moves with the flow and carries L = logR + iS::

        dx/dt = v = S′ / m,   d logR/dt = −S″ / 2m,   dS/dt = m v²/2 − V + (logR″ + logR′²) / 2m

    The amplitude form fits a polynomial u to ψ over a local Gaussian exp(a d + b d²/2), with u = 1 at the point.
    Then L′ = a + u′ and L″ = b + u″ − u′². The blended form also fits log u, on at most nine points. It weights the
    two results by 1/|μ|⁴, where μ is by how much the neighbours alone fail to predict the point.

    Args:
        half_width: each fit takes 2·half_width + 1 points. None is 8, or 3 in the log form.
        degree: of its polynomial. None interpolates, or is 6 in the log form.
        phase_half_width, phase_degree, basis: as in `paper`, for the log form only.
        boundary: None is `boundary.learned()`, or in the log form with a half width other than 3, `window(5, 3)`.
        weights: of the interior fits, as in `Fit`. They matter only below the degree that interpolates.
        feedback: for the log form only, a rate at which logR is pulled toward what the density of the points
            implies, as the paper proposes. None is no pull.
        form: what the interior fit interpolates. "amplitude" is ψ over a local Gaussian, which stays right through
            interference. "log" is logR and S, as in the paper. "blended" takes at each point the smoother of the
            two, and is right over barriers and ramps. None is "blended" in a potential and "amplitude" without one.
            But with a `degree`, `weights` or an argument for the log form only, it is "log", with a warning.
        carrier: not for the log form, `(gaps,)`: the weights of the gaps on either side of a point, the
            nearest first, in the fit of its Gaussian. None is a bell of width 6.

    >>> wave = bj.exact.paper_wave()
    >>> state = bj.init(wave, np.linspace(-10, 10, 52))
    >>> solution = bj.simulate(state, dt=0.01, steps=2000, method=bj.methods.bohmian())
    >>> bool(bj.l2_error(solution.final, wave.at(20.0)) < 1e-3)
    True
    """
    of_log_form = {"phase_half_width": phase_half_width, "phase_degree": phase_degree, "basis": basis}
    of_log_form_given = [name for name, value in {**of_log_form, "feedback": feedback}.items() if value is not None]
    describes_a_polynomial = degree is not None or weights is not None
    is_default = form is None
    if form is None and (of_log_form_given or (describes_a_polynomial and carrier is None)):
        form = "log"
        warnings.warn(_IN_LOG_FORM.format([*of_log_form_given, "degree= or weights"][0]), stacklevel=2)
    elif form is None:
        form = "amplitude" if describes_a_polynomial else "blended"
    if not isinstance(form, str) or form not in get_args(Form):
        raise ValueError(f'form must be "amplitude" or "log", or "blended" for both, not {form!r:.80}')

    if form != "log":
        if of_log_form_given:
            raise ValueError(f'the {form} form has no {of_log_form_given[0]}: leave it out, or give form="log"')
        half_width = HALF_WIDTH if half_width is None else checks.count("half_width", half_width)
        degree = 2 * half_width if degree is None else degree
        boundary = edges.learned() if boundary is None else boundary
        carrier = CARRIER if carrier is None else carrier
        fit = AmplitudeFit(half_width, degree, weights, None, boundary, carrier, blends=form == "blended")
        return Blended(fit, is_default=is_default) if fit.blends else Amplitude(fit)

    if carrier is not None:
        raise ValueError('the log form has no carrier: leave it out, or give form="amplitude" and its arguments only')
    half_width = LOG_HALF_WIDTH if half_width is None else half_width
    degree = LOG_DEGREE if degree is None else degree
    if boundary is None:
        as_trained = half_width == LOG_HALF_WIDTH and phase_half_width in (None, LOG_HALF_WIDTH)
        boundary = edges.learned() if as_trained else edges.window(5, 3)
    fits = paired_fits(half_width, degree, phase_half_width, phase_degree, boundary, weights, basis)
    return Bohmian(*fits, None if feedback is None else checks.scalar("feedback", checks.finite("feedback", feedback)))
