"""What a fit does at the ends of the grid, where no window can be centred."""

from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Complex, Float, Inexact

from bohmjax._jax.shapes import PerPoint
from bohmjax._numerics.fits.least_squares import fit_polynomial
from bohmjax._numerics.fits.newton import interpolate_window
from bohmjax._numerics.fits.quadratic import fit_quadratic
from bohmjax._support import checks
from bohmjax._support.struct import Struct, static

PerRow: TypeAlias = Float[Array, " rows"]
Curves: TypeAlias = tuple[Inexact[Array, " *at"], Inexact[Array, " *at"], Inexact[Array, " *at"]]
"""A value, a slope and a curvature."""
Derivatives: TypeAlias = tuple[Complex[Array, " *at"], Complex[Array, " *at"]]
"""The slope and the curvature of logR + iS."""


class Edge(Struct):
    """A treatment of the ends of a 1D grid. Subclass it and write `curves`.

    A subclass is a frozen dataclass and a pytree, so gradients reach its array fields.
    """

    _missed_share: ClassVar[float] = 1.0  # How much of the tail's cubic term it misses, for the doubt "ends".

    def curves(self, x: PerPoint, y: PerPoint, at: PerRow) -> Curves:
        """Fit the values `y` at one end.

        Args:
            x, y: `(n,)`, the grid counted from that end, so `x` descends on the right. It may be
                cut to `reach()` points.
            at: `(rows,)`, where to evaluate the curve that belongs to each of the outer points.

        Returns:
            The value, slope and curvature there, each `(rows,)`.
        """
        raise NotImplementedError

    def _wave_derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint, rows: int) -> Derivatives:
        """The slope and curvature of logR + iS at the outer points, which is what the amplitude form asks for."""
        _, slope, curvature = jax.vmap(self.curves, (None, 0, None))(x, jnp.stack([logR, S]), x[:rows])
        return lax.complex(*slope), lax.complex(*curvature)

    def rows(self, half_width: int) -> int:
        """How many outer points this edge serves. In the log form it is at least `half_width`."""
        return half_width

    def reach(self) -> int:
        """How many points from the end `curves` reads. Zero is any number."""
        return 0

    def _fewest_points(self) -> int:
        return self.reach()

    def _for_form(self, is_log: bool) -> "Edge":
        """The part that the log form uses, or the amplitude form."""
        return self

    def _weight_tables(self, is_log: bool) -> list[Float[ArrayLike, "rows columns"]]:
        """Those of the edges within this one that a form uses, for `study.sensitivity`."""
        parts = jax.tree.leaves(self, lambda part: part is not self and isinstance(part, Edge))
        return [table for part in parts if isinstance(part, Edge) for table in part._weight_tables(is_log)]

    def sides(self, points: int, half_width: int) -> "tuple[Edge, Edge]":
        """The edges for the left and the right end of a grid."""
        return self, self


def check_degree(degree: object, points: int) -> int:
    checked = checks.count("degree", degree, minimum=2)
    if checked >= points:
        raise ValueError(
            f"degree {checked} is too high for a window of {points} points: "
            f"lower the degree, or widen the window to {checked + 1} points"
        )
    return checked


class Window(Edge):
    """The outer points share one unweighted polynomial."""

    points: int = static()
    degree: int = static()

    def __post_init__(self) -> None:
        self._set(points=checks.count("points", self.points))
        self._set(degree=check_degree(self.degree, self.points))

    def curves(self, x: PerPoint, y: PerPoint, at: PerRow) -> Curves:
        x, y = x[: self.points], y[: self.points]
        if self.degree == 2:
            return fit_quadratic(x, y, at, jnp.ones_like(x))
        if self.degree == self.points - 1:
            return interpolate_window(x, y, at, self.degree)
        return fit_polynomial(x, y, jnp.ones_like(x), self.degree, at)

    def reach(self) -> int:
        return self.points


def check_weights(weights: object, degree: int) -> None:
    """Each row of known weights must determine a polynomial."""
    values = checks.known(weights)
    if values is None:
        return
    if (values < 0).any():
        raise ValueError(f"weights must not be negative, but one is {values.min():g}: train their logarithm")
    fewest = (values > 0).sum(-1).min()
    if fewest <= degree:
        raise ValueError(
            f"degree {degree} needs {degree + 1} non-zero weights in each fit, but one has {fewest}: "
            "add weights or lower the degree"
        )
