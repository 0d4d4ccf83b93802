"""Local fits around every point of a 1D grid."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float, Inexact, Int

from bohmjax._jax.shapes import PerPoint, Scalar
from bohmjax._numerics.fits import newton
from bohmjax._numerics.fits.edge import Curves, Edge, Window, check_degree, check_weights
from bohmjax._numerics.fits.least_squares import fit_polynomial, least_squares, usable
from bohmjax._support import checks
from bohmjax._support.struct import Struct, static

Pair: TypeAlias = tuple[Inexact[Array, " rows"], Inexact[Array, " rows"]]
Samples: TypeAlias = Float[ArrayLike, " n"]
Weights: TypeAlias = Float[ArrayLike, " window"] | Callable[[Scalar], Scalar]
Basis: TypeAlias = Callable[[Scalar], Float[ArrayLike, " size"]]


class Fit(Struct):
    """A weighted fit on the 2·half_width + 1 points centred on each point of a 1D grid.

    Args:
        half_width: neighbours on each side.
        degree: of the polynomial. At 2·half_width it interpolates; below that it is least squares.
        weights: `(2·half_width + 1,)`, or a function of one distance |x_j − x_i|. None is all ones.
        basis: replaces the polynomial: `basis(u)` gives a vector of functions of one offset
            u = x_j − x_i. The ends are still fitted by `boundary`.
        boundary: the `boundary.Edge` for the outer points. None shifts the window inward.
    """

    half_width: int = static(default=3)
    degree: int = static(default=6)
    weights: Weights | None = None
    basis: Basis | None = None
    boundary: Edge | None = None

    def __post_init__(self) -> None:
        self._check_interior()
        if self.boundary is not None:
            checks.instance("boundary", self.boundary, Edge, "boundary.window(5, 2)")
            if self.boundary.rows(self.half_width) < self.half_width:
                raise ValueError(
                    f"the boundary has weights for {self.boundary.rows(self.half_width)} outer points, but "
                    f"half_width is {self.half_width}: give it that many rows"
                )

    def derivatives(self, x: Samples, y: Samples) -> tuple[PerPoint, PerPoint]:
        """Slope and curvature of the values `y` at the ascending points `x`, all `(n,)`."""
        x, y = samples(x, y)
        left, right, rows = self._edges(len(x))
        h = self.half_width
        inner = slice(rows - h, len(x) - rows + h)
        if self.degree == 2 * h and self.weights is None and self.basis is None:
            middle = newton.window_derivatives(x[inner], y[inner], h)
        else:
            xs, ys = (jnp.stack([a[inner][j:][: len(x) - 2 * rows] for j in range(2 * h + 1)]) for a in (x, y))
            middle = jax.vmap(self._window, (1, 1, 0))(xs, ys, x[rows:-rows])[1:]
        first, last = at_both_ends(lambda edge, x, y: edge.curves(x, y, x[:rows])[1:], left, right, rows, x, y)
        slope, curvature = (jnp.concatenate([a, b, c[::-1]]) for a, b, c in zip(first, middle, last, strict=True))
        return slope, curvature

    def evaluate(self, x: Samples, y: Samples, at: Float[ArrayLike, " *at"]) -> Curves:
        """Value, slope and curvature at any positions `at`, each from the nearest point's own curve."""
        x, y = samples(x, y)
        at = jnp.asarray(checks.real("at", at), x.dtype)
        left, right, rows = self._edges(len(x))

        def one(position: Array) -> Array:
            i = nearest_point(x, position)
            window = jnp.clip(i, rows, len(x) - 1 - rows) + jnp.arange(-self.half_width, self.half_width + 1)
            middle = jnp.stack(self._window(x[window], y[window], position))
            first = jnp.stack(left.curves(x, y, jnp.full(rows, position)))[:, jnp.minimum(i, rows - 1)]
            back = len(x) - 1 - i
            last = jnp.stack(right.curves(x[::-1], y[::-1], jnp.full(rows, position)))[:, jnp.minimum(back, rows - 1)]
            return jnp.where(i < rows, first, jnp.where(back < rows, last, middle))

        value, slope, curvature = jax.vmap(one, out_axes=1)(at.ravel()).reshape(3, *at.shape)
        return value, slope, curvature

    def _check_interior(self) -> None:
        self._set(half_width=checks.count("half_width", self.half_width))
        width = 2 * self.half_width + 1
        self._set(degree=check_degree(self.degree if self.basis is None else min(self.degree, width - 1), width))
        if self.weights is not None and not callable(self.weights):
            self._set(weights=checks.finite("weights", self.weights))
            if (shape := jnp.shape(self.weights)) != (width,):
                raise ValueError(f"weights must have shape ({width},), one a point, not {shape}")
            check_weights(self.weights, self.degree if self.basis is None else 0)

    def _edges(self, points: int) -> tuple[Edge, Edge, int]:
        boundary = Window(2 * self.half_width + 1, self.degree) if self.boundary is None else self.boundary
        return fitted_sides(boundary, points, self.half_width)

    def _weights_at(self, offset: Float[Array, " window"]) -> Float[Array, " window"]:
        """The weights of one window, whose points lie at these offsets from its centre."""
        if callable(given := self.weights):
            given = jax.vmap(partial(checks.call_at_point, "weights", given))(jnp.abs(offset))
        return jnp.ones_like(offset) if given is None else usable(jnp.asarray(given, offset.dtype))

    def _window(self, x: Float[Array, " window"], y: Float[Array, " window"], at: Scalar) -> Curves:
        centre = x[self.half_width]
        weights = self._weights_at(x - centre)
        if (user_basis := self.basis) is None:
            return fit_polynomial(x, y, weights, self.degree, at)

        def basis(u: Array) -> Array:
            return checks.call_traced("basis", user_basis, u).astype(x.dtype)

        columns = jax.vmap(basis)(x - centre).T
        if columns.ndim != 2 or len(columns) > len(x):
            raise ValueError(
                f"basis must return a vector of at most {len(x)} functions, one for each point of the "
                f"window, but returned shape {columns.shape[:-1]}: drop some or raise half_width"
            )
        coefficients = least_squares(columns, y, weights)

        def curve(u: Array) -> Array:
            return jnp.sum(coefficients * basis(u))

        u = at - centre
        return curve(u), jax.jacfwd(curve)(u), jax.jacfwd(jax.jacfwd(curve))(u)


