"""Finding where a wave's probability lies, for `grids`."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Num

from bohmjax._jax import host
from bohmjax._support import checks
from bohmjax._support.checks import Reals
from bohmjax._support.tracing import trace

Wave: TypeAlias = Callable[..., Num[ArrayLike, ""]]
Table: TypeAlias = Float[np.ndarray, " samples"]
Amplitude: TypeAlias = Callable[[Table], Table]

SAMPLES = 2**18 + 1  # Every search has this many, so that ψ is traced once.
NEAREST, FARTHEST = 1e-12, 1e12  # Distances of the first search: enough decades for any units.
TABLE_CUT = 1e-7  # Of |ψ|. What lies beyond holds about 1e-14 of the probability.


at_points = host.jit(lambda function, x: jax.vmap(function)(x), numpy=True)


def amplitude(psi: Wave) -> Amplitude:
    """|ψ| on host arrays. Far from the wave a formula may overflow to NaN, which counts as zero."""
    size = trace(lambda x: jnp.abs(checks.call_at_point("psi", psi, x)), np.zeros(()))
    return lambda x: np.nan_to_num(at_points(size, x).astype(float), nan=0, posinf=np.inf)


def window(size: Amplitude, cut: float, near: float) -> tuple[float, float]:
    """The interval outside which `size` is below `cut` times its peak: roughly, and then on even points."""
    distances = np.geomspace(NEAREST, FARTHEST, SAMPLES // 2)
    rough = near + np.concatenate([-distances[::-1], [0], distances])
    low, high = _bracket(rough, size(rough), cut, near)
    margin = (high - low) / 8  # The rough search may have stepped over an outer ripple.
    fine = np.linspace(low - margin, high + margin, SAMPLES)
    return _bracket(fine, size(fine), cut, near)


def _bracket(x: Table, values: Table, cut: float, near: float) -> tuple[float, float]:
    peak = values.max()
    if not peak > 0:
        raise ValueError(f"ψ is zero wherever it was tried: give near= a position inside the wave, not {near}")
    above = np.flatnonzero(values >= cut * peak)
    first, last = above[0], above[-1]
    if not np.isfinite(peak) or first == 0 or last == len(x) - 1:
        raise ValueError(f"|ψ| does not fall to {cut:g} of its peak on both sides: give a wave that decays")
    return float(x[first - 1]), float(x[last + 1])


def density_table(psi: Wave, near: float) -> tuple[Table, Table]:
    """Fine even points and the normalised |ψ|² on them."""
    size = amplitude(psi)
    x = np.linspace(*window(size, TABLE_CUT, near), SAMPLES)
    values = size(x)
    density = (values / values.max()) ** 2
    return x, density / np.trapezoid(density, x)


def inverse_cumulative(x: Table, density: Table, shares: Reals) -> Float[np.ndarray, " m"]:
    """The positions with these shares of a tabulated density to their left."""
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return np.interp(np.asarray(shares), cumulative / cumulative[-1], x)
