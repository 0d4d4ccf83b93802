"""A first guess of where a wave in many dimensions will go, from points in it that move classically."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._model.system import System, mass_for
from bohmjax._numerics.linalg.products import contract, squared
from bohmjax._reading import search
from bohmjax._support.compiled import compiled
from bohmjax._support.tracing import Traced
from bohmjax.methods._tensor.hamiltonian import matrices_at
from bohmjax.methods._tensor.start import StartFunction

Table = Float[np.ndarray, "..."]

WALKERS, CHOICES, SWEEPS = 512, 48, 4  # Of the Gibbs sampler. Every call has this shape, so that it compiles once.
FARTHEST = 1e9  # Of the search, in lengths of the wave. In float32 a fourth power overflows soon after.
ON_A_LINE = 2**14  # Places, in the search for a peak.
INSIDE = 4.0  # log |ψ| below its peak, at four widths of a Gaussian.
SCATTER = 20  # The farthest walkers start this many widths away, and may find another part of the wave there.
APART = 6  # In widths. Two peaks that are further apart are two parts.
FAINT = 14  # A part whose log density is this much lower, beyond chance, is left out.
SNAPSHOTS, MOST_STEPS = 64, 128  # Snapshots of the classical points, and the steps from one to the next.
TURN = 0.25  # Radians of the fastest motion in a classical step.
RUNAWAY = 6  # A point that goes this many times as far as most do cannot be followed by any lattice.


class Survey(NamedTuple):
    windows: Float[np.ndarray, "d 2"]
    fastest: Float[np.ndarray, " d"]  # The largest momentum.
    frequency: float  # Of the fastest motion, in radians.
    peaks: Float[np.ndarray, "k d"]  # Of the wave's parts.


@partial(compiled, static_argnames=["log"], to_host=True)
def _log_sizes_on_lines(
    psi0: Traced, log: bool, x: Float[Array, "m d"], axis: int, lines: Float[Array, "m k"]
) -> Array:
    """log |ψ| with each point moved to each place on its line. Far from the wave a formula may give NaN."""
    moved = jnp.where(np.arange(x.shape[1])[None, None] == axis, lines[..., None], x[:, None])
    levels = StartFunction(psi0, log)(moved)[1].max(-1)
    return jnp.where(jnp.isnan(levels), -jnp.inf, levels)


def _peak_and_widths(log_size: search.LogSize, near: Table, generator: np.random.RandomState) -> tuple[Table, Table]:
    """A high point of |ψ|, and the rough width of the wave along each axis through it."""
    length = search.length_of(log_size, near)
    distances = length * np.geomspace(search.NEAREST, FARTHEST, WALKERS)  # `near` itself may lie on a node.
    tried = near[None] + distances[:, None] * generator.randn(WALKERS, len(near))
    if not (heights := log_size(tried)).max() > -np.inf:
        raise search.not_found(near, " (in many dimensions ψ underflows, and log ψ does not)")
    peak, widths = tried[np.argmax(heights)], np.zeros(len(near))
    for axis in range(len(near)):
        line = search.line_through(peak, axis, ON_A_LINE, length, FARTHEST)
        heights = log_size(line)
        endless = f"ψ cannot be normalised, since it does not decay along axis {axis}: give one that does"
        peak, widths[axis] = (
            line[np.argmax(heights)],
            np.ptp(search.extent(line[:, axis], heights, INSIDE, endless)) / 8,
        )
    return peak, widths


def _peaks(log_size: search.LogSize, parts: Table, generator: np.random.RandomState) -> tuple[Table, Table]:
    """Those of the parts that were given, of their mirror images and of two particles exchanged; and the widths."""
    peaks, widths = map(np.array, zip(*(_peak_and_widths(log_size, near, generator) for near in parts), strict=True))
    tried = np.concatenate([parts, peaks, -peaks, *(np.roll(peaks, shift, 1) for shift in range(1, len(peaks.T)))])
    heights = log_size(tried)
    for place in tried[2 * heights > 2 * heights.max() - FAINT]:
        if (abs(place - peaks) > APART * widths[0]).any(1).all():
            peaks = np.vstack([peaks, place])
    return peaks, widths[0]


def _walkers(psi0: Traced, log: bool, parts: Table, generator: np.random.RandomState) -> tuple[Table, Table]:
    """Points that are roughly distributed as |ψ|² within each part of the wave that they find; and the peaks."""
    near = parts[0]
    peaks, widths = _peaks(partial(search.log_size, search.reader("psi0", psi0, near, log).log_psi), parts, generator)
    scatter = np.maximum(np.geomspace(1 / SCATTER, SCATTER, WALKERS), 1) / 2
    centres = np.resize(peaks, (WALKERS, len(near)))
    x = centres + scatter[:, None] * widths[None] * generator.randn(WALKERS, len(near))
    for axis in np.tile(np.arange(len(near)), SWEEPS).tolist():
        # Choices are close together near each walker and far apart away from it.
        angles = np.arcsinh(2 * SCATTER) * (2 * (np.arange(CHOICES)[None] + generator.rand(WALKERS, 1)) / CHOICES - 1)
        lines = x[:, axis, None] + widths[axis] * np.sinh(angles)
        heights = _log_sizes_on_lines(psi0, log, x.astype(near.dtype), axis, lines.astype(near.dtype))
        chosen = np.argmax(2 * heights + np.log(np.cosh(angles)) + generator.gumbel(size=lines.shape), 1)
        height = heights[np.arange(WALKERS), chosen]
        x[:, axis] = np.where(height > -np.inf, lines[np.arange(WALKERS), chosen], x[:, axis])
    found = np.flatnonzero(2 * height > 2 * np.sort(height)[-WALKERS // 4] - FAINT - 2 * len(near) ** 0.5)
    return (x[np.resize(found, WALKERS)] if len(found) else centres).astype(near.dtype), peaks


@partial(compiled, static_argnames=["log"], to_host=True)
def _local(psi0: Traced, log: bool, system: System, x: Array, times: Array) -> tuple[Array, Array, Array]:
    """At each point: ψ over its size, ψ†∇ψ / ψ†ψ, and the force at one time."""

    def spinor(point: Array) -> tuple[Array, Array]:
        turn, level = StartFunction(psi0, log)(point)
        psi = turn * jnp.exp(level - level.max())
        return (psi * lax.stop_gradient(lax.rsqrt(squared(psi).sum())),) * 2

    slopes, psi = jax.vmap(jax.jacfwd(spinor, has_aux=True))(x)
    force = jax.vmap(partial(_force, system))(x[:, None], psi[:, None], times)[0][:, 0]
    return psi, jnp.sum(psi.conj()[..., None] * slopes, 1), force


def _force(system: System, x: Array, psi: Array, t: Array) -> tuple[Array, Array]:
    """Ehrenfest's force, and V."""

    def energy(x: Array) -> tuple[Array, Array]:
        potential = matrices_at(system, x, t, psi.shape[1])
        return -jnp.sum(psi.conj()[:, :, None] * potential * psi[:, None]).real, potential

    return jax.grad(energy, has_aux=True)(x)