def at_both_ends(fit: Callable[..., Pair], left: Edge, right: Edge, rows: int, *arrays: PerPoint) -> tuple[Pair, Pair]:
    """`fit(edge, *arrays)` for the left and the right end, with the arrays counted from that end."""
    if not left.reach() or not (left is right or _can_stack(left, right)):
        return fit(left, *arrays), fit(right, *(array[::-1] for array in arrays))
    # One batched fit for the two ends compiles in half the time.
    reach = max(rows, left.reach())
    ends = [jnp.stack([array[:reach], array[::-1][:reach]]) for array in arrays]
    both = None if left is right else jax.tree.map(lambda *pair: jnp.stack(pair), left, right)
    slope, curvature = jax.vmap(lambda edge, *end: fit(edge or left, *end))(both, *ends)
    return (slope[0], curvature[0]), (slope[1], curvature[1])


def _can_stack(left: Edge, right: Edge) -> bool:
    """A Python number would be traced in a batch, and its edge may need it to slice with."""
    if len({jax.tree.structure(left), jax.tree.structure(right)}) > 1:
        return False
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    return all(jnp.ndim(a) > 0 and jnp.shape(a) == jnp.shape(b) for a, b in pairs)


def nearest_point(x: PerPoint, at: Float[Array, " *at"]) -> Int[Array, " *at"]:
    return jnp.searchsorted((x[1:] + x[:-1]) / 2, at)


def fitted_sides(boundary: Edge, points: int, half_width: int) -> tuple[Edge, Edge, int]:
    """The left edge, the right edge and the rows that each serves. Refuses a grid too small for them."""
    left, right = boundary.sides(points, half_width)
    rows = boundary.rows(half_width)
    needed = max(4, 2 * rows + 1, left.fewest_points(), right.fewest_points())
    if points < needed:
        raise ValueError(
            f"too few points for the fit: it needs {needed} and the grid has {points}: "
            "add points, or narrow half_width or the boundary"
        )
    return left, right, rows


def samples(x: Samples, y: Samples) -> tuple[PerPoint, PerPoint]:
    x, y = checks.real("x", x), checks.real("y", y)
    if x.ndim != 1 or y.shape != x.shape:
        raise ValueError(f"x and y must both have shape (n,), not {x.shape} and {y.shape}")
    checks.ascending("x", x)
    dtype = jnp.result_type(x, y)
    return jnp.asarray(x, dtype), jnp.asarray(y, dtype)
