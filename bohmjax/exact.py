"""Waves known in closed form. Each is a pytree and a function `psi(x, t=0)` of one point."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bohmjax._support import checks
from bohmjax._support.struct import Struct

__all__ = ["Wave", "coupled_oscillators", "free_gaussians", "harmonic", "paper_wave"]


class Wave(Struct):
    """An exact solution. Call it as `wave(x, t)`, or as `wave(x)` for t = 0 to give it to `init`."""

    def log(self, x: Any, t: Any = 0.0) -> Array:
        """log ψ at one point, which does not underflow."""
        raise NotImplementedError

    def __call__(self, x: Any, t: Any = 0.0) -> Array:
        return jnp.exp(self.log(x, t))

    def at(self, t: Any, *, log: bool = False) -> Callable[[Any], Array]:
        """The wave at time t as a function of x alone, for `l2_error`."""
        return jax.tree_util.Partial(_log_psi if log else _psi, self, t=t)


# A jitted method does not pickle, so `Wave.at` goes through plain functions.
def _psi(wave: Wave, x: Any, t: Any) -> Array:
    return wave(x, t)


def _log_psi(wave: Wave, x: Any, t: Any) -> Array:
    return wave.log(x, t)


def _log_packet(x: Any, t: Any, centre: Any, width: Any, momentum: Any, omega: Any, mass: Any) -> Array:
    """A normalised Gaussian in the well m ω² x² / 2, where ω may be zero."""
    cos, sin_over_omega = jnp.cos(omega * t), t * jnp.sinc(omega * t / jnp.pi)
    q = centre * cos + momentum / mass * sin_over_omega
    p = momentum * cos - mass * omega**2 * centre * sin_over_omega
    rate = 1j / (2 * mass * width**2)
    spread = cos + rate * sin_over_omega
    curvature = mass * (rate * cos - omega**2 * sin_over_omega) / spread
    # `spread` circles the origin with the oscillator; taking that turn out keeps its logarithm continuous.
    log_spread = jnp.log(spread * jnp.exp(-1j * omega * t)) + 1j * omega * t
    phase = curvature * (x - q) ** 2 / 2 + p * (x - q) + (p * q - momentum * centre) / 2
    return 1j * phase - log_spread / 2 - jnp.log(2 * jnp.pi * width**2) / 4


class _Gaussians(Wave):
    centres: Any
    widths: Any
    momenta: Any
    amplitudes: Any
    omega: Any
    mass: Any

    def _packet_logs(self, x: Any, t: Any) -> Array:
        def one(centre: Array, width: Array, momentum: Array) -> Array:
            packet = _log_packet(jnp.asarray(x), t, centre, width, momentum, self.omega, self.mass)
            return packet.sum(-1) if centre.ndim else packet

        return jnp.moveaxis(jax.vmap(one)(self.centres, self.widths, self.momenta), 0, -1)

    @jax.jit
    def __call__(self, x: Any, t: Any = 0.0) -> Array:
        packets = jnp.exp(self._packet_logs(x, t))  # This compiles faster than the way through log ψ.
        return jnp.sum(jnp.broadcast_to(self.amplitudes, packets.shape) * packets, -1)

    @jax.jit
    def log(self, x: Any, t: Any = 0.0) -> Array:
        logs = self._packet_logs(x, t)
        largest = jnp.take_along_axis(logs, jnp.argmax(logs.real, -1, keepdims=True), -1)
        amplitudes = jnp.broadcast_to(self.amplitudes, logs.shape)
        return largest[..., 0] + jnp.log(jnp.sum(amplitudes * jnp.exp(logs - largest), -1))


def harmonic(
    centres: Any, widths: Any = None, momenta: Any = 0.0, amplitudes: Any = 1.0, *, omega: Any = 1.0, mass: Any = 1.0
) -> Wave:
    """A sum of packets in the well m ω² x² / 2. The arguments are those of `free_gaussians`.

    `widths=None` is the ground state's width, which makes coherent states.
    """
    mass, omega = checks.positive("mass", mass), checks.finite("omega", omega)
    widths = (2 * mass * checks.positive("omega", omega)) ** -0.5 if widths is None else widths
    given = (checks.finite("centres", centres), checks.positive("widths", widths), checks.finite("momenta", momenta))
    try:
        centres, widths, momenta = (jnp.atleast_1d(a) for a in _broadcast(*given))
        amplitudes = jnp.broadcast_to(jnp.asarray(amplitudes), centres.shape[:1])
    except ValueError:
        shapes = ", ".join(str(jnp.shape(jnp.asarray(a))) for a in (*given, amplitudes))
        raise ValueError(f"centres, widths, momenta and amplitudes need one entry a packet, not {shapes}") from None
    return _Gaussians(centres, widths, momenta, amplitudes, omega, mass)


def _broadcast(*arrays: Any) -> list[Array]:
    return list(map(partial(jnp.broadcast_to, shape=jnp.broadcast_shapes(*(a.shape for a in arrays))), arrays))


def free_gaussians(centres: Any, widths: Any, momenta: Any = 0.0, amplitudes: Any = 1.0, *, mass: Any = 1.0) -> Wave:
    """A sum of free packets, each a normalised exp(−(x − x₀)²/(4σ²) + ip(x − x₀)) at t = 0.

    Args:
        centres, widths, momenta: x₀, σ and p, as numbers or `(packets,)` in 1D, and `(packets, d)`
            in d dimensions. They broadcast together. σ is the spread of |ψ|².
        amplitudes: real or complex, `(packets,)`. The sum is not renormalised.
        mass: a number, or one per axis.
    """
    return harmonic(centres, widths, momenta, amplitudes, omega=0.0, mass=mass)


def paper_wave() -> Wave:
    """The paper's two free packets at ±3, for m = 1. Its squared norm is about 1.105."""
    return free_gaussians([3.0, -3.0], 2**0.5, amplitudes=2**-0.5)


