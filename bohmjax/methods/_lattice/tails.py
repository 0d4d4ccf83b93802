"""Continue the faint tails that a start window cuts off, so that the cut does not ring."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from bohmjax._jax.shapes import Envelope
from bohmjax._model.frames import Frame, Wave
from bohmjax._numerics.spectral import lattice

LARGEST_GUESS = 1e-3  # Of the peak. A window that cuts off more is left cut, and the run is doubted.
# Of the peak. The window grows until the tail is this faint. In more dimensions points are too dear to spend so.
TAIL_CUT_IN_1D, TAIL_CUT = 1e-10, 1e-8


def _ghosts(last: Array, count: int, faintest: float) -> Array:
    """`count` values past the `last` four, whose wave has a peak of one: a Gaussian tail, or zeros if it is none."""
    size = lax.stop_gradient(jnp.abs(last))
    faint = (size[-1] < LARGEST_GUESS) & (size.min(0) > faintest)
    last = jnp.where(faint[None], last, 1)
    slopes = jnp.log(last[1:] / last[:-1])
    bends = slopes[1:] - slopes[:-1]
    smooth = faint & (jnp.abs(bends[1] - bends[0]) < 0.05) & (slopes[-1].real < 0)
    slope, bend = (jnp.where(smooth, a, 0)[None] for a in (slopes[-1], bends[-1] - jnp.maximum(bends[-1].real, 0)))
    k = lattice.along(jnp.arange(1, count + 1, dtype=size.dtype), 0, last.ndim)
    return jnp.where(smooth[None], last[-1:] * jnp.exp(k * slope + k * (k + 1) / 2 * bend), 0)


def widen(frame: Frame, envelope: Envelope) -> Wave:
    """The same wave on as many points, over a window that holds its tails."""
    peak = lax.stop_gradient(jnp.abs(envelope).max())
    faintest = TAIL_CUT_IN_1D if len(frame.shape) == 1 else TAIL_CUT
    shift, stretch = jnp.zeros_like(frame.centre), jnp.ones_like(frame.centre)
    for axis in frame.open_axes:
        values, n = jnp.moveaxis(envelope, axis + 1, 0), frame.shape[axis]
        most = n // 4
        ends = jnp.stack([values[3::-1], values[-4:]])
        left, right = ghosts = (
            jax.vmap(partial(_ghosts, count=most + frame.reach, faintest=faintest))(ends / peak) * peak
        )
        is_kept = jnp.abs(lax.stop_gradient(ghosts[:, :most])) > faintest * peak
        low, high = is_kept.reshape(2, most, -1).any(2).sum(1).astype(peak.dtype)
        index = most + frame.reach - low + jnp.arange(n, dtype=peak.dtype) * (1 + (low + high) / (n - 1))
        values = lattice.resample(jnp.concatenate([left[::-1], values, right]), index, 0, frame.reach)
        envelope = jnp.moveaxis(values, 0, axis + 1)
        shift, stretch = shift.at[axis].set((high - low) / (n - 1)), stretch.at[axis].add((high + low) / (n - 1))
    wider, phase = frame.stretched(shift, stretch)
    return Wave(wider, envelope, phase)
