"""Trajectories in many dimensions, with derivatives from polynomials fitted to the scattered points."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int, Real

from bohmjax._jax.autodiff import safe_sqrt
from bohmjax._jax.shapes import Flag, Integer, PerAxis, PerPoint, Rows, Scalar, ScalarLike
from bohmjax._model.state import State
from bohmjax._model.system import System, mass_for
from bohmjax._numerics.fits.edge import check_weights
from bohmjax._numerics.fits.least_squares import usable
from bohmjax._numerics.fits.neighbours import nearest
from bohmjax._numerics.fits.regression import basis_size, coupling_limits, regress, whiten
from bohmjax._numerics.linalg.products import dot
from bohmjax._support import checks
from bohmjax._support.struct import static
from bohmjax._trust.health import Health, energy_and_scale
from bohmjax._trust.status import Status
from bohmjax.methods._base import refuse_zeros
from bohmjax.methods._faults import all_finite, first_fault
from bohmjax.methods._runge_kutta import RungeKutta

LOG_R, PHASE = 0, 1  # The rows of `fields`.
FLAT = 100  # In roundings. A variance this far below the largest is no spread at all.
# The normal equations lose digits as 1 / independence. Down to eps^0.6 the fit keeps two fifths of them.
LEAST_INDEPENDENCE = 0.6
ENERGY_NOISE = 4  # Standard errors by which chance may move the mean energy of the points.
DENSITY_NOISE = 5  # Likewise for the tests of their density, of which the worst of 2d counts.
LOCAL_MISFIT = 5  # A local fit leans on its own point, so its residual there understates its error.

Weights: TypeAlias = Real[ArrayLike, " neighbours"] | Callable[[Scalar], ScalarLike] | None


class CloudVariables(NamedTuple):
    x: Rows
    fields: Float[Array, "2 n"]  # logR and S.
    tracers: Float[Array, "m d"] | None
    windows: Float[Array, "n neighbours"] | None  # Each point's neighbours at the start, as floats that stay.
    independence: Scalar  # Its rate is the fit's, for `fault` to read.
    folded: Scalar  # Whether the last step turned a volume inside out.


Carry: TypeAlias = tuple[CloudVariables, CloudVariables]  # The variables and their rate.


class FittedDerivatives(NamedTuple):
    """Of logR and S, at the points."""

    gradients: Float[Array, "2 n d"]
    laplacians: Float[Array, "2 n"]  # With each axis divided by its mass.
    residuals: Float[Array, "2 n"]
    independence: Scalar
    tracer_momenta: Float[Array, "m d"] | None


class LocalFit(NamedTuple):
    """One window's fit of logR and S, at one position."""

    gradients: Float[Array, "2 d"]
    laplacians: Float[Array, " 2"]
    values: Float[Array, " 2"]
    independence: Scalar


