"""What a vector potential and a spin add to the flow: v = (∇S − A) / m + ∇ × (ψ†σψ) / (2mρ)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import Envelope, PerAxis, Rows
from bohmjax._model import continuum, frames
from bohmjax._model.frames import Frame
from bohmjax._model.state import Fields, State, without_fields
from bohmjax._model.system import System, finite_vector_potential, has_fields, mass_for

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)[None])


def spin_current(spin: Any, psi: Complex[Array, "m c"], slopes: Complex[Array, "m c d"], mass: PerAxis) -> Rows:
    """`spin` is a unit vector, or a single true value for the spin that two components hold."""
    xp, d = namespace(psi, slopes), len(mass)
    if np.ndim(spin):
        gradients = (psi.conj()[..., None] * slopes).real.sum(1)[..., None] * xp.asarray(spin, mass.dtype)[None, None]
    else:
        turned = (PAULI.astype(psi.dtype)[None] * psi[:, None, None]).sum(3)
        gradients = (turned.conj()[:, None] * slopes.swapaxes(1, 2)[:, :, None]).real.sum(3)
    # With unequal masses, their geometric mean keeps the current free of sources.
    curl = LEVI_CIVITA[:d, :d].astype(mass.dtype) / xp.sqrt(mass[:, None, None] * mass[None, :, None])
    return (curl[None] * gradients[:, None]).sum((2, 3))


def with_fields(state: State, system: System, t: Any, wave: tuple[Frame, Envelope] | None = None) -> State:
    """The state with the velocity that this system gives it. `wave` is its envelope, if that is at hand."""
    state = without_fields(state)
    if not has_fields(system):
        return state
    components = state.logR.shape[1:] or (1,)
    if system.spin is not None and components != ((1,) if system.spin.ndim else (2,)):
        raise ValueError(
            f"the wave has {components[0]} components: spin=True is for two, and a unit vector such as "
            "spin=(0, 0, 1) is for one"
        )
    if state.x.ndim > 1 and state.lattice is None:
        raise ValueError(
            "a vector potential or a spin needs an even lattice from grids.lattice, and methods.split_operator() or "
            "methods.carried()"
        )
    mass, A = mass_for(system, state.x).reshape(-1), finite_vector_potential(system, state.x, t)
    added = -A / mass[None]
    if system.spin is not None:
        frame, envelope = wave or continuum.smoothest_envelope(state, mass)[:2]
        psi = envelope.reshape(len(envelope), -1).T
        size = lax.stop_gradient(jnp.abs(psi).max(1, keepdims=True))  # |ψ|² would underflow far sooner than ψ.
        scale = jnp.where(size > jnp.finfo(size.dtype).tiny ** 0.5, 1 / size, 0)
        psi, slopes = psi * scale, frames.gradient(frame, envelope) * scale[..., None]
        added += spin_current(system.spin, psi, slopes, mass) / jnp.maximum(frames.density(psi.T), 0.5)[:, None]
    spin = None if system.spin is None else system.spin.astype(mass.dtype)
    fields = Fields(state.v, None if system.vector_potential is None else A, spin, mass)
    return dataclasses.replace(state, v=state.v + added.reshape(state.v.shape), fields=fields)


def current_with_fields(state: State, x: Rows, axis: int) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The density too, at any positions. A is interpolated as part of Aψ, which is smooth and decays."""
    _, A, spin, mass = state.fields
    frame, envelope, _ = continuum.smoothest_envelope(state)
    count = len(envelope)
    if A is not None:
        envelope = jnp.concatenate([envelope, envelope * A[:, axis].reshape(1, *frame.shape)])
    both, slopes, _ = continuum.sample_wave(frame, envelope, x, order=1)
    psi, slopes = both[:, :count], slopes[:, :count]
    momentum = (psi.conj() * slopes[..., axis]).imag - (0 if A is None else (psi.conj() * both[:, count:]).real)
    current = momentum.sum(1) / mass[axis] + (0 if spin is None else spin_current(spin, psi, slopes, mass)[:, axis])
    return frames.density(psi.T), current
