"""The local Gaussian that is divided out of ψ, to leave an amplitude that is smooth."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Complex, Float

from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import PerPoint
from bohmjax._numerics.sums import sums
from bohmjax._support import checks


class Carrier(NamedTuple):
    """a·d + b·d²/2 at a distance d from each point. The rows of a and b are for logR and for S."""

    slope: Float[Array, "2 n"]
    curvature: Float[Array, "2 n"]


def local_carriers(x: PerPoint, fields: Float[Array, "2 n"], weights: Float[Array, " gaps"]) -> Carrier:
    """Around each point, the line a + b·d through the slopes of `fields` between neighbours.

    The line has the same weighted mean as those slopes, and the same first moment in the index. So both
    are fixed filters, and the line is exact for a Gaussian. `weights` is for the gaps on either side,
    the nearest first.
    """
    reach, middle = len(weights), (x[1:] + x[:-1]) / 2
    slopes = jnp.diff(fields) * (1 / jnp.diff(x))[None]
    # The row of ones sums the weights, of which a window near an end has fewer.
    samples = jnp.concatenate([jnp.ones_like(middle)[None], middle[None], slopes])
    samples = barrier(jnp.pad(samples, ((0, 0), (reach, reach))))
    # Tied to x, or a loop under a derivative would take each tap out beforehand, in a kernel of its own.
    taps = jnp.where(False, lax.stop_gradient(x[0]), weights)  # XLA then removes the tie.
    lever = np.arange(0.5, reach, dtype=x.dtype)
    shifted = [lax.slice_in_dim(samples, i, i + len(x), axis=1) for i in range(2 * reach)]  # Quicker to trace than [].
    right, left = shifted[reach:], shifted[reach - 1 :: -1]

    def filtered(taps: Float[Array, " gaps"], pairs: Iterable[Array]) -> Float[Array, "4 n"]:
        return barrier(reduce(lax.add, map(lax.mul, barrier(taps), pairs)))

    total, moment = filtered(taps, map(lax.add, right, left)), filtered(taps * lever, map(lax.sub, right, left))
    mean = total[1:] / total[:1]
    moment = moment[1:] - moment[:1] * mean
    curvature = barrier(moment[1:] / moment[:1])
    return Carrier(barrier(mean[1:] + curvature * (x[None] - mean[:1])), curvature)


def end_carrier(
    x: PerPoint, logR: PerPoint, S: PerPoint, weights: Float[Array, " gaps"]
) -> tuple[Complex[Array, ""], Complex[Array, ""]]:
    """a and b around the first point, from the least-squares line through the slopes of the first gaps."""
    x, log_psi = x[: len(weights) + 1] - x[0], lax.complex(logR, S)[: len(weights) + 1]
    middle, slopes = (x[1:] + x[:-1]) / 2, jnp.diff(log_psi) * (1 / jnp.diff(x))
    terms = weights * middle, weights * middle**2, weights * slopes, weights * middle * slopes
    total, first, second, level, moment = barrier(sums(weights, *terms))
    inverse = 1 / (total * second - first**2)
    return barrier(((second * level - first * moment) * inverse, (total * moment - first * level) * inverse))


def bell_weights(gaps: int, width: float) -> Float[np.ndarray, " gaps"]:
    """Gaussian weights for the gaps on one side of a point, the nearest first."""
    return np.exp(-(((np.arange(gaps) + 0.5) / width) ** 2) / 2)


def check_carrier(carrier: Float[ArrayLike, " gaps"]) -> Float[Array, " gaps"]:
    weights = checks.finite("carrier", carrier)
    if weights.ndim != 1 or weights.size < 2:
        raise ValueError(
            f"carrier must be the weights of two or more gaps, the nearest first, not shape {weights.shape}"
        )
    known = checks.known(weights)
    if known is not None and (known.min() < 0 or known[:2].min() == 0):
        raise ValueError(f"carrier must have no negative weight, and its first two must be positive, not {known}")
    return weights
