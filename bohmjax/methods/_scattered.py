"""Trajectories in many dimensions, with derivatives from polynomials fitted to the scattered points."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._fitting.edge import check_weights
from bohmjax._fitting.least_squares import usable
from bohmjax._fitting.neighbours import nearest
from bohmjax._fitting.regression import basis_size, coupling_limits, dot, regress, whiten
from bohmjax._model.state import State
from bohmjax._model.system import System, mass_for
from bohmjax._support import checks
from bohmjax._support.autodiff import safe_sqrt
from bohmjax._support.struct import static
from bohmjax._trust.health import Health, energy_and_scale
from bohmjax._trust.status import Status
from bohmjax.methods._base import refuse_zeros
from bohmjax.methods._faults import all_finite, first_fault
from bohmjax.methods._runge_kutta import RungeKutta


class Variables(NamedTuple):
    x: Array
    fields: Array  # logR and S, (2, n).
    tracers: Array | None
    windows: Array | None  # Each point's neighbours at the start, as floats that do not change.
    independence: Array  # Its rate is the fit's, for `fault` to read.
    folded: Array  # Whether the last step turned a volume inside out.


class Derivatives(NamedTuple):
    gradients: Array  # (2, n, d)
    laplacians: Array  # (2, n), with each axis divided by its mass.
    residuals: Array  # (2, n)
    independence: Array
    tracer_momenta: Array | None


class Scattered(RungeKutta):
    weights: Any
    degree: int = static()
    coupling: int | None = static()
    neighbours: int | None = static()
    cures: ClassVar[Mapping[str, str]] = {
        "resolution": (
            "raise the degree and the points (means converge well before ψ), or for nodes use methods.carried()"
        ),
    }

    def check(self, state: State, system: System) -> None:
        if state.x.ndim != 2 or state.lattice is not None:
            raise ValueError(
                "scattered() needs points of shape (n, d) that are distributed as |ψ|², from grids.gaussian or "
                "grids.sample: for a lattice use methods.carried(), and in 1D methods.bohmian()"
            )
        refuse_zeros(state)
        n, d = state.x.shape
        size, fitted = basis_size(d, self._limits(d)), self.neighbours or n
        basis = f"a basis of {size:,} functions (degree {self.degree} in {d} dimensions)"
        numbers = 3 * size * (fitted + size) * (n if self.neighbours else 1)
        checks.fits_in_memory(basis, numbers * state.x.dtype.itemsize, "lower the degree or the coupling")
        if not size <= fitted <= n:
            raise ValueError(
                f"too few points: {basis} needs at least as many in each fit, and there are "
                f"{min(fitted, n)} of {max(size, fitted)}: add points or neighbours, or lower the degree or coupling"
            )
        if self.weights is not None and not callable(self.weights):
            check_weights(self.weights, size - 1)
        if (x := checks.known(state.x)) is not None:
            offsets = (x - x[0]).astype(float) / np.maximum(np.ptp(x, axis=0), np.finfo(x.dtype).tiny)
            spreads = np.linalg.eigvalsh(offsets.T @ offsets)
            if (rank := np.sum(spreads > 100 * np.finfo(x.dtype).eps * spreads[-1])) < d:
                raise ValueError(f"the points span only {rank} of {d} dimensions: spread them along every axis")

    def accepts(self, state: State, system: System) -> Array:
        return all_finite(state)

    def _limits(self, dimensions: int) -> tuple[int, ...]:
        return coupling_limits(dimensions, self.degree, self.coupling)

    def variables(self, state: State, system: System, t: Array, tracers: Array | None) -> Variables:
        x, zero = state.x, jnp.zeros_like(t)
        windows = None if self.neighbours is None else _nearest(x, x, self.neighbours).astype(x.dtype)
        return Variables(x, jnp.stack([state.logR, state.S]), tracers, windows, zero, zero)

    def _derivatives(self, variables: Variables, mass: Array) -> Derivatives:
        x, fields, tracers, windows = variables[:4]
        limits = self._limits(x.shape[1])
        if windows is None:
            fit, design = regress(x, fields, limits)
            momenta = None if tracers is None else fit.derivatives(fit.design(tracers), 1 / mass)[0][1]
            return Derivatives(
                *fit.derivatives(design, 1 / mass), fields - fit.values(design), fit.independence, momenta
            )

        whitening, indices = whiten(x, True)[1], windows.astype(jnp.int32)

        def local(window: Array, at: Array) -> tuple[Array, Array, Array, Array]:
            distances = safe_sqrt(jnp.sum(dot(x[window] - x[window[:1]], whitening.T) ** 2, 1))
            fit, _ = regress(x[window], fields[:, window], limits, self._weights(distances))
            design = fit.design(at[None])
            gradients, laplacians = fit.derivatives(design, 1 / mass)
            return gradients[:, 0], laplacians[:, 0], fit.values(design)[:, 0], fit.independence

        gradients, laplacians, values, independence = jax.vmap(local, out_axes=(1, 1, 1, 0))(indices, x)
        momenta = None if tracers is None else jax.vmap(local)(indices[_nearest(x, tracers, 1)[:, 0]], tracers)[0][:, 1]
        return Derivatives(gradients, laplacians, fields - values, independence.min(), momenta)

    def _weights(self, distances: Array) -> Array:
        relative = distances / jnp.sqrt(jnp.mean(distances**2))
        if self.weights is None:
            return jnp.exp(-(relative**2))
        if callable(self.weights):
            values = jax.vmap(lambda r: checks.call_at_point("weights", self.weights, r))(relative)
            return usable(values.astype(distances.dtype))
        return usable(jnp.asarray(self.weights, distances.dtype))

    def rate(self, variables: Variables, system: System, t: Array) -> Variables:
        mass = mass_for(system, variables.x)
        (decay, momentum), (bend, divergence), _, independence, momenta = self._derivatives(variables, mass)
        lagrangian = jnp.sum((momentum**2 + decay**2) / mass[None], 1) / 2 + bend / 2
        return jax.tree.map(jnp.zeros_like, variables)._replace(
            x=momentum / mass[None],
            fields=jnp.stack([-divergence / 2, lagrangian - system.potential_at(variables.x, t)]),
            tracers=None if momenta is None else momenta / mass[None],
            independence=independence,
        )

    def step(self, carry: Any, system: System, t: Array, dt: Array) -> tuple[Any, Array]:
        (variables, rate), error = super().step(carry, system, t, dt)
        # A volume element shrinks by 1 + dt·∇·v in a step, and ∇·v is −2 dlogR/dt.
        folded = 2 * dt * jnp.maximum(rate.fields[0].max(), carry[1].fields[0].max()) >= 1
        return (variables._replace(folded=folded.astype(dt.dtype)), rate), error

    def error_size(self, variables: Variables, error: Variables) -> Array:
        return jnp.abs(error.fields).max() + jnp.max(jnp.abs(error.x).max(0) / variables.x.std(0))

    def state(self, carry: Any, system: System) -> State:
        variables, rate = carry
        return State(variables.x, rate.x, *variables.fields)

    def fault(self, carry: Any, system: System) -> Array:
        variables, rate = carry
        determined = rate.independence > jnp.finfo(rate.independence.dtype).eps ** 0.6
        return first_fault(
            (variables.folded > 0, Status.CROSSED),
            (~determined & all_finite(variables[:2]), Status.DEGENERATE),
            (~all_finite(carry), Status.NOT_FINITE),
        )

    def stable_dt(self, carry: Any, system: System, t: Array) -> Array:
        x, windows = carry[0].x, carry[0].windows
        if windows is None:
            return super().stable_dt(carry, system, t)
        # As in 1D the limit is about m·gap², where the gap is the smallest window's size over its degree.
        offsets = x[windows.astype(jnp.int32)] - x[:, None]
        return 2 / self.degree * jnp.sum(mass_for(system, x)[None] * jnp.mean(offsets**2, 1), 1).min()

    def probabilities(self, carry: Any, system: System) -> tuple[Array, Array]:
        return carry[0].x, jnp.ones_like(carry[0].fields[0])

    def health(self, carry: Any, first: Any, system: System, t: Array) -> Health:
        variables = carry[0]._replace(tracers=None)
        x, mass, zero = variables.x, mass_for(system, variables.x), jnp.zeros_like(t)
        gradients, _, residuals, _, _ = self._derivatives(variables, mass)
        kinetic, potential = jnp.sum(gradients**2 / mass[None, None], (0, 2)) / 2, system.potential_at(x, t)
        _, energy, scale = energy_and_scale(jnp.ones_like(kinetic), kinetic, potential)
        # Over points distributed as |ψ|², on each axis ⟨∂ log|ψ|²⟩ = 0 and ⟨(x − ⟨x⟩) ∂ log|ψ|²⟩ = −1.
        score = 2 * gradients[0]
        tests = jnp.concatenate([score * x.std(0)[None], score * (x - x.mean(0)[None]) + 1], 1)
        return Health(
            norm=zero + 1,
            energy=energy,
            energy_scale=scale,
            energy_slack=4 * jnp.std(kinetic + potential) * len(x) ** -0.5,
            unresolved=jnp.sqrt(jnp.mean(jnp.sum(residuals**2, 0))) * (1 if self.neighbours is None else 5),
            ends=zero,
            misplaced=jnp.maximum(jnp.max(jnp.abs(tests.mean(0)) - 5 * tests.std(0) * len(x) ** -0.5), 0),
            rounding=jnp.finfo(x.dtype).eps * jnp.sqrt(jnp.mean(1 + jnp.sum(variables.fields**2, 0))) / 10,
        )

    def tracers(self, carry: Any, first: Any, system: System, starts: Array) -> Array:
        return carry[0].tracers


def _nearest(x: Array, queries: Array, count: int) -> Array:
    """Nearest in units of the cloud's own spread, so that the units of the axes do not matter."""
    mean, whitening = whiten(x, True)
    return nearest(dot(x - mean[None], whitening.T), dot(queries - mean[None], whitening.T), count)