class Scattered(RungeKutta):
    weights: Weights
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
        size = basis_size(d, self._limits(d))
        fitted = self.neighbours or n
        fits = n if self.neighbours else 1
        basis = f"a basis of {size:,} functions (degree {self.degree} in {d} dimensions)"
        numbers = 3 * fits * size * (fitted + size)  # The design and normal matrices, with their working copies.
        checks.fits_in_memory(basis, numbers * state.x.dtype.itemsize, "lower the degree or the coupling")
        if not size <= fitted <= n:
            raise ValueError(
                f"too few points: {basis} needs at least as many in each fit, and there are "
                f"{min(fitted, n)} of {max(size, fitted)}: add points or neighbours, or lower the degree or coupling"
            )
        if self.weights is not None and not callable(self.weights):
            check_weights(self.weights, size - 1)
        if (x := checks.known(state.x)) is not None and (rank := _rank(x)) < d:
            raise ValueError(f"the points span only {rank} of {d} dimensions: spread them along every axis")

    def accepts(self, state: State, system: System) -> Flag:
        return all_finite(state)

    def _limits(self, dimensions: int) -> tuple[int, ...]:
        return coupling_limits(dimensions, self.degree, self.coupling)

    def variables(self, state: State, system: System, t: Scalar, tracers: Float[Array, "m d"] | None) -> CloudVariables:
        x = state.x
        return CloudVariables(
            x=x,
            fields=jnp.stack([state.logR, state.S]),
            tracers=tracers,
            windows=None if self.neighbours is None else _nearest_in_widths(x, x, self.neighbours).astype(x.dtype),
            independence=jnp.zeros_like(t),
            folded=jnp.zeros_like(t),
        )

    def _derivatives(self, variables: CloudVariables, mass: PerAxis) -> FittedDerivatives:
        if variables.windows is None:
            return self._from_one_fit(variables, mass)
        return self._from_local_fits(variables, variables.windows.astype(jnp.int32), mass)

    def _from_one_fit(self, variables: CloudVariables, mass: PerAxis) -> FittedDerivatives:
        fit, design = regress(variables.x, variables.fields, self._limits(len(mass)))
        tracer_momenta = None
        if variables.tracers is not None:
            at_tracers, _ = fit.derivatives(fit.design(variables.tracers), 1 / mass)
            tracer_momenta = at_tracers[PHASE]
        gradients, laplacians = fit.derivatives(design, 1 / mass)
        residuals = variables.fields - fit.values(design)
        return FittedDerivatives(gradients, laplacians, residuals, fit.independence, tracer_momenta)

    def _from_local_fits(
        self, variables: CloudVariables, windows: Int[Array, "n neighbours"], mass: PerAxis
    ) -> FittedDerivatives:
        x, fields = variables.x, variables.fields
        limits = self._limits(len(mass))
        _, whitening = whiten(x, mix=True)

        def fit_window(window: Int[Array, " neighbours"], at: PerAxis) -> LocalFit:
            offsets = dot(x[window] - x[window[:1]], whitening.T)  # A window starts with its own point.
            distances = safe_sqrt(jnp.sum(offsets**2, axis=1))
            fit, _ = regress(x[window], fields[:, window], limits, self._weights(distances))
            design = fit.design(at[None])
            gradients, laplacians = fit.derivatives(design, 1 / mass)
            return LocalFit(gradients[:, 0], laplacians[:, 0], fit.values(design)[:, 0], fit.independence)

        fits = jax.vmap(fit_window)(windows, x)
        tracer_momenta = None
        if variables.tracers is not None:
            hosts = _nearest_in_widths(x, variables.tracers, 1)[
                :, 0
            ]  # A tracer borrows the window of the nearest point.
            tracer_momenta = jax.vmap(fit_window)(windows[hosts], variables.tracers).gradients[:, PHASE]
        return FittedDerivatives(
            gradients=fits.gradients.swapaxes(0, 1),
            laplacians=fits.laplacians.T,
            residuals=fields - fits.values.T,
            independence=fits.independence.min(),
            tracer_momenta=tracer_momenta,
        )

    def _weights(self, distances: Float[Array, " neighbours"]) -> Float[Array, " neighbours"]:
        r = distances / jnp.sqrt(jnp.mean(distances**2))
        if self.weights is None:
            return jnp.exp(-(r**2))
        if callable(self.weights):
            values = jax.vmap(partial(checks.call_at_point, "weights", self.weights))(r)
            return usable(values.astype(distances.dtype))
        return usable(jnp.asarray(self.weights, distances.dtype))

    def rate(self, variables: CloudVariables, system: System, t: Scalar) -> CloudVariables:
        """Along a trajectory ẋ = ∇S / m, d logR / dt = −∇·v / 2 and dS/dt = (∇S)² / 2m − Q − V."""
        mass = mass_for(system, variables.x)
        found = self._derivatives(variables, mass)
        decay, momentum = found.gradients[LOG_R], found.gradients[PHASE]
        bend, divergence = found.laplacians[LOG_R], found.laplacians[PHASE]
        # −Q = ((∇logR)² + ∇²logR) / 2m
        kinetic_less_Q = jnp.sum((momentum**2 + decay**2) / mass[None], axis=1) / 2 + bend / 2
        V = system.potential_at(variables.x, t)
        return jax.tree.map(jnp.zeros_like, variables)._replace(
            x=momentum / mass[None],
            fields=jnp.stack([-divergence / 2, kinetic_less_Q - V]),
            tracers=None if found.tracer_momenta is None else found.tracer_momenta / mass[None],
            independence=found.independence,
        )

    def step(self, carry: Carry, system: System, t: Scalar, dt: Scalar) -> tuple[Carry, Scalar]:
        _, rate_before = carry
        (variables, rate), error = super().step(carry, system, t, dt)
        # A volume element shrinks by 1 + dt·∇·v in a step, and ∇·v is −2 dlogR/dt.
        fastest_growth = jnp.maximum(rate.fields[LOG_R].max(), rate_before.fields[LOG_R].max())
        folded = 2 * dt * fastest_growth >= 1
        return (variables._replace(folded=folded.astype(dt.dtype)), rate), error

    def error_size(self, variables: CloudVariables, error: CloudVariables) -> Scalar:
        in_widths = jnp.abs(error.x).max(axis=0) / variables.x.std(axis=0)
        return jnp.abs(error.fields).max() + in_widths.max()

    def state(self, carry: Carry, system: System) -> State:
        variables, rate = carry
        return State(variables.x, rate.x, variables.fields[LOG_R], variables.fields[PHASE])

    def fault(self, carry: Carry, system: System) -> Integer:
        variables, rate = carry
        eps = jnp.finfo(rate.independence.dtype).eps
        determined = rate.independence > eps**LEAST_INDEPENDENCE
        return first_fault(
            (variables.folded > 0, Status.CROSSED),
            (~determined & all_finite((variables.x, variables.fields)), Status.DEGENERATE),
            (~all_finite(carry), Status.NOT_FINITE),
        )

    def stable_dt(self, carry: Carry, system: System, t: Scalar) -> Scalar:
        variables, _ = carry
        if variables.windows is None:
            return super().stable_dt(carry, system, t)
        # As in 1D the limit is about m·gap², where the gap is the smallest window's size over its degree.
        x = variables.x
        offsets = x[variables.windows.astype(jnp.int32)] - x[:, None]
        squared_size = jnp.mean(offsets**2, axis=1)
        inertia = jnp.sum(mass_for(system, x)[None] * squared_size, axis=1)
        return 2 / self.degree * inertia.min()

    def probabilities(self, carry: Carry, system: System) -> tuple[Rows, PerPoint]:
        variables, _ = carry
        return variables.x, jnp.ones_like(variables.fields[LOG_R])

    def health(self, carry: Carry, first: Carry, system: System, t: Scalar) -> Health:
        variables, _ = carry
        x = variables.x
        mass = mass_for(system, x)
        found = self._derivatives(variables._replace(tracers=None), mass)

        kinetic = jnp.sum(found.gradients**2 / mass[None, None], axis=(0, 2)) / 2  # |∇ψ / ψ|² / 2m
        potential = system.potential_at(x, t)
        _, energy, scale = energy_and_scale(jnp.ones_like(kinetic), kinetic, potential)
        misfit = jnp.sqrt(jnp.mean(jnp.sum(found.residuals**2, axis=0)))
        size_of_fields = jnp.sqrt(jnp.mean(1 + jnp.sum(variables.fields**2, axis=0)))
        return Health(
            norm=jnp.ones_like(t),
            energy=energy,
            energy_scale=scale,
            energy_slack=ENERGY_NOISE * jnp.std(kinetic + potential) * len(x) ** -0.5,
            unresolved=misfit if self.neighbours is None else misfit * LOCAL_MISFIT,
            ends=jnp.zeros_like(t),
            misplaced=_density_mismatch(x, score=2 * found.gradients[LOG_R]),
            rounding=jnp.finfo(x.dtype).eps * size_of_fields / 10,  # A typical rounding is well below eps.
        )

    def tracers(self, carry: Carry, first: Carry, system: System, starts: Float[Array, "m d"]) -> Float[Array, "m d"]:
        variables, _ = carry
        assert variables.tracers is not None  # They were given as `starts`.
        return variables.tracers


