"""A cosine and a sine that a CPU vectorises."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bohmjax._support.autodiff import barrier

# At an angle of π/4, the terms after these are below the rounding of float64.
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(9)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]


def _series(coefficients: list[float], x: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """Σ c_k x^k by Estrin's pairs. Horner's rule is one long chain, for which a processor has to wait."""
    terms = [jnp.full_like(x, c) for c in coefficients]
    while len(terms) > 1:
        pairs = [low + x * high for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


@jax.custom_jvp
def cos_and_sin(angle: Float[Array, " *shape"]) -> tuple[Float[Array, " *shape"], Float[Array, " *shape"]]:
    """Both, to the rounding of the angle. XLA's call the C library for each entry, and take four times as long."""
    turns = jnp.round(angle * (0.5 / math.pi))
    quarter = (angle - 2 * math.pi * turns) / 4
    cos, sin = barrier((_series(_COSINE, quarter**2), quarter * _series(_SINE, quarter**2)))
    for _ in range(2):
        cos, sin = cos * cos - sin * sin, 2 * cos * sin
    return cos, sin


@cos_and_sin.defjvp
def _cos_and_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    cos, sin = cos_and_sin(*primals)
    return (cos, sin), (-sin * tangents[0], cos * tangents[0])
