"""Weighted edges. Each reproduces a quadratic whatever its parameters, so it is exact for a Gaussian."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._fitting.edge import Curves, Edge, Window, check_degree, check_weights
from bohmjax._fitting.least_squares import fit_polynomial, usable
from bohmjax._support import checks
from bohmjax._support.struct import static


class Weighted(Edge):
    """Each outer point has a fit of its own."""

    weights: Any  # (rows, points)
    penalties: Any  # None, or (rows, degree − 2) for the coefficients above the quadratic.
    degree: int = static()

    def curves(self, x: Array, y: Array, at: Array) -> Curves:
        x, y = x[: self.reach()], y[: self.reach()]
        weights, penalties = jax.tree.map(lambda a: usable(jnp.asarray(a, x.dtype)), (self.weights, self.penalties))
        return jax.vmap(lambda w, p, u: fit_polynomial(x, y, w, self.degree, u, p))(weights, penalties, at)

    def rows(self, half_width: int) -> int:
        return len(self.weights)

    def reach(self) -> int:
        return self.weights.shape[1]


class Kernel(Edge):
    """Gaussian weights about each outer point, with distance counted in points."""

    width: Any
    penalty: Any
    points: int = static()
    degree: int = static()

    def curves(self, x: Array, y: Array, at: Array) -> Curves:
        apart = (np.arange(self.points)[None] - np.arange(len(at))[:, None]).astype(x.dtype)
        # The floor keeps the fit determined however narrow the kernel becomes.
        weights = jnp.exp(-((apart / jnp.asarray(self.width, x.dtype)) ** 2) / 2) + jnp.finfo(x.dtype).eps ** 0.75
        penalties = None if self.penalty is None else jnp.full((len(at), self.degree - 2), self.penalty)
        return Weighted(weights, penalties, self.degree).curves(x, y, at)

    def reach(self) -> int:
        return self.points


def window(points: int, degree: int) -> Edge:
    """One unweighted polynomial of `degree` through the outer `points` on each side."""
    return Window(points, degree)


def weighted(weights: Any, degree: int, *, penalties: Any = None) -> Edge:
    """A fit with free weights for each outer point, mirrored on the two sides. Differentiable.

    Args:
        weights: `(rows, points)`, not negative. `weights[i, j]` is the weight of point j in the fit
            for point i, both counted from the end. `rows` is at least the fit's half_width.
        degree: of the polynomials.
        penalties: `(rows, degree − 2)`, as `gaussian_tail` has, for each fit and each coefficient.
    """
    weights = checks.finite("weights", weights)
    if weights.ndim != 2 or weights.size == 0:
        raise ValueError(f"weights must have shape (rows, points), a row for each outer point, not {weights.shape}")
    degree = check_degree(degree, weights.shape[1])
    check_weights(weights, degree)
    if penalties is not None:
        penalties = not_negative("penalties", penalties)
        if penalties.shape != (len(weights), degree - 2):
            raise ValueError(f"penalties must have shape {(len(weights), degree - 2)}, not {penalties.shape}")
    return Weighted(weights, penalties, degree)


def kernel(width: Any, degree: int = 2, points: int = 10) -> Edge:
    """Weights exp(−(i − j)² / (2·width²)) on the outer `points`. Differentiable in `width`."""
    points = checks.count("points", points)
    width = checks.scalar("width", checks.positive("width", width))
    return Kernel(width, None, points, check_degree(degree, points))


def gaussian_tail(strength: Any, width: Any = 3.0, degree: int = 4, points: int = 10) -> Edge:
    """A `kernel` fit that is pulled toward a quadratic, which is the logarithm of a Gaussian tail.

    `strength` times the squares of the coefficients above the second is added to the residual, with
    the window scaled to [−1, 1]. Differentiable in `strength` and `width`.
    """
    plain: Any = kernel(width, checks.count("degree", degree, minimum=3), points)
    return Kernel(
        plain.width, checks.scalar("strength", not_negative("strength", strength)), plain.points, plain.degree
    )


def not_negative(name: str, value: Any) -> Any:
    array = checks.finite(name, value)
    values = checks.known(array)
    if values is not None and (values < 0).any():
        raise ValueError(f"{name} must not be negative, not {values.min():g}")
    return array
