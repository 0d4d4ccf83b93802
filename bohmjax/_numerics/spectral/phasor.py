"""A cosine and a sine that a CPU vectorises."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.barrier import barrier

# Padé's exp(iq) = p(iq) / p(−iq). At this degree it is exact to the rounding of float64 for |q| up to π/2.
DEGREE = 8
_PADE = [(-1) ** (k // 2) * math.comb(DEGREE, k) / math.perm(2 * DEGREE, k) for k in range(DEGREE + 1)]


def _polynomial(coefficients: list[float], x: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    return reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))  # type: ignore[arg-type,return-value]


@jax.custom_jvp
def cos_and_sin(angle: Float[Array, " *shape"]) -> tuple[Float[Array, " *shape"], Float[Array, " *shape"]]:
    """Both, to the rounding of the angle."""
    return lax.platform_dependent(angle, cpu=_by_pade, default=lambda angle: (jnp.cos(angle), jnp.sin(angle)))


def _by_pade(angle: Array) -> tuple[Array, Array]:
    """On a CPU, XLA calls the C library for each entry, which takes four times as long."""
    half = (angle - 2 * math.pi * jnp.round(angle * (0.5 / math.pi))) / 2
    # These two have so few operations for their bytes that XLA does not split a small array between threads.
    cos, sin = barrier((_polynomial(_PADE[::2], half**2), half * _polynomial(_PADE[1::2], half**2)))
    cos, sin, size = cos * cos - sin * sin, 2 * cos * sin, (cos * cos + sin * sin) ** -2
    return (cos * cos - sin * sin) * size, 2 * cos * sin * size


@cos_and_sin.defjvp
def _cos_and_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_and_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