@partial(compiled, to_host=True)
def _flown(system: System, x: Array, p: Array, psi: Array, dt: Array, steps: int) -> tuple[Array, Array, Array]:
    """Positions, momenta and the log of what no absorber has taken, at each snapshot."""
    mass = mass_for(system, x)[None]

    def leapfrog(_: int, now: Any) -> Any:
        x, p, psi, left, t = now
        x = x + dt / 2 * p / mass
        force, potential = _force(system, x, psi, t + dt / 2)
        left += 2 * dt * jnp.sum(squared(psi) * potential.diagonal(axis1=1, axis2=2).imag, 1)
        if psi.shape[1] > 1:
            levels, states = jnp.linalg.eigh(jnp.nan_to_num(potential))
            states = states.astype(psi.dtype)
            psi = contract(
                "mab,mb->ma", states, jnp.exp(-1j * dt * levels) * contract("mab,ma->mb", states.conj(), psi)
            )
        p = p + dt * force
        return x + dt / 2 * p / mass, p, psi, left, t + dt

    def snapshot(now: Any, _: None) -> Any:
        return lax.fori_loop(0, steps, leapfrog, now), (now[0], now[1], now[3])

    return lax.scan(snapshot, (x, p, psi, jnp.zeros_like(x[:, 0]), jnp.zeros_like(dt)), length=SNAPSHOTS + 1)[1]


def _span_of(values: Float[np.ndarray, "snapshots m d"], there: Table, sigmas: float) -> Float[np.ndarray, "d 2"]:
    """How far the values go on either side, if their tails go on as a Gaussian's to so many widths."""
    bounds = []
    for snapshot, alive in zip(values, there, strict=True):
        if alive.sum() >= WALKERS // 16:
            far_low, low, high, far_high = np.quantile(snapshot[alive], [0.023, 0.159, 0.841, 0.977], axis=0)
            bounds.append([far_low, low - far_low, far_high, far_high - high])
    far_low, low_tail, far_high, high_tail = np.swapaxes(bounds, 0, 1)
    least = np.minimum(low_tail[:1], high_tail[:1])  # A classical tail ends at a turning point, and a wave's does not.
    low = far_low - (sigmas - 2) * np.maximum(low_tail, least)
    return np.stack([low.min(0), np.max(far_high + (sigmas - 2) * np.maximum(high_tail, least), 0)], 1)


def survey(psi0: Traced, log: bool, system: System, parts: Table, until: float, amplitude: float) -> Survey:
    """Windows and momenta beyond which the wave should have less than this amplitude."""
    generator = np.random.RandomState(0)
    x, peaks = _walkers(psi0, log, parts, generator)
    times = (until * generator.rand(WALKERS)).astype(x.dtype)
    psi, slope, force = (np.nan_to_num(values) for values in _local(psi0, log, system, x, times))
    # The slope of log |ψ| stands for the spread of momentum. Beside a node it has no bound.
    spread = np.sqrt(np.mean(np.minimum(slope.real**2, np.quantile(slope.real**2, 0.99, axis=0)[None]), 0))
    spread = np.maximum(spread, 1 / (2 * x.std(0)))
    p = (slope.imag + spread[None] * generator.randn(*x.shape)).astype(x.dtype)
    mass = np.broadcast_to(np.asarray(system.mass, float), parts.shape[1:])
    frequency = float(np.sqrt(np.max(force.std(0) / (mass * x.std(0)))))
    steps = int(np.clip(np.ceil(abs(until) * frequency / (TURN * SNAPSHOTS)), 2, MOST_STEPS))
    x, p, left = _flown(system, x, p, psi, x.dtype.type(until / (SNAPSHOTS * steps)), steps)

    sigmas = np.sqrt(-4 * np.log(amplitude))
    there = left > np.log(amplitude)
    with np.errstate(all="ignore"):
        travel = np.nan_to_num(np.where(there[..., None], abs(p - p[:1]) / spread, 0).max((0, 2)), nan=np.inf)
    there[1:] &= (travel < RUNAWAY * max(np.sort(travel)[WALKERS // 2], 1))[None] & np.isfinite(x[1:]).all(2)
    return Survey(_span_of(x, there, sigmas), np.abs(_span_of(p, there, sigmas)).max(1), frequency, peaks)
