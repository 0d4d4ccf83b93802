"""Finding where a wave's probability lies, for `grids`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._support import checks

Amplitude = Callable[[np.ndarray], np.ndarray]
SAMPLES = 2**18 + 1


def amplitude(psi: Callable[..., Any]) -> Amplitude:
    """|ψ| on host arrays. Far from the wave a formula may overflow to NaN, which counts as zero."""
    compiled = jax.jit(jax.vmap(lambda x: jnp.abs(checks.call_at_point("psi", psi, x))))
    return lambda x: np.nan_to_num(np.asarray(compiled(x), float), nan=0, posinf=np.inf)


def window(size: Amplitude, cut: float, near: float) -> tuple[float, float]:
    # First a search over 24 decades of distance, so that any units will do; then even points.
    distances = np.geomspace(1e-12, 1e12, SAMPLES // 2)
    x = near + np.concatenate([-distances[::-1], [0], distances])
    for _ in range(2):
        values = size(x)
        if not values.max() > 0:
            raise ValueError(f"ψ is zero wherever it was tried: give near= a position inside the wave, not {near}")
        above = np.flatnonzero(values >= cut * values.max())
        if not np.isfinite(values.max()) or above[0] == 0 or above[-1] == len(x) - 1:
            raise ValueError(f"|ψ| does not fall to {cut:g} of its peak on both sides: give a wave that decays")
        low, high = x[above[0] - 1], x[above[-1] + 1]
        x = np.linspace(low - (high - low) / 8, high + (high - low) / 8, SAMPLES)
    return float(low), float(high)


def density_table(psi: Callable[..., Any], near: float) -> tuple[np.ndarray, np.ndarray]:
    """Fine even points and the normalised |ψ|² on them."""
    size = amplitude(psi)
    x = np.linspace(*window(size, 1e-7, near), SAMPLES)
    values = size(x)
    density = (values / values.max()) ** 2
    return x, density / np.trapezoid(density, x)


def inverse_cumulative(x: np.ndarray, density: np.ndarray, shares: Any) -> np.ndarray:
    """The positions with these shares of a tabulated density to their left."""
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return np.interp(shares, cumulative / cumulative[-1], x)


@partial(jax.jit, static_argnums=(0, 2))
def hamiltonian_chains(log_density: Callable[[Array], Array], x: Array, moves: int, key: Array) -> Array:
    """Move every point by HMC. The cloud's own spread sets the metric, and its acceptance the step."""
    height, force = jax.vmap(log_density), jax.vmap(jax.grad(log_density))

    def move(chains: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        (x, step), (kick, jitter, coin) = chains, jax.random.split(key, 3)
        h = step * x.std(0)[None] * jax.random.uniform(jitter, (len(x), 1), x.dtype, 0.2, 1)
        momentum = jax.random.normal(kick, x.shape, x.dtype)

        def leapfrog(_: int, point: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = point[0] + h / 2 * point[1]
            p = point[1] + h * force(middle)
            return middle + h / 2 * p, p

        proposal, p = lax.fori_loop(0, 6, leapfrog, (x, momentum))
        gain = height(proposal) - height(x) + jnp.sum(momentum**2 - p**2, 1) / 2
        accepted = jnp.log(jax.random.uniform(coin, gain.shape, x.dtype)) < gain
        step = jnp.minimum(step * jnp.exp(accepted.astype(x.dtype).mean() - 0.8), 1)
        return (jnp.where(accepted[:, None], proposal, x), step), None

    return lax.scan(move, (x, jnp.asarray(0.3, x.dtype)), jax.random.split(key, moves))[0][0]