def scattered(
    degree: int = 4, *, coupling: int | None = None, neighbours: int | None = None, weights: Any = None
) -> Scattered:
    """The method for many dimensions: trajectories distributed as |ψ|², for smooth waves without nodes.

    Args:
        degree: of the polynomial fitted to logR and S. Two is exact for Gaussians.
        coupling: the most axes in one term above the quadratics. None couples the lower degrees as
            fully as about 700 basis functions allow.
        neighbours: None makes one fit over all points. A number makes a fit for each point, over that
            many of the points that started nearest to it.
        weights: of those local fits, differentiable: `(neighbours,)` from the nearest outward, or a
            function of one distance r, in units of the window's RMS distance. None is exp(−r²).
    """
    coupling = None if coupling is None else checks.count("coupling", coupling)
    neighbours = None if neighbours is None else checks.count("neighbours", neighbours)
    if weights is not None and neighbours is None:
        raise ValueError("weights belong to local fits: give neighbours too")
    if weights is not None and not callable(weights):
        weights = checks.finite("weights", weights)
        if weights.shape != (neighbours,):
            raise ValueError(f"weights must have shape ({neighbours},), one a neighbour, not {weights.shape}")
    return Scattered(weights, checks.count("degree", degree, minimum=2), coupling, neighbours)
