"""Edges made of other edges. Their shares sum to one, so they stay exact for a Gaussian."""

from collections.abc import Iterable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from bohmjax._jax.shapes import PerPoint, Scalar, ScalarLike
from bohmjax._numerics.fits.edge import OUTER_ROWS, Curves, Derivatives, Edge, PerRow, outer_derivatives
from bohmjax._numerics.fits.newton import divided_differences
from bohmjax._support import checks


class Mix(Edge):
    edges: tuple[Edge, ...]

    def __post_init__(self) -> None:
        for edge in self.edges:
            checks.instance("each edge", edge, Edge, "boundary.window(5, 2)")

    def shares_for(self, x: PerPoint, y: PerPoint) -> Float[Array, " others"]:
        """Of all edges but the first, which takes the rest."""
        raise NotImplementedError

    def curves(self, x: PerPoint, y: PerPoint, at: PerRow) -> Curves:
        value, slope, curvature = self._mixed(x, y, [jnp.stack(edge.curves(x, y, at)) for edge in self.edges])
        return value, slope, curvature

    def derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint, t: Scalar) -> Derivatives:
        rows = self.rows(OUTER_ROWS)
        results = [jnp.stack(outer_derivatives(edge, x, logR, S, t, rows)) for edge in self.edges]
        of_logR = self._mixed(x, logR, [result.real for result in results])
        of_S = self._mixed(x, S, [result.imag for result in results])
        slope, curvature = lax.complex(of_logR, of_S)
        return slope, curvature

    def _mixed(self, x: PerPoint, y: PerPoint, results: list[Float[Array, "k rows"]]) -> Float[Array, "k rows"]:
        first, *others = results
        shares = self.shares_for(x, y)
        return first + sum(share * (other - first) for share, other in zip(shares, others, strict=True))

    def rows(self, half_width: int) -> int:
        rows = {edge.rows(half_width) for edge in self.edges}
        if len(rows) > 1:
            raise ValueError(f"mixed edges must serve the same number of outer points, not {sorted(rows)}")
        return rows.pop()

    def reach(self) -> int:
        reaches = [edge.reach() for edge in self.edges]
        return max(reaches) if all(reaches) else 0

    def fewest_points(self) -> int:
        return max(edge.fewest_points() for edge in self.edges)


class Blend(Mix):
    shares: Float[ArrayLike, " others"]

    def shares_for(self, x: PerPoint, y: PerPoint) -> Float[Array, " others"]:
        return jnp.asarray(self.shares, x.dtype)


class Switch(Mix):
    threshold: ScalarLike

    def shares_for(self, x: PerPoint, y: PerPoint) -> Float[Array, " others"]:
        in_gaps = 4 * (x[:5] - x[0]) / (x[4] - x[0])
        *_, third, fourth = divided_differences(in_gaps, y[:5], 4)
        # Either alone passes through zero in a rough tail, and a share that flickers is unstable.
        roughness = (6 * third[:1]) ** 2 + (24 * fourth) ** 2
        return 1 - 1 / (1 + roughness / jnp.asarray(self.threshold, x.dtype) ** 2)

    def reach(self) -> int:
        reach = super().reach()
        return max(reach, 5) if reach else 0


class ByForm(Mix):
    """The first edge for the log form, and the second for the others."""

    missed_share: ClassVar[float] = 0.3  # Only `learned()` is of this kind, and for that this is still cautious.

    def curves(self, x: PerPoint, y: PerPoint, at: PerRow) -> Curves:
        return self.edges[0].curves(x, y, at)

    def derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint, t: Scalar) -> Derivatives:
        return self.edges[1].derivatives(x, logR, S, t)

    def rows(self, half_width: int) -> int:
        return self.edges[1].rows(half_width)


def for_form(edge: Edge, is_log: bool) -> Edge:
    """The part of an edge that the log form uses, or the others."""
    return edge.edges[0 if is_log else 1] if isinstance(edge, ByForm) else edge


def blend(edges: Iterable[Edge], shares: checks.Reals) -> Edge:
    """A mix of edges, such as windows of several degrees. Differentiable in `shares`.

    Args:
        edges: two or more edges.
        shares: `(len(edges) − 1,)`, of all edges but the first. The first takes what is left of one.
    """
    parts, flat = tuple(edges), checks.finite("shares", shares).reshape(-1)
    if len(parts) < 2 or len(flat) != len(parts) - 1:
        raise ValueError(f"give two or more edges and one share fewer, not {len(parts)} and {len(flat)}")
    return Blend(parts, flat)


def switch(edge: Edge, fallback: Edge, threshold: ScalarLike = 1e-3) -> Edge:
    """`edge` while the tail is nearly Gaussian, and `fallback` once it is not. Differentiable.

    The fallback's share is D² / (D² + threshold²), where D² sums the squares of the third and fourth
    differences of the outer five values of logR, or of S. Each end and each of the two fits switches on its own.
    """
    return Switch((edge, fallback), checks.scalar("threshold", checks.positive("threshold", threshold)))
