"""What two runs on trains are compared by."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax._jax.namespace import namespace
from bohmjax.methods._tensor import measures
from bohmjax.methods._tensor.train import Train


class Observed(NamedTuple):
    """Of the wave at one time, or with a leading axis at each step. Probabilities are shares of the start's."""

    mean: Any
    width: Any
    populations: Any
    autocorrelation: Any
    at_ends: Any
    fastest: Any


@jax.jit
def observed(train: Train, first: Train) -> Observed:
    train, first = (dataclasses.replace(one, log_scale=jnp.zeros_like(one.log_scale)) for one in (train, first))
    found, kept = measures.densities(train), measures.squared_norm(train)
    at_ends, fastest = (kept * part for part in measures.rims(found))
    populations = kept * measures.component_shares(train)
    mean, width = measures.means_and_widths(train, found)
    return Observed(mean, width, populations, measures.inner_product(first, train), at_ends, fastest)


def difference(fine: Observed, coarse: Observed) -> Any:
    """The error as `accuracy` means it, between two runs at the same times."""
    xp, scale = namespace(*fine, *coarse), fine.populations.sum(1, keepdims=True) / fine.width
    gaps = [(fine.mean - coarse.mean) * scale, (fine.width - coarse.width) * scale]
    gaps += [fine.populations - coarse.populations, fine.autocorrelation - coarse.autocorrelation]
    return xp.nan_to_num(xp.stack([abs(gap).max() for gap in gaps]).max(), nan=np.inf)
