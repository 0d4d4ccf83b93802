"""Finding where a wave's probability lies, for `grids`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Float, Num, PRNGKeyArray

from bohmjax._jax import host
from bohmjax._support import checks
from bohmjax._support.checks import Reals
from bohmjax._support.shapes import PerAxis, Rows, Scalar
from bohmjax._support.tracing import trace

Wave: TypeAlias = Callable[..., Num[ArrayLike, ""]]
Table: TypeAlias = Float[np.ndarray, " samples"]
Amplitude: TypeAlias = Callable[[Table], Table]

SAMPLES = 2**18 + 1  # Every search has this many, so that ψ is traced once.
NEAREST, FARTHEST = 1e-12, 1e12  # Distances of the first search: enough decades for any units.
TABLE_CUT = 1e-7  # Of |ψ|. What lies beyond holds about 1e-14 of the probability.

LEAPFROGS = 6  # With steps of up to one width, enough to cross the cloud in a move.
FIRST_STEP = 0.3  # In widths of the cloud. The acceptance corrects it within a few moves.
SHORTEST_STEP = 0.2  # As a share of the step. Random lengths keep a chain from returning to where it began.
ACCEPTANCE = 0.8  # The usual aim for HMC.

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


class _Chains(NamedTuple):
    x: Rows
    step: Scalar  # In widths of the cloud.


@partial(host.compiled, static_argnames=("log_density", "moves"))
def hamiltonian_chains(log_density: Callable[[PerAxis], Scalar], x: Any, moves: int, key: PRNGKeyArray) -> Rows:
    """Move every point by HMC. The cloud's own spread sets the metric, and its acceptance the step."""
    height = jax.vmap(log_density)
    force = jax.vmap(jax.grad(log_density))

    def move(chains: _Chains, key: PRNGKeyArray) -> tuple[_Chains, None]:
        x = chains.x
        kick, jitter, coin = jax.random.split(key, 3)
        share = jax.random.uniform(jitter, (len(x), 1), x.dtype, SHORTEST_STEP, 1)
        h = chains.step * x.std(axis=0)[None] * share
        momentum = jax.random.normal(kick, x.shape, x.dtype)

        def leapfrog(_: int, point: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
            q, p = point
            middle = q + h / 2 * p
            p = p + h * force(middle)
            return middle + h / 2 * p, p

        proposal, p = lax.fori_loop(0, LEAPFROGS, leapfrog, (x, momentum))
        log_odds = height(proposal) - height(x) + jnp.sum(momentum**2 - p**2, axis=1) / 2
        accepted = jnp.log(jax.random.uniform(coin, log_odds.shape, x.dtype)) < log_odds
        step = chains.step * jnp.exp(accepted.astype(x.dtype).mean() - ACCEPTANCE)
        return _Chains(jnp.where(accepted[:, None], proposal, x), jnp.minimum(step, 1)), None

    start = _Chains(x, jnp.asarray(FIRST_STEP, x.dtype))
    end, _ = lax.scan(move, start, jax.random.split(key, moves))
    return end.x
