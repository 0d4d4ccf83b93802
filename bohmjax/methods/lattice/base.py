"""Split steps of the complex amplitude on an even lattice: all that a frame at rest and a moving one share."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bohmjax._fitting.fourier import phasor
from bohmjax._fitting.lattice import PERIODIC
from bohmjax._model import domain, frames
from bohmjax._model.frames import Frame
from bohmjax._model.state import State, log_amplitude
from bohmjax._model.system import System, is_driven, mass_for, may_absorb
from bohmjax._support.shapes import Envelope, PerAxis, Scalar, Tracers
from bohmjax._support.sharding import alike
from bohmjax._trust.health import Health
from bohmjax._trust.start import past_the_lattice
from bohmjax._trust.status import Status
from bohmjax.methods._base import Method
from bohmjax.methods._faults import all_finite, first_fault
from bohmjax.methods.lattice import health as _lattice_health
from bohmjax.methods.lattice import kicks as _kicks
from bohmjax.methods.lattice import tracers as _tracers
from bohmjax.methods.lattice.carry import Carry, check_lattice, is_zero_at_walls
from bohmjax.methods.lattice.splitting import SCHEMES, Forces, Scheme, split_step

NOISE = 2  # In roundings: the least tolerance. Rounding alone gives a step an error of half of one.
TRACER_WEIGHT = 0.01  # A tracer's error in half widths, against the wave's. Its estimate is of a lower order.


class Step(NamedTuple):
    """What stays the same for the halves of a step, and for the whole that they are compared with."""

    system: System
    terrain: _kicks.Terrain
    forces: Forces | None
    fixed_dt: Scalar | None
    rival: Array | None  # What the shadow's absorber has more than the wave's.


class OnLattice(Method):
    points_are_trajectories: ClassVar[bool] = False
    _probes: ClassVar[int] = 16  # A ripple can come and go, where misplaced trajectories stay misplaced.
    _fewest_steps: ClassVar[int] = 8
    _tiny_steps: ClassVar[bool] = False
    _serves: ClassVar[frozenset[str]] = frozenset({"domain", "absorber", "components"})

    # What a subclass decides: its scheme, and how its frame begins, moves and watches its ends.

    def _scheme(self, controlled: bool) -> Scheme:
        return SCHEMES[4]

    def _first(self, state: State, system: System) -> tuple[Frame, Envelope, Scalar]:
        """The frame of a start, the envelope in it, and θ."""
        raise NotImplementedError

    def _begun(self, carry: Carry, system: System, t: Scalar) -> Carry:
        """The first carry, with the subclass's own part."""
        raise NotImplementedError

    def _steered(self, carry: Carry, felt: Array, mass: PerAxis, h: Scalar) -> tuple[Carry, Forces | None]:
        """The carry before a step of h in this V, and the forces on its frame."""
        return carry, None

    def _surveyed(self, carry: Carry, mass: PerAxis, h: Scalar, tolerance: Scalar | None) -> tuple[Carry, Scalar]:
        """The carry after a step, and a number that is above one if the step was too long for the frame."""
        raise NotImplementedError

    def _values(self, carry: Carry, frame: Frame, system: System, t: Scalar) -> Array:
        return _kicks.values_on(frame, system, t)

    # The protocol.

    def check(self, state: State, system: System) -> None:
        check_lattice(state, system)

    def accepts(self, state: State, system: System) -> Array:
        shape = frames.shape_of(state)
        fits = domain.is_spanned(system.domain, state.x, shape) & is_zero_at_walls(state)
        return fits & frames.is_even(state.x, shape) & jnp.isfinite(state.logR.max())

    def start(self, state: State, system: System, t: Array, tracers: Tracers | None) -> Carry:
        peak = lax.stop_gradient(state.logR.max())
        scaled = State(state.x, state.v, state.logR - peak, state.S, state.lattice, state.ends)
        frame, envelope, phase = self._first(scaled, system)
        total, absorbing = lax.stop_gradient(frames.density(envelope).sum()), may_absorb(system, state.x)
        envelope = envelope * lax.rsqrt(total)
        keep_quantiles = len(frame.shape) == 1 and PERIODIC not in frame.ends and not absorbing
        zero = jnp.zeros_like(t)
        carry = Carry(
            envelope=envelope,
            shadow=lax.stop_gradient(envelope) if absorbing else None,
            frame=frame,
            phase=phase,
            log_norm=2 * peak + jnp.log(total) + jnp.log(frame.half_width).sum(),
            swarm=None if tracers is None or keep_quantiles else _tracers.released(tracers, frame, t, absorbing),
            age=zero,
            absorbed=zero,
            let_go=zero,
            step_errors=zero,
            own=None,
        )
        return self._begun(carry, system, t)

    def step(self, carry: Carry, system: System, t: Array, dt: Array) -> tuple[Carry, Scalar]:
        return self._step_within(carry, system, t, dt, jnp.zeros_like(dt))

    def _step_within(
        self, carry: Carry, system: System, t: Scalar, dt: Scalar, tolerance: Scalar | None
    ) -> tuple[Carry, Scalar]:
        mass, controlled = mass_for(system, carry.frame.centre[None]), tolerance is not None
        carry, step = self._prepared(carry, system, t, dt, None if controlled else dt)
        pieces = 2 if controlled or carry.swarm is not None else 1
        moved, (path, waves) = self._swept(carry, step, t, dt, pieces)

        error = jnp.zeros_like(dt)
        if controlled:
            error = self._step_error(*lax.stop_gradient((carry, moved, step, t, dt)))
            moved = moved._replace(step_errors=carry.step_errors + error)
        if carry.swarm is not None:
            absorbing = carry.shadow is not None
            swarm, slip = _tracers.advanced(carry.swarm, path, waves, system, mass, t, dt, absorbing)
            moved, error = moved._replace(swarm=swarm), jnp.maximum(error, TRACER_WEIGHT * slip)
        if carry.shadow is not None:
            loss = lax.stop_gradient(jnp.sum(frames.density(carry.envelope) - frames.density(moved.envelope)))
            moved = moved._replace(absorbed=carry.absorbed + jnp.maximum(loss, 0))  # A gain must show in the norm.
        moved = moved._replace(phase=moved.phase + carry.phase, age=carry.age + dt)
        moved, surprise = self._surveyed(moved, mass, dt, tolerance)
        if tolerance is None:
            return moved, error
        error = error * jnp.minimum(tolerance / (NOISE * jnp.finfo(dt.dtype).eps), 1)
        return moved, jnp.maximum(error, tolerance * surprise)

    def _prepared(
        self, carry: Carry, system: System, t: Scalar, h: Scalar, fixed_dt: Scalar | None
    ) -> tuple[Carry, Step]:
        frame, mass = carry.frame, mass_for(system, carry.frame.centre[None])
        values = lax.stop_gradient(self._values(carry, frame, system, t))
        terrain = _kicks.terrain(values, frames.density(carry.envelope).ravel(), frame, mass, fixed_dt)
        carry, forces = self._steered(carry, _kicks.felt(values, terrain), mass, h)
        rival = None
        if carry.shadow is not None:
            rival = _kicks.another_absorber(_kicks.edge_absorption(values, frame), frame)
        return carry, Step(system, terrain, forces, fixed_dt, rival)

    def _swept(self, carry: Carry, step: Step, t: Scalar, h: Scalar, pieces: int) -> tuple[Carry, tuple[Frame, Array]]:
        """The carry after h in equal pieces, with θ counted from its start; and the frames and envelopes on the way."""
        mass, components = mass_for(step.system, carry.frame.centre[None]), len(carry.envelope)
        kick, scheme = partial(self._kicked, carry, step), self._scheme(step.fixed_dt is None)

        def piece(now: tuple[Envelope, Frame], index: Scalar) -> tuple[tuple[Envelope, Frame], Any]:
            begin = t + h * index / pieces
            waves, frame, action = split_step(scheme, kick, *now, step.forces, mass, begin, h / pieces)
            return (waves, frame), (action, frame, waves[:components])

        waves = carry.envelope if carry.shadow is None else jnp.concatenate([carry.envelope, carry.shadow])
        first = alike((waves, carry.frame), step, t, h)
        (waves, frame), (actions, *way) = lax.scan(piece, first, jnp.arange(pieces, dtype=h.dtype))
        moved = carry._replace(
            envelope=waves[:components],
            shadow=None if carry.shadow is None else lax.stop_gradient(waves[components:]),
            frame=frame,
            phase=actions.sum() - h * step.terrain.level,
        )
        way = jax.tree.map(lambda a, rest: jnp.concatenate([a[None], rest]), [carry.frame, carry.envelope], way)
        return moved, (way[0], way[1])

    def _kicked(
        self, carry: Carry, step: Step, waves: Envelope, frame: Frame, t: Scalar, h: Scalar, angle: Array | None
    ) -> Envelope:
        values, terrain = self._values(carry, frame, step.system, t), step.terrain
        if is_driven(step.system):  # A pulse may have begun since the step did.
            density, mass = frames.density(carry.envelope).ravel(), mass_for(step.system, frame.centre[None])
            now = _kicks.terrain(values, density, frame, mass, step.fixed_dt)
            terrain = terrain._replace(wall=now.wall + now.level - terrain.level)
        waves = _kicks.turned(waves, _kicks.felt(values, terrain), h, angle)
        if step.rival is None or carry.shadow is None:
            return waves
        return waves.at[len(carry.envelope) :].multiply(_kicks.damping(step.rival, h)[None])

    def _step_error(self, carry: Carry, halved: Carry, step: Step, t: Scalar, h: Scalar) -> Scalar:
        """The error of two half steps, from how far one whole step ends from them."""
        whole, _ = self._swept(carry._replace(shadow=None), step, t, h, pieces=1)
        difference = halved.envelope - whole.envelope * phasor(whole.phase - halved.phase)
        return jnp.sqrt(frames.density(difference).sum()) / (2 ** self._scheme(True).order - 1)

    def state(self, carry: Carry, system: System) -> State:
        mass = mass_for(system, carry.frame.centre[None])
        return frames.join(carry.frame, carry.envelope, mass, carry.log_factor, carry.phase)

    def fault(self, carry: Carry, system: System) -> Array:
        sound = all_finite((frames.density(carry.envelope).sum(), carry.phase, carry.frame.centre, carry.swarm))
        return first_fault((~sound, Status.NOT_FINITE))

    def probabilities(self, carry: Carry, system: System) -> tuple[Array, Array]:
        return carry.frame.x, carry.probabilities

    def tracers(self, carry: Carry, first: Carry, system: System, starts: Tracers) -> Tracers:
        if carry.swarm is None:
            return _tracers.follow_quantiles((carry.frame, carry.envelope), (first.frame, first.envelope), starts)
        return _tracers.positions(carry.swarm, carry.frame).reshape(starts.shape)

    def health(self, carry: Carry, first: Carry, system: System, t: Array) -> Health:
        values = self._values(carry, carry.frame, system, t)
        health = _lattice_health.health(carry, values, mass_for(system, carry.frame.centre[None]))
        # Split steps are right where they are too long for the loop to sum a drive's work. Their own error stands in.
        return health._replace(energy_slack=jnp.full_like(t, jnp.inf)) if is_driven(system) else health

    def _doubts(self, carry: Carry, system: System, t: Scalar, fixed_dt: Scalar | None) -> dict[str, Scalar]:
        values, mass = self._values(carry, carry.frame, system, t), mass_for(system, carry.frame.centre[None])
        doubts = _lattice_health.doubts(carry, values, mass)
        if fixed_dt is not None and system.potential is not None:
            doubts["step"] = self._trial_error(carry, system, t, fixed_dt) * jnp.abs(carry.age / fixed_dt)
        return doubts

    def _trial_error(self, carry: Carry, system: System, t: Scalar, dt: Scalar) -> Scalar:
        """The error of the last fixed step, from taking it back whole and in halves. V is known to exist then."""
        back = jnp.where(carry.age == 0, dt, -dt) if carry.shadow is None else dt  # An absorber cannot run backward.
        carry, step = self._prepared(carry._replace(shadow=None), system, t, back, dt)
        halved, _ = self._swept(carry, step, t, back, pieces=2)
        return self._step_error(carry, halved, step, t, back) * 2 ** self._scheme(False).order

    def _start_doubts(self, start: State, first: Carry, system: System) -> dict[str, Array]:
        frame, logR = first.frame, log_amplitude(start)
        x, v = (values.reshape(len(values), -1) for values in (start.x, start.v))
        momentum = mass_for(system, x)[None] * v - frame.momentum(frame.coordinates(x))
        turns = (momentum * frames.at_rest(start).spacing[None]).reshape(*frame.shape, -1)
        return past_the_lattice(turns, jnp.exp(2 * (logR - logR.max())).reshape(frame.shape))
