"""Whether an absorber reflects. A copy of the wave runs under a stronger one, and the two are compared.

An absorber's strength is W in V = H − iW, on a lattice whose open `axes` are given.
"""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from bohmjax._jax.shapes import Values
from bohmjax._model.system import diagonal

Strength = Float[Array, " *lattice"]

CLEAR = 1e-6  # Of its strength. Where an absorber is weaker than this, the wave is meant to be right.


def outer_absorber(values: Values, shape: tuple[int, ...], axes: Iterable[int]) -> Strength:
    """The part of W that only grows toward an end. It stands for empty space, and any other part is physics."""
    strength = -lax.stop_gradient(diagonal(values).imag).min(1).reshape(shape)
    found = jnp.zeros_like(strength)
    for axis in axes:
        rising = jnp.maximum(lax.cummin(strength, axis), lax.cummin(strength, axis, reverse=True))
        found = jnp.maximum(found, rising - strength.min(axis, keepdims=True))
    return found


def extra_strength(outer: Strength, axes: Iterable[int]) -> Strength:
    """What the copy's absorber adds, so that it reflects differently: it is twice as strong, and one point wider."""
    wider = outer
    for axis in axes:
        wider = jnp.maximum(wider, jnp.maximum(jnp.roll(wider, 1, axis), jnp.roll(wider, -1, axis)))
    return 2 * wider - outer


def is_clear(extra: Strength) -> Bool[Array, " *lattice"]:
    """Where the wave and its copy are compared."""
    return extra <= CLEAR * extra.max()
