"""A state as a function of position: ψ between its points, and a quadrature rule to integrate it with."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._jax.autodiff import any_member, guarded, select
from bohmjax._jax.shapes import Envelope, PerAxis, PerPoint, Rows, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._model import frames
from bohmjax._model.state import State, at_unit_scale, by_kind, has_components, without_fields
from bohmjax._numerics.fits.amplitude import amplitudes
from bohmjax._numerics.fits.newton import divided_differences, interpolate_at
from bohmjax._numerics.quadrature import trapezoid_weights
from bohmjax._numerics.spectral import lattice

UNDERFLOW = 700  # exp(−700) is about the smallest float64, so a floor there changes no value of ψ.
BORDER = 1e3  # In roundings. An end point must still count as inside after the change to ξ.
TAIL_TILT, BULK_TILT = 12.0, 1.0  # Of exp(tilt·ξ), which draws the match of a carrier outward from the peak.
FAINT = 100  # In roundings.
SAMPLES_AT_ONCE = 512  # Each gathers (2·reach)^d values, so this bounds the memory.
LOG_FORM_REACH = 3  # Seven points, as in the fits of the log-form methods.
# Half a gap from the middle one, their polynomial errs by 12 times the next divided difference. This is rounded up.
MIDWAY_ERROR = 15
OVERSHOOT = 2  # Of logR above its peak. A polynomial through a node may soar; the wave does not.


class Sample(NamedTuple):
    """ψ, and its first and second derivatives along each axis. One component has no axis c.

    Derivatives above the `order` that was asked for are None.
    """

    psi: Complex[Array, " m *c"]
    slope: Any = None  # `(m, *c, d)`
    curvature: Any = None


@jax.jit
def nan_unless_lattice(state: State) -> Scalar:
    """NaN for traced points that were wrongly taken for a lattice, and otherwise zero."""
    x = lax.stop_gradient(state.x)
    return jnp.where(state.lattice is None or frames.is_even(x, state.lattice), 0, jnp.nan).astype(x.dtype)


@by_kind
def sample(state: State, x: Rows, order: int = 0) -> Sample:
    """The wave at any positions. It is zero outside a 1D grid or a lattice.

    A lattice interpolates its envelope. In 1D log ψ, the envelope or the amplitude over a local Gaussian may be the
    smooth one, and the smoothest is taken.
    """
    frame, envelope, ripple = smoothest_envelope(state)
    x = frame.wrapped(x)

    def by_envelope() -> Sample:
        found = _sample_envelope(frame, envelope, x, order)
        return alike(found if has_components(state) else jax.tree.map(lambda values: values[:, 0], found), state, x)

    if state.lattice is not None or state.ends is not None or has_components(state):
        return _inside(frame, x, by_envelope())
    floored = State(state.x, state.v, jnp.maximum(state.logR, _peak(state.logR) - UNDERFLOW), state.S)
    is_rougher = ~(frames.is_even(state.x, state.x.shape) & (ripple < _log_form_ripple(floored)))

    # Each way is taken only if some member of a batch needs it.
    zero = jnp.zeros(x.shape, envelope.dtype)
    found = lax.cond(any_member(~is_rougher), by_envelope, lambda: alike(Sample(zero[:, 0], *[zero] * order), state, x))

    def by_the_smoother() -> Sample:
        return select(*guarded(lambda: (is_rougher, _sample_trajectories(floored, x, order))), found)

    return _inside(frame, x, lax.cond(any_member(is_rougher), by_the_smoother, lambda: found))


def sample_wave(frame: frames.Frame, envelope: Envelope, x: Rows, order: int) -> Sample:
    """As `sample`, for an envelope in its frame."""
    x = frame.wrapped(x)
    return _inside(frame, x, _sample_envelope(frame, envelope, x, order))


def _inside(frame: frames.Frame, x: Float[Array, "m d"], sample: Sample) -> Sample:
    """The sample, with zeros outside the frame."""
    within = jnp.abs(frame.coordinates(x)) <= 1 + BORDER * jnp.finfo(x.dtype).eps
    inside = jnp.all(within | (np.array(frame.ends) == lattice.PERIODIC)[None], axis=1)
    return jax.tree.map(lambda values: jnp.where(lattice.along(inside, 0, values.ndim), values, 0), sample)


@jax.jit
def smoothest_envelope(state: State, mass: Array | None = None) -> tuple[frames.Frame, Envelope, Scalar]:
    """Of the carriers that follow the tails, follow the bulk or stand still, the one that leaves least ripple.

    Returns its frame, the envelope under it, and that ripple for a peak of one. With no `mass`, that which v implies
    is taken.
    """
    state = without_fields(state)
    # The carrier is only a way to write ψ, so no derivative passes through its choice.
    still, mass = lax.stop_gradient((at_unit_scale(state), _apparent_mass(state) if mass is None else mass))

    def option(tilt: Scalar) -> tuple[frames.Frame, Scalar]:
        frame = frames.matching_flow(still, mass, partial(jnp.multiply, tilt))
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


def _peak(logR: Array) -> Scalar:
    """Only a scale, so it needs no derivative."""
    return lax.stop_gradient(logR).max()


def _mass_along_first_axis(
    gap: Scalar, v: Float[Array, " *lattice"], logR: Float[Array, " *lattice"], S: Float[Array, " *lattice"]
) -> Scalar:
    """The least-squares m in ΔS = m v Δx, with each pair of neighbours weighted by both densities."""
    weight = jnp.exp(2 * (logR[1:] + logR[:-1] - 2 * _peak(logR)))
    travel = gap * (v[1:] + v[:-1]) / 2
    evidence = jnp.sum(weight * travel**2) + jnp.finfo(gap.dtype).tiny  # A wave at rest has none.

    def fitted(turn: Array) -> Scalar:
        return jnp.sum(weight * travel * turn) / evidence

    turn = S[1:] - S[:-1]
    # A first fit shows where a wrapped phase jumps, and the second goes without those jumps.
    jumps = jnp.round((turn - fitted(turn) * travel) / (2 * np.pi))
    return fitted(turn - 2 * np.pi * jumps)


def _sample_envelope(frame: frames.Frame, envelope: Envelope, x: Rows, order: int) -> Sample:
    """ψ = exp(iθ) φ, where the carrier's phase θ is quadratic."""
    frame, envelope = frames.with_ghosts(frame, envelope, 2 * frame.reach + 1)
    xi = frame.coordinates(x)
    carrier = jnp.exp(1j * frame.phase(xi))[:, None, None]
    phi, *derivatives = (carrier * values for values in _interpolated(frame, envelope, xi, order))
    i_theta_x, i_theta_xx = 1j * frame.momentum(xi)[:, None], 1j * (frame.chirp / frame.half_width)[None, None]
    if order > 1:
        derivatives[1] += 2 * i_theta_x * derivatives[0] + (i_theta_x**2 + i_theta_xx) * phi
    if order > 0:
        derivatives[0] += i_theta_x * phi
    return Sample(phi[..., 0], *derivatives)


