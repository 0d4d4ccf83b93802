"""What V does to an envelope: its values on a lattice, with hard walls cut down, and the kick exp(−i h V)."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Inexact

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import Envelope, PerAxis, PerPoint, Scalar, Values
from bohmjax._model.frames import Frame
from bohmjax._model.system import System, lowest_surface
from bohmjax._numerics.linalg.matrix_exponential import matrix_exponential
from bohmjax._numerics.spectral.fourier import phasor
from bohmjax._trust import reflection

Operator: TypeAlias = Inexact[Array, "copies *matrix n"]  # One for each copy of the wave. Points last, to vectorise.

# These three are in units of the largest kinetic energy on the lattice.
WALL = 30  # V is a wall where it is this far above the wave,
CUT_TO = 4  # and is cut down to this, through which no wave on the lattice tunnels more than a gap.
UNREACHED = 1e20  # Stands for an infinite V.
WALL_SPREADS = 1e3  # A wall must also be this many times what V varies over the wave, or a strong pulse would be one.
LARGEST_TURN = 1e5  # In radians a step. V is cut off there, so that it does not overflow.
STRONGEST_DAMPING = 50  # In e-folds a step. More absorbs no better, and would blow up in the stages that run backward.


class Walls(NamedTuple):
    level: Scalar  # V at the peak of the wave. Kicks leave it out, so that a large constant costs no digits.
    foot: Scalar  # How far above that a wall begins,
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


def with_walls(values: Values) -> Values:
    """Where V is not finite it is a wall. If it is NaN or −inf, the run ends when the wave gets there."""
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, np.inf)


def largest_kinetic(frame: Frame, mass: PerAxis) -> Scalar:
    return (np.pi**2 / (2 * mass * frame.spacing**2)).sum()


def walls_of(values: Values, density: PerPoint, kinetic: Scalar) -> Walls:
    """For a lattice with this largest kinetic energy."""
    xp, floor = namespace(values, density), lowest_surface(values)
    level = floor[xp.argmax(density)]
    # A geometric mean, which the little of the wave that is in a wall cannot dominate.
    logs = (density * xp.log1p(xp.minimum(abs(floor - level) / kinetic, UNREACHED))).sum()
    spread = xp.expm1(logs / (density.sum() + xp.finfo(density.dtype).tiny))
    return Walls(level, kinetic * (WALL + WALL_SPREADS * spread), CUT_TO * kinetic)


def clipped(values: Values, walls: Walls) -> Values:
    """V above the level, with its walls cut down."""
    xp, walled = namespace(values), lowest_surface(values) - walls.level > walls.foot
    if values.ndim == 1:
        return xp.where(walled, walls.height, values - walls.level)
    one = np.eye(values.shape[1], dtype=walls.level.dtype)[None]
    return xp.where(walled[:, None, None], walls.height * one, values - walls.level * one)


def second_absorber(values: Values, frame: Frame) -> PerPoint:
    """What the copy of the wave has in addition to W."""
    outer = reflection.outer_absorber(values, frame.shape, frame.open_axes)
    return reflection.extra_strength(outer, frame.open_axes).ravel()


def operator(values: Values, absorber: PerPoint | None) -> Operator:
    """V for the wave, and with a second absorber, V for a copy of it."""
    xp = namespace(values)
    values = xp.moveaxis(values, 0, -1)
    if absorber is None:
        return values[None]
    extra = (
        absorber if values.ndim == 1 else np.eye(len(values), dtype=absorber.dtype)[:, :, None] * absorber[None, None]
    )
    return xp.stack([values, values - 1j * extra])


def applied(operator: Operator, envelope: Envelope) -> Envelope:
    """The envelope holds the components of each copy in turn."""
    copies = envelope.reshape(len(operator), -1, operator.shape[-1])
    product = operator[:, None] * copies if operator.ndim == 2 else (operator * copies[:, None]).sum(2)
    return product.reshape(envelope.shape)


def kick(operator: Operator, h: Scalar) -> Operator:
    """exp(−i h V)."""
    xp = namespace(operator, h)
    damping = (
        xp.clip(h * operator.imag, -STRONGEST_DAMPING, STRONGEST_DAMPING / 25) if xp.iscomplexobj(operator) else None
    )
    if operator.ndim == 2:
        turn = phasor(-h * operator.real)
        return turn if damping is None else turn * xp.exp(damping)
    one = np.eye(operator.shape[1], dtype=operator.real.dtype)[None, :, :, None]
    mean = (one * operator.real).sum((1, 2), keepdims=True) / operator.shape[1]
    exponent = -1j * h * (operator.real - mean * one)
    if damping is not None:
        exponent += xp.where(one, damping, h * operator.imag)
    return phasor(-h * mean) * _exponential_at_points(exponent, one)


def _exponential_at_points(exponent: Complex[Array, "copies c c n"], one: np.ndarray) -> Complex[Array, "copies c c n"]:
    """Neither way needs eigenvectors, whose derivatives are NaN where two levels meet."""
    if exponent.shape[1] == 2:
        mean = (exponent[:, :1, :1] + exponent[:, 1:, 1:]) / 2
        rest = exponent - mean * one
        even, odd = _cosh_and_sinch(rest[:, :1, :1] ** 2 + rest[:, :1, 1:] * rest[:, 1:, :1], mean)
        return even * one + odd * rest

    return matrix_exponential(exponent, one, lambda a, b: (a[:, :, :, None] * b[:, None]).sum(2))


def _cosh_and_sinch(square: Array, offset: Array) -> tuple[Array, Array]:
    """exp(offset) times cosh(r) and sinh(r) / r, for r² = square. Both are smooth in it at zero."""
    xp, near_zero = namespace(square), abs(square) < 1e-3  # Below this, four terms of each series are exact.
    r, q = xp.sqrt(xp.where(near_zero, 1, square)), xp.where(near_zero, square, 0)
    up, down, flat = (xp.exp(z.real) * phasor(z.imag) for z in (offset + r, offset - r, offset))
    by_series = flat * (1 + q / 2 * (1 + q / 12 * (1 + q / 30))), flat * (1 + q / 6 * (1 + q / 20 * (1 + q / 42)))
    return jax.tree.map(lambda a, b: xp.where(near_zero, a, b), by_series, ((up + down) / 2, (up - down) / (2 * r)))
