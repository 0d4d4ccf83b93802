"""The piecewise cubic with given values and slopes."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


def hermite(
    knots: Float[Array, " n"], values: Float[Array, " n"], slopes: Float[Array, " n"], x: Float[Array, " *shape"]
) -> Float[Array, " *shape"]:
    """Its value at any `x`, for ascending `knots`. Past the ends it goes on straight."""
    # `clip` would halve the derivative at an end knot.
    inside = jnp.where(x < knots[0], knots[0], jnp.where(x > knots[-1], knots[-1], x))
    i = jnp.clip(jnp.searchsorted(knots, inside) - 1, 0, len(knots) - 2)
    gap = knots[i + 1] - knots[i]
    u = (inside - knots[i]) / gap

    secant = (values[i + 1] - values[i]) / gap
    bend = (1 - u) * (slopes[i] - secant) - u * (slopes[i + 1] - secant)
    cubic = values[i] + gap * u * (secant + (1 - u) * bend)
    end_slope = jnp.where(x < inside, slopes[0], slopes[-1])
    return cubic + (x - inside) * end_slope
