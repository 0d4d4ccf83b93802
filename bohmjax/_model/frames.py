"""A wave on an even lattice, as a smooth envelope φ in a frame that takes up its drift and chirp.

On each axis x = c + s·ξ with ξ in [−1, 1], and ψ = exp(i [m ċ s ξ + m ṡ s ξ²/2 + θ]) φ(ξ) / √gap.
The first axis of an envelope counts its components, even if there is only one.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from bohmjax._jax.namespace import constant, namespace
from bohmjax._jax.shapes import Envelope, PerAxis, Points, Rows, Scalar
from bohmjax._model.domain import Ends
from bohmjax._model.state import State, log_amplitude, polar
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.spectral import fourier, lattice
from bohmjax._numerics.spectral.lattice import OPEN, PERIODIC, WALLS
from bohmjax._support.struct import Struct, static

BEFORE_SEAM = 30  # In roundings of a turn: where a ring is cut, for the reason of `lattice.BEFORE_POINT`.
NOISE_EXPONENT = 0.6  # An amplitude below this power of the rounding is noise, and its velocity must not count.


def stencil_reach(dimensions: int) -> int:
    """Half the width of the stencils. Wide ones cost less than the points that they save."""
    return 12 if dimensions == 1 else 8


class Frame(Struct):
    """One entry an axis. The carrier's momentum at ξ is `drift + chirp·ξ`, that is m ċ + m ṡ ξ."""

    centre: PerAxis
    half_width: PerAxis
    drift: PerAxis
    chirp: PerAxis
    shape: tuple[int, ...] = static()
    ends: Ends = static()  # A bounded axis never moves, and has no carrier.

    def replace(self, **changes: object) -> "Frame":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def reach(self) -> int:
        return stencil_reach(len(self.shape))

    @property
    def spacing(self) -> PerAxis:
        return 2 * self.half_width / (np.array(self.shape, self.centre.dtype) - 1)

    @property
    def is_open(self) -> np.ndarray:
        return np.array(self.ends) == OPEN

    @property
    def open_axes(self) -> list[int]:
        return np.flatnonzero(self.is_open).tolist()

    @property
    def axes(self) -> list[np.ndarray]:
        """ξ along each axis."""
        return [np.linspace(-1, 1, n, dtype=self.centre.dtype) for n in self.shape]

    @property
    def turns(self) -> list[np.ndarray]:
        """Along each axis, the phase by which each term of the Fourier series turns in one gap."""
        return [fourier.turns(*axis).astype(self.centre.dtype) for axis in zip(self.shape, self.ends, strict=True)]

    @property
    def xi(self) -> Rows:
        """ξ at every point."""
        return _mesh_rows(namespace(self.centre), self.axes)

    @property
    def x(self) -> Points:
        """The points as a potential takes them."""
        lines = [self.centre[axis] + self.half_width[axis] * xi for axis, xi in enumerate(self.axes)]
        x = _mesh_rows(namespace(*lines), lines)
        return x[:, 0] if len(self.shape) == 1 else x

    @property
    def weights(self) -> Float[Array, " n"]:
        """Of the trapezoid rule. They differ from one only at walls, where ψ is zero but its slope is not."""
        lines = [1 - (abs(xi) == 1) * (end == WALLS) / 2 for xi, end in zip(self.axes, self.ends, strict=True)]
        if WALLS not in self.ends:
            return jnp.ones(math.prod(self.shape), self.centre.dtype)
        return jnp.asarray(reduce(np.multiply.outer, lines).ravel(), self.centre.dtype)

    def points(self, xi: Rows) -> Rows:
        return self.centre[None] + self.half_width[None] * xi

    def coordinates(self, x: Rows) -> Rows:
        return (x - self.centre[None]) / self.half_width[None]

    def phase(self, xi: Rows) -> Float[Array, " n"]:
        return (self.half_width[None] * xi * (self.drift[None] + self.chirp[None] * xi / 2)).sum(1)

    def momentum(self, xi: Rows) -> Rows:
        return self.drift[None] + self.chirp[None] * xi

    def wrapped(self, x: Rows) -> Rows:
        """Positions on a ring, brought into its first turn."""
        if PERIODIC not in self.ends:
            return x
        low, length = self.centre - self.half_width, 2 * self.half_width + self.spacing
        turns = constant((x - low[None]) / length[None])
        xp = namespace(turns)
        on_ring = x - xp.floor(turns + BEFORE_SEAM * np.finfo(turns.dtype).eps) * length[None]
        return xp.where((np.array(self.ends) == PERIODIC)[None], on_ring, x)

    def folded(self, x: Rows) -> Rows:
        """Where the lattice has the positions past its ends: round a ring, or mirrored in a wall."""
        if WALLS not in self.ends:
            return self.wrapped(x)
        xp, xi = namespace(x), self.coordinates(x)
        is_past = (abs(xi) > 1) & (np.array(self.ends) == WALLS)[None]
        return self.wrapped(xp.where(is_past, self.points(2 * xp.sign(xi) - xi), x))

    def indices(self, xi: Rows) -> Rows:
        """ξ as fractional indices."""
        return (xi + 1) / 2 * (np.array(self.shape, xi.dtype) - 1)[None]

    @property
    def rests(self) -> Array:
        return ((self.drift == 0) & (self.chirp == 0)).all()

    def stretched(self, shift: PerAxis, factor: PerAxis) -> tuple["Frame", Scalar]:
        """The same carrier in a wider window with its centre at ξ = `shift`, and the carrier's phase there."""
        centre, drift = self.points(shift[None])[0], self.momentum(shift[None])[0]
        frame = self.replace(centre=centre, half_width=self.half_width * factor, drift=drift, chirp=self.chirp * factor)
        return frame, self.phase(shift[None])[0]

    def after(self, time: Scalar, mass: PerAxis) -> "Frame":
        """Its centre and its width change at constant rates."""
        return Frame(
            self.centre + time * self.drift / mass,
            self.half_width + time * self.chirp / mass,
            *(self.drift, self.chirp, self.shape, self.ends),
        )


