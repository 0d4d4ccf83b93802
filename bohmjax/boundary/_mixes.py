"""Edges made of other edges. Their shares sum to one, so they stay exact for a Gaussian."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from bohmjax._fitting.edge import Curves, Edge
from bohmjax._fitting.newton import divided_differences
from bohmjax._support import checks


class Mix(Edge):
    edges: tuple[Edge, ...]

    def __post_init__(self) -> None:
        for edge in self.edges:
            checks.instance("each edge", edge, Edge, "boundary.window(5, 2)")

    def shares_for(self, x: Array, y: Array) -> Array:
        """Of all edges but the first, which takes the rest."""
        raise NotImplementedError

    def curves(self, x: Array, y: Array, at: Array) -> Curves:
        first, *others = (jnp.stack(edge.curves(x, y, at)) for edge in self.edges)
        value, slope, curvature = first + sum(
            share * (other - first) for share, other in zip(self.shares_for(x, y), others, strict=True)
        )
        return value, slope, curvature

    def rows(self, half_width: int) -> int:
        rows = {edge.rows(half_width) for edge in self.edges}
        if len(rows) > 1:
            raise ValueError(f"mixed edges must serve the same number of outer points, not {sorted(rows)}")
        return rows.pop()

    def reach(self) -> int:
        reaches = [edge.reach() for edge in self.edges]
        return max(reaches) if all(reaches) else 0


class Blend(Mix):
    shares: Any

    def shares_for(self, x: Array, y: Array) -> Array:
        return jnp.asarray(self.shares, x.dtype)


class Switch(Mix):
    threshold: Any

    def shares_for(self, x: Array, y: Array) -> Array:
        *_, third, fourth = divided_differences(4 * (x[:5] - x[0]) / (x[4] - x[0]), y[:5], 4)
        # Either alone passes through zero in a rough tail, and a share that flickers is unstable.
        roughness = (6 * third[:1]) ** 2 + (24 * fourth) ** 2
        return 1 - 1 / (1 + roughness / jnp.asarray(self.threshold, x.dtype) ** 2)

    def reach(self) -> int:
        reach = super().reach()
        return max(reach, 5) if reach else 0


def blend(edges: Any, shares: Any) -> Edge:
    """A mix of edges, such as windows of several degrees. Differentiable in `shares`.

    Args:
        edges: two or more edges.
        shares: `(len(edges) − 1,)`, of all edges but the first. The first takes what is left of one.
    """
    edges, shares = tuple(edges), checks.finite("shares", shares).reshape(-1)
    if len(edges) < 2 or len(shares) != len(edges) - 1:
        raise ValueError(f"give two or more edges and one share fewer, not {len(edges)} and {len(shares)}")
    return Blend(edges, shares)


def switch(edge: Edge, fallback: Edge, threshold: Any = 1e-3) -> Edge:
    """`edge` while the tail is nearly Gaussian, and `fallback` once it is not. Differentiable.

    The fallback's share is D² / (D² + threshold²), where D² sums the squares of the third and fourth
    differences of the outer five values of logR, or of S. Each end and each of the two fits switches on its own.
    """
    return Switch((edge, fallback), checks.scalar("threshold", checks.positive("threshold", threshold)))
