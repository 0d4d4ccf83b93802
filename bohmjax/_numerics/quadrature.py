"""Rules for integrating along one axis."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax import host
from bohmjax._support.shapes import PerPoint

GAUSS_POINTS = 4  # In each gap. They are exact to degree 7, past the degree of the log-form fits.


def trapezoid_weights(x: PerPoint) -> PerPoint:
    padded = jnp.concatenate([x[:1], x, x[-1:]])
    return (padded[2:] - padded[:-2]) / 2


@host.jit
def gauss_rule(edges: PerPoint) -> tuple[Float[Array, "m 1"], Float[Array, " m"]]:
    """Positions and weights, with Gauss points between each pair of `edges`."""
    nodes, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)  # On [−1, 1].
    half_gap = jnp.diff(edges)[:, None] / 2
    positions = edges[:-1, None] + half_gap * (1 + nodes.astype(edges.dtype)[None])
    volumes = half_gap * weights.astype(edges.dtype)[None]
    return positions.reshape(-1, 1), volumes.ravel()
