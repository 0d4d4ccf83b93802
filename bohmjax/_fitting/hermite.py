"""The piecewise cubic with given values and slopes."""

import jax.numpy as jnp
from jax import Array


def hermite(knots: Array, values: Array, slopes: Array, x: Array) -> Array:
    """Its value at any `x`, for ascending `knots`. Past the ends it goes on straight."""
    # `clip` would halve the derivative at an end knot.
    inside = jnp.where(x < knots[0], knots[0], jnp.where(x > knots[-1], knots[-1], x))
    i = jnp.clip(jnp.searchsorted(knots, inside) - 1, 0, len(knots) - 2)
    gap = knots[i + 1] - knots[i]
    u, secant = (inside - knots[i]) / gap, (values[i + 1] - values[i]) / gap
    bend = (1 - u) * (slopes[i] - secant) - u * (slopes[i + 1] - secant)
    return values[i] + gap * u * (secant + (1 - u) * bend) + (x - inside) * jnp.where(x < inside, slopes[0], slopes[-1])