def _rank(x: Float[np.ndarray, "n d"]) -> int:
    """How many dimensions the points span, whatever the units of the axes."""
    precision = np.finfo(x.dtype)
    offsets = (x - x[0]).astype(float) / np.maximum(np.ptp(x, axis=0), precision.tiny)
    variances = np.linalg.eigvalsh(offsets.T @ offsets)
    return int(np.sum(variances > FLAT * precision.eps * variances.max()))


def _density_mismatch(x: Rows, score: Rows) -> Scalar:
    """How far the points are from being distributed as |ψ|², beyond chance. `score` is ∇ log|ψ|² at them.

    If they are, then on each axis ⟨score⟩ = 0 and ⟨(x − ⟨x⟩) score⟩ = −1.
    """
    shift = score * x.std(axis=0)[None]
    stretch = score * (x - x.mean(axis=0)[None]) + 1
    tests = jnp.concatenate([shift, stretch], axis=1)
    chance = DENSITY_NOISE * tests.std(axis=0) * len(x) ** -0.5
    return jnp.maximum(jnp.max(jnp.abs(tests.mean(axis=0)) - chance), 0)


def _nearest_in_widths(x: Rows, queries: Float[Array, "m d"], count: int) -> Int[Array, "m count"]:
    """Nearest in units of the cloud's own spread, so that the units of the axes do not matter."""
    mean, whitening = whiten(x, mix=True)
    points = dot(x - mean[None], whitening.T)
    targets = dot(queries - mean[None], whitening.T)
    return nearest(points, targets, count)


