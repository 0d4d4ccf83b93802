"""Split steps of the complex amplitude on an even lattice: all that a frame at rest and a moving one share."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from bohmjax._jax.autodiff import only_if, shortcut
from bohmjax._jax.shapes import Flag, PerAxis, Rows, Scalar, Tracers
from bohmjax._jax.sharding import alike
from bohmjax._model import domain, flow, frames, magnetic
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.state import State, log_amplitude
from bohmjax._model.system import (
    System,
    as_points,
    diagonal,
    has_fields,
    is_driven,
    mass_for,
    may_absorb,
    vector_potential_at,
)
from bohmjax._model.timing import call_of
from bohmjax._numerics.spectral.lattice import PERIODIC
from bohmjax._trust.health import Health
from bohmjax._trust.start import past_the_lattice
from bohmjax._trust.status import Status
from bohmjax.methods._base import Method
from bohmjax.methods._faults import all_finite, first_fault
from bohmjax.methods._lattice import health, kicks, tracers
from bohmjax.methods._lattice.carry import Carry, LastCheck, check_lattice, density_matrices, is_zero_at_walls
from bohmjax.methods._lattice.quantiles import follow_quantiles
from bohmjax.methods._lattice.splitting import SCHEMES, Scheme
from bohmjax.methods._lattice.steering import LOOK_AHEAD, impulses
from bohmjax.methods._lattice.step import Step

NOISE = 2  # In roundings: the least tolerance. Rounding alone gives a step an error of half of one.
OUTRUN = 1e-2  # The probability that a force may take as far as round the band in one substep.
TRACER_WEIGHT = 0.01  # A tracer's error in half widths, against the wave's. Its estimate is of a lower order.


def mass_of(system: System, frame: Frame) -> PerAxis:
    return mass_for(system, frame.centre[None])


def absorption(potential_at: Callable[[Array, Scalar], Array], x: Rows, t: Scalar) -> Array:
    """W, where V = H − iW."""
    return -diagonal(potential_at(as_points(x), t)).imag


def vector_at_rows(system: System, x: Rows, t: Scalar) -> Rows:
    return vector_potential_at(system, as_points(x), t)


def medium_of(system: System, mass: PerAxis, absorbing: bool) -> tracers.Medium:
    absorbs = partial(absorption, system.potential_at) if absorbing else None
    vector = None if system.vector_potential is None else partial(vector_at_rows, system)
    return tracers.Medium(mass, absorbs, vector, system.spin)


def gauge_of(system: System, frame: Frame, t: Scalar) -> magnetic.Gauge | None:
    return None if system.vector_potential is None else magnetic.gauge_on(system, frame, t)


def kinetic_in(system: System, frame: Frame, mass: PerAxis, t: Scalar) -> Callable[[Scalar], magnetic.Kinetic] | None:
    """For a step that begins at t, as a function of the time."""

    def at(t: Scalar) -> magnetic.Kinetic:
        return magnetic.kinetic(magnetic.gauge_on(system, frame, t), frame, mass)

    if system.vector_potential is None:
        return None
    return at if call_of(system.vector_potential).times else partial(lambda fixed, _: fixed, at(t))


def keeps_quantiles(frame: Frame, absorbing: bool) -> bool:
    return len(frame.shape) == 1 and PERIODIC not in frame.ends and not absorbing


class OnLattice(Method):
    # One of these is set for a run.
    fixed_dt: Scalar | None = dataclasses.field(default=None, kw_only=True, repr=False)
    tolerance: Scalar | None = dataclasses.field(default=None, kw_only=True, repr=False)

    points_are_trajectories: ClassVar[bool] = False
    serves: ClassVar[frozenset[str]] = frozenset({"domain", "absorber", "components", "fields"})

    # What a subclass decides: its scheme, and how its frame begins, moves and watches its ends.

    _moves: ClassVar[bool] = False

    def _scheme(self, controlled: bool) -> Scheme:
        return SCHEMES[4]

    def _first(self, state: State, system: System) -> Wave:
        raise NotImplementedError

    def _steered(self, carry: Carry, system: System, mass: PerAxis, h: Scalar) -> tuple[Carry, Flag]:
        """If the frame `_moves`: the carry before a step of h, and whether its frame is a new one."""
        raise NotImplementedError

    def _watched(self, carry: Carry, mass: PerAxis, tolerance: Scalar | None) -> tuple[Carry, Scalar]:
        """The carry after a step, and a number that is above one if the step was too long for the frame."""
        raise NotImplementedError

    # The protocol.

    def check(self, state: State, system: System) -> None:
        check_lattice(state, system)

    def accepts(self, state: State, system: System) -> Array:
        shape = frames.shape_of(state)
        fits = domain.is_spanned(system.domain, state.x, shape) & is_zero_at_walls(state)
        return fits & frames.is_even(state.x, shape) & jnp.isfinite(state.logR.max())

    def start(self, state: State, system: System, t: Array, starts: Tracers | None) -> Carry:
        peak, zero, absorbing = lax.stop_gradient(state.logR.max()), jnp.zeros_like(t), may_absorb(system, state.x)
        frame, envelope, phase = self._first(dataclasses.replace(state, logR=state.logR - peak), system)
        total, mass = lax.stop_gradient(frames.density(envelope).sum()), mass_of(system, frame)
        integrates = starts is not None and not keeps_quantiles(frame, absorbing)
        carry = Carry(
            wave=Wave(frame, jnp.concatenate([envelope] * (1 + absorbing)) * lax.rsqrt(total), phase),
            log_norm=2 * peak + jnp.log(total) + jnp.log(frame.spacing).sum(),
            ensemble=tracers.released(starts, frame, t, absorbing) if starts is not None and integrates else None,
            age=zero,
            t=t if has_fields(system) else None,
            absorbed=zero if absorbing else None,
            cut=zero,
            at_rim=zero,
            step_errors=zero,
            tables=None,
            last_check=LastCheck(zero + 1, zero, zero, zero + jnp.nan, zero - 1),
            own=None,
        )
        return self._watched(self._prepared(carry, system, t), mass, None)[0]

    def _prepared(self, carry: Carry, system: System, t: Scalar) -> Carry:
        """With what every step in a static V shares."""
        if system.potential is None or is_driven(system) or system.vector_potential is not None:
            return carry
        h, controlled = (jnp.zeros_like(t), True) if self.fixed_dt is None else (self.fixed_dt, False)
        return carry._replace(tables=self._step(carry, system, t, h, controlled).tables())

    def for_steps(self, dt: Scalar, tolerance: Scalar | None) -> Method:
        return dataclasses.replace(self, fixed_dt=dt if tolerance is None else None, tolerance=tolerance)

    def _step(self, carry: Carry, system: System, t: Scalar, dt: Scalar, controlled: bool) -> Step:
        values = partial(self._values, system) if system.potential is not None else None
        mass = mass_of(system, carry.frame)
        return Step(
            carry, self._scheme(controlled), values, mass, t, dt, controlled, kinetic_in(system, carry.frame, mass, t)
        )

    def _values(self, system: System, frame: Frame, t: Scalar) -> Array:
        return kicks.values_on(frame, system, t, self.samples_per_gap())

    def _seen(self, carry: Carry, system: System, t: Scalar) -> Array:
        """The V that the wave's energy is measured in."""
        return self._values(system, carry.frame, t)

    def step(self, carry: Carry, system: System, t: Scalar, dt: Scalar) -> tuple[Carry, Scalar]:
        mass, controlled, tolerance = mass_of(system, carry.frame), self.fixed_dt is None, self.tolerance
        if self._moves:
            carry, is_new = self._steered(carry, system, mass, LOOK_AHEAD * dt if controlled else dt)
            if carry.tables is not None:
                unchecked = carry.last_check._replace(energy=jnp.where(is_new, jnp.nan, carry.last_check.energy))
                fresh = self._step(carry, system, t, dt, controlled).tables
                tables = only_if(is_new & carry.frame.rests, fresh, carry.tables)
                carry = carry._replace(tables=tables, last_check=unchecked)
        step = self._step(carry, system, t, dt, controlled)
        if carry.tables is None:
            moved, way, error = step.moving()
        elif self._moves:
            moved, way, error = shortcut(
                ~carry.frame.rests, lambda: alike(step.moving()), lambda: alike(step.resting())
            )
        else:
            moved, way, error = step.resting()

        moved = moved._replace(age=carry.age + dt, step_errors=carry.step_errors + error)
        if carry.t is not None:
            moved = moved._replace(t=t + dt)
        if carry.ensemble is not None:
            medium = medium_of(system, mass, absorbing=carry.absorbed is not None)
            ensemble, tracer_error, _ = tracers.advanced(carry.ensemble, tracers.way_through(way), medium, t, dt)
            moved = moved._replace(ensemble=ensemble)
            error = jnp.maximum(error, TRACER_WEIGHT * jnp.max(tracer_error / moved.frame.half_width[None]))
        if carry.absorbed is not None:
            loss = lax.stop_gradient(jnp.sum(frames.density(carry.envelope) - frames.density(moved.envelope)))
            moved = moved._replace(absorbed=carry.absorbed + jnp.maximum(loss, 0))  # A gain must show in the norm.
        if any(sides := domain.open_sides(system.domain, len(mass))):
            far = jnp.where(health.at_far_ends(moved.frame, sides), frames.density(moved.envelope), 0).sum()
            moved = moved._replace(at_rim=jnp.maximum(moved.at_rim, lax.stop_gradient(far)))
        moved, excess = self._watched(moved, mass, tolerance)
        if system.vector_potential is not None and carry.frame.is_open.any():
            fixed_system, (frame, envelope, _), when, h = lax.stop_gradient((system, carry.wave, t + dt / 2, dt))
            gauge, fixed_mass = magnetic.gauge_on(fixed_system, frame, when), lax.stop_gradient(mass)
            travel = jnp.abs(h) / magnetic.drift_time(gauge, frame, envelope, fixed_mass)
            if controlled:
                excess = jnp.maximum(excess, (travel / magnetic.LONGEST_DRIFT) ** self.error_order)
            else:
                moved = moved._replace(at_rim=jnp.maximum(moved.at_rim, travel > 1))
        if self._moves and system.potential is not None and (controlled or is_driven(system)):
            frame, envelope = lax.stop_gradient((moved.frame, moved.envelope))
            pushes = impulses(
                lax.stop_gradient(self._values(system, frame, t + dt / 2)), frame.shape, lax.stop_gradient(dt)
            )
            if controlled:  # Like a step's error, this goes as the fifth power of dt.
                excess = jnp.maximum(
                    excess, jnp.sqrt(jnp.sum(frames.density(envelope) * jnp.minimum(pushes, 2) ** 10) / OUTRUN)
                )
            else:  # In a static V the energy would show it.
                moved = moved._replace(
                    at_rim=jnp.maximum(moved.at_rim, jnp.sum(frames.density(envelope) * (pushes > 1)))
                )
        if tolerance is None:
            return moved, error
        error = error * jnp.minimum(tolerance / (NOISE * jnp.finfo(dt.dtype).eps), 1)
        return moved, jnp.maximum(error, tolerance * excess)

    def state(self, carry: Carry, system: System) -> State:
        state = frames.join(carry.wave._replace(envelope=carry.envelope), mass_of(system, carry.frame), carry.log_norm)
        return flow.with_fields(state, system, carry.t, (carry.frame, carry.envelope))

    def fault(self, carry: Carry, system: System) -> Array:
        sound = all_finite((frames.density(carry.envelope).sum(), carry.wave.phase, carry.frame.centre, carry.ensemble))
        return first_fault((~sound, Status.NOT_FINITE))

    def probabilities(self, carry: Carry, system: System) -> tuple[Array, Array]:
        return carry.frame.x, density_matrices(carry.envelope)

    def tracers(self, carry: Carry, first: Carry, system: System, starts: Tracers) -> Tracers:
        if carry.ensemble is None:
            return follow_quantiles(carry.wave, first.wave, starts)
        return tracers.positions(carry.ensemble, carry.frame).reshape(starts.shape)

    def health(self, carry: Carry, first: Carry, system: System, t: Array) -> Health:
        frame, mass = carry.frame, mass_of(system, carry.frame)
        found = health.health(carry, self._seen(carry, system, t), mass, gauge_of(system, frame, t))
        sides = enumerate(domain.open_sides(system.domain, len(mass)))
        at_rest = {axis: side for axis, side in sides if side or (frame.is_open[axis] and not self._moves)}
        if system.potential is None and at_rest:
            found = found._replace(ends=jnp.maximum(found.ends, health.wrapped(carry, first, mass, at_rest)))
        # Split steps are right where they are too long for the loop to sum a drive's work. Their own error stands in.
        return found._replace(energy_slack=jnp.full_like(t, jnp.inf)) if is_driven(system) else found

    def own_doubts(self, carry: Carry, system: System, t: Scalar) -> dict[str, Scalar]:
        doubts, fixed_dt = health.lattice_doubts(carry, self._values(system, carry.frame, t)), self.fixed_dt
        if magnetic.has_seams(system, carry.frame):
            doubts["seam"] = magnetic.at_seams(system, carry.frame, frames.density(carry.envelope), t)
        if fixed_dt is not None and system.potential is not None:
            # The last step is taken back, since V is known to exist then. An absorber cannot run backward.
            back = jnp.where(carry.age == 0, fixed_dt, -fixed_dt) if carry.absorbed is None else fixed_dt
            error = self._step(carry, system, t, back, False).trial_error(rests=not self._moves)
            doubts["step"] = error * jnp.abs(carry.age / fixed_dt)
        return doubts

    def start_doubts(self, start: State, first: Carry, system: System) -> dict[str, Array]:
        frame, logR = first.frame, log_amplitude(start)
        x, v = (values.reshape(len(values), -1) for values in (start.x, start.v))
        momentum = mass_for(system, x)[None] * v - frame.momentum(frame.coordinates(x))
        turns = (momentum * frames.at_rest(start).spacing[None]).reshape(*frame.shape, -1)
        return past_the_lattice(turns, jnp.exp(2 * (logR - logR.max())).reshape(frame.shape))
