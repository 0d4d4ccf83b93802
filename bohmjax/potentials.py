"""The usual potentials. Each is a pytree, so a new parameter does not recompile and gradients reach it.

In several dimensions they are summed over the axes, and each parameter may have one entry an axis.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._fitting.hermite import hermite
from bohmjax._support import checks
from bohmjax._support.struct import Struct, static

__all__ = ["double_well", "eckart", "gaussian", "harmonic", "morse", "tabulated"]


class _Formula(Struct):
    shape: Callable[[Array], Array] = static()
    height: Any
    width: Any
    centre: Any

    def __call__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        values = self.height * self.shape((x - self.centre) / self.width)
        if values.size != x.size:
            raise ValueError(
                f"the potential has parameters of shape {values.shape} for a point of shape {x.shape}: "
                "give one entry an axis, and use vmap or sweep for several potentials"
            )
        return values.sum()


def _formula(shape: Callable[[Array], Array], height: Any, width: Any, centre: Any) -> _Formula:
    return _Formula(shape, height, width, checks.finite("centre", centre))


# Shapes are plain functions of this module, because a pickle stores them by name.
def _parabola(u: Array) -> Array:
    return jnp.square(u)


def _sech_squared(u: Array) -> Array:
    return 1 - jnp.tanh(u) ** 2


def _bell(u: Array) -> Array:
    return jnp.exp(-(u**2) / 2)


def _morse(u: Array) -> Array:
    return jnp.expm1(-u) ** 2


def _two_wells(u: Array) -> Array:
    return (u**2 - 1) ** 2


def harmonic(omega: Any = 1.0, centre: Any = 0.0, *, mass: Any = 1.0) -> Callable[[Any], Array]:
    """m ω² (x − centre)² / 2."""
    return _formula(_parabola, checks.positive("mass", mass) * checks.finite("omega", omega) ** 2 / 2, 1.0, centre)


def morse(depth: Any, decay: Any, centre: Any = 0.0) -> Callable[[Any], Array]:
    """depth · (1 − exp(−decay · (x − centre)))²."""
    return _formula(_morse, checks.finite("depth", depth), 1 / checks.positive("decay", decay), centre)


def eckart(height: Any = 1.0, width: Any = 1.0, centre: Any = 0.0) -> Callable[[Any], Array]:
    """height · sech²((x − centre) / width)."""
    return _formula(_sech_squared, checks.finite("height", height), checks.positive("width", width), centre)


def gaussian(height: Any = 1.0, width: Any = 1.0, centre: Any = 0.0) -> Callable[[Any], Array]:
    """height · exp(−(x − centre)² / (2 width²))."""
    return _formula(_bell, checks.finite("height", height), checks.positive("width", width), centre)


def double_well(height: Any = 1.0, minimum: Any = 2.0, centre: Any = 0.0) -> Callable[[Any], Array]:
    """height · (((x − centre) / minimum)² − 1)², with its wells at centre ± minimum."""
    return _formula(_two_wells, checks.finite("height", height), checks.positive("minimum", minimum), centre)


class _Spline(Struct):
    knots: Array
    values: Array
    slopes: Array

    def __call__(self, x: Any) -> Array:
        return hermite(self.knots, self.values, self.slopes, x)


def tabulated(x: Any, values: Any) -> Callable[[Any], Array]:
    """The natural cubic spline through a 1D table. Differentiable in `values`.

    Outside the table it goes on in a straight line, so V and its first two derivatives are
    continuous everywhere. Extend the table until V is flat, or higher than the wave can climb.

    Args:
        x: `(m,)` positions, at least three, ascending or descending.
        values: `(m,)`, V at each.
    """
    x, values = checks.finite("the table's x", x), checks.finite("the table's values", values)
    if x.ndim != 1 or values.shape != x.shape or len(x) < 3:
        raise ValueError(f"a table needs two arrays of one shape (m,) with m ≥ 3, not {x.shape} and {values.shape}")
    if (points := checks.known(x)) is not None:
        checks.ascending("the table's x", points if points[0] < points[-1] else np.flip(points))
    x, values = (jnp.where(x[0] < x[-1], a, a[::-1]).astype(jnp.result_type(x, values)) for a in (x, values))
    inverse = 1 / jnp.diff(x)
    pull = 3 * jnp.diff(values) * inverse**2
    below, above = jnp.pad(inverse, (1, 0)), jnp.pad(inverse, (0, 1))
    right = jnp.pad(pull, (1, 0)) + jnp.pad(pull, (0, 1))
    return _Spline(x, values, lax.linalg.tridiagonal_solve(below, 2 * (below + above), above, right[:, None])[:, 0])
