"""Continue the faint tails that a start window cuts off, so that the cut does not ring."""

import jax.numpy as jnp
from jax import Array, lax

from bohmjax._fitting import lattice
from bohmjax._model import frames
from bohmjax._model.frames import Frame

LARGEST_GUESS = 1e-3  # Of the peak. A window that cuts off more is left cut, and the run is doubted.
FAINTEST = 1e-8  # Of the peak. The window grows until the tail is this faint.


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


def widen(frame: Frame, envelope: Array) -> tuple[Frame, Array, Array]:
    """The same wave on as many points, over a window that holds its tails; and the phase at the new centre."""
    peak, reach, moves = jnp.abs(envelope).max(), frames.reach(envelope.shape), []
    for axis, n in enumerate(envelope.shape):
        values, most = jnp.moveaxis(envelope, axis, 0), n // 4
        left, right = (_ghosts(side, most + reach) for side in (values[::-1], values))
        low, high = (
            jnp.sum(jnp.abs(side[:most]).reshape(most, -1).max(1) > FAINTEST * peak).astype(peak.dtype)
            for side in (left, right)
        )
        index = most + reach - low + jnp.arange(n, dtype=peak.dtype) * (1 + (low + high) / (n - 1))
        values = lattice.resample(jnp.concatenate([left[::-1], values, right]), index, 0, reach)
        envelope = jnp.moveaxis(values, 0, axis)
        moves.append(jnp.stack([high - low, n - 1 + high + low]) / (n - 1))
    shift, stretch = jnp.stack(moves, 1)
    centre, drift, phase = (frame.points(shift[None])[0], frame.momentum(shift[None])[0], frame.phase(shift[None])[0])
    return Frame(centre, frame.half_width * stretch, drift, frame.chirp * stretch), envelope, phase
