"""A state as a function of position: ψ between its points, and a quadrature rule to integrate it with."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Complex, Float

from bohmjax._fitting import lattice
from bohmjax._fitting.newton import divided_differences, interpolate_at
from bohmjax._fitting.quadrature import trapezoid_weights
from bohmjax._fitting.regression import Polynomials, basis_size, coupling_limits, dot, regress
from bohmjax._model import frames
from bohmjax._model.state import State, is_cloud, wave
from bohmjax._support.shapes import Envelope, PerAxis, PerPoint, Scalar

SAME_STEP = 1e-4  # Steps this alike are a lattice's: far above rounding, and far below chance in a cloud.
UNDERFLOW = 700  # exp(−700) is about the smallest float64, so a floor there changes no value of ψ.
BORDER = 1e3  # In roundings. An end point must still count as inside after the change to ξ.
TAIL_TILT, BULK_TILT = 12.0, 1.0  # Of exp(tilt·ξ), which draws the match of a carrier outward from the peak.
SAMPLES_AT_ONCE = 512  # Each gathers (2·reach)^d values, so this bounds the memory.
LOG_FORM_REACH = 3  # Seven points, as in the fits of the log-form methods.
# Half a gap from the middle one, their polynomial errs by 12 times the next divided difference. This is rounded up.
MIDWAY_ERROR = 15
OVERSHOOT = 2  # Of logR above its peak. A polynomial through a node may soar; the wave does not.
CLOUD_DEGREE = 4  # The default of methods.scattered.
POINTS_PER_FUNCTION = 4  # With fewer, a fit follows the points and swings between them.


class Sample(NamedTuple):
    """ψ, and its first and second derivatives along each axis."""

    psi: Complex[Array, " m"]
    slope: Complex[Array, "m d"]
    curvature: Complex[Array, "m d"]


@jax.jit
def misread(state: State) -> Scalar:
    """NaN for points that are not the kind that the state takes them for, and otherwise zero.

    Known points are recognised when a state is built, but traced ones cannot be.
    """
    x = lax.stop_gradient(state.x)
    if x.ndim == 1 or len(x) < 3:
        return jnp.zeros((), x.dtype)
    if state.lattice is None:
        # A lattice starts with equal steps, along which some coordinate stays the same.
        step = x[1] - x[0]
        repeats = jnp.abs(x[2] - x[1] - step) <= SAME_STEP * jnp.abs(step)
        wrong = jnp.any(step == 0) & jnp.all(repeats)
    else:
        wrong = ~frames.is_even(x, state.lattice)
    return jnp.where(wrong, jnp.nan, 0).astype(x.dtype)


@jax.jit
def sample(state: State, x: Float[Array, "m d"]) -> Sample:
    """The wave at any positions. It is zero outside a 1D grid or a lattice.

    A cloud is fitted by one polynomial, and a lattice interpolates its envelope. In 1D either log ψ
    or the envelope may be the smooth one, and the smoother is taken.
    """
    if is_cloud(state):
        return _sample_cloud(_cloud_fit(state, CLOUD_DEGREE), x)
    frame, envelope, ripple = smoothest_envelope(state)
    if state.lattice is not None:
        return _inside(frame, x, _sample_envelope(frame, envelope, x))

    finite_logR = jnp.maximum(state.logR, state.logR.max() - UNDERFLOW)
    floored = State(state.x, state.v, finite_logR, state.S)
    is_even = frames.is_even(state.x, state.x.shape)
    smoother = lax.cond(
        is_even & (ripple < _log_form_ripple(floored)),
        lambda: _sample_envelope(frame, envelope, x),
        lambda: _sample_log_form(floored, x),
    )
    return _inside(frame, x, smoother)


def _inside(frame: frames.Frame, x: Float[Array, "m d"], sample: Sample) -> Sample:
    """The sample, with zeros outside the frame."""
    xi = frame.coordinates(x)
    inside = jnp.all(jnp.abs(xi) <= 1 + BORDER * jnp.finfo(x.dtype).eps, axis=1)
    return Sample(
        psi=jnp.where(inside, sample.psi, 0),
        slope=jnp.where(inside[:, None], sample.slope, 0),
        curvature=jnp.where(inside[:, None], sample.curvature, 0),
    )


@jax.jit
def smoothest_envelope(state: State) -> tuple[frames.Frame, Envelope, Scalar]:
    """Of the carriers that follow the tails, follow the bulk or stand still, the one that leaves least ripple.

    Returns its frame, the envelope under it, and that ripple.
    """
    shape = frames.shape_of(state)
    mass = _apparent_mass(state)
    at_rest = frames.at_rest(state)
    options = [
        frames.split(state, mass, partial(jnp.multiply, TAIL_TILT)),
        frames.split(state, mass, partial(jnp.multiply, BULK_TILT)),
        (at_rest, wave(state).reshape(shape)),
    ]
    # The carrier is only a way to write ψ, so no derivative passes through its choice.
    carriers, envelopes = jax.tree.map(lambda *parts: jnp.stack(parts), *lax.stop_gradient(options))
    ripples = _ripples(envelopes)
    best = jnp.argmin(jnp.where(jnp.isnan(ripples), jnp.inf, ripples))

    frame = at_rest._replace(drift=carriers.drift[best], chirp=carriers.chirp[best])
    xi = frames.coordinates(shape, state.x.dtype)
    envelope = wave(state) * jnp.exp(-1j * frame.phase(xi))
    return frame, envelope.reshape(shape), ripples[best]


def _ripples(envelopes: Complex[Array, " options *lattice"]) -> Float[Array, " options"]:
    """The squared size of what the stencils do not resolve in each envelope."""
    reach = frames.reach(envelopes.shape[1:])
    by_axis = [lattice.curvature_and_ripple(envelopes, axis, reach)[1] for axis in range(1, envelopes.ndim)]
    ripple = jnp.stack(by_axis, axis=1).reshape(len(envelopes), -1)
    return jnp.sum(jnp.abs(ripple) ** 2, axis=1)


def _apparent_mass(state: State) -> PerAxis:
    """The mass that v = ∇S / m implies on each axis, from the neighbours at which that is surest."""
    shape = frames.shape_of(state)
    gaps = frames.at_rest(state).spacing(shape)
    v = lax.stop_gradient(state.v).reshape(*shape, -1)
    logR = lax.stop_gradient(state.logR).reshape(shape)
    S = lax.stop_gradient(state.S).reshape(shape)

    masses = []
    for axis, gap in enumerate(gaps):
        lines = [jnp.moveaxis(field, axis, 0) for field in (v[..., axis], logR, S)]
        masses.append(_mass_along_first_axis(gap, *lines))
    return jnp.stack(masses)


def _mass_along_first_axis(
    gap: Scalar, v: Float[Array, " *lattice"], logR: Float[Array, " *lattice"], S: Float[Array, " *lattice"]
) -> Scalar:
    """The least-squares m in ΔS = m v Δx, with each pair of neighbours weighted by both densities."""
    weight = jnp.exp(2 * (logR[1:] + logR[:-1] - 2 * logR.max()))
    travel = gap * (v[1:] + v[:-1]) / 2
    evidence = jnp.sum(weight * travel**2) + jnp.finfo(gap.dtype).tiny  # A wave at rest has none.

    def fitted(turn: Array) -> Scalar:
        return jnp.sum(weight * travel * turn) / evidence

    turn = S[1:] - S[:-1]
    # A first fit shows where a wrapped phase jumps, and the second goes without those jumps.
    jumps = jnp.round((turn - fitted(turn) * travel) / (2 * np.pi))
    return fitted(turn - 2 * np.pi * jumps)


def _sample_envelope(frame: frames.Frame, envelope: Envelope, x: Float[Array, "m d"]) -> Sample:
    """ψ = exp(iθ) φ, where the carrier's phase θ is quadratic."""
    xi = frame.coordinates(x)
    phi, phi_x, phi_xx = _interpolated(frame, envelope, xi)
    carrier = jnp.exp(1j * frame.phase(xi))[:, None]
    i_theta_x = 1j * frame.momentum(xi)
    i_theta_xx = 1j * (frame.chirp / frame.half_width)[None]
    return Sample(
        psi=(carrier * phi)[:, 0],
        slope=carrier * (phi_x + i_theta_x * phi),
        curvature=carrier * (phi_xx + 2 * i_theta_x * phi_x + (i_theta_x**2 + i_theta_xx) * phi),
    )


