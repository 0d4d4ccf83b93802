"""The node-safe method: an even lattice whose ends ride the tails of the probability flow.

With the frame of `frames`, and for any motion of it, on each axis

    i ∂φ/∂t = −φ_ξξ / (2 m s²) + (U − U₀) φ,     dθ/dt = m ċ²/2 − U₀,
    U = V + m c̈ s ξ + m s̈ s ξ²/2,

where U₀ is the mean of U.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bohmjax._fitting import lattice
from bohmjax._fitting.lattice import along, marginal
from bohmjax._fitting.sums import sums
from bohmjax._model import frames
from bohmjax._model.frames import Frame
from bohmjax._model.state import State, velocity_at_odds
from bohmjax._model.system import System, mass_for
from bohmjax._support.autodiff import barrier
from bohmjax._trust.status import Status
from bohmjax.methods import _steering, _tails
from bohmjax.methods._faults import all_finite, first_fault
from bohmjax.methods._on_lattice import OnLattice, positions
from bohmjax.methods._runge_kutta import RK4_REACH, RungeKutta


class Variables(NamedTuple):
    parts: Array  # The real and imaginary parts of φ, stacked, with Σ|φ|² = 1.
    frame: Frame
    depth: Array  # For each axis, −log of the probability that may lie past the markers.
    phase: Array  # θ
    log_norm: Array  # Constant: what scaling φ took out.
    tracers: Array | None


class Carried(OnLattice, RungeKutta):
    cures: ClassVar[Mapping[str, str]] = {"resolution": "use more points, or tighten a loose tolerance"}

    def accepts(self, state: State, system: System) -> Array:
        # The carrier comes from v, and one that is far off would alias.
        return super().accepts(state, system) & ~velocity_at_odds(state, mass_for(system, state.x))

    def variables(self, state: State, system: System, t: Array, tracers: Array | None) -> Variables:
        peak = lax.stop_gradient(state.logR.max())
        scaled = State(state.x, state.v, state.logR - peak, state.S, state.lattice)
        frame, envelope, phase = _tails.widen(*frames.split(scaled, mass_for(system, state.x), _steering.toward_marker))
        parts, shape = jnp.stack([envelope.real, envelope.imag]), envelope.shape
        total = jnp.sum(parts**2)
        parts = parts * lax.rsqrt(total)
        depth = [_steering.wanted_depth(jnp.sum(r**2), n) for (_, r), n in zip(_stencils(parts), shape, strict=True)]
        log_norm = 2 * peak + jnp.log(total) + jnp.log(frame.half_width).sum()
        return Variables(parts, frame, jnp.stack(depth), phase, log_norm, tracers if len(shape) > 1 else None)

    def rate(self, variables: Variables, system: System, t: Array) -> Variables:
        parts, frame, depth, _, log_norm, tracers = variables
        shape, mass = parts.shape[1:], mass_for(system, frame.centre[None])
        potential = barrier(system.potential_at(positions(frame, shape), t).reshape(shape))
        density, spacing, ceiling = (parts[0] ** 2 + parts[1] ** 2, frame.spacing(shape), _ceiling(frame, shape, mass))
        stencils = barrier(_stencils(parts))
        norm, level, *ripple_powers = sums(density, density * potential, *(r[0] ** 2 + r[1] ** 2 for _, r in stencils))
        density, level = density * (1 / norm), level / norm
        # A wall higher than any kinetic energy on the lattice is as opaque when cut off, and far less stiff.
        potential = jnp.minimum(potential - level, 1e3 * ceiling)

        energy, kinetic, pushes = potential, jnp.zeros_like(parts), []
        for axis, xi in enumerate(frames.axis_coordinates(shape, parts.dtype)):
            bending = stencils[axis][0] * (-0.5 / (mass[axis] * spacing[axis] ** 2))
            change = (2 / norm) * (parts[0] * bending[1] - parts[1] * bending[0])
            force = -density * lattice.slope(potential, axis, 1) / spacing[axis]
            marginals, s = (marginal(a, axis) for a in (density, change, force)), frame.half_width[axis]
            push, stretch, rate = _steering.steer(*marginals, depth[axis], mass[axis], s)  # type: ignore[call-arg]
            # The depth only falls: a tail once let go is lost, and chasing it again sets the frame swinging.
            deepening = 5 * rate * jnp.minimum(_steering.wanted_depth(ripple_powers[axis], len(xi)) - depth[axis], 0)
            pushes.append(jnp.stack([push, stretch, deepening]))
            energy += along(s * xi * (push + stretch * xi / 2), axis, len(shape))
            kinetic += bending
        mean = jnp.sum(density * energy)
        applied = kinetic + jnp.clip(energy - mean, -ceiling, ceiling)[None] * parts
        push, stretch, deepening = jnp.stack(pushes, 1)
        return Variables(
            parts=jnp.stack([applied[1], -applied[0]]),
            frame=Frame(frame.drift / mass, frame.chirp / mass, push, stretch),
            depth=deepening,
            phase=jnp.sum(frame.drift**2 / (2 * mass)) - mean - level,
            log_norm=jnp.zeros_like(log_norm),
            tracers=None if tracers is None else frames.velocities(frame, lax.complex(*parts), mass, tracers),
        )

    def wave(self, carry: Any) -> tuple[Frame, Array, Array, Array]:
        parts, frame, _, phase, log_norm, _ = carry[0]
        return frame, lax.complex(*parts), (log_norm - jnp.log(frame.half_width).sum()) / 2, phase

    def error_size(self, variables: Variables, error: Variables) -> Array:
        s, slip = variables.frame.half_width, error.frame
        # The bulk of the wave spans about a tenth of the window, and only there does the carrier count.
        frame = (jnp.abs(slip.centre) + jnp.abs(slip.half_width)) / s + (
            jnp.abs(slip.drift) + jnp.abs(slip.chirp)
        ) * s / 10
        size = jnp.sqrt(jnp.sum(error.parts**2)) + jnp.abs(error.phase) + frame.sum()
        return size if error.tracers is None else size + jnp.max(jnp.abs(error.tracers) / s[None]) / 100

    def fault(self, carry: Any, system: System) -> Array:
        parts, frame = carry[0][:2]
        sound = all_finite(carry) & (jnp.sum(parts**2) < 2) & jnp.all(frame.half_width > 0)
        return first_fault((~sound, Status.NOT_FINITE))

    def stable_dt(self, carry: Any, system: System, t: Array) -> Array:
        parts, frame = carry[0][:2]
        return RK4_REACH / (2 * _ceiling(frame, parts.shape[1:], mass_for(system, frame.centre[None])))

    def tracers(self, carry: Any, first: Any, system: System, starts: Array) -> Array:
        if carry[0].tracers is None:
            return super().tracers(carry, first, system, starts)
        return carry[0].tracers


def _stencils(parts: Array) -> list[tuple[Array, Array]]:
    """The curvature and the ripple along each axis."""
    return [lattice.curvature_and_ripple(parts, axis, frames.reach(parts.shape[1:])) for axis in range(1, parts.ndim)]


def _ceiling(frame: Frame, shape: tuple[int, ...], mass: Array) -> Array:
    """The largest kinetic energy on the lattice."""
    return jnp.sum(lattice.largest_curvature(frames.reach(shape)) / (2 * mass * frame.spacing(shape) ** 2))


def carried() -> Carried:
    """The method for nodes, barriers and interference, in one to three dimensions. It has nothing to tune.

    It needs evenly spaced points over a window that holds the whole wave: `grids.window` finds one.
    The points then move as a lattice and are not trajectories; ask `simulate` for `tracers`.
    """
    return Carried()
