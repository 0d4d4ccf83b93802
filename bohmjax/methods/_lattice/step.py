"""One step of a run on a lattice, with its error: from tables if V is static and the frame rests, or from V itself."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bohmjax._jax.autodiff import only_if, select
from bohmjax._jax.shapes import PerAxis, Scalar, Values
from bohmjax._jax.sharding import alike
from bohmjax._model import frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.magnetic import Kinetic
from bohmjax._numerics.spectral.lattice import marginal
from bohmjax.methods._lattice import kicks, splitting
from bohmjax.methods._lattice.carry import Carry, LastCheck, Tables
from bohmjax.methods._lattice.kicks import Operator, Walls

OPAQUE_TURN = 3  # In radians a fixed step. A wall that turns the wave further would let it through again.
MOST_UNCHECKED = 7  # Substeps in a row.

Advance = Callable[[Wave, Scalar, Scalar], Wave]  # From a time, for a time.
Outcome = tuple[Carry, Any, Scalar]  # With the waves on the way, if tracers need them, and the error.


class Step(NamedTuple):
    carry: Carry
    scheme: splitting.Scheme
    values: Callable[[Frame, Scalar], Values] | None  # None for a free particle.
    mass: PerAxis
    t: Scalar
    dt: Scalar
    controlled: bool  # Whether its error is wanted. It is then taken in halves, and again whole.
    kinetic: Callable[[Scalar], Kinetic] | None  # With a vector potential, at any time.
    advance: Advance | None = None  # In place of split steps.
    is_exact: bool = False

    @property
    def _is_checked(self) -> bool:
        return self.controlled and not self.is_exact

    @property
    def _pieces(self) -> int:
        return 2 if self._is_checked or self.carry.ensemble is not None else 1

    def _potential(self, steady: bool) -> tuple[Callable[[Frame, Scalar], Operator], Scalar]:
        """V with its walls cut down, and the level that it leaves out."""
        values, (carry, mass, t, dt) = self.values, lax.stop_gradient((self.carry, self.mass, self.t, self.dt))
        assert values is not None
        density, kinetic = frames.density(carry.envelope).ravel(), kicks.largest_kinetic(carry.frame, mass)
        first = lax.stop_gradient(values(carry.frame, t))
        level, foot, height = kicks.walls_of(first, density, kinetic)
        if not steady:  # A pulse may begin within the step.
            later = kicks.walls_of(
                lax.stop_gradient(values(carry.frame, t + dt * (1 - splitting.INSIDE))), density, kinetic
            )
            foot = jnp.maximum(foot, later.foot + later.level - level)
        walls = Walls(level, foot, height if self.controlled else jnp.minimum(height, OPAQUE_TURN / jnp.abs(dt)))
        absorber = None if carry.absorbed is None else kicks.second_absorber(first, carry.frame)
        return lambda frame, t: kicks.operator(kicks.clipped(values(frame, t), walls), absorber), level

    def _swept(self, advance: Advance, pieces: int) -> tuple[Wave, Wave | None]:
        def piece(wave: Wave, index: Scalar) -> tuple[Wave, Wave]:
            return (advance(wave, self.t + self.dt * index / pieces, self.dt / pieces),) * 2

        first = alike(self.carry.wave, self.t, self.dt, self.carry)
        wave, way = lax.scan(piece, first, jnp.arange(pieces, dtype=self.dt.dtype))
        if self.carry.ensemble is None:
            return wave, None
        way = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, way)
        return wave, way._replace(envelope=way.envelope[:, : len(self.carry.envelope)])

    def _error(self, halved: Wave, advance: Advance) -> Scalar:
        """Of two half steps, from how far one whole step ends from them."""
        whole = advance(lax.stop_gradient(self.carry.wave), self.t, self.dt)
        apart = lax.stop_gradient(halved.envelope - whole.envelope)[: len(self.carry.envelope)]
        return jnp.sqrt(frames.density(apart).sum()) / (2**self.scheme.order - 1)

    def _with(self, wave: Wave, level: Scalar) -> Carry:
        return self.carry._replace(wave=wave._replace(phase=wave.phase - self.dt * level))

    def _split(self, potential: splitting.Potential, wave: Wave, t: Scalar, h: Scalar) -> Wave:
        return splitting.split_step(self.scheme, potential, self.kinetic, self.mass, wave, t, h)

    def moving(self) -> Outcome:
        zero = jnp.zeros_like(self.dt)
        if self.values is None:
            wave, way = self._swept(lambda wave, _, h: splitting.free_flight(wave, self.mass, h), self._pieces)
            return self._with(wave, zero), way, zero
        advance, level = self._advance_and_level()
        wave, way = self._swept(advance, self._pieces)
        return self._with(wave, level), way, self._error(wave, advance) if self._is_checked else zero

    def _advance_and_level(self) -> tuple[Advance, Scalar]:
        if self.advance is not None:
            return self.advance, jnp.zeros_like(self.dt)
        potential, level = self._potential(steady=self.carry.tables is not None)
        return partial(self._split, potential), level

    def trial_error(self, rests: bool) -> Scalar:
        """Of one whole step."""
        tables = self.carry.tables
        if self.is_exact:
            return jnp.zeros_like(self.dt)
        advance = partial(self._at_rest, tables.operator) if tables and rests else self._advance_and_level()[0]
        return self._error(self._swept(advance, 2)[0], advance) * 2**self.scheme.order

    def _at_rest(self, operator: Operator, wave: Wave, t: Scalar, h: Scalar) -> Wave:
        return splitting.resting_step(self.scheme, wave, self._phases(operator, h))

    def tables(self) -> Tables:
        potential, level = self._potential(steady=True)
        operator = potential(self.carry.frame, self.t)
        return Tables(level, operator, self._phases(operator, self.dt / self._pieces))

    def _phases(self, operator: Operator, h: Scalar) -> splitting.Phases:
        return splitting.resting_phases(self.scheme, self.carry.frame, operator, self.mass, h)

    def resting(self) -> Outcome:
        tables = self.carry.tables
        assert tables is not None
        phases = self._phases(tables.operator, self.dt / 2) if self.controlled else tables.phases
        wave, way = self._swept(lambda wave, *_: splitting.resting_step(self.scheme, wave, phases), self._pieces)
        if not self.controlled:
            return self._with(wave, tables.level), way, jnp.zeros_like(self.dt)
        error, check = self._error_at_rest(wave, tables)
        return self._with(wave, tables.level)._replace(last_check=check), way, error

    def _error_at_rest(self, halved: Wave, tables: Tables) -> tuple[Scalar, LastCheck]:
        """An error shows in the energy. The last check holds unless that drifts more than in any checked substep."""
        last, h, energy = self.carry.last_check, lax.stop_gradient(self.dt), self._energy(halved, tables)
        drift = jnp.abs(energy - last.energy)
        due = ~(drift <= last.drift) | (last.since >= MOST_UNCHECKED)

        expected = last.error * jnp.abs(h / last.h) ** (self.scheme.order + 1)
        error = only_if(due, lambda: self._error(halved, partial(self._at_rest, tables.operator)), expected)
        record = jnp.fmax(drift, last.drift)
        checked = LastCheck(h, error, 0 * h, energy, record)
        unchecked = last._replace(since=last.since + 1, energy=energy)
        return error, select(due, checked, unchecked)

    def _energy(self, wave: Wave, tables: Tables) -> Scalar:
        """NaN with an absorber, which conserves none."""
        if self.carry.absorbed is not None:
            return jnp.full_like(self.dt, jnp.nan)
        (frame, envelope, _), operator, mass = lax.stop_gradient((wave, tables.operator, self.mass))
        spectrum = frames.spectrum(frame, envelope)
        energy = (envelope.conj() * kicks.applied(operator, envelope)).real.sum()
        for axis, turns in enumerate(frame.turns):
            energy += (marginal(spectrum, axis) * turns**2).sum() / (2 * mass[axis] * frame.spacing[axis] ** 2)
        return energy
