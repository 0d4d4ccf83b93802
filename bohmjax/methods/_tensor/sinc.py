"""Band-limited functions on n even points: f(u) = Σ f_j sinc(u − j), with u in units of the gap."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

NEAR = 1e-2  # Within this of a point the slope's formula cancels, and three terms of its series are exact.


def basis(u: Float[Array, " m"], n: int) -> tuple[Float[Array, "n m"], Float[Array, "n m"]]:
    """sinc(u − j) and its slope, for j < n. All j share one sine and one cosine."""
    nearest = lax.stop_gradient(jnp.round(u))
    angle, sign = np.pi * (u - nearest), 1 - 2 * (nearest % 2)
    sine, cosine = lax.optimization_barrier(jnp.stack([sign * jnp.sin(angle) / np.pi, sign * jnp.cos(angle)]))
    index = np.arange(n, dtype=u.dtype)[:, None]
    alternating, offset = 1 - 2 * (index % 2), u[None] - index
    close, square = jnp.abs(offset) < NEAR, (angle**2)[None]
    inverse = 1 / jnp.where(close, 1, offset)
    values = jnp.where(close, 1 - square / 6 * (1 - square / 20), alternating * sine[None] * inverse)
    series = -np.pi * angle[None] / 3 * (1 - square / 10 * (1 - square / 28))
    return values, jnp.where(close, series, (alternating * cosine[None] - values) * inverse)


def refinement(n: int, fineness: int) -> tuple[Float[np.ndarray, " fine"], Float[np.ndarray, "fine n"]]:
    """The middles of `fineness` equal parts of each point's cell, and the matrix that interpolates to them."""
    u = (np.arange(n * fineness) + 0.5) / fineness - 0.5
    return u, np.sinc(u[:, None] - np.arange(n)[None])


def bending(n: int) -> Float[np.ndarray, "n n"]:
    """−d²/du² between the basis functions (Colbert and Miller, 1992)."""
    apart = np.arange(n)[:, None] - np.arange(n)[None]
    return np.where(apart == 0, np.pi**2 / 3, 2 * (-1.0) ** apart / np.maximum(apart**2, 1))
