"""A state as a function of position: ψ between its points, and a quadrature rule to integrate it with."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._jax import host
from bohmjax._model import frames
from bohmjax._model.state import State, by_kind, has_components, without_fields
from bohmjax._numerics.fits.amplitude import amplitudes
from bohmjax._numerics.fits.newton import divided_differences, interpolate_at
from bohmjax._numerics.quadrature import trapezoid_weights
from bohmjax._numerics.spectral import lattice
from bohmjax._support.autodiff import any_member, guarded, select
from bohmjax._support.shapes import Envelope, PerAxis, PerPoint, Scalar

UNDERFLOW = 700  # exp(−700) is about the smallest float64, so a floor there changes no value of ψ.
BORDER = 1e3  # In roundings. An end point must still count as inside after the change to ξ.
TAIL_TILT, BULK_TILT = 12.0, 1.0  # Of exp(tilt·ξ), which draws the match of a carrier outward from the peak.
FAINT = 100  # In roundings.
SAMPLES_AT_ONCE = 512  # Each gathers (2·reach)^d values, so this bounds the memory.
LOG_FORM_REACH = 3  # Seven points, as in the fits of the log-form methods.
# Half a gap from the middle one, their polynomial errs by 12 times the next divided difference. This is rounded up.
MIDWAY_ERROR = 15
MIDWAY_MISFIT = 0.1  # There the amplitude errs by about this share of what it would at a point that was left out.
OVERSHOOT = 2  # Of logR above its peak. A polynomial through a node may soar; the wave does not.


class Sample(NamedTuple):
    """ψ, and its first and second derivatives along each axis. A wave of one component has no axis c."""

    psi: Complex[Array, " m *c"]
    slope: Complex[Array, "m *c d"]
    curvature: Complex[Array, "m *c d"]


@host.jit
def unless_lattice(state: State) -> Scalar:
    """NaN for traced points that were wrongly taken for a lattice, and otherwise zero."""
    x = lax.stop_gradient(state.x)
    return jnp.where(state.lattice is None or frames.is_even(x, state.lattice), 0, jnp.nan).astype(x.dtype)


@by_kind
def sample(state: State, x: Float[Array, "m d"]) -> Sample:
    """The wave at any positions. It is zero outside a 1D grid or a lattice.

    A lattice interpolates its envelope. In 1D log ψ, the envelope or the amplitude over a local Gaussian may be the
    smooth one, and the smoothest is taken.
    """
    frame, envelope, ripple = smoothest_envelope(state)
    x = frame.wrapped(x)

    by_envelope = _sample_envelope(*frames.with_ghosts(frame, envelope, 2 * frame.reach + 1), x)
    if not has_components(state):
        by_envelope = jax.tree.map(lambda values: values[:, 0], by_envelope)
    if state.lattice is not None or state.ends is not None or has_components(state):
        return _inside(frame, x, by_envelope)

    finite_logR = jnp.maximum(state.logR, state.logR.max() - UNDERFLOW)
    floored = State(state.x, state.v, finite_logR, state.S)
    is_rougher = ~(frames.is_even(state.x, state.x.shape) & (ripple < _log_form_ripple(floored)))

    def by_the_smoother() -> Sample:
        return select(*guarded(lambda: (is_rougher, _sample_trajectories(floored, x))), by_envelope)

    return _inside(frame, x, lax.cond(any_member(is_rougher), by_the_smoother, lambda: by_envelope))


def sample_wave(frame: frames.Frame, envelope: Envelope, x: Float[Array, "m d"]) -> Sample:
    """As `sample`, for an envelope in its frame."""
    x = frame.wrapped(x)
    return _inside(frame, x, _sample_envelope(*frames.with_ghosts(frame, envelope, 2 * frame.reach + 1), x))


def _inside(frame: frames.Frame, x: Float[Array, "m d"], sample: Sample) -> Sample:
    """The sample, with zeros outside the frame."""
    within = jnp.abs(frame.coordinates(x)) <= 1 + BORDER * jnp.finfo(x.dtype).eps
    inside = jnp.all(within | (np.array(frame.ends) == lattice.PERIODIC)[None], axis=1)
    return jax.tree.map(lambda values: jnp.where(lattice.along(inside, 0, values.ndim), values, 0), sample)


@host.jit
def smoothest_envelope(state: State, mass: Array | None = None) -> tuple[frames.Frame, Envelope, Scalar]:
    """Of the carriers that follow the tails, follow the bulk or stand still, the one that leaves least ripple.

    Returns its frame, the envelope under it, and that ripple. With no `mass`, that which v implies is taken.
    """
    state = without_fields(state)
    # The carrier is only a way to write ψ, so no derivative passes through its choice.
    still, mass = lax.stop_gradient((state, _apparent_mass(state) if mass is None else mass))

    def option(tilt: Scalar) -> tuple[frames.Frame, Scalar]:
        frame = frames.following(still, mass, partial(jnp.multiply, tilt))
        frame = frame.replace(drift=jnp.where(tilt > 0, frame.drift, 0), chirp=jnp.where(tilt > 0, frame.chirp, 0))
        return frame, frames.ripple(frame, frames.envelope_in(frame, still))

    carriers, ripples = jax.vmap(option)(jnp.array([TAIL_TILT, BULK_TILT, 0], state.x.dtype))
    # Where ripples are as faint as rounding, the first carrier must win whatever the rounding does.
    noise = (FAINT * jnp.finfo(ripples.dtype).eps) ** 2 * jnp.exp(2 * still.logR).sum()
    best = jnp.argmin(jnp.where(jnp.isnan(ripples), jnp.inf, jnp.maximum(ripples, noise)))
    frame = frames.at_rest(state).replace(drift=carriers.drift[best], chirp=carriers.chirp[best])
    return frame, frames.envelope_in(frame, state), ripples[best]


def _apparent_mass(state: State) -> PerAxis:
    """The mass that v = ∇S / m implies on each axis, from the neighbours at which that is surest."""
    shape = frames.shape_of(state)
    gaps = frames.at_rest(state).spacing
    v = lax.stop_gradient(state.v).reshape(*shape, 1, -1)
    logR, S = (lax.stop_gradient(field).reshape(*shape, -1) for field in (state.logR, state.S))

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
    carrier = jnp.exp(1j * frame.phase(xi))[:, None, None]
    i_theta_x = 1j * frame.momentum(xi)[:, None]
    i_theta_xx = 1j * (frame.chirp / frame.half_width)[None, None]
    return Sample(
        psi=(carrier * phi)[..., 0],
        slope=carrier * (phi_x + i_theta_x * phi),
        curvature=carrier * (phi_xx + 2 * i_theta_x * phi_x + (i_theta_x**2 + i_theta_xx) * phi),
    )


def _interpolated(
    frame: frames.Frame, envelope: Envelope, xi: Float[Array, "m d"]
) -> tuple[Complex[Array, "m c 1"], Complex[Array, "m c d"], Complex[Array, "m c d"]]:
    """The envelope at ξ, and its first and second derivatives in x."""
    field, d, reach = jnp.moveaxis(envelope, 0, -1), len(frame.shape), frame.reach
    slopes = [lattice.slope(field, axis, reach) for axis in range(d)]
    curvatures = [lattice.curvature_and_ripple(field, axis, reach)[0] for axis in range(d)]
    fields = jnp.stack([field, *slopes, *curvatures], axis=-1)  # Stacked, they share the weights.

    values = lax.map(partial(lattice.interpolate, fields, reach=reach), frame.indices(xi), batch_size=SAMPLES_AT_ONCE)
    value, slope, curvature = jnp.split(values, [1, 1 + d], axis=2)
    gaps = frame.spacing[None, None]
    return value, slope / gaps, curvature / gaps**2


def _log_form_ripple(state: State) -> Scalar:
    """The squared error in ψ of interpolating logR and S, to compare with an envelope's ripple."""
    state = lax.stop_gradient(state)
    n = len(state.x)
    order = min(2 * LOG_FORM_REACH + 1, n - 1)
    unit = state.x[1] - state.x[0]
    logR_term = divided_differences(state.x / unit, state.logR, order)[order]
    S_term = divided_differences(state.x / unit, state.S, order)[order]
    local_gap = (state.x[order:] - state.x[:-order]) / (order * unit)
    squared_error = (jnp.hypot(logR_term, S_term) * local_gap**order * MIDWAY_ERROR) ** 2
    central_logR = state.logR[order // 2 :][: n - order]
    return jnp.sum(squared_error * jnp.exp(2 * central_logR))


def _sample_trajectories(state: State, x: Float[Array, "m 1"]) -> Sample:
    """ψ = exp(z), where z = logR + iS is a local polynomial, or comes from one through the amplitude."""
    half_width = min(LOG_FORM_REACH, (len(state.x) - 1) // 2)
    at = jnp.clip(x, state.x[0], state.x[-1])

    def with_derivatives(field: PerPoint) -> Float[Array, "3 m 1"]:
        return jnp.stack(interpolate_at(state.x, field, at, half_width))

    curves = lax.complex(*jax.vmap(with_derivatives)(jnp.stack([state.logR, state.S])))
    if half_width == LOG_FORM_REACH:
        u = amplitudes(state.x, state.logR, state.S)
        ripple = jnp.sum((MIDWAY_MISFIT * u.misfit()) ** 2 * jnp.exp(2 * state.logR))
        by_amplitude = jnp.stack(u.curves(state.x, state.logR, state.S, at))
        curves = jnp.where(ripple < _log_form_ripple(state), by_amplitude, curves)
    z, z_x, z_xx = curves
    psi = jnp.exp(lax.complex(jnp.minimum(z.real, state.logR.max() + OVERSHOOT), z.imag))
    return Sample(psi[:, 0], psi * z_x, psi * (z_xx + z_x**2))


@by_kind
def log_volumes(state: State) -> PerPoint:
    """The logarithm of the volume that each point stands for. In 1D it is the trapezoid rule."""
    if state.x.ndim == 1 and state.ends is None:
        return jnp.log(trapezoid_weights(state.x))
    frame = frames.at_rest(state)
    return jnp.log(frame.weights) + jnp.sum(jnp.log(frame.spacing)) + unless_lattice(state)
