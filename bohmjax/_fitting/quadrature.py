"""Rules for integrating along one axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def trapezoid_weights(x: Array) -> Array:
    padded = jnp.concatenate([x[:1], x, x[-1:]])
    return (padded[2:] - padded[:-2]) / 2


@jax.jit
def gauss_rule(edges: Array) -> tuple[Array, Array]:
    """Positions `(m, 1)` and weights `(m,)` with four Gauss points between each pair of `edges`."""
    nodes, weights = (a.astype(edges.dtype)[None] for a in np.polynomial.legendre.leggauss(4))
    half = jnp.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).reshape(-1, 1), (half * weights).ravel()
