"""The scheme of Deckert, Dürr and Pickl (2007), exact to their program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool

from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import Integer, PerPoint, Scalar, Tracers
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._numerics.fits.edge import Curves, Edge, PerRow
from bohmjax._numerics.fits.local import Basis, Weights
from bohmjax._numerics.fits.quadratic import fit_quadratic
from bohmjax.methods._faults import crossed_or_not_finite
from bohmjax.methods._trajectories.log_form import LogForm, error_size, flow_rates, paired_fits, phase_rate


class _Quadratic(Edge):
    """A window that may leave points out, so that two of different widths are fitted in one batch."""

    used: Bool[ArrayLike, " points"]

    def curves(self, x: PerPoint, y: PerPoint, at: PerRow) -> Curves:
        return fit_quadratic(x[: self.reach()], y[: self.reach()], at, jnp.asarray(self.used, x.dtype))

    def reach(self) -> int:
        return jnp.size(self.used)


class PaperEdge(Edge):
    """One wide quadratic a side. The published program takes one more point on the right."""

    def sides(self, points: int, half_width: int) -> tuple[Edge, Edge]:
        width = 2 * half_width + 1 + round((points - 1) / 7)
        return _Quadratic(np.arange(width + 1) < width), _Quadratic(np.ones(width + 1, bool))


class PaperCarry(NamedTuple):
    x: PerPoint
    v: PerPoint
    logR: PerPoint
    S: PerPoint
    # The paper finds this at the start of a step. At the end of the one before, it shares the
    # geometry of its fit with the fit of S.
    phase_rate: PerPoint


class Paper(LogForm):
    def start(self, state: State, system: System, t: Scalar, tracers: Tracers | None) -> PaperCarry:
        x, v, logR, S = state
        return PaperCarry(x, v, logR, S, phase_rate(x, v, self.amplitude.derivatives(x, logR), system, t))

    def step(self, carry: PaperCarry, system: System, t: Scalar, dt: Scalar) -> tuple[PaperCarry, Scalar]:
        x, S = barrier((carry.x + dt * carry.v, carry.S + dt * carry.phase_rate))
        v, amplitude_rate = flow_rates(x, self.phase.derivatives(x, S), system)
        v, logR = barrier((v, carry.logR + dt * amplitude_rate))
        rate = phase_rate(x, v, self.amplitude.derivatives(x, logR), system, t + dt)
        # An Euler step is short of the trapezoid rule by half the change in the rates.
        error = error_size(x, dt / 2 * (v - carry.v), 0 * x, dt / 2 * (rate - carry.phase_rate))
        return PaperCarry(x, v, logR, S, rate), error

    def state(self, carry: PaperCarry, system: System) -> State:
        return State(*carry[:4])

    def fault(self, carry: PaperCarry, system: System) -> Integer:
        return crossed_or_not_finite(carry.x, carry.phase_rate)  # Every other value flows into this rate.

    def stable_dt(self, carry: PaperCarry, system: System, t: Scalar) -> Scalar:
        return 2 / self.fastest_frequency(carry.x, carry.logR, system)


def paper(
    half_width: int = 3,
    degree: int = 6,
    phase_half_width: int | None = None,
    phase_degree: int | None = None,
    boundary: Edge | None = None,
    *,
    weights: Weights | None = None,
    basis: Basis | None = None,
) -> Paper:
    """The 2007 scheme, first order in time, for 1D waves without nodes.

    With ψ = exp(logR + iS) and primes from a polynomial fitted round each point, a step is, in this order::

        Q = −(logR″ + logR′²) / 2m
        S += dt·(m v²/2 − V − Q),   x += dt·v
        v = S′ / m,                 logR −= dt·S″ / 2m

    Args:
        half_width, degree: the fit of logR takes 2·half_width + 1 points. The defaults interpolate;
            `half_width=4` is the paper's least-squares run.
        phase_half_width, phase_degree: the same for S. None follows logR.
        boundary: the edge for both fits. None is the paper's wide quadratic.
        weights, basis: of the interior fits, as in `Fit`.

    >>> wave = bj.exact.paper_wave()
    >>> state = bj.init(wave, np.linspace(-8, 8, 52))
    >>> solution = bj.simulate(state, dt=0.01, steps=100, method=bj.methods.paper())
    >>> round(float(bj.l2_error(solution.final, wave.at(1.0))), 4)
    0.0003
    """
    edge = PaperEdge() if boundary is None else boundary
    return Paper(*paired_fits(half_width, degree, phase_half_width, phase_degree, edge, weights, basis))
