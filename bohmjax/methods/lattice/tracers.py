"""Bohmian trajectories in the flow of a wave on a lattice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._fitting import fourier, lattice
from bohmjax._fitting.lattice import WALLS
from bohmjax._model import frames
from bohmjax._model.frames import Frame, Rows
from bohmjax._model.system import System, diagonal
from bohmjax._support.shapes import Envelope, PerAxis, Scalar, Tracers
from bohmjax._support.sharding import alike

REACH = 5  # The flow is interpolated from twice as many points an axis.
FINER = 8  # Places in each gap at which quantiles are tabulated.
# Runge and Kutta's four stages, and a fifth at the result for a third-order rival: the wave that each reads, of those
# at the start, the middle and the end, and its shares of the rates so far.
_WAVE_READ = np.array([0, 1, 1, 2, 2])
_SHARES = np.array([[0, 0, 0, 0, 0], [3, 0, 0, 0, 0], [0, 3, 0, 0, 0], [0, 0, 6, 0, 0], [1, 2, 2, 1, 0]]) / 6


class Swarm(NamedTuple):
    """Tracers that are integrated. Each has a twin with other errors, and how far the two part estimates those."""

    x: Float[Array, "2 m d"]
    life: Float[Array, " m"]  # The ∫2W dt that each has left before it is absorbed.


def released(starts: Tracers, frame: Frame, t: Scalar, absorbing: bool) -> Swarm:
    x = starts.reshape(len(starts), -1)
    life = jnp.ones_like(x[:, 0])
    if absorbing:  # Each run that goes on draws anew: absorption has no memory.
        key = jax.random.fold_in(jax.random.key(0), lax.bitcast_convert_type(t.astype(np.float32), np.uint32))
        life = jnp.where(jnp.isnan(x[:, 0]), 0, jax.random.exponential(key, life.shape, life.dtype))
        x = jnp.where(jnp.isnan(x), frame.centre[None], x)
    return Swarm(jnp.stack([x, x]), life)


def positions(swarm: Swarm, frame: Frame) -> Rows:
    """NaN marks those that were absorbed."""
    return jnp.where(swarm.life[:, None] > 0, frame.wrapped(swarm.x[0]), jnp.nan)


def parted(swarm: Swarm, width: PerAxis) -> Scalar:
    """The furthest that any twins have parted, in widths of the wave."""
    return jnp.max(jnp.where(swarm.life[:, None] > 0, jnp.abs(swarm.x[1] - swarm.x[0]) / width[None], 0))


def _flow(frame: Frame, envelope: Envelope, mass: PerAxis, x: Float[Array, "2 m d"]) -> tuple[Array, Array]:
    """The velocities, and each component's share of the density. Where the wave is mere noise, the frame's."""
    floor = jnp.finfo(x.dtype).eps * frames.density(envelope).max()
    wider, ghosted = frames.with_ghosts(frame, envelope, REACH + 2)
    field = jnp.moveaxis(ghosted, 0, -1)

    def at_point(x: PerAxis, lean: Scalar) -> tuple[Array, Array]:
        xi = wider.coordinates(frame.wrapped(x[None]))
        psi, slope = lattice.interpolate_with_slope(field, wider.indices(xi)[0], REACH, lean)
        density = psi.real**2 + psi.imag**2
        current = jnp.sum((psi.conj()[None] * slope).imag, 1) / wider.spacing
        return (wider.momentum(xi)[0] + current / (density.sum() + floor)) / mass, density / (density.sum() + floor)

    return jax.vmap(jax.vmap(at_point, (0, None)))(x, jnp.array([0, 1], x.dtype))


def advanced(
    swarm: Swarm, path: Frame, waves: Array, system: System, mass: PerAxis, t: Scalar, h: Scalar, absorbing: bool
) -> tuple[Swarm, Scalar]:
    """The swarm at t + h and the step's error in half widths, from the waves at t, midway and at t + h."""

    def stage(rates: Array, index: Array) -> tuple[Array, Array | None]:
        read = jnp.asarray(_WAVE_READ)[index]
        frame, envelope = jax.tree.map(lambda stack: stack[read], (path, waves))
        x = swarm.x + h * jnp.sum(jnp.asarray(_SHARES, h.dtype)[index][:, None, None, None] * rates, 0)
        velocity, shares = _flow(frame, envelope, mass, x)
        decay = None
        if absorbing:
            values = system.potential_at(x[0, :, 0] if len(frame.shape) == 1 else x[0], t + h * read / 2)
            decay = lax.stop_gradient(-2 * jnp.sum(diagonal(values).imag * shares[0], 1))
        return rates.at[index].set(velocity), decay

    rates, decay = lax.scan(stage, alike(jnp.zeros((5, *swarm.x.shape), h.dtype), swarm, waves), jnp.arange(5))
    weights = _SHARES[-1].astype(h.dtype)
    slip = lax.stop_gradient(h / 6 * (rates[4] - rates[3]))
    x = (swarm.x + h * jnp.sum(weights[:, None, None, None] * rates, 0)).at[1].add(slip[1])
    frame, alive = jax.tree.map(lambda stack: stack[-1], path), swarm.life[:, None] > 0
    if WALLS in frame.ends:
        low, high = ((frame.centre + side * frame.half_width)[None, None] for side in (-1, 1))
        x = jnp.where((np.array(frame.ends) == WALLS)[None, None], jnp.clip(x, low, high), x)
    life = swarm.life if decay is None else swarm.life - h * jnp.sum(weights[:, None] * decay, 0)
    error = jnp.max(jnp.where(alive, jnp.abs(slip[0]) / frame.half_width[None], 0))
    return Swarm(jnp.where(alive[None], x, swarm.x), jnp.where(alive[:, 0], life, 0)), error


def follow_quantiles(now: tuple[Frame, Envelope], then: tuple[Frame, Envelope], starts: Tracers) -> Tracers:
    """On a line a trajectory keeps its quantile of |ψ|², so it needs no time steps and cannot cross another."""
    (frame, envelope), (first_frame, first_envelope) = now, then
    fine = np.linspace(-1, 1, FINER * (frame.shape[0] - 1) + 1, dtype=starts.dtype)
    middles, eps = (fine[1:] + fine[:-1]) / 2, jnp.finfo(starts.dtype).eps

    def log_odds(envelope: Envelope) -> Array:
        """log(P left / P right) in the middle of each fine gap: it keeps both tails apart."""
        density = frames.density(fourier.refined(envelope, frame.ends[0], FINER))
        density += eps**2 * density.max()
        odds = jnp.log(jnp.cumsum(density)[:-1] / lax.cumsum(density, reverse=True)[1:])
        return odds + 4096 * eps * middles  # A slight slope keeps tracers in order across an empty stretch.

    odds, first_odds = jax.vmap(log_odds)(jnp.stack([envelope, first_envelope]))
    xi = first_frame.coordinates(starts[:, None])[:, 0]
    inside = jnp.clip(xi, middles[0], middles[-1])
    moved = jnp.interp(jnp.interp(inside, middles, first_odds), odds, middles)
    return frame.points((moved + xi - inside)[:, None])[:, 0]
