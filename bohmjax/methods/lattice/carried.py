"""The node-safe method: split steps on an even lattice whose ends ride the tails of the probability flow."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._fitting import fourier
from bohmjax._fitting.lattice import along, marginal
from bohmjax._model import continuum, frames
from bohmjax._model.frames import Frame
from bohmjax._model.state import State, velocity_at_odds
from bohmjax._model.system import System, expected, mass_for
from bohmjax._support.shapes import Envelope, PerAxis, Scalar
from bohmjax.methods.lattice import steering as _steering
from bohmjax.methods.lattice import tails as _tails
from bohmjax.methods.lattice.base import OnLattice
from bohmjax.methods.lattice.carry import Carry
from bohmjax.methods.lattice.splitting import Forces, carrier_angle
from bohmjax.methods.lattice.steering import Axis, Memory, Outline


class Helm(NamedTuple):
    """For each open axis, by its number."""

    outlines: dict[int, Outline]
    memories: dict[int, Memory]


class Carried(OnLattice):
    _zoom: Any = None  # How much wider than usual the window is kept, for a run that checks another.
    error_order: ClassVar[int] = 5
    cures: ClassVar[Mapping[str, str]] = {"resolution": "use more points, or tighten a loose tolerance"}

    def accepts(self, state: State, system: System) -> Array:
        # The carrier comes from v, and one that is far off would alias.
        return super().accepts(state, system) & ~velocity_at_odds(state, mass_for(system, state.x))

    def _first(self, state: State, system: System) -> tuple[Frame, Envelope, Scalar]:
        frame, envelope, _ = continuum.smoothest_envelope(state, mass_for(system, state.x))
        return _tails.widen(frame, envelope)

    def _begun(self, carry: Carry, system: System, t: Scalar) -> Carry:
        frame, zero = carry.frame, jnp.zeros_like(t)
        levels = {axis: zero + _steering.faintest(frame.shape[axis], t.dtype) for axis in _open_axes(frame)}
        outlines, _ = _outlines(frame, carry.envelope, levels)
        unvisited = Memory(level=zero, reached=jnp.zeros(2, t.dtype), momentum=zero, swung=zero)
        return carry._replace(own=Helm(outlines, dict.fromkeys(outlines, unvisited)))

    def _steered(self, carry: Carry, felt: Array, mass: PerAxis, h: Scalar) -> tuple[Carry, Forces | None]:
        still, mass, h = lax.stop_gradient((carry, mass, h))
        frame, density = still.frame, frames.density(still.envelope)
        jolts, forces, memories = [jnp.zeros(2, h.dtype)] * len(mass), [jnp.zeros(2, h.dtype)] * len(mass), {}
        for axis, outline in still.own.outlines.items():
            slope = jnp.gradient(felt.reshape(*frame.shape, -1), axis=axis).reshape(felt.shape)  # type: ignore[union-attr]
            force = -expected(slope, still.probabilities).reshape(frame.shape) / frame.spacing[axis]
            marginals = marginal(density, axis), marginal(force, axis)
            courses, memories[axis] = _steering.courses(
                outline, still.own.memories[axis], *marginals, self._axis(frame, mass, axis), h
            )
            spectra = _spectra(frame, still.envelope, axis, courses.jolts)
            best = _steering.best(spectra, courses.allowed, frame.reach)
            jolts[axis], forces[axis] = courses.jolts[best], courses.forces[best]
        drift, chirp = jnp.stack(jolts, 1)
        unturn = fourier.phasor(-carrier_angle(carry.frame, drift, chirp))[None]
        jolted = _scaled(carry, unturn)._replace(
            frame=carry.frame.replace(drift=carry.frame.drift + drift, chirp=carry.frame.chirp + chirp),
            own=carry.own._replace(memories=memories),
        )
        return jolted, Forces(*jnp.stack(forces, 1))

    def _surveyed(self, carry: Carry, mass: PerAxis, h: Scalar, tolerance: Scalar | None) -> tuple[Carry, Scalar]:
        still, mass, h, tolerance = lax.stop_gradient((carry, mass, h, tolerance))
        frame = still.frame
        # What the steps get wrong flies off at about the tolerance, and is not worth chasing.
        noise = 0 if tolerance is None else jnp.minimum(tolerance, _steering.LOUDEST_NOISE) ** 2
        levels = {axis: jnp.maximum(outline.level, noise) for axis, outline in still.own.outlines.items()}
        outlines, surprise = _outlines(frame, still.envelope, levels)
        kept = jnp.ones((1,) * still.envelope.ndim, h.dtype)
        for axis, outline in outlines.items():
            kept *= along(
                _steering.mask(outline, self._axis(frame, mass, axis), frame.shape[axis], h), axis + 1, kept.ndim
            )
        let_go = jnp.sum(frames.density(still.envelope) * (1 - kept[0] ** 2))
        carry = _scaled(carry, kept)._replace(let_go=carry.let_go + let_go, own=carry.own._replace(outlines=outlines))
        return carry, surprise

    def _longest_step(self, carry: Carry, system: System) -> Scalar | None:
        frame, mass = carry.frame, mass_for(system, carry.frame.centre[None])
        outlines = carry.own.outlines.items()
        limits = [
            _steering.longest_step(outline, self._axis(frame, mass, a), frame.shape[a]) for a, outline in outlines
        ]
        return jnp.stack(limits).min() if limits else None

    def _axis(self, frame: Frame, mass: PerAxis, axis: int) -> Axis:
        marker = _steering.MARKER if self._zoom is None else _steering.MARKER / jnp.asarray(self._zoom, mass.dtype)
        motion = frame.centre[axis], frame.half_width[axis], frame.drift[axis], frame.chirp[axis]
        return Axis(*motion, mass[axis], marker)


def _open_axes(frame: Frame) -> list[int]:
    return np.flatnonzero(frame.is_open).tolist()


def _scaled(carry: Carry, factor: Array) -> Carry:
    envelope, shadow = jax.tree.map(lambda wave: wave * factor, (carry.envelope, carry.shadow))
    return carry._replace(envelope=envelope, shadow=shadow)


def _spectra(frame: Frame, envelope: Envelope, axis: int, jolts: Array) -> Array:
    """The marginal spectrum along one axis after each jolt, in the units of an outline's level."""
    xi = frame.axes[axis][None]
    unturn = fourier.phasor(-frame.half_width[axis] * xi * (jolts[:, :1] + jolts[:, 1:] * xi / 2))
    lines = jnp.moveaxis(envelope, axis + 1, -1).reshape(-1, 1, xi.size)
    return frames.density(jnp.fft.fft(lines * unturn[None])) / 2


