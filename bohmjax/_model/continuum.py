"""A state as a function of position: ψ between its points, and a quadrature rule to integrate it with."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._fitting import lattice
from bohmjax._fitting.newton import divided_differences, interpolate_at
from bohmjax._fitting.quadrature import trapezoid_weights
from bohmjax._fitting.regression import Polynomials, basis_size, coupling_limits, dot, regress
from bohmjax._model import frames
from bohmjax._model.state import State, is_cloud, wave


class Sample(NamedTuple):
    """ψ `(m,)`, and its first and second derivatives along each axis, `(m, d)`."""

    psi: Array
    slope: Array
    curvature: Array


@jax.jit
def misread(state: State) -> Array:
    """NaN for points that are not the kind that the state takes them for, and otherwise zero.

    Known points are recognised when a state is built, but traced ones cannot be.
    """
    x = lax.stop_gradient(state.x)
    if x.ndim == 1 or len(x) < 3:
        return jnp.zeros((), x.dtype)
    if state.lattice is None:
        step = x[1] - x[0]
        wrong = jnp.any(step == 0) & jnp.all(jnp.abs(x[2] - x[1] - step) <= 1e-4 * jnp.abs(step))
    else:
        wrong = ~frames.is_even(x, state.lattice)
    return jnp.where(wrong, jnp.nan, 0).astype(x.dtype)


@jax.jit
def sample(state: State, x: Array) -> Sample:
    """The wave at the positions `(m, d)`. It is zero outside a 1D grid or a lattice.

    A cloud is fitted by one polynomial, and a lattice interpolates its envelope. In 1D either log ψ
    or the envelope may be the smooth one, and the smoother is taken.
    """
    if is_cloud(state):
        return _sample_cloud(_cloud_fit(state, 4), x)
    frame, envelope, ripple = smoothest_envelope(state)
    if state.lattice is not None:
        return _inside(frame, x, _sample_envelope(frame, envelope, x))
    floored = State(state.x, state.v, jnp.maximum(state.logR, state.logR.max() - 700), state.S)
    on_lattice = frames.is_even(state.x, state.x.shape) & (ripple < _log_form_ripple(floored))
    either = (lambda: _sample_envelope(frame, envelope, x)), (lambda: _sample_log_form(floored, x))
    return _inside(frame, x, lax.cond(on_lattice, *either))


def _inside(frame: frames.Frame, x: Array, sample: Sample) -> Sample:
    inside = jnp.all(jnp.abs(frame.coordinates(x)) <= 1 + 1e3 * jnp.finfo(x.dtype).eps, 1)
    return jax.tree.map(lambda values: jnp.where(lattice.along(inside, 0, values.ndim), values, 0), sample)


@jax.jit
def smoothest_envelope(state: State) -> tuple[frames.Frame, Array, Array]:
    """Of the carriers that follow the tails, follow the bulk or stand still, the one that leaves least ripple."""
    shape = frames.shape_of(state)
    mass = _apparent_mass(state)
    options = [frames.split(state, mass, partial(jnp.multiply, tilt)) for tilt in (12.0, 1.0)]
    options.append((frames.at_rest(state), wave(state).reshape(shape)))
    carriers, envelopes = jax.tree.map(lambda *parts: jnp.stack(parts), *lax.stop_gradient(options))
    ripples = [lattice.curvature_and_ripple(envelopes, a + 1, frames.reach(shape))[1] for a in range(len(shape))]
    ripple = jnp.sum(jnp.abs(jnp.stack(ripples, 1).reshape(len(options), -1)) ** 2, 1)
    best = jnp.argmin(jnp.where(jnp.isnan(ripple), jnp.inf, ripple))
    carrier = jax.tree.map(lambda part: part[best], carriers)
    frame = frames.at_rest(state)._replace(drift=carrier.drift, chirp=carrier.chirp)
    envelope = wave(state) * jnp.exp(-1j * frame.phase(frames.coordinates(shape, state.x.dtype)))
    return frame, envelope.reshape(shape), ripple[best]


def _apparent_mass(state: State) -> Array:
    """The mass that v = ∇S / m implies on each axis, from the neighbours at which that is surest."""
    shape, frame = frames.shape_of(state), frames.at_rest(state)
    v, logR, S = lax.stop_gradient((state.v.reshape(*shape, -1), state.logR.reshape(shape), state.S.reshape(shape)))
    masses = []
    for axis, gap in enumerate(frame.spacing(shape)):
        v_a, logR_a, S_a = (jnp.moveaxis(a, axis, 0) for a in (v[..., axis], logR, S))
        weight = jnp.exp(2 * (logR_a[1:] + logR_a[:-1] - 2 * logR.max()))
        travel = gap * (v_a[1:] + v_a[:-1]) / 2
        mass, turn = jnp.zeros_like(gap), S_a[1:] - S_a[:-1]
        for unwrap in (0, 2 * np.pi):  # The second pass takes out the jumps of a wrapped phase.
            turn -= unwrap * jnp.round((turn - mass * travel) / (2 * np.pi))
            mass = jnp.sum(weight * travel * turn) / (jnp.sum(weight * travel**2) + jnp.finfo(gap.dtype).tiny)
        masses.append(mass)
    return jnp.stack(masses)


def _sample_envelope(frame: frames.Frame, envelope: Array, x: Array) -> Sample:
    shape, xi = envelope.shape, frame.coordinates(x)
    reach, spacing = frames.reach(shape), frame.spacing(shape)[None]
    slopes = [lattice.slope(envelope, axis, reach) for axis in range(len(shape))]
    curvatures = [lattice.curvature_and_ripple(envelope, axis, reach)[0] for axis in range(len(shape))]

    fields, last = jnp.stack([envelope, *slopes, *curvatures], -1), np.array(shape, xi.dtype) - 1
    values = lax.map(lambda index: lattice.interpolate(fields, index, reach), (xi + 1) / 2 * last[None], batch_size=512)
    value, slope, curvature = jnp.split(values, [1, 1 + len(shape)], axis=1)
    slope = slope / spacing
    turn, chirp = 1j * frame.momentum(xi), 1j * (frame.chirp / frame.half_width)[None]
    carrier = jnp.exp(1j * frame.phase(xi))[:, None]
    curvature = curvature / spacing**2 + 2 * turn * slope + (turn**2 + chirp) * value
    return Sample((carrier * value)[:, 0], carrier * (slope + turn * value), carrier * curvature)


def _log_form_ripple(state: State) -> Array:
    order, (x, _, logR, S) = min(7, len(state.x) - 1), lax.stop_gradient(state)
    # Scaled to the error of interpolation midway between even points, as the envelope's ripple is.
    size = sum(divided_differences(x / (x[1] - x[0]), y, order)[order] ** 2 for y in (logR, S)) * 15**2
    return jnp.sum(size * jnp.exp(2 * logR[order // 2 :][: len(x) - order]))


def _sample_log_form(state: State, x: Array) -> Sample:
    half_width = min(3, (len(state.x) - 1) // 2)
    at = jnp.clip(x, state.x[0], state.x[-1])
    logR, S = jax.vmap(lambda y: jnp.stack(interpolate_at(state.x, y, at, half_width)))(
        jnp.stack([state.logR, state.S])
    )
    # A polynomial through a node may soar; the wave does not.
    value, slope, curvature = lax.complex(logR.at[0].min(state.logR.max() + 2), S)
    psi = jnp.exp(value)
    return Sample(psi[:, 0], psi * slope, psi * (curvature + slope**2))


def _cloud_fit(state: State, degree: int) -> Polynomials:
    n, d = state.x.shape
    while degree > 2 and 4 * basis_size(d, coupling_limits(d, degree, None)) > n:
        degree -= 1
    return regress(state.x, jnp.stack([state.logR, state.S]), coupling_limits(d, degree, None))[0]


def _sample_cloud(fit: Polynomials, x: Array) -> Sample:
    design, axes = fit.design(x), jnp.eye(x.shape[1], dtype=x.dtype)
    slope = lax.complex(*fit.derivatives(design, axes[0])[0])
    curvature = lax.complex(*jax.vmap(lambda axis: fit.derivatives(design, axis)[1], out_axes=-1)(axes))
    psi = jnp.exp(lax.complex(*fit.values(design)))
    return Sample(psi, psi[:, None] * slope, psi[:, None] * (curvature + slope**2))


def cloud_log_norm(state: State) -> Array:
    """log ∫|ψ|² from points distributed as |ψ|², as 1 / ⟨q / |ψ|²⟩ for a normalised Gaussian q.

    q comes from a quadratic fit of logR, so the result is exact for a Gaussian whatever the points.
    """
    fit, (n, d) = _cloud_fit(state, 2), state.x.shape
    origin = fit.design(fit.mean[None])
    pull = 2 * fit.basis.gradient(fit.coefficients[0])
    precision = -fit.basis.gradient(pull)[..., 0]
    concave = jnp.all(jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(precision))))
    factor = jnp.linalg.cholesky(jnp.where(concave, precision, jnp.eye(d, dtype=precision.dtype)))
    centre = jax.scipy.linalg.cho_solve((factor, True), jnp.where(concave, dot(pull, origin[: d + 1])[:, 0], 0))
    u = dot(state.x - fit.mean[None], fit.whitening.T) - centre[None]
    log_peak = jnp.sum(jnp.log(jnp.diag(factor) * jnp.diag(fit.whitening) * (2 * np.pi) ** -0.5))
    log_q = log_peak - jnp.sum(dot(u, factor) ** 2, 1) / 2
    return np.log(n).item() - jax.nn.logsumexp(log_q - 2 * state.logR)


@jax.jit
def log_volumes(state: State) -> Array:
    """The logarithm of the volume that each point stands for, `(n,)`. In 1D it is the trapezoid rule."""
    if state.x.ndim == 1:
        return jnp.log(trapezoid_weights(state.x))
    if state.lattice is None:
        return cloud_log_norm(state) - np.log(len(state.x)).item() - 2 * state.logR + misread(state)
    return jnp.full_like(state.logR, jnp.sum(jnp.log(frames.at_rest(state).spacing(state.lattice))) + misread(state))
