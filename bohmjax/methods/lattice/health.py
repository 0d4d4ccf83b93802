"""What a wave on a lattice measures of itself. Sizes are relative to the start, however much was absorbed since."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._fitting import fourier
from bohmjax._fitting.lattice import along, marginal, misread
from bohmjax._model import frames
from bohmjax._model.frames import Frame
from bohmjax._model.system import expected
from bohmjax._support.shapes import Envelope, PerAxis, PerPoint, Scalar
from bohmjax._trust.health import Health, energy_and_scale
from bohmjax.methods.lattice import kicks as _kicks
from bohmjax.methods.lattice import tracers as _tracers
from bohmjax.methods.lattice.carry import Carry

END = 0.97  # In ξ. The amplitude past this,
PASSING = 10  # times this, is about what passes the ends in all.
TAKEN_ENERGY = 100  # In scales of the energy: the most that a lost amplitude of one could take with it.
STEEPNESS = 32  # The steps are exact below the largest wave number, so only the last quarter of the way counts.
CLEAR = 1e-6  # Of its strength. Where an absorber is weaker than this, the wave is meant to be right.


def health(carry: Carry, values: Array, mass: PerAxis) -> Health:
    frame, envelope = carry.frame, carry.envelope
    tiny, density = jnp.finfo(mass.dtype).tiny, frames.density(envelope).ravel()
    terrain = _kicks.terrain(values, density, frame, mass, None)
    potential = expected(_kicks.felt(values, terrain), carry.probabilities) / (density + tiny)
    phi = envelope.reshape(len(envelope), -1).T
    momentum = frames.gradient(frame, envelope) + 1j * frame.momentum(frame.xi)[:, None] * phi[:, :, None]
    p_squared = jnp.sum(momentum.real**2 + momentum.imag**2, 1) * frame.weights[:, None]
    total, energy, scale = energy_and_scale(density + tiny, jnp.sum(p_squared / (2 * mass[None]), 1), potential)
    taken = carry.absorbed + carry.let_go
    size = 1 + carry.phase**2 + jnp.sum(p_squared * frame.points(frame.xi) ** 2)
    return Health(
        norm=(total + taken) * jnp.exp(2 * carry.log_factor) * jnp.prod(frame.spacing),
        energy=energy + terrain.level,
        energy_scale=scale,
        energy_slack=scale * TAKEN_ENERGY * (jnp.sqrt(_beyond_rounding(carry.absorbed)) + carry.let_go),
        unresolved=_unresolved(frame, envelope),
        ends=jnp.maximum(_at_ends(carry, values, density), jnp.sqrt(carry.let_go)),
        misplaced=jnp.zeros_like(total),
        rounding=jnp.finfo(mass.dtype).eps * jnp.sqrt(size) / 10,
    )


def _unresolved(frame: Frame, envelope: Envelope) -> Scalar:
    """The amplitude near the largest wave number, where it is about to alias or the stencils for v misread it."""
    spectrum = frames.spectrum(frame, envelope)
    share = jnp.zeros((), spectrum.dtype)
    for axis, (points, end) in enumerate(zip(frame.shape, frame.ends, strict=True)):
        turns = fourier.turns(points, end)
        harm = np.maximum(np.sin(turns / 2) ** (2 * STEEPNESS), misread(turns, frame.reach))
        share += jnp.sum(marginal(spectrum, axis) * (harm**2).astype(spectrum.dtype))
    return jnp.sqrt(share)


def _beyond_rounding(share: Scalar) -> Scalar:
    return jnp.maximum(share - jnp.finfo(share.dtype).eps ** 0.5, 0)


def _at_ends(carry: Carry, values: Array, density: PerPoint) -> Scalar:
    frame = carry.frame
    outer = jnp.where(jnp.any((jnp.abs(frame.xi) > END) & frame.is_open[None], 1), density, 0)
    if carry.shadow is None:
        return PASSING * jnp.sqrt(outer.sum())
    # What came through one absorber must pass another as strong before it is back.
    absorbing = _kicks.edge_absorption(values, frame).ravel() > 0
    return PASSING * (jnp.sqrt(jnp.where(absorbing, 0, outer).sum()) + jnp.where(absorbing, outer, 0).sum())


def doubts(carry: Carry, values: Array, mass: PerAxis) -> dict[str, Scalar]:
    frame, density = carry.frame, frames.density(carry.envelope).ravel()
    found = {"step": carry.step_errors}
    if carry.swarm is not None:
        weights = density[:, None] / (density.sum() + jnp.finfo(mass.dtype).tiny)
        variance = jnp.sum(weights * frame.xi**2, 0) - jnp.sum(weights * frame.xi, 0) ** 2
        found["tracers"] = _tracers.parted(carry.swarm, frame.half_width * jnp.sqrt(variance) + frame.spacing)
    if carry.shadow is not None:
        strength = _kicks.edge_absorption(values, frame)
        clear = strength + _kicks.another_absorber(strength, frame) <= CLEAR * strength.max()
        found["absorber"] = jnp.sqrt(jnp.where(clear, frames.density(carry.shadow - carry.envelope), 0).sum())
    return found


def wrapped(carry: Carry, start: Carry, mass: PerAxis) -> Scalar:
    """The amplitude that a free wave has sent round a frame at rest, from how far ⟨x²⟩ falls short."""
    frame, shortfall = carry.frame, jnp.zeros_like(carry.age)
    speeds = 1 / (mass * frame.spacing * frame.half_width)
    for axis in np.flatnonzero(frame.is_open).tolist():
        xi = along(jnp.asarray(frame.axes[axis]), axis + 1, carry.envelope.ndim)
        turns = along(jnp.asarray(fourier.turns(xi.size, frame.ends[axis]), xi.dtype), axis + 1, xi.ndim)
        flow = jnp.fft.ifft(turns * jnp.fft.fft(start.envelope, axis=axis + 1), axis=axis + 1)
        moved = xi * start.envelope + carry.age * speeds[axis] * flow
        shortfall += jnp.sum(frames.density(moved) - frames.density(xi * carry.envelope))
    return jnp.sqrt(jnp.maximum(shortfall, 0))
