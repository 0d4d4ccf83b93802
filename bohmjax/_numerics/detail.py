"""The part of a function that is finer than a given gap, found by sampling it between the points."""

import math
from collections.abc import Callable

import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.namespace import namespace

REACH = 8
"""The stencil is the difference of order 2·REACH. At a spacing δ it passes sin(kδ/2)^16 of a wave exp(ikx)."""
STRIDES = 0.3, 0.5  # δ, in gaps. These find what aliases to a slow wave. Varying it leaves no period out.
_WEIGHTS = np.array([(-1) ** j * math.comb(2 * REACH, j) / 4**REACH for j in range(2 * REACH + 1)])


def fine_detail(
    function: Callable[[Array], Array], centres: Float[Array, "m d"], strides: Float[Array, "m d"]
) -> Float[Array, " m"]:
    """The size of the detail at each centre, along its stride, less what rounding explains.

    `function` takes positions `(k, d)` to values `(k, ...)`. One that is not finite gives infinity.
    """
    xp, reaches = namespace(centres), np.arange(-REACH, REACH + 1, dtype=centres.dtype)
    places = centres[None] + reaches[:, None, None] * strides[None]
    values = function(places.reshape(-1, centres.shape[1])).reshape(len(reaches), len(centres), -1)
    weights = _WEIGHTS.astype(centres.dtype)[:, None, None]
    detail = abs((weights * values).sum(0))
    # Both the values and the positions are rounded.
    strides_from_origin = abs(centres).max(1) / abs(strides).max(1)
    change = abs(values[REACH + 1] - values[REACH - 1])
    rounding = np.finfo(centres.dtype).eps * (4 * abs(values[REACH]) + strides_from_origin[:, None] * change)
    return xp.where(xp.isfinite(detail), xp.maximum(detail - rounding, 0), np.inf).max(1)
