"""The tests that a step must pass, written to be cheap in a small loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bohmjax._jax.autodiff import select
from bohmjax._trust.status import Status


def first_fault(*tests: tuple[Array, Status], otherwise: Any = Status.OK) -> Array:
    """The status of the first test that is true."""
    code = jnp.asarray(otherwise, jnp.int32)
    for failed, status in reversed(tests):
        code = select(failed, jnp.int32(status), code)
    return code


def crossed_or_not_finite(x: Array, values: Any) -> Array:
    return first_fault((any_set(x[1:] <= x[:-1]), Status.CROSSED), (~all_finite(values), Status.NOT_FINITE))


def all_finite(tree: Any) -> Array:
    sums: dict[tuple[int, ...], Array] = {}
    for leaf in jax.tree.leaves(tree):
        sums[leaf.shape] = sums.get(leaf.shape, 0) + leaf
    return ~jnp.any(jnp.stack([any_set(~jnp.isfinite(total.ravel())) for total in sums.values()]))


def any_set(flags: Array) -> Array:
    """XLA splits a reduction of more than 32 entries into slow padded windows; folding it first is faster."""
    half = (len(flags) + 1) // 2
    return jnp.any(flags[:half] | flags[-half:])