def scattered(
    degree: int = 4, *, coupling: int | None = None, neighbours: int | None = None, weights: Weights = None
) -> Scattered:
    """The method for many dimensions: trajectories distributed as |ψ|², for smooth waves without nodes.

    RK4 moves each point, with gradients from polynomials that are fitted to logR and S by least squares::

        dx/dt = v = ∇S / m,   d logR/dt = −∇²S / 2m,   dS/dt = m v²/2 − V + (∇²logR + (∇logR)²) / 2m

    Args:
        degree: of the polynomial fitted to logR and S. Two is exact for Gaussians.
        coupling: the most axes in one term above the quadratics. None couples the lower degrees as
            fully as about 700 basis functions allow.
        neighbours: None makes one fit over all points. A number makes a fit for each point, over that
            many of the points that started nearest to it.
        weights: of those local fits, differentiable: `(neighbours,)` from the nearest outward, or a
            function of one distance r, in units of the window's RMS distance. None is exp(−r²).

    >>> system, points = bj.System(lambda x: x @ x / 2), bj.grids.gaussian(np.ones(4), 0.5**0.5, 256)
    >>> state = bj.init(lambda x: -jnp.sum((x - 1) ** 2) / 2, points, log=True)
    >>> solution = bj.simulate(state, system, dt=0.05, steps=20, method=bj.methods.scattered(2))
    >>> print(f"{bj.observe.mean(solution.final)[0]:.2f}")  # cos 1
    0.54
    """
    coupling = None if coupling is None else checks.count("coupling", coupling)
    neighbours = None if neighbours is None else checks.count("neighbours", neighbours)
    if weights is not None and neighbours is None:
        raise ValueError("weights belong to local fits: give neighbours too")
    if weights is not None and not callable(weights):
        weights = checks.finite("weights", weights)
        if np.shape(weights) != (neighbours,):
            raise ValueError(f"weights must have shape ({neighbours},), one a neighbour, not {np.shape(weights)}")
    return Scattered(weights, checks.count("degree", degree, minimum=2), coupling, neighbours)
