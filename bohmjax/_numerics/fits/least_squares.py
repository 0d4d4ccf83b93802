"""The weighted fit on one window. Tests hold the fast paths and the regression equal to it."""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.barrier import barrier
from bohmjax._jax.sharding import alike

LARGEST_UNROLLED = 5  # An unrolled fit runs twice as fast, but a large one is slow to compile.

Windowed: TypeAlias = Float[Array, " points"]
At: TypeAlias = Float[Array, " *at"]


def least_squares(design: Float[Array, "size points"], y: Windowed, weights: Windowed) -> Float[Array, " size"]:
    """Coefficients c that minimise Σ_j weights_j (Σ_k c_k design[k, j] − y_j)².

    This is modified Gram–Schmidt in the weighted inner product. It takes no square root, so its
    derivatives are finite at a zero weight, and it calls no library, which would slow a small loop.
    """
    # Each row also carries, with no weight, the mix of basis functions that has been added to it.
    size = len(design)
    rows = jnp.concatenate([design, jnp.eye(size, dtype=y.dtype)], 1)
    y, weights = jnp.pad(y, (0, size)), jnp.pad(weights, (0, size))

    def project_out_first(rows: Array, y: Array) -> tuple[Array, Array]:
        # y stays apart from the rows, so that a `vmap` over y shares their work.
        pivot = rows[0]
        products = barrier(jnp.sum(rows * (pivot * weights)[None], 1))
        y = y - barrier(jnp.sum(y * pivot * weights) / products[0]) * pivot
        return rows[1:] - (products[1:] / products[0])[:, None] * pivot[None], y

    def in_place(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        rows, y = project_out_first(*carry)
        return (jnp.pad(rows, ((0, 1), (0, 0))), y), None

    if size > LARGEST_UNROLLED:
        (_, y), _ = lax.scan(in_place, alike((rows, y), weights), length=size)
    else:
        for _ in range(size):
            rows, y = project_out_first(*barrier((rows, y)))
    return -y[-size:]


def fit_polynomial(
    x: Windowed, y: Windowed, weights: Windowed, degree: int, at: At, penalties: Float[Array, " k"] | None = None
) -> tuple[At, At, At]:
    """Value, slope and curvature at `at` of the weighted polynomial through one window.

    `penalties` adds Σ_k penalties_k c_k² over the highest coefficients, with x scaled to [−1, 1].
    """
    centre, scale = (x[0] + x[-1]) / 2, 2 / (x[-1] - x[0])
    u = (x - centre) * scale
    design = jnp.stack([jnp.ones_like(u), *(u**k for k in range(1, degree + 1))])
    offset, y = y[0], y - y[0]
    if penalties is not None and len(penalties):
        # A penalty is one more point, at which only its own function is not zero.
        design = jnp.concatenate([design, jnp.eye(degree + 1, dtype=u.dtype)[:, -len(penalties) :]], 1)
        y, weights = jnp.pad(y, (0, len(penalties))), jnp.concatenate([weights, penalties])

    u = (at - centre) * scale
    value = slope = half_curvature = jnp.zeros_like(u)
    for coefficient in least_squares(design, y, weights)[::-1]:  # Horner's rule.
        half_curvature = half_curvature * u + slope
        slope = slope * u + value
        value = value * u + coefficient
    return value + offset, slope * scale, half_curvature * (2 * scale**2)


def usable(weights: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """Traced weights escape the checks, so a negative one becomes NaN and stops the run."""
    return jnp.where(weights >= 0, weights, jnp.nan)
