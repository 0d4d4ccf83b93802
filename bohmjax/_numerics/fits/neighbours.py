"""Nearest neighbours of scattered points, in memory linear in their number."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

DISTANCES_AT_ONCE = 2**22  # Differences of coordinates held together: 32 MB in float64.


def nearest(points: Float[Array, "n d"], queries: Float[Array, "m d"], count: int) -> Int[Array, "m count"]:
    """Indices of the points nearest to each query, the nearest first."""
    points, queries = lax.stop_gradient((points, queries))

    def one(query: Float[Array, " d"]) -> Int[Array, " count"]:
        squared_distances = jnp.sum((points - query[None]) ** 2, axis=1)
        # float32 is ample to rank distances, and has a far faster top_k.
        _, indices = lax.top_k(-squared_distances.astype(jnp.float32), count)
        return indices

    at_once = min(len(queries), DISTANCES_AT_ONCE // points.size)
    return lax.map(one, queries, batch_size=max(1, at_once))