def _interpolated(
    frame: frames.Frame, envelope: Envelope, xi: Float[Array, "m d"]
) -> tuple[Complex[Array, "m 1"], Complex[Array, "m d"], Complex[Array, "m d"]]:
    """The envelope at ξ, and its first and second derivatives in x."""
    shape, d = envelope.shape, envelope.ndim
    reach = frames.reach(shape)
    slopes = [lattice.slope(envelope, axis, reach) for axis in range(d)]
    curvatures = [lattice.curvature_and_ripple(envelope, axis, reach)[0] for axis in range(d)]
    fields = jnp.stack([envelope, *slopes, *curvatures], axis=-1)  # Stacked, they share the weights.

    last_index = np.array(shape, xi.dtype) - 1
    indices = (xi + 1) / 2 * last_index[None]
    values = lax.map(partial(lattice.interpolate, fields, reach=reach), indices, batch_size=SAMPLES_AT_ONCE)
    value, slope, curvature = jnp.split(values, [1, 1 + d], axis=1)
    gaps = frame.spacing(shape)[None]
    return value, slope / gaps, curvature / gaps**2


def _log_form_ripple(state: State) -> Scalar:
    """The squared error in ψ of interpolating logR and S, to compare with an envelope's ripple."""
    state = lax.stop_gradient(state)
    n = len(state.x)
    order = min(2 * LOG_FORM_REACH + 1, n - 1)
    in_gaps = state.x / (state.x[1] - state.x[0])
    logR_term = divided_differences(in_gaps, state.logR, order)[order]
    S_term = divided_differences(in_gaps, state.S, order)[order]
    squared_error = (logR_term**2 + S_term**2) * MIDWAY_ERROR**2
    central_logR = state.logR[order // 2 :][: n - order]
    return jnp.sum(squared_error * jnp.exp(2 * central_logR))


def _sample_log_form(state: State, x: Float[Array, "m 1"]) -> Sample:
    """ψ = exp(z), where z = logR + iS is a local polynomial."""
    half_width = min(LOG_FORM_REACH, (len(state.x) - 1) // 2)
    at = jnp.clip(x, state.x[0], state.x[-1])

    def with_derivatives(field: PerPoint) -> Float[Array, "3 m 1"]:
        return jnp.stack(interpolate_at(state.x, field, at, half_width))

    logR, S = jax.vmap(with_derivatives)(jnp.stack([state.logR, state.S]))
    logR = logR.at[0].min(state.logR.max() + OVERSHOOT)
    z, z_x, z_xx = lax.complex(logR, S)
    psi = jnp.exp(z)
    return Sample(psi[:, 0], psi * z_x, psi * (z_xx + z_x**2))


def _cloud_fit(state: State, degree: int) -> Polynomials:
    """logR and S as polynomials of this degree, or of the highest that the points can bear."""
    n, d = state.x.shape
    while degree > 2 and POINTS_PER_FUNCTION * basis_size(d, coupling_limits(d, degree, None)) > n:
        degree -= 1
    fit, _ = regress(state.x, jnp.stack([state.logR, state.S]), coupling_limits(d, degree, None))
    return fit


def _sample_cloud(fit: Polynomials, x: Float[Array, "m d"]) -> Sample:
    """ψ = exp(z), where z = logR + iS is one polynomial."""
    design = fit.design(x)
    axes = jnp.eye(x.shape[1], dtype=x.dtype)
    gradients, _ = fit.derivatives(design, axes[0])  # They do not depend on the metric.
    # With one axis as the metric, the Laplacian is the second derivative along it.
    curvatures = jax.vmap(lambda axis: fit.derivatives(design, axis)[1], out_axes=-1)(axes)
    z = lax.complex(*fit.values(design))
    z_x = lax.complex(*gradients)
    z_xx = lax.complex(*curvatures)
    psi = jnp.exp(z)
    return Sample(psi, psi[:, None] * z_x, psi[:, None] * (z_xx + z_x**2))


def cloud_log_norm(state: State) -> Scalar:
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


@jax.jit
def log_volumes(state: State) -> PerPoint:
    """The logarithm of the volume that each point stands for. In 1D it is the trapezoid rule."""
    if state.x.ndim == 1:
        return jnp.log(trapezoid_weights(state.x))
    if state.lattice is None:
        log_share = cloud_log_norm(state) - math.log(len(state.x))  # Each point holds as much of ∫|ψ|².
        return log_share - 2 * state.logR + misread(state)
    gaps = frames.at_rest(state).spacing(state.lattice)
    return jnp.full_like(state.logR, jnp.sum(jnp.log(gaps)) + misread(state))
