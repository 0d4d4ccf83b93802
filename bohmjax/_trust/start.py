"""Whether the points can hold the wave that they start with."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import PerAxis, Points, Scalar
from bohmjax._numerics.detail import REACH, STRIDES, fine_detail
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._trust.samples import gaps_at

MOST_SAMPLES = 4096
HEADROOM = 2  # Stencils are true to about half of a lattice's largest wave number.


def lost_between_points(
    density: Callable[[Array], Array], x: Points, shape: tuple[int, ...], steepness: PerAxis
) -> dict[str, Scalar]:
    """Fringes in |ψ|² that are finer than the points, from parts of ψ whose momenta no one frame can hold.

    Args:
        density: |ψ|² at positions `(k, d)`.
        steepness: the RMS wave number of ψ.
    """
    xp, x = namespace(x), x.reshape(len(x), -1)
    (n, d), count = x.shape, min(len(x), MOST_SAMPLES)
    index = np.arange(n) if count == n else (evenly_mixed(count, 1)[:, 0] * n).astype(int)
    gaps, mixed = gaps_at(x, shape, index), evenly_mixed(count, 3).astype(x.dtype)
    stride = gaps * (np.eye(d)[np.arange(count) % d] * np.interp(mixed[:, 1:2], (0, 1), STRIDES)).astype(x.dtype)
    stride = xp.minimum(stride, (x[-1:] - x[:1]) / (2 * REACH + 1))  # ψ need not be defined past the points.
    centres = xp.clip(x[index] + gaps * (mixed[:, 2:] - 0.5), x[:1] + REACH * stride, x[-1:] - REACH * stride)
    volume, detail = xp.prod(gaps, 1), fine_detail(density, centres, stride)
    lost = d * xp.sum(volume * xp.where(xp.isfinite(detail), detail, 0)) / xp.nansum(volume * density(centres))
    factor = xp.maximum(2 * HEADROOM, 1.5 * HEADROOM * xp.max(steepness * gaps.mean(0)) / np.pi)
    return {"start": xp.nan_to_num(lost), "points": xp.where(lost > 0, max(shape) * factor, 0)}


def past_the_lattice(turns: Float[Array, "*lattice d"], probability: Float[Array, " *lattice"]) -> dict[str, Scalar]:
    """The amplitude whose phase turns by more than π in a gap, which a lattice takes for a slower wave."""
    aliased, fastest = jnp.zeros_like(probability), jnp.zeros_like(probability)
    for axis in range(probability.ndim):
        # Near a node the phase turns fast at one point, but never at two in a row.
        turn = jnp.minimum(jnp.abs(turns[..., axis]), jnp.abs(jnp.roll(turns[..., axis], 1, axis)))
        aliased = jnp.where(turn > np.pi, probability, aliased)
        fastest = jnp.maximum(fastest, turn)
    share = aliased.sum() / probability.sum()
    typical = jnp.sqrt(jnp.sum(aliased * fastest**2) / (aliased.sum() + jnp.finfo(share.dtype).tiny))
    return {"start": jnp.sqrt(share), "points": HEADROOM * max(probability.shape) * typical / np.pi}
