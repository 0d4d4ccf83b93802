"""Gaussian packets, free and in harmonic wells."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Num

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import Integer, PerAxis, Scalar, ScalarLike
from bohmjax._model.guide import Coordinates, Guide, Parts
from bohmjax._numerics.linalg.products import dot
from bohmjax._support import checks
from bohmjax._support.checks import Numbers, Reals
from bohmjax.exact._wave import Value, Wave

Matrix: TypeAlias = Complex[Array, "d d"]


def _log_packet(
    x: Array, t: ScalarLike, centre: Array, width: Array, momentum: Array, omega: Array, mass: Array
) -> Complex[Array, " *d"]:
    """A normalised Gaussian in the well m ω² x² / 2, where ω may be zero. Each axis is a packet of its own."""
    cos = jnp.cos(omega * t)
    sin_over_omega = t * jnp.sinc(omega * t / jnp.pi)

    # The centre follows the classical path.
    q = centre * cos + momentum / mass * sin_over_omega
    p = momentum * cos - mass * omega**2 * centre * sin_over_omega
    action = (p * q - momentum * centre) / 2

    # The shape follows a complex path, which starts at 1 with this speed.
    rate = 1j / (2 * mass * width**2)
    spread = cos + rate * sin_over_omega
    curvature = mass * (rate * cos - omega**2 * sin_over_omega) / spread
    # `spread` circles the origin with the oscillator; taking that turn out keeps its logarithm continuous.
    log_spread = jnp.log(spread * jnp.exp(-1j * omega * t)) + 1j * omega * t

    phase = curvature * (x - q) ** 2 / 2 + p * (x - q) + action
    log_peak = -jnp.log(2 * jnp.pi * width**2) / 4
    return 1j * phase - log_spread / 2 + log_peak


class _ByItsLog(Wave, Guide):
    def _logs(self, x: Coordinates, t: Array) -> Array:
        points = jnp.stack(x).reshape(*self._point_shape() or (), -1)
        return jax.vmap(self.log, -1, -1)(points, t).reshape(-1, len(t)).astype(jnp.result_type(t, 1j))

    def _parts(self, x: Coordinates, t: Array) -> Parts:
        logs = self._logs(x, t)
        psi = jnp.exp(logs - lax.stop_gradient(logs.real.max(0, keepdims=True)))
        return psi.real, psi.imag

    def _true_parts(self, x: Coordinates, t: Array) -> Parts:
        psi = jnp.exp(self._logs(x, t))
        return psi.real, psi.imag


class _Gaussians(_ByItsLog):
    centres: Float[Array, " packets *d"]
    widths: Float[Array, " packets *d"]
    momenta: Float[Array, " packets *d"]
    amplitudes: Num[Array, " packets"]
    omega: Float[Array, " *d"]
    mass: Float[Array, " *d"]

    def _point_shape(self) -> tuple[int, ...]:
        return self.centres.shape[1:]

    def _mass(self) -> Array:
        return self.mass

    def _packet_logs(self, x: Reals, t: ScalarLike) -> Complex[Array, " packets"]:
        def one(centre: Array, width: Array, momentum: Array) -> Value:
            by_axis = _log_packet(jnp.asarray(x), t, centre, width, momentum, self.omega, self.mass)
            return by_axis.sum(axis=-1) if centre.ndim else by_axis

        return jax.vmap(one, out_axes=-1)(self.centres, self.widths, self.momenta)

    @jax.jit
    def __call__(self, x: Reals, t: ScalarLike = 0.0) -> Value:
        packets = jnp.exp(self._packet_logs(x, t))  # This compiles faster than the way through log ψ.
        amplitudes = jnp.broadcast_to(self.amplitudes, packets.shape)
        return jnp.sum(amplitudes * packets, axis=-1)

    @jax.jit
    def log(self, x: Reals, t: ScalarLike = 0.0) -> Value:
        logs = self._packet_logs(x, t)
        amplitudes = jnp.broadcast_to(self.amplitudes, logs.shape)
        # Taking out the largest packet avoids underflow, and keeps its phase unwrapped.
        leader = jnp.argmax(logs.real, axis=-1, keepdims=True)
        largest = jnp.take_along_axis(logs, leader, axis=-1)
        relative = jnp.sum(amplitudes * jnp.exp(logs - largest), axis=-1)
        return largest[..., 0] + jnp.log(relative)


def harmonic(
    centres: Reals,
    widths: Reals | None = None,
    momenta: Reals = 0.0,
    amplitudes: Numbers = 1.0,
    *,
    omega: Reals = 1.0,
    mass: Reals = 1.0,
) -> Wave:
    """A sum of packets in the well m ω² x² / 2. The arguments are those of `free_gaussians`.

    `widths=None` is the ground state's width, which makes coherent states.
    """
    masses = checks.positive("mass", mass)
    frequencies = checks.finite("omega", omega)
    if widths is None:
        widths = (2 * masses * checks.positive("omega", omega)) ** -0.5
    given = (checks.finite("centres", centres), checks.positive("widths", widths), checks.finite("momenta", momenta))
    try:
        packets = _one_entry_a_packet(*given, amplitudes)
    except ValueError:
        shapes = ", ".join(str(jnp.shape(jnp.asarray(a))) for a in (*given, amplitudes))
        raise ValueError(f"centres, widths, momenta and amplitudes need one entry a packet, not {shapes}") from None
    return _Gaussians(*packets, frequencies, masses)


def _one_entry_a_packet(*arguments: Any) -> tuple[Array, Array, Array, Array]:
    xp = namespace(*jax.tree.leaves(arguments))
    *shapes, amplitudes = map(xp.asarray, arguments)
    centres, widths, momenta = map(xp.atleast_1d, _broadcast(*shapes))
    return jax.device_put((centres, widths, momenta, xp.broadcast_to(amplitudes, centres.shape[:1])))


def _broadcast(*arrays: Array) -> list[Array]:
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return [namespace(array).broadcast_to(array, shape) for array in arrays]


def free_gaussians(
    centres: Reals, widths: Reals, momenta: Reals = 0.0, amplitudes: Numbers = 1.0, *, mass: Reals = 1.0
) -> Wave:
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


def _log_determinant(matrix: Matrix) -> Value:
    """log det of a matrix whose Hermitian part is positive definite, on the branch that is continuous in it.

    Elimination without row swaps keeps that property, so every pivot has a positive real part and its
    logarithm never meets the cut. Eigenvalues would do as well, but a TPU cannot find them.
    """

    def eliminate(rest: Matrix, k: Integer) -> tuple[Matrix, Value]:
        pivot = rest[k, k]
        return rest - jnp.outer(rest[:, k], rest[k]) / pivot, pivot

    _, pivots = lax.scan(eliminate, matrix, jnp.arange(len(matrix)))
    return jnp.sum(jnp.log(pivots))


class _CoupledOscillators(_ByItsLog):
    """A Gaussian in the normal modes, which have unit mass. The fields are those of t = 0."""

    modes: Float[Array, "d d"]  # x · modes is the position in them.
    omega: PerAxis
    centre: PerAxis
    momentum: PerAxis
    curvature: Matrix  # Of the complex phase.
    log_peak: Scalar

    def _point_shape(self) -> tuple[int, ...]:
        return self.omega.shape

    def _mass(self) -> PerAxis:
        return (checks.on_host(self.modes) ** 2).sum(1)

    @jax.jit
    def log(self, x: Reals, t: ScalarLike = 0.0) -> Value:
        cos = jnp.cos(self.omega * t)
        sin = jnp.sin(self.omega * t)

        # The centre follows the classical path.
        q = self.centre * cos + self.momentum * sin / self.omega
        p = self.momentum * cos - self.centre * sin * self.omega
        action = (dot(p, q) - dot(self.momentum, self.centre)) / 2

        # The shape follows a matrix of complex paths, and the curvature is spread_rate · spread⁻¹.
        spread = jnp.diag(cos) + (sin / self.omega)[:, None] * self.curvature
        spread_rate = cos[:, None] * self.curvature - jnp.diag(sin * self.omega)
        u = dot(jnp.asarray(x), self.modes) - q
        bend = dot(u, dot(spread_rate, dot(jnp.linalg.inv(spread), u)))

        phase = bend / 2 + dot(p, u) + action
        return self.log_peak + 1j * phase - self._log_spread(t) / 2

    def _log_spread(self, t: ScalarLike) -> Value:
        """log det(spread), continuous in time.

        Up to a change of scale, spread = exp(iωt) (1 + exp(−2iωt) Z) (1 + Z)⁻¹. The squeeze Z has a norm
        below 1, so both brackets have positive definite Hermitian parts.
        """
        one = jnp.eye(len(self.omega))
        # This is 1 for the ground state, whose squeeze is zero.
        narrowness = -1j * self.curvature / jnp.sqrt(jnp.outer(self.omega, self.omega))
        squeeze = jnp.linalg.solve(one + narrowness, one - narrowness)
        turned = jnp.exp(-2j * self.omega * t)[:, None] * squeeze
        return _log_determinant(one + turned) - _log_determinant(one + squeeze) + 1j * jnp.sum(self.omega * t)


def coupled_oscillators(
    stiffness: Reals, centre: Reals, width: Reals, momentum: Reals = 0.0, *, mass: Reals = 1.0
) -> Wave:
    """One packet in V = xᵀ K x / 2, in any dimension.

    It has no gradient in K or the mass where two frequencies are equal.

    Args:
        stiffness: K, symmetric and positive definite, `(d, d)`.
        centre, width, momentum, mass: numbers or `(d,)`, as in `free_gaussians`.
    """
    stiffness = checks.finite("stiffness", stiffness)
    if stiffness.ndim != 2 or len(stiffness) != stiffness.shape[1]:
        raise ValueError(f"stiffness must be a square matrix, not shape {stiffness.shape}")
    packet = checks.finite("centre", centre), checks.positive("width", width), checks.finite("momentum", momentum)
    wave, omega_squared = _in_normal_modes(stiffness, *packet, checks.positive("mass", mass))
    checks.positive("each eigenvalue of stiffness", omega_squared)
    return wave


@jax.jit
def _in_normal_modes(stiffness: Array, *per_axis: Array) -> tuple[Wave, PerAxis]:
    centre, width, momentum, mass, _ = _broadcast(*per_axis, stiffness[0])
    root_mass = jnp.sqrt(mass)
    omega_squared, axes = jnp.linalg.eigh(stiffness / jnp.outer(root_mass, root_mass))
    modes = root_mass[:, None] * axes
    curvature_by_axis = 0.5j / (mass * width**2)
    wave = _CoupledOscillators(
        modes=modes,
        omega=jnp.sqrt(omega_squared),
        centre=dot(centre, modes),
        momentum=dot(momentum / root_mass, axes),
        curvature=dot(axes.T, curvature_by_axis[:, None] * axes),
        log_peak=-jnp.sum(jnp.log(2 * jnp.pi * width**2)) / 4,
    )
    return wave, omega_squared
