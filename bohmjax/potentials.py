"""The usual potentials. Each is a pytree, so a new parameter does not recompile and gradients reach it.

In several dimensions they are summed over the axes, and each parameter may have one entry an axis.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.shapes import Scalar
from bohmjax._model.system import Formula
from bohmjax._numerics.hermite import hermite
from bohmjax._support import checks
from bohmjax._support.checks import Reals
from bohmjax._support.struct import Struct, static

__all__ = ["absorber", "double_well", "eckart", "gaussian", "harmonic", "morse", "tabulated"]

Potential: TypeAlias = Callable[[Reals], Scalar]
ByAxis: TypeAlias = Float[Array, " *d"]
Shape: TypeAlias = Callable[[ByAxis], ByAxis]
Column: TypeAlias = Float[Array, " m"]


class _Formula(Formula):
    shape: Shape = static()
    height: ByAxis
    width: ByAxis | float
    centre: ByAxis

    @jax.jit
    def __call__(self, x: Reals) -> Scalar:
        x = jnp.asarray(x)
        values = self.height * self.shape((x - self.centre) / self.width)
        if values.size != x.size:
            raise ValueError(
                f"the potential has parameters of shape {values.shape} for a point of shape {x.shape}: "
                "give one entry an axis, and use vmap or sweep for several potentials"
            )
        return values.sum()


def _formula(shape: Shape, height: ByAxis, width: ByAxis | float, centre: Reals) -> _Formula:
    return _Formula(shape, height, width, checks.finite("centre", centre))


# Shapes are plain functions of this module, because a pickle stores them by name.
def _parabola(u: ByAxis) -> ByAxis:
    return jnp.square(u)


def _sech_squared(u: ByAxis) -> ByAxis:
    return 1 - jnp.tanh(u) ** 2


def _bell(u: ByAxis) -> ByAxis:
    return jnp.exp(-(u**2) / 2)


def _morse(u: ByAxis) -> ByAxis:
    return jnp.expm1(-u) ** 2


def _two_wells(u: ByAxis) -> ByAxis:
    return (u**2 - 1) ** 2


def harmonic(omega: Reals = 1.0, centre: Reals = 0.0, *, mass: Reals = 1.0) -> Potential:
    """m ω² (x − centre)² / 2."""
    stiffness = checks.positive("mass", mass) * checks.finite("omega", omega) ** 2
    return _formula(_parabola, stiffness / 2, 1.0, centre)


def morse(depth: Reals, decay: Reals, centre: Reals = 0.0) -> Potential:
    """depth · (1 − exp(−decay · (x − centre)))²."""
    return _formula(_morse, checks.finite("depth", depth), 1 / checks.positive("decay", decay), centre)


def eckart(height: Reals = 1.0, width: Reals = 1.0, centre: Reals = 0.0) -> Potential:
    """height · sech²((x − centre) / width)."""
    return _formula(_sech_squared, checks.finite("height", height), checks.positive("width", width), centre)


def gaussian(height: Reals = 1.0, width: Reals = 1.0, centre: Reals = 0.0) -> Potential:
    """height · exp(−(x − centre)² / (2 width²))."""
    return _formula(_bell, checks.finite("height", height), checks.positive("width", width), centre)


def double_well(height: Reals = 1.0, minimum: Reals = 2.0, centre: Reals = 0.0) -> Potential:
    """height · (((x − centre) / minimum)² − 1)², with its wells at centre ± minimum."""
    return _formula(_two_wells, checks.finite("height", height), checks.positive("minimum", minimum), centre)


class _Absorber(Struct):
    low: ByAxis
    high: ByAxis
    width: ByAxis
    strength: ByAxis

    @jax.jit
    def __call__(self, x: Reals) -> Array:
        x = jnp.asarray(x)
        depth = jnp.maximum(jnp.maximum(self.low - x, x - self.high), 0) / self.width
        u = jnp.minimum(depth, 1)
        return -1j * jnp.sum(self.strength * u**3 * (10 - 15 * u + 6 * u**2))  # No kink in V′ or V″ to reflect from.


def absorber(low: Reals, high: Reals, width: Reals, strength: Reals) -> Potential:
    """Zero between `low` and `high`. Over `width` beyond each it grows smoothly to −i·strength, and stays there.

    Add it to a potential. It reflects least if it is several wavelengths wide and about as strong as
    the kinetic energy. An infinite `low` or `high` leaves that side free.

    >>> edge = bj.potentials.absorber(-10, 10, width=5, strength=2)
    >>> system = bj.System(lambda x: jnp.exp(-(x**2)) + edge(x))
    >>> system.potential_at([12.5, 20.0], 0).imag.tolist()
    [-1.0, -2.0]
    """
    low, high = checks.real("low", low), checks.real("high", high)
    if not checks.is_traced((low, high)) and not np.all(low <= high):
        raise ValueError(f"low must not be above high, not {low} and {high}")
    strength = checks.finite("strength", strength)
    if not checks.is_traced(strength) and np.any(strength < 0):
        raise ValueError(f"a negative strength would create probability: give a positive one, not {strength}")
    return _Absorber(low, high, checks.positive("width", width), strength)


class _Spline(Formula):
    knots: Column
    values: Column
    slopes: Column

    @jax.jit
    def __call__(self, x: Reals) -> Scalar:
        return hermite(self.knots, self.values, self.slopes, jnp.asarray(x))


def tabulated(x: Reals, values: Reals) -> Potential:
    """The natural cubic spline through a 1D table. Differentiable in `values`.

    Outside the table it goes on in a straight line, so V and its first two derivatives are
    continuous everywhere. Extend the table until V is flat, or higher than the wave can climb.

    Args:
        x: `(m,)` positions, at least three, ascending or descending.
        values: `(m,)`, V at each.
    """
    knots = checks.finite("the table's x", x)
    heights = checks.finite("the table's values", values)
    if knots.ndim != 1 or heights.shape != knots.shape or len(knots) < 3:
        raise ValueError(
            f"a table needs two arrays of one shape (m,) with m ≥ 3, not {knots.shape} and {heights.shape}"
        )
    if (points := checks.known(knots)) is not None:
        checks.ascending("the table's x", points if points[0] < points[-1] else np.flip(points))
    return _spline(knots, heights)


@jax.jit
def _spline(knots: Column, heights: Column) -> _Spline:
    is_ascending = knots[0] < knots[-1]
    dtype = jnp.result_type(knots, heights)
    knots = jnp.where(is_ascending, knots, knots[::-1]).astype(dtype)
    heights = jnp.where(is_ascending, heights, heights[::-1]).astype(dtype)
    return _Spline(knots, heights, _natural_slopes(knots, heights))


def _natural_slopes(knots: Column, values: Column) -> Column:
    """The slopes that make the curvature continuous at each knot, and zero at the ends."""
    inverse_gap = 1 / jnp.diff(knots)
    pull = 3 * jnp.diff(values) * inverse_gap**2
    # A knot's equation has a term from the gap below it and one from the gap above. The ends lack one.
    below = jnp.pad(inverse_gap, (1, 0))
    above = jnp.pad(inverse_gap, (0, 1))
    pulls = jnp.pad(pull, (1, 0)) + jnp.pad(pull, (0, 1))
    return lax.linalg.tridiagonal_solve(below, 2 * (below + above), above, pulls[:, None])[:, 0]
