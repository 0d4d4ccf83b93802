"""A few places that stand for where the wave is, at which to look at V more closely than the run does."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import PerAxis, PerPoint, Points, Scalar
from bohmjax._numerics.sequences import evenly_mixed


class SamplePoints(NamedTuple):
    """m places in a wave, in units of its own mean and width so that they can follow it between two probes."""

    offsets: Float[Array, "m d"]
    weights: Float[Array, " m"]  # They sum to one, and average over |ψ|².
    gaps: Float[Array, "m d"]  # Between the run's points there.
    mean: PerAxis
    width: PerAxis
    low: PerAxis  # The span of the run's points.
    high: PerAxis


def pick(probability: PerPoint, count: int, shift: Scalar | float) -> tuple[Int[Array, " m"], Float[Array, " m"]]:
    """Indices of points and their weights. They are spread as |ψ|, since the L² error is sensitive to the tails."""
    amplitude = jnp.sqrt(probability)
    running = jnp.cumsum(amplitude)
    shares = (np.arange(count, dtype=running.dtype) + shift) / count
    index = jnp.minimum(jnp.searchsorted(running, shares * running[-1]), len(running) - 1)
    return index, amplitude[index] / amplitude[index].sum()


def gaps_at(x: Float[Array, "n d"], shape: tuple[int, ...], index: Int[ArrayLike, " m"]) -> Float[Array, "m d"]:
    xp = namespace(x)
    if len(shape) > 1:
        return xp.tile((x[-1] - x[0]) / (np.array(shape, x.dtype) - 1), (np.size(index), 1))
    return xp.gradient(x, axis=0)[index]


def sample_points(x: Points, probability: PerPoint, shape: tuple[int, ...], count: int, shift: Scalar) -> SamplePoints:
    """For ascending 1D points or a lattice of this shape. `shift`, between 0 and 1, picks other places."""
    x = x.reshape(len(x), -1)
    index, weights = pick(probability, count, shift)
    gaps = gaps_at(x, shape, index)
    places = x[index] + gaps * ((evenly_mixed(count, len(shape)).astype(x.dtype) + shift) % 1 - 0.5)
    mean = jnp.sum(weights[:, None] * places, 0)
    width = jnp.sqrt(jnp.sum(weights[:, None] * (places - mean[None]) ** 2, 0))
    return SamplePoints((places - mean[None]) / width[None], weights, gaps, mean, width, x[0], x[-1])
