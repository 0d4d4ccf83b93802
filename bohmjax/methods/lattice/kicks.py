"""What V does to an envelope: its values on a lattice, with hard walls cut down, and the turn exp(−i h V)."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Inexact

from bohmjax._fitting.fourier import phasor
from bohmjax._fitting.lattice import OPEN
from bohmjax._fitting.sums import sums
from bohmjax._model.frames import Frame
from bohmjax._model.system import System, diagonal
from bohmjax._support.shapes import Envelope, PerAxis, PerPoint, Scalar

Values: TypeAlias = Inexact[Array, " n *matrix"]

# These three are in units of the largest kinetic energy on the lattice.
WALL = 30  # V is a wall where it is this far above the wave,
CUT_TO = 4  # and is cut down to this, through which no wave on the lattice tunnels more than a gap.
UNREACHED = 1e20  # Stands for an infinite V.
SPREADS = 1e3  # A wall must also be this many times what V varies over the wave, or a strong pulse would be one.
OPAQUE_TURN = 3  # In radians a fixed step. A wall that turns the wave further would let it through again.
STRONGEST_DAMPING = 50  # In e-folds a step. More absorbs no better, and would blow up in the stages that run backward.
SQUARINGS = 10  # With the terms below, exp is exact to rounding for turns of up to 40 radians.
TERMS = 8


class Terrain(NamedTuple):
    """How V looks from the wave."""

    level: Scalar  # V at its peak. Kicks leave it out, so that a large constant costs no digits.
    wall: Scalar  # How far above that a wall begins,
    height: Scalar  # and what it is cut down to.


def values_on(frame: Frame, system: System, t: Scalar, samples: int = 1) -> Values:
    """V at the points, or its mean over `samples` places an axis in the cell round each."""
    if samples == 1:
        return system.potential_at(frame.x, t)
    d = len(frame.shape)
    offsets = (np.indices((samples,) * d).reshape(d, -1).T + 0.5) / samples - 0.5

    def added(total: Values, offset: PerAxis) -> tuple[Values, None]:
        return total + system.potential_at(frame.replace(centre=frame.centre + offset * frame.spacing).x, t), None

    zero = jnp.zeros_like(system.potential_at(frame.x, t))
    return lax.scan(added, zero, jnp.asarray(offsets, frame.centre.dtype))[0] / len(offsets)


def _lowest(values: Values) -> PerPoint:
    return diagonal(values).real.min(1)


def terrain(values: Values, density: PerPoint, frame: Frame, mass: PerAxis, fixed_dt: Scalar | None) -> Terrain:
    floor, density = lax.stop_gradient((_lowest(values), density))
    kinetic = lax.stop_gradient(jnp.sum(np.pi**2 / (2 * mass * frame.spacing**2)))
    level = floor[jnp.argmax(density)]
    # A geometric mean, which the little of the wave that is in a wall cannot dominate.
    total, logs = sums(density, density * jnp.log1p(jnp.minimum(jnp.abs(floor - level) / kinetic, UNREACHED)))
    spread = jnp.expm1(logs / (total + jnp.finfo(total.dtype).tiny))
    height = CUT_TO * kinetic
    if fixed_dt is not None:
        height = jnp.minimum(height, OPAQUE_TURN / jnp.abs(lax.stop_gradient(fixed_dt)))
    return Terrain(level, kinetic * (WALL + SPREADS * spread), height)


def in_wall(values: Values, terrain: Terrain) -> Array:
    return _lowest(values) - terrain.level > terrain.wall


def felt(values: Values, terrain: Terrain) -> Values:
    """V above the level, with its walls cut down."""
    walled = in_wall(values, terrain)
    if values.ndim == 1:
        return jnp.where(walled, terrain.height, values - terrain.level)
    one = np.eye(values.shape[1], dtype=terrain.level.dtype)[None]
    return jnp.where(walled[:, None, None], terrain.height * one, values - terrain.level * one)


def absorption(values: Values) -> Float[Array, "n c"]:
    """W, where V = H − iW."""
    return -diagonal(values).imag


def edge_absorption(values: Values, frame: Frame) -> Float[Array, " *lattice"]:
    """The part of W that only grows toward an open end: it stands for empty space, where any other is physics."""
    strength = lax.stop_gradient(absorption(values)).max(1).reshape(frame.shape)
    found = jnp.zeros_like(strength)
    for axis in np.flatnonzero(frame.is_open).tolist():
        rising = jnp.maximum(lax.cummin(strength, axis), lax.cummin(strength, axis, reverse=True))
        found = jnp.maximum(found, rising - strength.min(axis, keepdims=True))
    return found


def another_absorber(strength: Float[Array, " *lattice"], frame: Frame) -> Float[Array, " *lattice"]:
    """What to add to an absorber so that it reflects differently: it is twice as strong, and one point wider."""
    window = [3 if end == OPEN else 1 for end in frame.ends]
    return 2 * lax.reduce_window(strength, -np.inf, lax.max, window, [1] * len(window), "SAME") - strength


def turned(envelope: Envelope, values: Values, h: Scalar, angle: Array | None) -> Envelope:
    """exp(i·angle − i h V) φ. It may hold several waves, one after the other."""
    shape = envelope.shape[1:]
    scalar, exponent = (values, None) if values.ndim == 1 else _trace_and_rest(values, h)
    turn = -h * scalar.real.reshape(shape)
    factor = phasor(turn if angle is None else turn + angle)
    if exponent is None and jnp.iscomplexobj(values):
        factor = factor * damping(-values.imag.reshape(shape), h)
    if exponent is not None:
        matrix = _exponential(exponent)
        waves = envelope.reshape(-1, 1, len(matrix), len(values))
        envelope = jnp.sum(matrix[None] * waves, 2).reshape(envelope.shape)
    return envelope * factor[None]


def damping(strength: Array, h: Scalar) -> Array:
    return jnp.exp(_damping_exponent(strength, h))


def _damping_exponent(strength: Array, h: Scalar) -> Array:
    return jnp.clip(-h * strength, -STRONGEST_DAMPING, STRONGEST_DAMPING / 25)


def _trace_and_rest(values: Values, h: Scalar) -> tuple[PerPoint, Complex[Array, "c c n"]]:
    """The mean of the real diagonal, and −i h times what is left. Points go last, where they vectorise."""
    mean, one = diagonal(values).real.mean(1), np.eye(values.shape[1], dtype=h.dtype)[:, :, None]
    rest = jnp.moveaxis(values, 0, -1) - mean[None, None] * one
    return mean, lax.complex(jnp.where(one, _damping_exponent(-rest.imag, h), h * rest.imag), -h * rest.real)


def _exponential(exponent: Complex[Array, "c c n"]) -> Complex[Array, "c c n"]:
    """Neither way needs eigenvectors, whose derivatives are NaN where two levels meet."""
    one = np.eye(len(exponent), dtype=exponent.dtype)[:, :, None]
    if len(exponent) == 2:
        mean = (exponent[0, 0] + exponent[1, 1]) / 2
        rest = exponent - mean[None, None] * one
        even, odd = _cosh_and_sinch(rest[0, 0] ** 2 + rest[0, 1] * rest[1, 0], mean)
        return even[None, None] * one + odd[None, None] * rest

    def product(a: Array, b: Array) -> Array:
        return jnp.sum(a[:, :, None] * b[None], 1)

    # exp − 1 is carried, so that the squarings keep the digits of a small exponent.
    small = exponent / 2**SQUARINGS
    orders = np.arange(TERMS, 0, -1, dtype=exponent.real.dtype)
    change, _ = lax.scan(lambda tail, k: (product(small, one + tail) / k, None), jnp.zeros_like(small), orders)
    change, _ = lax.scan(lambda change, _: (2 * change + product(change, change), None), change, length=SQUARINGS)
    return one + change


def _cosh_and_sinch(square: Array, offset: Array) -> tuple[Array, Array]:
    """exp(offset) times cosh(r) and sinh(r) / r, for r² = square. Both are smooth in it at zero."""
    near_zero = jnp.abs(square) < 1e-3  # Below this, four terms of each series are exact to rounding.
    r, q = jnp.sqrt(jnp.where(near_zero, 1, square)), jnp.where(near_zero, square, 0)
    up, down, flat = (jnp.exp(z.real) * phasor(z.imag) for z in (offset + r, offset - r, offset))
    by_series = flat * (1 + q / 2 * (1 + q / 12 * (1 + q / 30))), flat * (1 + q / 6 * (1 + q / 20 * (1 + q / 42)))
    return jax.tree.map(lambda a, b: jnp.where(near_zero, a, b), by_series, ((up + down) / 2, (up - down) / (2 * r)))
