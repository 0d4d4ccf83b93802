"""The weighted fit on one window. Every other fit is this one, mapped or specialised."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from bohmjax._fitting.sums import sums


def least_squares(columns: Sequence[Array], y: Array, weights: Array) -> list[Array]:
    """Coefficients c that minimise Σ_j weights_j (Σ_k c_k columns[k]_j − y_j)², all arrays `(points,)`.

    This is modified Gram–Schmidt in the weighted inner product. It takes no square root, so its
    derivatives are finite at a zero weight, and it calls no library, so a loop around it compiles
    to one kernel.
    """
    rest, projections = [*columns, y], []
    while len(rest) > 1:
        pivot, *rest = rest
        weighted = weights * pivot
        square, *products = sums(*(weighted * column for column in (pivot, *rest)))
        projections.append([product * (1 / square) for product in products])
        rest = [column - share * pivot for column, share in zip(rest, projections[-1], strict=True)]
    coefficients: list[Array] = []
    for *shares, target in reversed(projections):
        coefficients.insert(0, target - sum(s * c for s, c in zip(shares, coefficients, strict=True)))
    return coefficients


def fit_polynomial(
    x: Array, y: Array, weights: Array, degree: int, at: Array, penalties: Array | None = None
) -> tuple[Array, Array, Array]:
    """Value, slope and curvature at `at` of the weighted polynomial through one window.

    `penalties` adds Σ_k penalties_k c_k² over the highest coefficients, with x scaled to [−1, 1].
    """
    centre, scale = (x[0] + x[-1]) / 2, 2 / (x[-1] - x[0])
    u, offset = (x - centre) * scale, y[0]
    columns, y = [jnp.ones_like(u), *(u**k for k in range(1, degree + 1))], y - offset
    if penalties is not None:
        rows = jnp.eye(degree + 1, dtype=u.dtype)[:, degree + 1 - len(penalties) :]
        columns = [jnp.concatenate(pair) for pair in zip(columns, rows, strict=True)]
        y, weights = jnp.pad(y, (0, len(penalties))), jnp.concatenate([weights, penalties])
    u = (at - centre) * scale
    value: Any = jnp.zeros_like(u)
    slope = half_curvature = value
    for c in reversed(least_squares(columns, y, weights)):
        value, slope, half_curvature = value * u + c, slope * u + value, half_curvature * u + slope
    return value + offset, slope * scale, half_curvature * (2 * scale**2)


def usable(weights: Array) -> Array:
    """Traced weights escape the checks, so a negative one becomes NaN and stops the run."""
    return jnp.where(weights >= 0, weights, jnp.nan)
