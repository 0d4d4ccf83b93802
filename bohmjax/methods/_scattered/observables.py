"""The observables of points that are distributed as |ψ|². Importing this registers them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from bohmjax._jax.shapes import PerPoint, Rows, Scalar, ScalarLike
from bohmjax._model import continuum, integrals, observables
from bohmjax._model.continuum import Sample
from bohmjax._model.state import Cloud, State
from bohmjax._model.system import System, expected, finite_vector_potential, mass_for
from bohmjax._numerics.fits.regression import Polynomials, basis_size, coupling_limits, regress
from bohmjax._numerics.linalg.products import dot, squared

SAME_STEP = 1e-4  # Steps this alike are a lattice's: far above rounding, and far below chance in a cloud.
CLOUD_DEGREE = 4  # The default of methods.scattered.
POINTS_PER_FUNCTION = 4  # With fewer, a fit follows the points and swings between them.


def _nan_unless_cloud(state: State) -> Scalar:
    """NaN for a traced lattice that was not recognised as one, and otherwise zero."""
    x = lax.stop_gradient(state.x)
    if len(x) < 3:
        return jnp.zeros((), x.dtype)
    step = x[1] - x[0]  # A lattice starts with equal steps, along which some coordinate stays the same.
    repeats = jnp.abs(x[2] - x[1] - step) <= SAME_STEP * jnp.abs(step)
    return jnp.where(jnp.any(step == 0) & jnp.all(repeats), jnp.nan, 0).astype(x.dtype)


def _cloud_fit(state: State, degree: int) -> Polynomials:
    """logR and S as polynomials of this degree, or of the highest that the points can bear."""
    n, d = state.x.shape
    while degree > 2 and POINTS_PER_FUNCTION * basis_size(d, coupling_limits(d, degree, None)) > n:
        degree -= 1
    fit, _ = regress(state.x, jnp.stack([state.logR, state.S]), coupling_limits(d, degree, None))
    return fit


@continuum.sample.register(Cloud)
def _fitted_sample(state: State, x: Rows, order: int = 0) -> Sample:
    """ψ = exp(z), where z = logR + iS is one polynomial."""
    fit = _cloud_fit(state, CLOUD_DEGREE)
    design = fit.design(x)
    axes = jnp.eye(x.shape[1], dtype=x.dtype)
    gradients, _ = fit.derivatives(design, axes[0])  # They do not depend on the metric.
    # With one axis as the metric, the Laplacian is the second derivative along it.
    curvatures = jax.vmap(lambda axis: fit.derivatives(design, axis)[1], out_axes=-1)(axes)
    return continuum.from_log(
        *(lax.complex(*parts) for parts in (fit.values(design), gradients, curvatures)[: order + 1])
    )


def _log_norm(state: State) -> Scalar:
    """log ∫|ψ|² from points distributed as |ψ|², as 1 / ⟨q / |ψ|²⟩ for a normalised Gaussian q.

    q comes from a quadratic fit of logR, so the result is exact for a Gaussian whatever the points.
    """
    n, d = state.x.shape
    fit = _cloud_fit(state, 2)
    # In the whitened coordinates u, ∇ log|ψ|² = pull − precision · u.
    gradient = 2 * fit.basis.gradient(fit.coefficients[0])
    linear_terms_at_mean = fit.design(fit.mean[None])[: d + 1]
    pull = dot(gradient, linear_terms_at_mean)[:, 0]
    precision = -fit.basis.gradient(gradient)[..., 0]

    # A fit with no peak gives no Gaussian, and the points' own takes its place.
    has_peak = jnp.all(jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(precision))))
    precision = jnp.where(has_peak, precision, jnp.eye(d, dtype=precision.dtype))
    pull = jnp.where(has_peak, pull, 0)

    factor = jnp.linalg.cholesky(precision)
    peak = cho_solve((factor, True), pull)
    from_peak = dot(state.x - fit.mean[None], fit.whitening.T) - peak[None]
    log_height = jnp.sum(jnp.log(jnp.diag(factor) * jnp.diag(fit.whitening) * (2 * np.pi) ** -0.5))
    log_q = log_height - jnp.sum(dot(from_peak, factor) ** 2, axis=1) / 2
    return math.log(n) - jax.nn.logsumexp(log_q - 2 * state.logR)


@continuum.log_volumes.register(Cloud)
def _cloud_log_volumes(state: State) -> PerPoint:
    """Each point holds as much of ∫|ψ|²."""
    return _log_norm(state) - math.log(len(state.x)) - 2 * state.logR + _nan_unless_cloud(state)


@integrals.probabilities.register(Cloud)
def _equal_shares(state: State) -> tuple[Rows, PerPoint]:
    return state.x, jnp.full_like(state.x[:, 0], 1 / len(state.x)) + _nan_unless_cloud(state)


@observables.energy.register(Cloud)
def _mean_local_energy(state: State, system: System, t: ScalarLike) -> Scalar:
    (x, shares), sample = _equal_shares(state), _fitted_sample(state, state.x, order=1)
    momentum = sample.slope / sample.psi[:, None] - 1j * finite_vector_potential(system, x, t)
    kinetic = jnp.sum(shares[:, None] * squared(momentum) / (2 * mass_for(system, x)[None]))
    return kinetic + expected(system.potential_at(x, t), shares).sum()


@observables.probability_past.register(Cloud)
def _share_of_points_past(state: State, position: Scalar, axis: int) -> Scalar:
    """A count has no slope, so the derivative is that of a smoothed count."""
    past = state.x[:, axis] - position
    # The step rises over σ / n^(1/5), the usual bandwidth of a density estimate. A sigmoid's own slope is 1/4.
    smooth = jax.nn.sigmoid(past * (4 * len(past) ** 0.2 / lax.stop_gradient(past.std())))
    return jnp.mean(smooth - lax.stop_gradient(smooth) + (past > 0).astype(past.dtype)) + _nan_unless_cloud(state)


@observables.flux.register(Cloud)
def _refuse_flux(state: State, position: Scalar, axis: int) -> Scalar:
    raise ValueError("scattered points cover no plane: use a lattice, or the change in probability_past")
