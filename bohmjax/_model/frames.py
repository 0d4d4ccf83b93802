"""A wave on an even lattice, as a smooth envelope φ in a frame that takes up its drift and chirp.

On each axis x = c + s·ξ with ξ in [−1, 1], and ψ = exp(i [m ċ s ξ + m ṡ s ξ²/2 + θ]) φ(ξ) / √s.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._fitting import lattice
from bohmjax._model.state import State, polar, wave


def reach(shape: tuple[int, ...]) -> int:
    """Half the width of the stencils. Wide ones cost less than the points that they save."""
    return 12 if len(shape) == 1 else 8


class Frame(NamedTuple):
    """One entry an axis. The carrier's momentum at ξ is `drift + chirp·ξ`, that is m ċ + m ṡ ξ."""

    centre: Array
    half_width: Array
    drift: Array
    chirp: Array

    def points(self, xi: Array) -> Array:
        """x for ξ of shape `(n, d)`."""
        return self.centre[None] + self.half_width[None] * xi

    def coordinates(self, x: Array) -> Array:
        return (x - self.centre[None]) / self.half_width[None]

    def phase(self, xi: Array) -> Array:
        return jnp.sum(self.half_width[None] * xi * (self.drift[None] + self.chirp[None] * xi / 2), 1)

    def momentum(self, xi: Array) -> Array:
        return self.drift[None] + self.chirp[None] * xi

    def spacing(self, shape: tuple[int, ...]) -> Array:
        return 2 * self.half_width / (np.array(shape, self.centre.dtype) - 1)


def shape_of(state: State) -> tuple[int, ...]:
    return state.lattice or (len(state.x),)


def axis_coordinates(shape: tuple[int, ...], dtype: np.dtype) -> list[Array]:
    return [jnp.asarray(np.linspace(-1, 1, n), dtype) for n in shape]


