"""Continue the faint tails that a start window cuts off, so that the cut does not ring."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._fitting import lattice
from bohmjax._model.frames import Frame
from bohmjax._support.shapes import Envelope, Scalar

LARGEST_GUESS = 1e-3  # Of the peak. A window that cuts off more is left cut, and the run is doubted.
FAINTEST = 1e-10  # Of the peak. The window grows until the tail is this faint.


def _ghosts(envelope: Array, count: int) -> Array:
    """`count` values past the end of the first axis, outward: a Gaussian tail, or zeros if it is none."""
    last = envelope[-4:]
    size = lax.stop_gradient(jnp.abs(last)) / jnp.abs(lax.stop_gradient(envelope)).max()
    faint = (size[-1] < LARGEST_GUESS) & (size.min(0) > FAINTEST)
    last = jnp.where(faint[None], last, 1)
    slopes = jnp.log(last[1:] / last[:-1])
    bends = slopes[1:] - slopes[:-1]
    smooth = faint & (jnp.abs(bends[1] - bends[0]) < 0.05) & (slopes[-1].real < 0)
    slope, bend = (jnp.where(smooth, a, 0)[None] for a in (slopes[-1], bends[-1] - jnp.maximum(bends[-1].real, 0)))
    k = lattice.along(jnp.arange(1, count + 1, dtype=size.dtype), 0, envelope.ndim)
    return jnp.where(smooth[None], last[-1:] * jnp.exp(k * slope + k * (k + 1) / 2 * bend), 0)


def widen(frame: Frame, envelope: Envelope) -> tuple[Frame, Envelope, Scalar]:
    """The same wave on as many points, over a window that holds its tails; and the phase at the new centre."""
    peak = lax.stop_gradient(jnp.abs(envelope).max())
    shift, stretch = jnp.zeros_like(frame.centre), jnp.ones_like(frame.centre)
    for axis in np.flatnonzero(frame.is_open).tolist():
        values, n = jnp.moveaxis(envelope, axis + 1, 0), frame.shape[axis]
        most = n // 4
        left, right = (_ghosts(side, most + frame.reach) for side in (values[::-1], values))
        loud = jnp.abs(lax.stop_gradient(jnp.stack([left[:most], right[:most]]))) > FAINTEST * peak
        low, high = loud.reshape(2, most, -1).any(2).sum(1).astype(peak.dtype)
        index = most + frame.reach - low + jnp.arange(n, dtype=peak.dtype) * (1 + (low + high) / (n - 1))
        values = lattice.resample(jnp.concatenate([left[::-1], values, right]), index, 0, frame.reach)
        envelope = jnp.moveaxis(values, 0, axis + 1)
        shift, stretch = shift.at[axis].set((high - low) / (n - 1)), stretch.at[axis].add((high + low) / (n - 1))
    wider = frame.replace(
        centre=frame.points(shift[None])[0],
        half_width=frame.half_width * stretch,
        drift=frame.momentum(shift[None])[0],
        chirp=frame.chirp * stretch,
    )
    return wider, envelope, frame.phase(shift[None])[0]
