"""One step of a replay, by the plan's propagator."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.shapes import PerAxis, PerPoint, Scalar, Values
from bohmjax._model import frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.system import System, diagonal, may_absorb
from bohmjax._replay.plan import Course, LatticePlan, Propagator
from bohmjax.methods._lattice import kicks, series, splitting
from bohmjax.methods._lattice.base import gauge_of, kinetic_in
from bohmjax.methods._lattice.chebyshev import projected

Reading = Callable[[Scalar], Scalar]  # From a time in a step to that at which V is read.
Advance = Callable[[Wave, Scalar, Scalar, Reading], Wave]  # From a time, for a time.


def largest_radius(plan: LatticePlan, course: Course, longest: Scalar) -> Scalar:
    """Of a Hamiltonian whose series serves the longest step. A Magnus step takes two."""
    return lax.stop_gradient(course.turn * (1 + (plan.propagator == Propagator.MAGNUS)) / abs(longest))


def seen_values(system: System, plan: LatticePlan, course: Course, wave: Wave, t: Scalar) -> Values:
    """V for a series."""
    values = projected(system, wave, t).values if plan.projects else system.potential_at(wave.frame.x, t)
    values = jnp.where(jnp.isfinite(values), values, kicks.UNREACHED)
    if not may_absorb(system, wave.frame.x):
        return values
    excess = jnp.maximum(-diagonal(values).imag - course.strongest, 0)
    return values + 1j * (
        excess[:, 0] if values.ndim == 1 else excess[:, :, None] * np.eye(excess.shape[1], dtype=np.int8)[None]
    )


def advance_of(
    system: System,
    plan: LatticePlan,
    course: Course,
    first: Wave,
    mass: PerAxis,
    absorber: PerPoint | None,
    longest: Scalar,
) -> Advance:
    """For a run that begins with this wave, and whose steps are at most `longest`."""
    zero, radius = jnp.zeros_like(longest), largest_radius(plan, course, longest)

    def hamiltonian_of(energies: series.Energies) -> series.ScaledHamiltonian:
        return series.scaled(first.frame, energies, mass, absorber, radius)

    def energies_at(wave: Wave, read: Reading, t: Scalar) -> series.Energies:
        return series.Energies(seen_values(system, plan, course, wave, read(t)), gauge_of(system, first.frame, read(t)))

    def exponential(wave: Wave, energies: series.Energies, h: Scalar) -> Wave:
        return series.series_step(wave, hamiltonian_of(energies), h, course.terms)

    match plan.propagator:
        case Propagator.FLIGHT:
            return lambda wave, t, h, read: splitting.free_flight(wave, mass, h)
        case Propagator.SERIES:
            static = hamiltonian_of(energies_at(first, lambda t: t, zero))
            return lambda wave, t, h, read: series.series_step(wave, static, h, course.terms)
        case Propagator.MAGNUS:
            return lambda wave, t, h, read: series.magnus_step(
                wave, partial(energies_at, wave, read), exponential, mass, t, h
            )
    return _by_split_steps(system, splitting.SCHEMES[plan.order], first, mass, absorber, longest)


def _by_split_steps(
    system: System, scheme: splitting.Scheme, first: Wave, mass: PerAxis, absorber: PerPoint | None, longest: Scalar
) -> Advance:
    zero = jnp.zeros_like(longest)
    peak = first.frame.x[jnp.argmax(frames.density(first.envelope))]
    level, top = diagonal(system.potential_at(peak[None], zero)).real.min(), kicks.LARGEST_TURN / abs(longest)
    walls, in_field = lax.stop_gradient(kicks.Walls(level, top, top)), kinetic_in(system, first.frame, mass, zero)

    def advance(wave: Wave, t: Scalar, h: Scalar, read: Reading) -> Wave:
        def operator(frame: Frame, t: Scalar) -> Array:
            return kicks.operator(
                kicks.clipped(kicks.with_walls(system.potential_at(frame.x, read(t))), walls), absorber
            )

        kinetic = in_field and (lambda t: in_field(read(t)))
        moved = splitting.split_step(scheme, operator, kinetic, mass, wave, t, h)
        return moved._replace(phase=moved.phase - walls.level * h)

    return advance