def _outlines(frame: Frame, envelope: Envelope, levels: dict[int, Scalar]) -> tuple[dict[int, Outline], Scalar]:
    """The outline on each open axis, and a number that is above one if a guard filled too suddenly."""
    envelope = lax.stop_gradient(envelope)
    density, spectrum = frames.density(envelope), frames.spectrum(frame, envelope)
    outlines, surprise = {}, jnp.zeros((), density.dtype)
    for axis, level in levels.items():
        behind, ahead = (lax.slice_in_dim(envelope, low, high, axis=axis + 1) for low, high in ((0, -1), (1, None)))
        lag, per_xi = marginal(behind.conj() * ahead, axis + 1), frame.shape[axis] / 2
        marginals = per_xi * marginal(density, axis), per_xi * marginal(spectrum, axis)
        outlines[axis], in_guard = _steering.outline(*marginals, lag, level)
        surprise = jnp.maximum(surprise, in_guard / (_steering.SURPRISE * level))
    return outlines, surprise**0.5


def carried() -> Carried:
    """The method for nodes, barriers and interference, in one to three dimensions. It has nothing to tune.

    It needs evenly spaced points over a window that holds the whole wave: `grids.window` finds one.
    The points then move as a lattice and are not trajectories; ask `simulate` for `tracers`.

    >>> wave = bj.exact.paper_wave()
    >>> state = bj.init(wave, np.linspace(*bj.grids.window(wave), 64))
    >>> solution = bj.simulate(state, dt=5000.0, steps=1, tolerance=1e-8, method=bj.methods.carried())
    >>> bool(bj.l2_error(solution.final, wave.at(5000.0)) < 1e-6)
    True
    """
    return Carried()
