"""What a fit does at the ends of the grid, where no window can be centred."""

from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Inexact

from bohmjax._jax.shapes import PerPoint, Scalar
from bohmjax._numerics.fits.least_squares import fit_polynomial
from bohmjax._numerics.fits.newton import interpolate_window
from bohmjax._numerics.fits.quadratic import fit_quadratic
from bohmjax._support import checks
from bohmjax._support.struct import Struct, static

OUTER_ROWS = 3  # What an edge is offered. Further in, a centred stencil has seven points or more.

PerRow: TypeAlias = Float[Array, " rows"]
Curves: TypeAlias = tuple[Inexact[Array, " *at"], Inexact[Array, " *at"], Inexact[Array, " *at"]]
"""A value, a slope and a curvature."""
Derivatives: TypeAlias = tuple[Complex[Array, " *at"], Complex[Array, " *at"]]
"""The slope and the curvature of logR + iS."""


class Edge(Struct):
    """A treatment of the ends of a 1D grid. Subclass it and write `derivatives` or `curves`.

    A subclass is a frozen dataclass and a pytree, so gradients reach its array fields. A field may also hold
    an Equinox or Flax network.

    Attributes:
        missed_share: a class attribute. How much of the tail's cubic term it misses, for the doubt "ends".

    >>> class Parabola(bj.boundary.Edge):
    ...     def derivatives(self, x, logR, S, t):
    ...         slopes = jnp.diff(logR[:3] + 1j * S[:3]) / jnp.diff(x[:3])
    ...         curvature = 2 * (slopes[1] - slopes[0]) / (x[2] - x[0])
    ...         return slopes[0] + curvature * (x[:3] - x[:2].mean()), jnp.full(3, curvature)
    >>> method = bj.methods.bohmian(boundary=Parabola())
    """

    missed_share: ClassVar[float] = 1.0
    _holds_models: ClassVar[bool] = True

    def derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint, t: Scalar) -> Derivatives:
        """The slope and curvature of logR + iS at one end. It serves `methods.bohmian`, but not in the log form.

        Args:
            x, logR, S: `(n,)`, the grid counted from that end, so `x` descends on the right. It may be cut to
                `reach()` points. A run backward in time gives −S, for which time goes forward.
            t: the time.

        Returns:
            Both at the outer `rows` points, each complex and `(rows,)`.
        """
        return _from_curves(self, x, logR, S, self.rows(OUTER_ROWS))

    def curves(self, x: PerPoint, y: PerPoint, at: PerRow) -> Curves:
        """Fit the values `y` at one end, which are logR and S in turn. It serves every form.

        Args:
            x, y: `(n,)`, counted as in `derivatives`.
            at: `(rows,)`, where to evaluate the curve that belongs to each of the outer points.

        Returns:
            The value, slope and curvature there, each `(rows,)`.
        """
        if not writes_derivatives(self):
            raise NotImplementedError(f"{type(self).__name__} must write derivatives or curves")
        raise TypeError(
            f"the edge {type(self).__name__} reads logR and S together: use it in methods.bohmian(), with "
            'form="blended" or form="amplitude", or take boundary.learned(), which serves every form'
        )

    def rows(self, half_width: int) -> int:
        """How many outer points this edge serves: three, unless it says more, up to eight.

        In the log form it is at least `half_width`.
        """
        return half_width

    def reach(self) -> int:
        """How many points from the end it reads. Zero is any number, and compiles each end apart."""
        return 0

    def fewest_points(self) -> int:
        """The shortest grid that it can serve."""
        return self.reach()

    def sides(self, points: int, half_width: int) -> "tuple[Edge, Edge]":
        """The edges for the left and the right end of a grid."""
        return self, self


class Correction(Edge):
    """An edge that builds on the centred stencils. A run hands those over, so that they are not fitted twice."""

    def corrected(
        self, x: PerPoint, logR: PerPoint, S: PerPoint, slope: Array, curvature: Array, t: Scalar
    ) -> Derivatives:
        """As `derivatives`, given the slope and curvature from those stencils at the same points."""
        raise NotImplementedError


def writes_derivatives(edge: Edge) -> bool:
    return type(edge).derivatives is not Edge.derivatives


def _from_curves(edge: Edge, x: PerPoint, logR: PerPoint, S: PerPoint, rows: int) -> Derivatives:
    _, slope, curvature = jax.vmap(edge.curves, (None, 0, None))(x, jnp.stack([logR, S]), x[:rows])
    return lax.complex(*slope), lax.complex(*curvature)


def outer_derivatives(edge: Edge, x: PerPoint, logR: PerPoint, S: PerPoint, t: Scalar, rows: int) -> Derivatives:
    """What an edge gives for so many rows, checked. A narrow fit asks for fewer than the usual three."""
    if not writes_derivatives(edge):
        return _from_curves(edge, x, logR, S, rows)
    name, own_rows = f"{type(edge).__name__}.derivatives", edge.rows(OUTER_ROWS)
    found = checks.call_explained(name, edge.derivatives, x, logR, S, t)
    shapes = list(map(np.shape, found)) if isinstance(found, tuple | list) or np.ndim(found) > 1 else [np.shape(found)]
    if shapes != [(own_rows,)] * 2:
        raise ValueError(
            f"{name} must return a slope and a curvature, each of shape ({own_rows},), not {shapes}: "
            "for another number of outer points, write the method rows(self, half_width) too"
        )
    if not all(map(jnp.iscomplexobj, found)):
        raise TypeError(f"{name} must return complex numbers: the derivatives of logR + 1j * S")
    slope, curvature = (jnp.asarray(each, jnp.result_type(x, 1j))[:rows] for each in found)
    return slope, curvature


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
