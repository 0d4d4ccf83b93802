"""Rules for integrating along one axis."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.shapes import PerPoint

GAUSS_POINTS = 4  # In each gap. They are exact to degree 7, past the degree of the log-form fits.


def trapezoid_weights(x: PerPoint) -> PerPoint:
    padded = jnp.concatenate([x[:1], x, x[-1:]])
    return (padded[2:] - padded[:-2]) / 2


def gauss_nodes(count: int = GAUSS_POINTS, dtype: Any = float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Legendre's nodes and weights, between 0 and 1."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((1 + nodes) / 2).astype(dtype), (weights / 2).astype(dtype)


def gauss_rule(edges: PerPoint) -> tuple[Float[Array, "m 1"], Float[Array, " m"]]:
    """Positions and weights, with Gauss points between each pair of `edges`."""
    (nodes, weights), gap = gauss_nodes(dtype=edges.dtype), jnp.diff(edges)[:, None]
    return (edges[:-1, None] + gap * nodes[None]).reshape(-1, 1), (gap * weights[None]).ravel()
