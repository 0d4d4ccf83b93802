"""The fixed-grid reference solver."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._fitting.lattice import along
from bohmjax._model import frames
from bohmjax._model.frames import Frame
from bohmjax._model.state import State, wave
from bohmjax._model.system import System, is_driven, mass_for
from bohmjax._support.struct import static
from bohmjax._trust.health import Health
from bohmjax.methods._base import Method
from bohmjax.methods._on_lattice import OnLattice, positions

_JUMP = 1 / (2 - 2 ** (1 / 3))
FRACTIONS = {2: (1.0,), 4: (_JUMP, 1 - 2 * _JUMP, _JUMP)}  # Strang's step, and Yoshida's three of them.


class Carry(NamedTuple):
    psi: Array
    frame: Frame
    age: Array  # The time since the start.
    tracers: Array | None
    strays: Array | None  # An estimate of each tracer's error so far, relative to the window.


class SplitOperator(OnLattice):
    order: int = static()
    error_order: ClassVar[int] = 3
    cures: ClassVar[Mapping[str, str]] = {
        **Method.cures,
        "resolution": "use more points",
        "density": "try a smaller dt or tolerance",
    }

    def start(self, state: State, system: System, t: Array, tracers: Array | None) -> Carry:
        psi = wave(state).reshape(frames.shape_of(state))
        tracers = tracers if psi.ndim > 1 else None
        strays = None if tracers is None else jnp.zeros_like(tracers[:, 0])
        return Carry(psi, frames.at_rest(state), jnp.zeros_like(t), tracers, strays)

    def step(self, carry: Carry, system: System, t: Array, dt: Array) -> tuple[Carry, Array]:
        psi, frame, age, tracers, strays = carry
        # Without a tolerance nothing reads the error, and the other order is never computed.
        new = {order: _compose(psi, frame, system, t, dt, parts) for order, parts in FRACTIONS.items()}
        error = _error(*lax.stop_gradient((psi, new[2], new[4])), system)
        if tracers is not None and strays is not None:
            mass = mass_for(system, tracers)
            before = frames.velocities(frame, psi, mass, tracers)
            bend = dt / 2 * (frames.velocities(frame, new[self.order], mass, tracers + dt * before) - before)
            # Heun's correction goes as dt², and what it leaves as dt³.
            stray = lax.stop_gradient(jnp.max(jnp.abs(bend) / frame.half_width[None], 1)) ** 1.5
            tracers, strays, error = tracers + dt * before + bend, strays + stray, error + stray.max()
        return Carry(new[self.order], frame, age + dt, tracers, strays), error

    def wave(self, carry: Carry) -> tuple[Frame, Array, Array, Array]:
        zero = jnp.zeros((), carry.frame.centre.dtype)
        return carry.frame, carry.psi, zero, zero

    def health(self, carry: Carry, first: Carry, system: System, t: Array) -> Health:
        health = super().health(carry, first, system, t)
        if carry.strays is not None:  # The median, since a few tracers near nodes always stray.
            health = health._replace(misplaced=jnp.median(carry.strays))
        if system.potential is None:  # One free step may be long enough to pass through the ends unseen.
            health = health._replace(ends=jnp.maximum(health.ends, _wrapped(carry, first.psi, system)))
        return health

    def tracers(self, carry: Any, first: Any, system: System, starts: Array) -> Array:
        return super().tracers(carry, first, system, starts) if starts.ndim == 1 else carry.tracers


def _error(psi: Array, second_order: Array, fourth_order: Array, system: System) -> Array:
    norm = jnp.sum(jnp.abs(psi) ** 2)
    error = jnp.sqrt(jnp.sum(jnp.abs(fourth_order - second_order) ** 2) / norm)
    if system.potential is None:
        return error
    # Where V is zero any step is exact, but its derivative with respect to V is not. So the steps
    # are kept as short as a weak potential would need.
    turned = fourth_order - psi * (jnp.sum(psi.conj() * fourth_order) / norm)
    return jnp.maximum(error, 1e-3 * (jnp.sum(jnp.abs(turned) ** 2) / norm) ** 1.5)


def _wrapped(carry: Carry, start: Array, system: System) -> Array:
    """The amplitude that a free wave has sent round the periodic box, from how far ⟨x²⟩ falls short."""
    frame, mass = carry.frame, mass_for(system, carry.frame.centre[None])
    speeds = 2 * np.pi / (mass * frame.spacing(start.shape) * frame.half_width)
    shortfall = jnp.zeros_like(carry.age)
    for axis, xi in enumerate(frames.axis_coordinates(start.shape, carry.age.dtype)):
        xi, waves = (along(a, axis, start.ndim) for a in (xi, jnp.asarray(np.fft.fftfreq(len(xi)), xi.dtype)))
        moved = xi * start + carry.age * speeds[axis] * jnp.fft.ifft(waves * jnp.fft.fft(start, axis=axis), axis=axis)
        shortfall += jnp.sum(jnp.abs(moved) ** 2 - jnp.abs(xi * carry.psi) ** 2)
    return jnp.sqrt(jnp.maximum(shortfall, 0) / jnp.sum(jnp.abs(start) ** 2))


def _compose(psi: Array, frame: Frame, system: System, t: Array, dt: Array, fractions: tuple[float, ...]) -> Array:
    x, mass = positions(frame, psi.shape), mass_for(system, frame.centre[None])
    scale = 2 * np.pi**2 / (mass * frame.spacing(psi.shape) ** 2)
    kinetic = [scale[axis] * (np.fft.fftfreq(n) ** 2).astype(x.dtype) for axis, n in enumerate(psi.shape)]
    for fraction in fractions:
        h = fraction * dt
        potential = system.potential_at(x, t + h / 2 if is_driven(system) else 0)
        kick = jnp.exp(-0.5j * h * potential).reshape(psi.shape)
        psi = psi * kick
        for axis, energy in enumerate(kinetic):
            psi = jnp.fft.ifft(
                jnp.fft.fft(psi, axis=axis) * along(jnp.exp(-1j * h * energy), axis, psi.ndim), axis=axis
            )
        psi, t = psi * kick, t + h
    return psi


def split_operator(order: int = 4) -> SplitOperator:
    """The reference: FFT steps on a fixed, periodic lattice that must hold the wave for the whole run.

    `observe.wave(solution.final)` turns its result into a function for `l2_error`.

    Args:
        order: in time, 2 or 4. With no potential one step of any length is exact.
    """
    if order not in FRACTIONS:
        raise ValueError(f"order must be 2 or 4, not {order!r}")
    return SplitOperator(order)
