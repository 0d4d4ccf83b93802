"""What the 1D methods that fit logR and S have in common."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._fitting.edge import Edge
from bohmjax._fitting.local import Fit, edges
from bohmjax._model.state import State
from bohmjax._model.system import System, mass_for
from bohmjax.methods._base import Method

Derivatives = tuple[Array, Array]


class LogForm(Method):
    """Points that are trajectories, with one fit for logR and one for S."""

    amplitude: Fit
    own_phase: Fit | None  # None where S has the fit of logR, whose geometry the two then share.

    @property
    def phase(self) -> Fit:
        return self.amplitude if self.own_phase is None else self.own_phase

    def check(self, state: State, system: System) -> None:
        super().check(state, system)
        for fit in filter(None, (self.amplitude, self.own_phase)):
            edges(fit, len(state.x))

    def derivatives(self, x: Array, logR: Array, S: Array) -> tuple[Derivatives, Derivatives]:
        """The slope and curvature of logR, and of S."""
        if self.own_phase is not None:
            return self.amplitude.derivatives(x, logR), self.phase.derivatives(x, S)
        slopes, curvatures = jax.vmap(self.amplitude.derivatives, (None, 0))(x, jnp.stack([logR, S]))
        return (slopes[0], curvatures[0]), (slopes[1], curvatures[1])

    def fastest_frequency(self, x: Array, logR: Array, system: System) -> Array:
        """A bound on how fast a ripple on these points oscillates."""
        # Over three gaps, neither one closing pair nor the ripple itself passes for a fine grid.
        span = min(3, len(x) - 1)
        gap = (x[span:] - x[:-span]) / span
        decay = jnp.abs(logR[span:] - logR[:-span]) / (span * gap)
        gain = jnp.sqrt(_ripple_gain(self.amplitude, x.dtype) * _ripple_gain(self.phase, x.dtype))
        return jnp.max(jnp.maximum(gain / (2 * gap**2), decay / gap)) / mass_for(system, x)


def phase_rate(x: Array, v: Array, of_logR: Derivatives, system: System, t: Array) -> Array:
    """dS/dt = m v²/2 − V − Q along the trajectories."""
    mass, (slope, curvature) = mass_for(system, x), of_logR
    return mass / 2 * v**2 - system.potential_at(x, t) + (curvature + slope**2) * (0.5 / mass)


def flow(x: Array, of_S: Derivatives, system: System) -> tuple[Array, Array]:
    """The velocity, and dlogR/dt along the trajectories."""
    mass, (slope, curvature) = mass_for(system, x), of_S
    return slope * (1 / mass), curvature * (-0.5 / mass)


def _ripple_gain(fit: Fit, dtype: Any) -> Array:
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
    weights: Any,
    basis: Callable[[Array], Any] | None,
) -> tuple[Fit, Fit | None]:
    """The fits for logR and for S. The phase follows the amplitude where it is not given."""
    amplitude = Fit(half_width, degree, weights, basis, boundary)
    if phase_half_width is None and phase_degree is None:
        return amplitude, None
    half_width = half_width if phase_half_width is None else phase_half_width
    return amplitude, Fit(half_width, degree if phase_degree is None else phase_degree, weights, basis, boundary)


def error_size(x: Array, x_error: Array, logR_error: Array, S_error: Array) -> Array:
    """The largest error at any point: a ripple must be caught in the tails, where it starts."""
    return jnp.maximum(
        jnp.max(jnp.abs(logR_error) + jnp.abs(S_error)), jnp.max(jnp.abs(jnp.diff(x_error) / jnp.diff(x)))
    )