def coordinates(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """ξ at every point, `(n, d)`."""
    return jnp.stack(jnp.meshgrid(*axis_coordinates(shape, dtype), indexing="ij"), -1).reshape(-1, len(shape))


def at_rest(state: State) -> Frame:
    """The frame that spans the points, with no carrier."""
    x = state.x.reshape(len(state.x), -1)
    return Frame((x[0] + x[-1]) / 2, (x[-1] - x[0]) / 2, jnp.zeros_like(x[0]), jnp.zeros_like(x[0]))


def is_even(x: Array, shape: tuple[int, ...]) -> Array:
    """Whether the points are an ascending, evenly spaced lattice, to rounding. Takes NumPy arrays too."""
    x = x.reshape(len(x), -1)
    fraction = np.indices(shape).reshape(len(shape), -1).T / (np.array(shape) - 1)
    span = x[-1:] - x[:1]
    slack = 1e-9 * span + 64 * float(jnp.finfo(x.dtype).eps) * (abs(x[:1]) + abs(x[-1:]))
    return (abs(x - x[:1] - span * fraction.astype(x.dtype)) <= slack).all() & (span > 0).all()


def split(state: State, mass: Array, lean: Callable[[Array], Array]) -> tuple[Frame, Array]:
    """A frame that moves with the flow, and ψ without its carrier in the shape of the lattice.

    The frame matches the flow where |ψ|²·exp(lean(±ξ)) is large, on each side.
    """
    shape, frame = shape_of(state), at_rest(state)
    xi = coordinates(shape, state.x.dtype)
    momentum = state.v.reshape(xi.shape) * mass.reshape(1, -1)
    # The line through the mean (ξ, momentum) of the two sides. It is exact for any Gaussian.
    # The velocity of what is as faint as rounding noise must not count.
    audible = state.logR > state.logR.max() + 0.6 * float(np.log(jnp.finfo(xi.dtype).eps))
    tilts = lean(jnp.stack([xi, -xi])) + jnp.where(audible, 2 * state.logR, -jnp.inf)[None, :, None]
    weights = jax.nn.softmax(tilts, axis=1)
    (right, left), (fast, slow) = (jnp.sum(weights * values[None], 1) for values in (xi, momentum))
    chirp = (fast - slow) / (right - left + jnp.finfo(xi.dtype).eps)
    frame = frame._replace(drift=fast - chirp * right, chirp=chirp)
    return frame, (wave(state) * jnp.exp(-1j * frame.phase(xi))).reshape(shape)


def gradient(envelope: Array, frame: Frame) -> Array:
    """∇φ with respect to x, `(n, d)`."""
    slopes = [lattice.slope(envelope, axis, reach(envelope.shape)).ravel() for axis in range(envelope.ndim)]
    return jnp.stack(slopes, 1) / frame.spacing(envelope.shape)[None]


def join(frame: Frame, envelope: Array, mass: Array, log_factor: Array, phase: Array) -> State:
    """The state of exp(log_factor + i·phase) times the envelope with its carrier."""
    xi = coordinates(envelope.shape, frame.centre.dtype)
    momentum, logR, S = polar(envelope.ravel(), gradient(envelope, frame))
    x, v = frame.points(xi), (momentum + frame.momentum(xi)) / mass.reshape(1, -1)
    flat = envelope.ndim == 1
    if flat:
        turns = jnp.cumsum(jnp.round(jnp.diff(S, prepend=S[:1]) / (2 * jnp.pi)))
        x, v, S = x[:, 0], v[:, 0], S - 2 * jnp.pi * (turns - turns[jnp.argmax(logR)])
    return State(x, v, logR + log_factor, S + frame.phase(xi) + phase, None if flat else envelope.shape)


def envelope_at(envelope: Array, xi: Array, width: int) -> Array:
    """φ at one ξ of shape `(d,)`, from 2·width points an axis."""
    return lattice.interpolate(envelope, (xi + 1) / 2 * (np.array(envelope.shape, xi.dtype) - 1), width)


def velocities(frame: Frame, envelope: Array, mass: Array, x: Array) -> Array:
    """The Bohmian velocity at any points `(m, d)`. Where the wave is mere noise, it is the frame's."""
    xi = frame.coordinates(x)
    value, slope = (jax.vmap(f, (None, 0, None))(envelope, xi, 5) for f in (envelope_at, jax.jacfwd(envelope_at, 1)))
    floor = jnp.finfo(x.dtype).eps * jnp.max(envelope.real**2 + envelope.imag**2)
    relative = (value.conj()[:, None] * slope).imag / (value.real**2 + value.imag**2 + floor)[:, None]
    return (frame.momentum(xi) + relative / frame.half_width[None]) / mass.reshape(1, -1)


def follow_quantiles(now: tuple[Frame, Array], then: tuple[Frame, Array], starts: Array) -> Array:
    """In 1D a trajectory keeps its quantile of |ψ|², so it needs no time steps and cannot cross another."""
    (frame, envelope), (first_frame, first_envelope) = now, then
    fine = jnp.asarray(np.linspace(-1, 1, 8 * len(envelope)), starts.dtype)

    def log_odds(envelope: Array) -> Array:
        """log(P left / P right) in the middle of each fine gap: it keeps both tails apart."""
        values = jax.vmap(envelope_at, (None, 0, None))(envelope, fine[:, None], reach(envelope.shape))
        density = values.real**2 + values.imag**2
        density += jnp.finfo(fine.dtype).eps ** 2 * density.max()
        odds = jnp.log(jnp.cumsum(density)[:-1] / lax.cumsum(density, reverse=True)[1:])
        # A slight slope keeps tracers in order across an empty stretch.
        return odds + 4096 * jnp.finfo(fine.dtype).eps * middles

    middles = (fine[1:] + fine[:-1]) / 2
    xi = first_frame.coordinates(starts[:, None])[:, 0]
    inside = jnp.clip(xi, middles[0], middles[-1])
    moved = jnp.interp(jnp.interp(inside, middles, log_odds(first_envelope)), log_odds(envelope), middles)
    return frame.points((moved + xi - inside)[:, None])[:, 0]
