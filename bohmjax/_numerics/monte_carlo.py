"""Hamiltonian Monte Carlo, with a chain for each point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from bohmjax._jax.shapes import PerAxis, Rows, Scalar

LEAPFROGS = 6  # With steps of up to one width, enough to cross the cloud in a move.
FIRST_STEP = 0.3  # In widths of the cloud. The acceptance corrects it within a few moves.
SHORTEST_STEP = 0.2  # As a share of the step. Random lengths keep a chain from returning to where it began.
ACCEPTANCE = 0.8  # The usual aim for HMC.


class _Chains(NamedTuple):
    x: Rows
    step: Scalar  # In widths of the cloud.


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
