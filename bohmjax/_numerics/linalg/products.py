"""Products at full precision, which a GPU or TPU does not give by default, and norms with finite derivatives."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

dot = partial(jnp.matmul, precision="highest")
contract = partial(jnp.einsum, precision="highest")


def squared(z: Inexact[Array, " *shape"]) -> Float[Array, " *shape"]:
    """|z|², which unlike `abs` has a derivative at zero."""
    return z.real**2 + z.imag**2 if z.dtype.kind == "c" else z**2


def unit(z: Inexact[Array, " *shape"]) -> Inexact[Array, " *shape"]:
    """z over its norm. Zero stays zero."""
    square = squared(z).sum()
    return z * lax.rsqrt(jnp.where(square > 0, square, 1))
