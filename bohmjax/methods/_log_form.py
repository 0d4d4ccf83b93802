"""What the 1D methods that fit logR and S have in common."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._fitting.edge import Edge
from bohmjax._fitting.local import Fit, edges
from bohmjax._state import State
from bohmjax._system import System, mass_for, potential_at
from bohmjax.methods._base import Method


class LogForm(Method):
    """Points that are trajectories, with one fit for logR and one for S."""

    amplitude: Fit
    phase: Fit

    def check(self, state: State, system: System) -> None:
        super().check(state, system)
        for fit in (self.amplitude, self.phase):
            edges(fit, len(state.x))

    def phase_rate(self, x: Array, v: Array, logR: Array, system: System, t: Array) -> Array:
        """dS/dt = m v²/2 − V − Q along the trajectories."""
        mass = mass_for(system, x)
        slope, curvature = self.amplitude.derivatives(x, logR)
        return mass / 2 * v**2 - potential_at(system, x, t) + (curvature + slope**2) * (0.5 / mass)

    def flow(self, x: Array, S: Array, system: System) -> tuple[Array, Array]:
        """The velocity, and dlogR/dt along the trajectories."""
        mass = mass_for(system, x)
        slope, curvature = self.phase.derivatives(x, S)
        return slope * (1 / mass), curvature * (-0.5 / mass)

    def fastest_frequency(self, x: Array, logR: Array, system: System) -> Array:
        """A bound on how fast a ripple on these points oscillates."""
        # Over three gaps, neither one closing pair nor the ripple itself passes for a fine grid.
        span = min(3, len(x) - 1)
        gap = (x[span:] - x[:-span]) / span
        decay = jnp.abs(logR[span:] - logR[:-span]) / (span * gap)
        gain = jnp.sqrt(_ripple_gain(self.amplitude, x.dtype) * _ripple_gain(self.phase, x.dtype))
        return jnp.max(jnp.maximum(gain / (2 * gap**2), decay / gap)) / mass_for(system, x)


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
) -> tuple[Fit, Fit]:
    """The fits for logR and for S. The phase follows the amplitude where it is not given."""
    return Fit(half_width, degree, weights, basis, boundary), Fit(
        half_width if phase_half_width is None else phase_half_width,
        degree if phase_degree is None else phase_degree,
        weights,
        basis,
        boundary,
    )


def error_size(x: Array, x_error: Array, logR_error: Array, S_error: Array) -> Array:
    """The largest error at any point: a ripple must be caught in the tails, where it starts."""
    return jnp.maximum(
        jnp.max(jnp.abs(logR_error) + jnp.abs(S_error)), jnp.max(jnp.abs(jnp.diff(x_error) / jnp.diff(x)))
    )
