"""The fast path for an unweighted quadratic, in closed form from the moments of its points."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import Scalar
from bohmjax._numerics.fits.least_squares import At, Windowed
from bohmjax._numerics.sums import sums

Coefficients: TypeAlias = tuple[Scalar, Scalar, Scalar]  # Of 1, u and u².


def _normal_solver(u: Windowed, used: Windowed) -> Callable[..., Coefficients]:
    """Solves the normal equations for the moments Σy, Σyu and Σyu² of any values y."""
    m1, m2, m3, m4 = sums(u, u * u, u * u * u, (u * u) ** 2)
    share = 1 / used.sum()
    mean, square = m1 * share, m2 * share
    # With the constant eliminated, the matrix of the other two is [[a, b], [b, c]].
    a, b, c = m2 - mean * m1, m3 - mean * m2, m4 - square * m2
    inverse = 1 / (a * c - b * b)

    def solve(y0: Scalar, y1: Scalar, y2: Scalar) -> Coefficients:
        r1, r2 = y1 - mean * y0, y2 - square * y0
        c1 = (c * r1 - b * r2) * inverse
        c2 = (a * r2 - b * r1) * inverse
        c0 = y0 * share - mean * c1 - square * c2
        return barrier((c0, c1, c2))

    return solve


@jax.custom_jvp
def _coefficients(u: Windowed, y: Windowed, used: Windowed) -> Coefficients:
    return _normal_solver(u, used)(*sums(y, y * u, y * (u * u)))


@_coefficients.defjvp
def _coefficients_jvp(
    primals: tuple[Windowed, ...], tangents: tuple[Windowed, ...]
) -> tuple[Coefficients, Coefficients]:
    """The change solves the same normal equations. A point that moves shifts its value, and pulls by its residual."""
    (u, y, used), (du, dy, _) = primals, tangents
    c0, c1, c2 = _coefficients(u, y, used)
    shift = dy - (c1 + 2 * c2 * u) * du
    pull = (y - c0 - u * (c1 + c2 * u)) * du
    change = shift.sum(), jnp.sum(shift * u + pull), jnp.sum(u * (shift * u + 2 * pull))
    return (c0, c1, c2), _normal_solver(u, used)(*change)


def fit_quadratic(x: Windowed, y: Windowed, at: At, used: Windowed) -> tuple[At, At, At]:
    """Value, slope and curvature at `at` of the least-squares quadratic through the points where `used` is one."""
    # The fit does not depend on these three, which only keep the moments in range. float64 has range
    # to spare, and there the division would cost a tenth of the paper's run.
    centre, offset = lax.stop_gradient((x[len(x) // 2], y[0]))
    scale = 1.0 if x.dtype == jnp.float64 else lax.stop_gradient(1 / (x[-1] - x[0]))
    c0, c1, c2 = _coefficients((x - centre) * scale * used, (y - offset) * used, used)

    u = (at - centre) * scale
    value = offset + c0 + u * (c1 + c2 * u)
    slope = (c1 + 2 * c2 * u) * scale
    return value, slope, jnp.full_like(u, 2 * c2 * scale**2)
