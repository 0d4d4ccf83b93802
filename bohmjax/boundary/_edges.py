"""Weighted edges. Each reproduces a quadratic whatever its parameters, so it is exact for a Gaussian."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bohmjax._jax.shapes import PerPoint, ScalarLike
from bohmjax._numerics.fits.edge import Curves, Edge, PerRow, Window, check_degree, check_weights
from bohmjax._numerics.fits.least_squares import fit_polynomial, usable
from bohmjax._support import checks
from bohmjax._support.checks import Reals
from bohmjax._support.struct import static


class Weighted(Edge):
    """Each outer point has a fit of its own."""

    weights: Float[Array, "rows points"]
    penalties: Float[Array, "rows degree-2"] | None  # For the coefficients above the quadratic.
    degree: int = static()

    def curves(self, x: PerPoint, y: PerPoint, at: PerRow) -> Curves:
        x, y = x[: self.reach()], y[: self.reach()]
        weights, penalties = jax.tree.map(lambda a: usable(jnp.asarray(a, x.dtype)), (self.weights, self.penalties))
        return jax.vmap(lambda w, p, u: fit_polynomial(x, y, w, self.degree, u, p))(weights, penalties, at)

    def rows(self, half_width: int) -> int:
        return len(self.weights)

    def reach(self) -> int:
        return self.weights.shape[1]


class Kernel(Edge):
    """Gaussian weights about each outer point, with distance counted in points."""

    width: ScalarLike
    penalty: ScalarLike | None
    points: int = static()
    degree: int = static()

    def curves(self, x: PerPoint, y: PerPoint, at: PerRow) -> Curves:
        apart = (np.arange(self.points)[None] - np.arange(len(at))[:, None]).astype(x.dtype)
        # The floor keeps the fit determined however narrow the kernel becomes.
        floor = jnp.finfo(x.dtype).eps ** 0.75
        weights = jnp.exp(-((apart / jnp.asarray(self.width, x.dtype)) ** 2) / 2) + floor
        penalties = None if self.penalty is None else jnp.full((len(at), self.degree - 2), self.penalty)
        return Weighted(weights, penalties, self.degree).curves(x, y, at)

    def reach(self) -> int:
        return self.points


def window(points: int, degree: int) -> Edge:
    """One unweighted polynomial of `degree` through the outer `points` on each side."""
    return Window(points, degree)


def weighted(weights: Reals, degree: int, *, penalties: Reals | None = None) -> Edge:
    """A fit with free weights for each outer point, mirrored on the two sides. Differentiable.

    Args:
        weights: `(rows, points)`, not negative. `weights[i, j]` is the weight of point j in the fit
            for point i, both counted from the end. `rows` is at least the fit's half_width.
        degree: of the polynomials.
        penalties: `(rows, degree − 2)`, as `gaussian_tail` has, for each fit and each coefficient.
    """
    table = checks.finite("weights", weights)
    if table.ndim != 2 or table.size == 0:
        raise ValueError(f"weights must have shape (rows, points), a row for each outer point, not {table.shape}")
    degree = check_degree(degree, table.shape[1])
    check_weights(table, degree)
    pulls = None if penalties is None else not_negative("penalties", penalties)
    if pulls is not None and pulls.shape != (len(table), degree - 2):
        raise ValueError(f"penalties must have shape {(len(table), degree - 2)}, not {pulls.shape}")
    return Weighted(table, pulls, degree)


def kernel(width: ScalarLike, degree: int = 2, points: int = 10) -> Edge:
    """Weights exp(−(i − j)² / (2·width²)) on the outer `points`. Differentiable in `width`."""
    points = checks.count("points", points)
    width = checks.scalar("width", checks.positive("width", width))
    return Kernel(width, None, points, check_degree(degree, points))


def gaussian_tail(strength: ScalarLike, width: ScalarLike = 3.0, degree: int = 4, points: int = 10) -> Edge:
    """A `kernel` fit that is pulled toward a quadratic, which is the logarithm of a Gaussian tail.

    `strength` times the squares of the coefficients above the second is added to the residual, with
    the window scaled to [−1, 1]. Differentiable in `strength` and `width`.
    """
    plain = kernel(width, checks.count("degree", degree, minimum=3), points)
    assert isinstance(plain, Kernel)
    return replace(plain, penalty=checks.scalar("strength", not_negative("strength", strength)))


def not_negative(name: str, value: Reals) -> Float[Array, "..."]:
    array = checks.finite(name, value)
    values = checks.known(array)
    if values is not None and (values < 0).any():
        raise ValueError(f"{name} must not be negative, not {values.min():g}")
    return array
