"""Steps of a run: trying one, choosing its size, and freezing on a fault. It knows a method only by its protocol."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Int

from bohmjax._jax.autodiff import (
    guarded,
    if_wanted,
    recomputed,
    repeat_until_done,
    repeat_while,
    select,
)
from bohmjax._jax.shapes import Flag, Integer, Scalar, Tracers
from bohmjax._jax.sharding import alike
from bohmjax._model import switching
from bohmjax._model.domain import is_past_walls
from bohmjax._model.magnetic import as_potential
from bohmjax._model.physical import is_physical
from bohmjax._model.state import State, without_fields
from bohmjax._model.system import System, expected, is_driven, may_absorb, total
from bohmjax._support.struct import Struct, static
from bohmjax._trust import between_steps
from bohmjax._trust.status import Status
from bohmjax.methods._base import Method
from bohmjax.methods._faults import all_finite, first_fault
from bohmjax.methods._runge_kutta import RungeKutta

REVERSE_BYTES = 2**25  # Past this, reverse mode computes steps again in place of storing them.
SUBSTEPS_PER_SEGMENT, SUBSTEPS_PER_STEP = 2**18, 2**10  # Their sum bounds the work of `tolerance`.
FEWEST_SUBSTEPS = 6  # So that the probes see different times.
SAFETY = 0.9  # Aim below the tolerance, since a refused substep is wasted.
SHRINK, GROW = 0.2, 3  # The most that one substep's error may change the next.


class Progress(NamedTuple):
    carry: Any
    steps: Integer  # Whole steps of dt taken.
    status: Integer
    work: Scalar  # ∫⟨∂V/∂t⟩ dt.
    missed: Scalar  # The error from what V did between fixed steps.
    elapsed: Scalar  # With a tolerance: the share of the current step that is covered,
    substep: Scalar  # the share to try next,
    tries: Integer  # and the substeps tried so far.


class Stop(NamedTuple):
    """Where a segment ends: after whole steps and, with a tolerance, a share of the next."""

    steps: Integer
    share: Scalar


class TriedStep(NamedTuple):
    progress: Progress
    taken: Flag
    fault: Integer
    error: Scalar


class Stepper(Struct):
    """Everything that stays fixed during a run."""

    method: Method
    system: System
    t0: Scalar
    dt: Scalar
    tolerance: Scalar | None
    max_step: Scalar | None
    most_substeps: Integer | None
    steps: int = static()
    momentum: Scalar | None = None  # With a vector potential: a usual one for the lattice.
    follows_switches: bool = static(default=False)  # Whether a derivative may move a time at which V switches.

    def time(self, progress: Progress) -> Scalar:
        return self.t0 + (progress.steps.astype(self.dt.dtype) + progress.elapsed) * self.dt

    def begin(self, state: State, tracers: Tracers | None, earlier: Int[ArrayLike, ""]) -> Progress:
        """`earlier` is the status of the run that this one goes on from: a failure stays."""
        method, system, state = self.method, self.system, without_fields(state)

        def start() -> tuple[Flag, Any]:
            carry = method.start(state, system, self.t0, tracers)
            positive = jnp.stack(jax.tree.leaves([abs(self.dt), system.mass.min(), self.tolerance, self.max_step]))
            valid = method.accepts(state, system) & jnp.all((positive > 0) & (positive < jnp.inf))
            valid &= is_physical(system, state.x, self.t0, backward=self.dt < 0)
            valid &= all_finite((self.t0, None if may_absorb(system, state.x) else tracers))  # NaN is one absorbed.
            if tracers is not None and system.domain is not None:
                valid &= ~is_past_walls(system.domain, tracers).any()
            status = first_fault((~valid, Status.BAD_INPUT), otherwise=method.fault(carry, system))
            status = jnp.where(earlier == Status.OK, status, earlier)
            return status == Status.OK, (carry, status)

        _, (carry, status) = guarded(start)
        zero = substep = jnp.zeros_like(self.dt)
        if self.tolerance is not None:
            substep = lax.stop_gradient(jnp.minimum(method.stable_dt(carry, system, self.t0) / jnp.abs(2 * self.dt), 1))
        return alike(Progress(carry, jnp.int32(0), status, zero, zero, zero, substep, jnp.int32(0)))

    def advance(self, origin: Progress, progress: Progress, stop: Stop, longest: float, turns: int) -> Progress:
        """Go on toward `stop` for about so many `turns`, which are steps or substeps.

        The segment began at `origin`, and is at most `longest` steps. Under a tolerance a static V may overshoot it.
        """
        wanted, (turn, missed) = partial(is_short_of, stop), self._way_to(origin, stop, longest)
        turn = turn if isinstance(self.method, RungeKutta) else recomputed(turn)  # That one recomputes its own rates.
        progress, levels = progress._replace(missed=missed), self.levels(progress, turns)
        if self.tolerance is None:
            return if_wanted(wanted, partial(repeat_while, wanted, turn, levels), progress)
        progress = repeat_until_done(wanted, turn, levels, progress)
        stalled = wanted(progress) & (progress.tries - origin.tries >= self.most_turns(longest))
        return progress._replace(status=jnp.where(stalled, jnp.int32(Status.STALLED), progress.status))

    def most_turns(self, longest: float) -> int:
        """That a segment of `longest` steps can take."""
        if self.tolerance is None:
            return int(longest)
        return min(SUBSTEPS_PER_SEGMENT + SUBSTEPS_PER_STEP * math.ceil(longest), 2**30)

    def levels(self, progress: Progress, turns: int) -> list[int]:
        """As few levels of blocks as memory allows: each one adds a copy of the step to a gradient's program."""
        fewest = 1 if self.tolerance is None else 2
        depth = fewest + (turns ** (1 / fewest) * size_in_bytes(progress) > REVERSE_BYTES)
        return [math.ceil(turns ** (1 / depth))] * depth

    def _way_to(self, origin: Progress, stop: Stop, longest: float) -> tuple[Callable[[Progress], Progress], Scalar]:
        """One turn of the loop from `origin` to `stop`, and what `missed` will be there."""
        system, missed, clock = self.probed_system, origin.missed, None
        segment = self._segment(origin, stop) if is_driven(system) else None
        if self.tolerance is None:
            if segment is not None:
                in_segment = between_steps.missed_between_steps(system, segment, int(longest), self.steps)
                missed += jnp.where(is_short_of(stop, origin), in_segment, 0)
            return lambda p: self._whole_step(p, (p.status == Status.OK) & (p.steps < stop.steps)), missed
        if segment is not None:
            clock = between_steps.clock_for(system, segment, longest / self.steps, lax.stop_gradient(self.tolerance))
        return lambda p: self._substep(p, is_short_of(stop, p), stop, clock), missed

    @property
    def _unmoved_system(self) -> System:
        return jax.tree.map(lax.stop_gradient, self.system)

    @property
    def probed_system(self) -> System:
        """For the checks between the points and between the steps."""
        if self.momentum is None:
            return self._unmoved_system
        return as_potential(self._unmoved_system, lax.stop_gradient(self.momentum))

    def _segment(self, progress: Progress, stop: Stop) -> between_steps.Segment:
        carry, system = lax.stop_gradient(progress.carry), self._unmoved_system
        begin = self.time(progress)
        end = self.time(progress._replace(steps=stop.steps, elapsed=stop.share))
        _, probability = self.method.probabilities(carry, system)
        return lax.stop_gradient(
            between_steps.segment_of(self.method.state(carry, system), total(probability), begin, end - begin)
        )

    def _attempt(self, progress: Progress, h: Scalar, wanted: Flag) -> TriedStep:
        t, method, tolerance = self.time(progress), self.method, self.tolerance

        def step() -> tuple[Flag, Any]:
            carry, error = method.step(progress.carry, self._system_in_step(progress.carry, t, h), t, h)
            fault = method.fault(carry, self.system)
            taken = wanted & (fault == Status.OK)
            if tolerance is None:
                return taken, (carry, fault, jnp.zeros_like(h))
            error = lax.stop_gradient(jnp.abs(error))
            return taken & (error <= tolerance), (carry, fault, error)

        taken, (carry, fault, error) = guarded(step)
        if is_driven(self.system):
            work = (self._work(progress.carry, t, h) + self._work(carry, t, h)) / 2
            progress = progress._replace(work=progress.work + jnp.where(taken, work, 0))
        carry = alike(carry, progress)

        def by_select() -> Any:
            return select(taken, carry, progress.carry)

        def by_branch() -> Any:
            return lax.cond(taken, lambda: carry, lambda: progress.carry)

        # A branch lets a CPU run ahead through a tiny step, but makes an accelerator wait for the host.
        kept = lax.platform_dependent(cpu=by_branch, default=by_select)
        return TriedStep(progress._replace(carry=kept), taken, fault, error)

    def _system_in_step(self, carry: Any, t: Scalar, h: Scalar) -> System:
        if not self.follows_switches:
            return self.system
        point = jnp.ravel(self.method.state(carry, self.system).x[0])
        late = switching.lateness(abs(self.t0) + self.steps * abs(self.dt), h)
        return switching.in_step(self.system, point, t, h, late, degree=2 * (self.method.error_order > 3))

    def _work(self, carry: Any, t: Scalar, h: Scalar) -> Scalar:
        """The mean change in V over a step, with the wave held still."""
        carry, t, h = lax.stop_gradient((carry, t, h))
        system = self._unmoved_system
        x, probability = self.method.probabilities(carry, system)
        change = system.potential_at(x, t + h) - system.potential_at(x, t)
        return lax.stop_gradient(expected(change, probability).sum() / total(probability).sum())

    def _whole_step(self, progress: Progress, wanted: Flag) -> Progress:
        attempt = self._attempt(progress, self.dt, wanted)
        return attempt.progress._replace(
            steps=progress.steps + attempt.taken.astype(jnp.int32),
            status=jnp.where(wanted, attempt.fault, progress.status),
        )

    def _longest_share(self, progress: Progress, clock: between_steps.Clock | None) -> Scalar:
        """The share of dt that no substep may pass, whatever its error."""
        limits = [
            self.method.longest_substep(progress.carry, self.system),
            jnp.abs(self.dt) * (self.steps / FEWEST_SUBSTEPS),
            self.max_step,
            None if clock is None else clock.longest_step(self.time(progress)),
        ]
        return lax.stop_gradient(jnp.stack(jax.tree.leaves(limits)).min() / jnp.abs(self.dt))

    def _substep(self, progress: Progress, wanted: Flag, stop: Stop, clock: between_steps.Clock | None) -> Progress:
        assert self.tolerance is not None and self.most_substeps is not None
        eps = jnp.finfo(self.dt.dtype).eps
        goal = 1 if clock is None else jnp.where(progress.steps == stop.steps, stop.share, 1)  # A clock ends there.
        remaining = goal - progress.elapsed
        allowed = jnp.minimum(progress.substep, jnp.maximum(self._longest_share(progress, clock), 8 * eps))
        # Equal parts leave no sliver at the end.
        parts = jnp.maximum(jnp.ceil(remaining / allowed * (1 - 8 * eps)), 1)
        share = remaining / parts
        moved, taken, fault, error = self._attempt(progress, share * self.dt, wanted)

        ideal = SAFETY * share * (lax.stop_gradient(self.tolerance) / error) ** (1 / self.method.error_order)
        sound = (fault == Status.OK) & (ideal > SHRINK * share)
        substep = jnp.where(sound, jnp.minimum(ideal, jnp.maximum(GROW * share, progress.substep)), SHRINK * share)
        stalled = wanted & ((substep < 4 * eps) | (progress.tries >= self.most_substeps))
        cause = jnp.where(fault == Status.OK, jnp.int32(Status.STALLED), fault)
        reached = jnp.where(taken, jnp.where(parts == 1, goal, progress.elapsed + share), progress.elapsed)
        whole = reached >= 1
        return moved._replace(
            steps=progress.steps + whole.astype(jnp.int32),
            tries=progress.tries + wanted.astype(jnp.int32),
            status=jnp.where(stalled, cause, progress.status),
            elapsed=lax.stop_gradient(jnp.where(whole, 0, reached)),
            substep=lax.stop_gradient(jnp.where(wanted, substep, progress.substep)),
        )


def is_short_of(stop: Stop, progress: Progress) -> Flag:
    before = (progress.steps < stop.steps) | ((progress.steps == stop.steps) & (progress.elapsed < stop.share))
    return (progress.status == Status.OK) & before


def size_in_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