class Wave(NamedTuple):
    """ψ up to a constant factor. Σ|φ|² starts at one, so sums over φ are shares of the probability."""

    frame: Frame
    envelope: Envelope
    phase: Scalar  # θ


def off_walls(frame: Frame) -> np.ndarray:
    """Which points are not on a wall, in the shape of the lattice."""
    return off_walls_of(frame.shape, frame.ends)


def off_walls_of(shape: tuple[int, ...], ends: Ends) -> np.ndarray:
    lines = [(np.arange(n) % (n - 1) > 0) | (end != WALLS) for n, end in zip(shape, ends, strict=True)]
    return reduce(np.logical_and.outer, lines)


def _mesh_rows(xp: Any, lines: list[Any]) -> Rows:
    return xp.stack(xp.meshgrid(*lines, indexing="ij", copy=xp is jnp)).reshape(len(lines), -1).T


def shape_of(state: State) -> tuple[int, ...]:
    return state.lattice or (len(state.x),)


def at_rest(state: State) -> Frame:
    return spanning(state.x, shape_of(state), state.ends)


def spanning(x: Points, shape: tuple[int, ...], ends: Ends | None) -> Frame:
    """The frame of these points, with no carrier."""
    x = x.reshape(len(x), -1)
    zero = namespace(x).zeros_like(x[0])
    return Frame((x[0] + x[-1]) / 2, (x[-1] - x[0]) / 2, zero, zero, shape, ends or (OPEN,) * len(shape))


def is_even(x: Array, shape: tuple[int, ...]) -> Array:
    """Whether the points are an ascending, evenly spaced lattice, to rounding. Takes NumPy arrays too."""
    x = x.reshape(len(x), -1)
    fraction = np.indices(shape).reshape(len(shape), -1).T / (np.array(shape) - 1)
    span = x[-1:] - x[:1]
    slack = 1e-9 * span + 64 * float(jnp.finfo(x.dtype).eps) * (abs(x[:1]) + abs(x[-1:]))
    return (abs(x - x[:1] - span * fraction.astype(x.dtype)) <= slack).all() & (span > 0).all()


def matching_flow(state: State, mass: Array, lean: Callable[[Array], Array]) -> Frame:
    """A frame that matches the flow where |ψ|²·exp(lean(±ξ)) is large, on each side."""
    frame, logR = at_rest(state), log_amplitude(state)
    xi, eps = frame.xi, float(jnp.finfo(state.x.dtype).eps)
    momentum = state.v.reshape(xi.shape) * mass.reshape(1, -1)
    # The line through the mean (ξ, momentum) of the two sides. It is exact for any Gaussian.
    above_noise = logR > logR.max() + NOISE_EXPONENT * float(np.log(eps))
    tilts = lean(jnp.stack([xi, -xi])) + jnp.where(above_noise, 2 * logR, -jnp.inf)[None, :, None]
    weights = jax.nn.softmax(tilts, axis=1)
    (right, left), (fast, slow) = (jnp.sum(weights * values[None], 1) for values in (xi, momentum))
    chirp = (fast - slow) / (right - left + eps)
    drift, chirp = (jnp.where(frame.is_open, value, 0) for value in (fast - chirp * right, chirp))
    return frame.replace(drift=drift, chirp=chirp)


