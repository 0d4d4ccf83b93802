"""What a wave on a lattice measures of itself. Sizes are relative to the start, however much was absorbed since."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import Envelope, PerAxis, PerPoint, Scalar
from bohmjax._model import frames, magnetic
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.magnetic import Gauge
from bohmjax._model.system import expected
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import along, marginal, stencil_error
from bohmjax._trust import reflection
from bohmjax._trust.health import Health, energy_and_scale
from bohmjax.methods._lattice import kicks, tracers
from bohmjax.methods._lattice.carry import Carry, density_matrices

END = 0.97  # In ξ. The amplitude past this,
PASSING = 10  # times this, is about what passes the ends in all.
FAR_END = 0.9  # The same on a half line.
STRIDE = 0.15  # In half widths: the most that the wave may move in a step, at its RMS speed.
TAKEN_ENERGY = 100  # In scales of the energy: the most that a lost amplitude of one could take with it.
STEEPNESS = 32  # The steps are exact below the largest wave number, so only the last quarter of the way counts.


def health(carry: Carry, values: Array, mass: PerAxis, gauge: Gauge | None) -> Health:
    frame, envelope = carry.frame, carry.envelope
    eps, tiny, density = jnp.finfo(mass.dtype).eps, jnp.finfo(mass.dtype).tiny, frames.density(envelope).ravel()
    walls = kicks.walls_of(values, density, kicks.largest_kinetic(frame, mass))
    potential = expected(kicks.clipped(values, walls), density_matrices(envelope)) / (density + tiny)
    phi = envelope.reshape(len(envelope), -1).T
    carried = frame.momentum(frame.xi) if gauge is None else -gauge.values
    momentum = frames.gradient(frame, envelope) + 1j * carried[:, None] * phi[:, :, None]
    p_squared = jnp.sum(squared(momentum), 1) * frame.weights[:, None]
    total, energy, scale = energy_and_scale(density + tiny, jnp.sum(p_squared / (2 * mass[None]), 1), potential)
    absorbed = 0 if carry.absorbed is None else carry.absorbed
    size = 1 + carry.wave.phase**2 + jnp.sum(p_squared * frame.points(frame.xi) ** 2)
    return Health(
        norm=total + absorbed + carry.cut,
        energy=energy + walls.level,
        energy_scale=scale,
        energy_slack=scale * TAKEN_ENERGY * (jnp.sqrt(jnp.maximum(absorbed - eps**0.5, 0)) + carry.cut),
        unresolved=_unresolved(frame, envelope, gauge),
        ends=jnp.maximum(_passed(carry, values, density), jnp.sqrt(carry.cut)),
        misplaced=jnp.zeros_like(total),
        rounding=eps * jnp.sqrt(size) / 10,
    )


def _unresolved(frame: Frame, envelope: Envelope, gauge: Gauge | None) -> Scalar:
    """The amplitude near the largest wave number, where it is about to alias or the stencils for v misread it."""
    spectrum = frames.spectrum(frame, envelope)
    share = jnp.zeros((), spectrum.dtype)
    for axis, turns in enumerate(frame.turns):
        weights = np.maximum(np.sin(turns / 2) ** (2 * STEEPNESS), stencil_error(turns, frame.reach))
        share += jnp.sum(marginal(spectrum, axis) * (weights**2).astype(spectrum.dtype))
    for turns, in_gauge in zip(
        frame.turns, () if gauge is None else magnetic.spectra_in_gauge(gauge, frame, envelope), strict=False
    ):
        share += jnp.sum(in_gauge * (np.sin(turns / 2) ** (4 * STEEPNESS)).astype(share.dtype))
    return jnp.sqrt(share)


def at_ends(frame: Frame) -> np.ndarray:
    """Which points lie at an open end, in the shape of the lattice."""
    outer = [(abs(xi) > END) & is_open for xi, is_open in zip(frame.axes, frame.is_open, strict=True)]
    return _on_any_axis(outer)


def at_far_ends(frame: Frame, sides: list[int]) -> np.ndarray:
    """The same for half lines that are open on these sides. The wall that stands in there empties the last points."""
    return _on_any_axis([side * xi > FAR_END for xi, side in zip(frame.axes, sides, strict=True)])


def _on_any_axis(marks: list[np.ndarray]) -> np.ndarray:
    return np.logical_or.reduce(np.meshgrid(*marks, indexing="ij"))


def time_to_pass_an_end(carry: Carry, mass: PerAxis) -> Scalar:
    """In which a wave in a frame at rest cannot pass an end unseen."""
    return jnp.min(STRIDE * carry.frame.half_width * mass / rms_momenta(carry.frame, carry.envelope))


def _passed(carry: Carry, values: Array, density: PerPoint) -> Scalar:
    outer = jnp.where(at_ends(carry.frame).ravel(), density, 0)
    if carry.absorbed is None:
        return PASSING * jnp.sqrt(jnp.maximum(outer.sum(), carry.at_rim))
    # What came through one absorber must pass another as strong before it is back.
    absorbing = reflection.outer_absorber(values, carry.frame.shape, carry.frame.open_axes).ravel() > 0
    through = jnp.maximum(jnp.where(absorbing, outer, 0).sum(), carry.at_rim)
    return PASSING * (jnp.sqrt(jnp.where(absorbing, 0, outer).sum()) + through)


def reflected(wave: Wave, absorber: PerPoint) -> Scalar:
    """How far a wave is from its copy under this second absorber, where neither acts."""
    count = len(wave.envelope) // 2
    apart = frames.density(wave.envelope[count:] - wave.envelope[:count]).ravel()
    return (apart * reflection.is_clear(absorber)).sum() ** 0.5


def widths(frame: Frame, envelope: Envelope) -> PerAxis:
    """The standard deviation along each axis, and a gap more."""
    density = frames.density(envelope).reshape(-1, 1)
    weights = density / (density.sum() + np.finfo(density.dtype).tiny)
    variance = (weights * frame.xi**2).sum(0) - (weights * frame.xi).sum(0) ** 2
    return frame.half_width * abs(variance) ** 0.5 + frame.spacing


def rms_momenta(frame: Frame, envelope: Envelope) -> PerAxis:
    """Of the envelope along each axis, roughly."""
    xp, axes = namespace(envelope), range(1, envelope.ndim)
    changes = xp.stack([frames.density(xp.diff(envelope, axis=axis)).sum() for axis in axes])
    return xp.sqrt(changes) / frame.spacing


def rounding_error(wave: Wave, eps: float) -> Scalar:
    """What one rounding of each position and of the phase does to a wave."""
    frame, density = wave.frame, frames.density(wave.envelope)
    rms_xi = namespace(density).stack([marginal(density, axis) @ xi**2 for axis, xi in enumerate(frame.axes)]) ** 0.5
    positions = abs(frame.centre) + frame.half_width * rms_xi
    momenta = abs(frame.drift) + abs(frame.chirp) * rms_xi + rms_momenta(frame, wave.envelope)
    return eps / 2 * (abs(wave.phase) + (positions * momenta).sum())


def lattice_doubts(carry: Carry, values: Array) -> dict[str, Scalar]:
    found = {"step": carry.step_errors}
    if carry.ensemble is not None:
        found["tracers"] = tracers.twin_distance(carry.ensemble, widths(carry.frame, carry.envelope))
    if carry.absorbed is not None:
        found["absorber"] = reflected(carry.wave, kicks.second_absorber(values, carry.frame))
    return found


def wrapped(carry: Carry, start: Carry, mass: PerAxis, sides: dict[int, int]) -> Scalar:
    """The amplitude that a free wave has sent past the ends of axes at rest, from how far ⟨x²⟩ falls short.

    `sides` has, for each of those axes, zero if it is open or the open side of its half line.
    """
    frame, shortfall = carry.frame, jnp.zeros_like(carry.age)
    speeds = 1 / (mass * frame.spacing * frame.half_width)
    for axis, side in sides.items():
        xi, first, now = frame.axes[axis] + side, start.envelope, carry.envelope
        if side:  # With its mirror image in the wall, the wave is on an open axis.
            xi, first, now = np.append(xi, -xi[-2:0:-1]), *(fourier.mirrored(each, axis + 1) for each in (first, now))
        xi, turns = (along(jnp.asarray(each), axis + 1, now.ndim) for each in (xi, frame.turns[axis]))
        flow = jnp.fft.ifft(turns * jnp.fft.fft(first, axis=axis + 1), axis=axis + 1)
        moved = xi * first + carry.age * speeds[axis] * flow
        shortfall += jnp.sum(frames.density(moved) - frames.density(xi * now))
    return jnp.sqrt(jnp.maximum(shortfall, 0))
