"""What the 1D methods whose points carry logR and S have in common, and the form that fits those two themselves."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from bohmjax._jax.shapes import PerPoint, Scalar
from bohmjax._model.state import State
from bohmjax._model.system import System, mass_for
from bohmjax._numerics.fits.edge import Curves, Edge
from bohmjax._numerics.fits.local import Basis, Fit, Weights
from bohmjax._trust.health import Cells, Health, cubic_cells, of_trajectories
from bohmjax.methods._base import Method

SlopeAndCurvature: TypeAlias = tuple[PerPoint, PerPoint]  # A slope and a curvature.


class Trajectories(Method):
    """Points that are trajectories, with fits that have an edge."""

    amplitude: Fit

    @property
    def phase(self) -> Fit:
        """The fit that S is read with."""
        return self.amplitude

    def derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint) -> tuple[SlopeAndCurvature, SlopeAndCurvature]:
        """The slope and curvature of logR, and of S."""
        raise NotImplementedError

    def curves(self, x: PerPoint, logR: PerPoint, S: PerPoint, at: Float[Array, " *at"]) -> Curves:
        """logR + iS with its slope and curvature at any positions, as the fits see it."""
        raise NotImplementedError

    def check(self, state: State, system: System) -> None:
        super().check(state, system)
        for fit in (self.amplitude, self.phase):
            fit._edges(len(state.x))

    def cells(self, state: State, start: State) -> Cells:
        """ψ between the points, for `health`."""
        return cubic_cells(state, start)

    def health(self, carry: Any, first: Any, system: System, t: Scalar) -> Health:
        state, start, edge = self.state(carry, system), self.state(first, system), self.amplitude.boundary
        usual = of_trajectories(state, start, self.cells(state, start), system, t)
        return usual if edge is None else usual._replace(ends=edge.missed_share * usual.ends)

    def fastest_frequency(self, x: PerPoint, logR: PerPoint, system: System) -> Scalar:
        """A bound on how fast a ripple on these points oscillates."""
        # Over three gaps, neither one closing pair nor the ripple itself passes for a fine grid.
        span = min(3, len(x) - 1)
        gap = (x[span:] - x[:-span]) / span
        decay = jnp.abs(logR[span:] - logR[:-span]) / (span * gap)
        gain = jnp.sqrt(_ripple_gain(self.amplitude, x.dtype) * _ripple_gain(self.phase, x.dtype))
        return jnp.max(jnp.maximum(gain / (2 * gap**2), decay / gap)) / mass_for(system, x)


class LogForm(Trajectories):
    """One fit for logR and one for S."""

    own_phase: Fit | None  # None where S has the fit of logR, whose geometry the two then share.

    @property
    def phase(self) -> Fit:
        return self.amplitude if self.own_phase is None else self.own_phase

    def derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint) -> tuple[SlopeAndCurvature, SlopeAndCurvature]:
        if self.own_phase is not None:
            return self.amplitude.derivatives(x, logR), self.phase.derivatives(x, S)
        slopes, curvatures = jax.vmap(self.amplitude.derivatives, (None, 0))(x, jnp.stack([logR, S]))
        return (slopes[0], curvatures[0]), (slopes[1], curvatures[1])

    def curves(self, x: PerPoint, logR: PerPoint, S: PerPoint, at: Float[Array, " *at"]) -> Curves:
        value, slope, curvature = map(lax.complex, self.amplitude.evaluate(x, logR, at), self.phase.evaluate(x, S, at))
        return value, slope, curvature


def phase_rate(x: PerPoint, v: PerPoint, of_logR: SlopeAndCurvature, system: System, t: Scalar) -> PerPoint:
    """dS/dt = m v²/2 − V − Q along the trajectories."""
    mass, (slope, curvature) = mass_for(system, x), of_logR
    quantum_potential = (curvature + slope**2) * (-0.5 / mass)
    return mass / 2 * v**2 - system.potential_at(x, t) - quantum_potential


def flow_rates(x: PerPoint, of_S: SlopeAndCurvature, system: System) -> tuple[PerPoint, PerPoint]:
    """The velocity, and dlogR/dt along the trajectories."""
    mass, (slope, curvature) = mass_for(system, x), of_S
    return slope * (1 / mass), curvature * (-0.5 / mass)


def _ripple_gain(fit: Fit, dtype: DTypeLike) -> Scalar:
    """The largest |curvature| that the unweighted polynomial finds in a wave of unit height and gap."""
    offsets = np.arange(-fit.half_width, fit.half_width + 1)
    waves = np.cos(np.outer(offsets, np.linspace(0, np.pi, 33)))
    curvatures = 2 * np.polynomial.polynomial.polyfit(offsets / fit.half_width, waves, fit.degree)[2]
    return jnp.asarray(np.abs(curvatures).max() / fit.half_width**2, dtype)


def paired_fits(
    half_width: int,
    degree: int,
    phase_half_width: int | None,
    phase_degree: int | None,
    boundary: Edge,
    weights: Weights | None,
    basis: Basis | None,
) -> tuple[Fit, Fit | None]:
    """The fits for logR and for S. The phase follows the amplitude where it is not given."""
    amplitude = Fit(half_width, degree, weights, basis, boundary)
    if phase_half_width is None and phase_degree is None:
        return amplitude, None
    half_width = half_width if phase_half_width is None else phase_half_width
    return amplitude, Fit(half_width, degree if phase_degree is None else phase_degree, weights, basis, boundary)


def error_size(x: PerPoint, x_error: PerPoint, logR_error: PerPoint, S_error: PerPoint) -> Scalar:
    """The largest error at any point: a ripple must be caught in the tails, where it starts."""
    in_wave = jnp.abs(logR_error) + jnp.abs(S_error)
    in_gaps = jnp.abs(jnp.diff(x_error) / jnp.diff(x))
    return jnp.maximum(in_wave.max(), in_gaps.max())
