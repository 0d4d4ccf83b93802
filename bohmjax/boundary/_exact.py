"""The edge that knows the answer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from bohmjax._jax.autodiff import with_slope
from bohmjax._jax.barrier import Tree
from bohmjax._jax.shapes import PerPoint, Scalar
from bohmjax._numerics.fits.edge import OUTER_ROWS, Derivatives, Edge
from bohmjax._support import checks
from bohmjax._support.struct import static
from bohmjax.exact import Wave

MOST_ROWS = 8  # Further in, a stencil has its full width.


class Exact(Edge):
    wave: Callable[[Scalar, Scalar], Complex[Array, ""]]
    outer: int = static()
    arrow: Scalar | None = None  # Within a step, the sign of dt. A run backward in time carries conj(ψ).

    def derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint, t: Scalar) -> Derivatives:
        def log_psi(x: Scalar) -> Complex[Array, ""]:
            if isinstance(self.wave, Wave):  # Its logarithm does not underflow.
                return self.wave.log(x, t)
            return jnp.log(checks.call_at_point("wave(x, t)", self.wave, x, t) + 0j)

        (_, slope), (_, curvature) = with_slope(partial(with_slope, jax.vmap(log_psi)), x[: self.outer])
        arrow = 1 if self.arrow is None else self.arrow
        return lax.complex(slope.real, arrow * slope.imag), lax.complex(curvature.real, arrow * curvature.imag)

    def rows(self, half_width: int) -> int:
        return self.outer

    def reach(self) -> int:
        return self.outer


def with_arrow(fit: Tree, arrow: Scalar) -> Tree:
    """With each exact edge within it told which way time goes."""

    def is_exact(part: object) -> bool:
        return isinstance(part, Exact)

    return jax.tree.map(lambda part: replace(part, arrow=arrow) if is_exact(part) else part, fit, is_leaf=is_exact)


def exact(wave: Callable[[Scalar, Scalar], Complex[Array, ""]], rows: int = OUTER_ROWS) -> Edge:
    """The derivatives of a known wave at the outer points: the floor, or the error that is left by a perfect edge.

    Args:
        wave: `wave(x, t)`, the true ψ at one point, in `jax.numpy`.
        rows: how many outer points it serves at each end, up to 8.

    >>> wave = bj.exact.paper_wave()
    >>> method = bj.methods.bohmian(boundary=bj.boundary.exact(wave, rows=8))
    >>> solution = bj.simulate(bj.init(wave, np.linspace(-6, 6, 52)), dt=0.01, steps=300, method=method)
    >>> bool(bj.l2_error(solution.final, wave.at(3.0)) < 1e-9)
    True
    """
    if not callable(wave):
        raise TypeError(f"wave must be a function psi(x, t), such as exact.paper_wave(), not {wave!r:.80}")
    if (rows := checks.count("rows", rows)) > MOST_ROWS:
        raise ValueError(f"rows must be at most {MOST_ROWS}, not {rows}: further in, the points are the interior")
    return Exact(wave, rows)
