"""The fast path for an unweighted quadratic, in closed form from the moments of its points."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bohmjax._fitting.sums import sums
from bohmjax._support.autodiff import barrier

Triple = tuple[Array, Array, Array]


def _normal_solver(u: Array) -> Callable[..., Triple]:
    m1, m2, m3, m4 = sums(u, u * u, u * u * u, (u * u) ** 2)
    mean, square = m1 / len(u), m2 / len(u)
    a, b, c = m2 - mean * m1, m3 - mean * m2, m4 - square * m2
    inverse = 1 / (a * c - b * b)

    def solve(b0: Array, b1: Array, b2: Array) -> Triple:
        r1, r2 = b1 - mean * b0, b2 - square * b0
        c1, c2 = (c * r1 - b * r2) * inverse, (a * r2 - b * r1) * inverse
        return barrier((b0 / len(u) - mean * c1 - square * c2, c1, c2))

    return solve


@jax.custom_jvp
def _coefficients(u: Array, y: Array) -> Triple:
    return _normal_solver(u)(*sums(y, y * u, y * (u * u)))


@_coefficients.defjvp
def _coefficients_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Triple, Triple]:
    (u, y), (du, dy) = primals, tangents
    c0, c1, c2 = _coefficients(u, y)
    shift, pull = dy - (c1 + 2 * c2 * u) * du, (y - c0 - u * (c1 + c2 * u)) * du
    change = shift.sum(), jnp.sum(shift * u + pull), jnp.sum(u * (shift * u + 2 * pull))
    return (c0, c1, c2), _normal_solver(u)(*change)


def fit_quadratic(x: Array, y: Array, at: Array) -> Triple:
    """Value, slope and curvature at `at` of the least-squares quadratic through one window."""
    # The fit does not depend on these three, which only keep the moments in range. float64 has range
    # to spare, and there the division would cost a tenth of the paper's run.
    centre, offset = lax.stop_gradient((x[len(x) // 2], y[0]))
    scale = 1.0 if x.dtype == jnp.float64 else lax.stop_gradient(1 / (x[-1] - x[0]))
    c0, c1, c2 = _coefficients((x - centre) * scale, y - offset)
    u = (at - centre) * scale
    return offset + c0 + u * (c1 + c2 * u), (c1 + 2 * c2 * u) * scale, jnp.full_like(u, 2 * c2 * scale**2)
