"""The weighted fit on one window. Every other fit is this one, mapped or specialised."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def least_squares(design: Array, y: Array, weights: Array) -> Array:
    """Coefficients c that minimise Σ_j weights_j (Σ_k c_k design[k, j] − y_j)², for a design `(size, points)`.

    This is modified Gram–Schmidt in the weighted inner product. It takes no square root, so its
    derivatives are finite at a zero weight, and it calls no library, so a loop around it compiles
    to one kernel.
    """
    size, points = design.shape
    # Each row also carries, with no weight, the mix of basis functions that has been added to it.
    rows = jnp.concatenate([jnp.concatenate([design, y[None]]), jnp.eye(size + 1, size, dtype=y.dtype)], 1)

    def project_out(rows: Array, k: Array) -> tuple[Array, None]:
        pivot = lax.dynamic_index_in_dim(rows, k)
        products = jnp.sum(rows[:, :points] * (pivot[:, :points] * weights[None]), 1, keepdims=True)
        return rows - products / lax.dynamic_index_in_dim(products, k) * pivot, None

    return -lax.scan(project_out, rows, jnp.arange(size, dtype=jnp.int32))[0][-1, points:]


def fit_polynomial(
    x: Array, y: Array, weights: Array, degree: int, at: Array, penalties: Array | None = None
) -> tuple[Array, Array, Array]:
    """Value, slope and curvature at `at` of the weighted polynomial through one window.

    `penalties` adds Σ_k penalties_k c_k² over the highest coefficients, with x scaled to [−1, 1].
    """
    centre, scale = (x[0] + x[-1]) / 2, 2 / (x[-1] - x[0])
    u, offset = (x - centre) * scale, y[0]
    design, y = jnp.stack([jnp.ones_like(u), *(u**k for k in range(1, degree + 1))]), y - offset
    if penalties is not None and len(penalties):
        design = jnp.concatenate([design, jnp.eye(degree + 1, dtype=u.dtype)[:, -len(penalties) :]], 1)
        y, weights = jnp.pad(y, (0, len(penalties))), jnp.concatenate([weights, penalties])
    u = (at - centre) * scale
    value: Any = jnp.zeros_like(u)
    slope = half_curvature = value
    for c in least_squares(design, y, weights)[::-1]:
        value, slope, half_curvature = value * u + c, slope * u + value, half_curvature * u + slope
    return value + offset, slope * scale, half_curvature * (2 * scale**2)


def usable(weights: Array) -> Array:
    """Traced weights escape the checks, so a negative one becomes NaN and stops the run."""
    return jnp.where(weights >= 0, weights, jnp.nan)