def _interpolated(frame: frames.Frame, envelope: Envelope, xi: Rows, order: int) -> list[Array]:
    """The envelope at ξ, `(m, c, 1)`, and its derivatives in x up to this order, each `(m, c, d)`."""
    field, d, reach = jnp.moveaxis(envelope, 0, -1), len(frame.shape), frame.reach
    fields = [field]
    if order > 0:
        fields += [lattice.slope(field, axis, reach) / gap for axis, gap in enumerate(frame.spacing)]
    if order > 1:
        fields += [
            lattice.curvature_and_ripple(field, axis, reach)[0] / gap**2 for axis, gap in enumerate(frame.spacing)
        ]
    at_index = partial(lattice.interpolate, jnp.stack(fields, -1), reach=reach)  # Stacked, they share the weights.
    return jnp.split(lax.map(at_index, frame.indices(xi), batch_size=SAMPLES_AT_ONCE), [1, 1 + d][:order], axis=2)


def _log_form_ripple(state: State) -> Scalar:
    """The squared error in ψ of interpolating logR and S, to compare with an envelope's ripple."""
    state = lax.stop_gradient(at_unit_scale(state))
    n = len(state.x)
    order = min(2 * LOG_FORM_REACH + 1, n - 1)
    unit = state.x[1] - state.x[0]
    logR_term = divided_differences(state.x / unit, state.logR, order)[order]
    S_term = divided_differences(state.x / unit, state.S, order)[order]
    local_gap = (state.x[order:] - state.x[:-order]) / (order * unit)
    logR_error, S_error = (abs(term) * local_gap**order * MIDWAY_ERROR for term in (logR_term, S_term))
    # Beside an exact zero, the polynomial may lift the faintest tail as high as the peak.
    highest_logR = jnp.minimum(state.logR[order // 2 :][: n - order] + logR_error, 0)
    return jnp.sum((logR_error**2 + S_error**2) * jnp.exp(2 * highest_logR))


def _sample_trajectories(state: State, x: Float[Array, "m 1"], order: int) -> Sample:
    """ψ = exp(z), where z = logR + iS is a local polynomial, or comes from one through the amplitude."""
    half_width = min(LOG_FORM_REACH, (len(state.x) - 1) // 2)
    at = jnp.clip(x, state.x[0], state.x[-1])

    def with_derivatives(field: PerPoint) -> Float[Array, "derivatives m 1"]:
        return jnp.stack(interpolate_at(state.x, field, at, half_width)[: order + 1])

    if half_width == LOG_FORM_REACH:
        wave = state.x, state.logR, state.S
        z, *derivatives = amplitudes(*wave, blends=True).curves(*wave, at)[: order + 1]
    else:
        z, *derivatives = lax.complex(*jax.vmap(with_derivatives)(jnp.stack([state.logR, state.S])))
    return from_log(lax.complex(jnp.minimum(z.real, _peak(state.logR) + OVERSHOOT), z.imag)[:, 0], *derivatives)


def from_log(z: Complex[Array, " m"], z_x: Array | None = None, z_xx: Array | None = None) -> Sample:
    """From z = log ψ and its derivatives."""
    psi = jnp.exp(z)
    if z_x is None:
        return Sample(psi)
    return Sample(psi, psi[:, None] * z_x, None if z_xx is None else psi[:, None] * (z_xx + z_x**2))


@by_kind
def log_volumes(state: State) -> PerPoint:
    """The logarithm of the volume that each point stands for. In 1D it is the trapezoid rule."""
    if state.x.ndim == 1 and state.ends is None:
        return jnp.log(trapezoid_weights(state.x))
    frame = frames.at_rest(state)
    return jnp.log(frame.weights) + jnp.sum(jnp.log(frame.spacing)) + nan_unless_lattice(state)
