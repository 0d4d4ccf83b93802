"""The fixed-grid reference solver."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax import _frame
from bohmjax._fitting.lattice import along
from bohmjax._frame import Frame
from bohmjax._state import State, wave
from bohmjax._struct import static
from bohmjax._system import System, is_driven, mass_for, potential_at
from bohmjax.methods._on_lattice import OnLattice, positions

_JUMP = 1 / (2 - 2 ** (1 / 3))
FRACTIONS = {2: (1.0,), 4: (_JUMP, 1 - 2 * _JUMP, _JUMP)}  # Strang's step, and Yoshida's three of them.


class Carry(NamedTuple):
    psi: Array
    frame: Frame
    tracers: Array | None


class SplitOperator(OnLattice):
    order: int = static()
    error_order: ClassVar[int] = 3

    def start(self, state: State, system: System, t: Array, tracers: Array | None) -> Carry:
        psi = wave(state).reshape(_frame.shape_of(state))
        return Carry(psi, _frame.at_rest(state), tracers if psi.ndim > 1 else None)

    def step(self, carry: Carry, system: System, t: Array, dt: Array) -> tuple[Carry, Array]:
        psi, frame, tracers = carry
        # Without a tolerance nothing reads the error, and the other order is never computed.
        new = {order: _compose(psi, frame, system, t, dt, parts) for order, parts in FRACTIONS.items()}
        error = lax.stop_gradient(jnp.linalg.norm((new[4] - new[2]).ravel()) / jnp.linalg.norm(psi.ravel()))
        if tracers is not None:
            mass = mass_for(system, tracers)
            before = _frame.velocities(frame, psi, mass, tracers)
            tracers += dt / 2 * (before + _frame.velocities(frame, new[self.order], mass, tracers + dt * before))
        return Carry(new[self.order], frame, tracers), error

    def wave(self, carry: Carry) -> tuple[Frame, Array, Array, Array]:
        zero = jnp.zeros((), carry.frame.centre.dtype)
        return carry.frame, carry.psi, zero, zero

    def tracers(self, carry: Any, first: Any, system: System, starts: Array) -> Array:
        return super().tracers(carry, first, system, starts) if starts.ndim == 1 else carry.tracers


def _compose(psi: Array, frame: Frame, system: System, t: Array, dt: Array, fractions: tuple[float, ...]) -> Array:
    x, mass = positions(frame, psi.shape), mass_for(system, frame.centre[None])
    scale = 2 * np.pi**2 / (mass * frame.spacing(psi.shape) ** 2)
    kinetic = [scale[axis] * (np.fft.fftfreq(n) ** 2).astype(x.dtype) for axis, n in enumerate(psi.shape)]
    for fraction in fractions:
        h = fraction * dt
        potential = potential_at(system, x, t + h / 2 if is_driven(system) else 0)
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