def _log_determinant(matrix: Array) -> Array:
    """log det of a matrix whose Hermitian part is positive definite, on the branch that is continuous in it.

    Elimination without row swaps keeps that property, so every pivot has a positive real part and its
    logarithm never meets the cut. Eigenvalues would do as well, but a TPU cannot find them.
    """

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = rest[k, k]
        return rest - jnp.outer(rest[:, k], rest[k]) / pivot, pivot

    _, pivots = lax.scan(eliminate, matrix, jnp.arange(len(matrix)))
    return jnp.sum(jnp.log(pivots))


class _CoupledOscillators(Wave):
    modes: Array
    omega: Array
    centre: Array
    momentum: Array
    curvature: Array
    log_peak: Array

    @jax.jit
    def log(self, x: Any, t: Any = 0.0) -> Array:
        dot = partial(jnp.matmul, precision="highest")
        cos, sin = jnp.cos(self.omega * t), jnp.sin(self.omega * t)
        q = self.centre * cos + self.momentum * sin / self.omega
        p = self.momentum * cos - self.centre * sin * self.omega
        spread = jnp.diag(cos) + (sin / self.omega)[:, None] * self.curvature
        change = cos[:, None] * self.curvature - jnp.diag(sin * self.omega)
        # det(spread) in factors whose Hermitian parts are positive definite, so that no branch is crossed.
        scaled = -1j * self.curvature / jnp.sqrt(jnp.outer(self.omega, self.omega))
        one = jnp.eye(len(q))
        squeeze = jnp.linalg.solve(one + scaled, one - scaled)
        turning, resting = one + jnp.exp(-2j * self.omega * t)[:, None] * squeeze, one + squeeze
        log_spread = _log_determinant(turning) - _log_determinant(resting) + 1j * jnp.sum(self.omega * t)
        u = dot(jnp.asarray(x), self.modes) - q
        bend = dot(u, dot(change, dot(jnp.linalg.inv(spread), u)))
        phase = bend / 2 + dot(p, u) + (dot(p, q) - dot(self.momentum, self.centre)) / 2
        return self.log_peak + 1j * phase - log_spread / 2


def coupled_oscillators(stiffness: Any, centre: Any, width: Any, momentum: Any = 0.0, *, mass: Any = 1.0) -> Wave:
    """One packet in V = xᵀ K x / 2, in any dimension.

    It has no gradient in K or the mass where two frequencies are equal.

    Args:
        stiffness: K, symmetric and positive definite, `(d, d)`.
        centre, width, momentum, mass: numbers or `(d,)`, as in `free_gaussians`.
    """
    stiffness = jnp.asarray(checks.finite("stiffness", stiffness))
    if stiffness.ndim != 2 or len(stiffness) != stiffness.shape[1]:
        raise ValueError(f"stiffness must be a square matrix, not shape {stiffness.shape}")
    centre, width, momentum, mass, _ = _broadcast(
        checks.finite("centre", centre),
        checks.positive("width", width),
        checks.finite("momentum", momentum),
        checks.positive("mass", mass),
        stiffness[0],
    )
    root = jnp.sqrt(mass)
    squares, axes = jnp.linalg.eigh(stiffness / jnp.outer(root, root))
    omega = jnp.sqrt(checks.positive("each eigenvalue of stiffness", squares))
    dot = partial(jnp.matmul, precision="highest")
    curvature = dot(axes.T, (0.5j / (mass * width**2))[:, None] * axes)
    modes, log_peak = root[:, None] * axes, -jnp.sum(jnp.log(2 * jnp.pi * width**2)) / 4
    return _CoupledOscillators(modes, omega, dot(centre, modes), dot(momentum / root, axes), curvature, log_peak)
