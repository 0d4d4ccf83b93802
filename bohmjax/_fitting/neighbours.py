"""Nearest neighbours of scattered points, in memory linear in their number."""

import jax.numpy as jnp
from jax import Array, lax

DISTANCES_AT_ONCE = 2**22


def nearest(points: Array, queries: Array, count: int) -> Array:
    """Indices `(m, count)` of the points `(n, d)` nearest to each query `(m, d)`, the nearest first."""
    points, queries = lax.stop_gradient((points, queries))

    def one(query: Array) -> Array:
        # float32 is ample to rank distances, and has a far faster top_k.
        return lax.top_k(-jnp.sum((points - query[None]) ** 2, 1).astype(jnp.float32), count)[1]

    return lax.map(one, queries, batch_size=max(1, min(len(queries), DISTANCES_AT_ONCE // points.size)))