def envelope_in(frame: Frame, state: State) -> Envelope:
    """The state's ψ without the frame's carrier."""
    unturned = state.S.reshape(len(state.x), -1) - frame.phase(frame.xi)[:, None]
    values = jnp.exp(state.logR.reshape(unturned.shape)) * fourier.phasor(unturned)
    return values.T.reshape(-1, *frame.shape)


def density(envelope: Envelope) -> Float[Array, " *lattice"]:
    squares = squared(envelope)
    return squares.sum(0) if len(squares) > 1 else squares[0]  # XLA takes ten times as long to sum over one.


def spectrum(frame: Frame, envelope: Envelope) -> Float[Array, " *terms"]:
    """The density over the terms of `fourier.series`. It has the same sum as over the points."""
    power = density(fourier.series(envelope, frame.ends))
    return power / (power.size * 2 ** frame.ends.count(WALLS))  # Parseval, and the mirror images.


def gradient(frame: Frame, envelope: Envelope) -> Complex[Array, "n c d"]:
    """∇φ with respect to x."""
    slopes = [lattice.slope(envelope, axis, frame.reach, end) for axis, end in enumerate(frame.ends, 1)]
    return jnp.stack(slopes, -1).reshape(len(envelope), -1, len(slopes)).swapaxes(0, 1) / frame.spacing[None, None]


def ripple(frame: Frame, envelope: Envelope) -> Scalar:
    """The squared size of what the stencils do not resolve."""
    parts = (
        lattice.curvature_and_ripple(envelope, axis, frame.reach, end)[1] for axis, end in enumerate(frame.ends, 1)
    )
    return jnp.sum(sum(map(density, parts)))


def with_ghosts(frame: Frame, envelope: Envelope, count: int) -> tuple[Frame, Envelope]:
    """The same wave on open axes, where each bounded one goes on for `count` points past its ends."""
    for axis, end in enumerate(frame.ends, 1):
        envelope = envelope if end == OPEN else lattice.extended(envelope, axis, count, end)
    growth = (np.array(envelope.shape[1:]) - 1) / (np.array(frame.shape) - 1)
    half_width = frame.half_width * growth.astype(frame.centre.dtype)
    return frame.replace(half_width=half_width, shape=envelope.shape[1:], ends=(OPEN,) * len(growth)), envelope


def on_more_points(wave: Wave, shape: tuple[int, ...]) -> Wave:
    """The same wave on more points, from the same first one."""
    frame = wave.frame
    if shape == frame.shape:
        return wave
    walled = np.array(frame.ends) == WALLS
    finer = (np.array(shape) - walled) / (np.array(frame.shape) - walled)
    factor = (np.array(shape) - 1) / (np.array(frame.shape) - 1) / finer
    wider, phase = frame.stretched(*(each.astype(frame.centre.dtype) for each in (factor - 1, factor)))
    envelope = fourier.refined(wave.envelope, frame.ends, shape) / math.sqrt(finer.prod())
    return Wave(wider.replace(shape=shape), envelope, wave.phase + phase)


def join(wave: Wave, mass: Array, log_norm: Scalar) -> State:
    """The state of a wave whose envelope, if Σ|φ|² is one, gives this log ∫|ψ|²."""
    frame, envelope, phase = wave
    psi, slopes = envelope.reshape(len(envelope), -1).T, gradient(frame, envelope)
    momentum, logR, S = polar(*((psi, slopes) if len(envelope) > 1 else (psi[:, 0], slopes[:, 0])))
    v = (momentum + frame.momentum(frame.xi)) / mass.reshape(1, -1)
    flat = len(frame.shape) == 1
    if flat:
        turns = jnp.cumsum(jnp.round(jnp.diff(S, axis=0, prepend=S[:1]) / (2 * jnp.pi)), 0)
        S = S - 2 * jnp.pi * (turns - jnp.take_along_axis(turns, jnp.argmax(logR, 0, keepdims=True), 0))
    return State(
        x=frame.x,
        v=v[:, 0] if flat else v,
        logR=logR + (log_norm - jnp.log(frame.spacing).sum()) / 2,
        S=S + lattice.along(frame.phase(frame.xi), 0, S.ndim) + phase,
        lattice=None if flat else frame.shape,
        ends=None if frame.is_open.all() else frame.ends,
    )
