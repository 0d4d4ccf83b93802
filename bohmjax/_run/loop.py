"""The one time loop: stepping, saving and stopping. It knows a method only by its protocol."""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._model.state import State
from bohmjax._model.system import System, fingerprint, is_driven
from bohmjax._run.solution import Solution
from bohmjax._support.autodiff import any_member, guarded, repeat_while, select
from bohmjax._support.struct import Struct
from bohmjax._trust.health import Health
from bohmjax._trust.status import Status
from bohmjax._trust.verdict import log_of
from bohmjax.methods._base import Method, name_of
from bohmjax.methods._faults import all_finite, first_fault

MOST_PROBES = 33
REVERSE_BYTES = 2**25  # Past this, reverse mode computes steps again in place of storing them.
SUBSTEPS_PER_LEG, SUBSTEPS_PER_STEP = 2**18, 2**10  # Their sum bounds the work of `tolerance`.


class Progress(NamedTuple):
    carry: Any
    steps: Array  # Whole steps of dt taken.
    status: Array
    work: Array  # ∫⟨∂V/∂t⟩ dt.
    elapsed: Array  # With a tolerance: the time covered within the current step,
    substep: Array  # and the next substep to try.


class Stepper(Struct):
    """Everything that stays fixed during a run."""

    method: Method
    system: System
    t0: Array
    dt: Array
    tolerance: Array | None

    def time(self, progress: Progress) -> Array:
        return self.t0 + progress.steps.astype(self.dt.dtype) * self.dt + progress.elapsed

    def attempt(self, progress: Progress, h: Array, wanted: Array) -> tuple[Progress, Array, Array, Array]:
        """Try a step of h. Gives the progress, whether the step was taken, its fault and its error."""
        t = self.time(progress)

        def step() -> tuple[Array, Any]:
            carry, error = self.method.step(progress.carry, self.system, t, h)
            fault = self.method.fault(carry, self.system)
            taken = wanted & (fault == Status.OK)
            if self.tolerance is None:
                return taken, (carry, fault, jnp.zeros_like(h))
            return taken & (error <= self.tolerance), (carry, fault, lax.stop_gradient(error))

        taken, (carry, fault, error) = guarded(step)
        if is_driven(self.system):
            work = (self.work(progress.carry, t, h) + self.work(carry, t, h)) / 2
            progress = progress._replace(work=progress.work + jnp.where(taken, work, 0))
        # A branch lets the processor run ahead, where a select would wait for the test.
        carry = lax.cond(taken, lambda: carry, lambda: progress.carry)
        return progress._replace(carry=carry), taken, fault, error

    def work(self, carry: Any, t: Array, h: Array) -> Array:
        """The mean change in V over a step, with the wave held still."""
        x, probability = self.method.probabilities(lax.stop_gradient(carry), self.system)
        change = self.system.potential_at(x, t + h) - self.system.potential_at(x, t)
        return lax.stop_gradient(jnp.sum(probability * change) / jnp.sum(probability))

    def whole_step(self, progress: Progress, wanted: Array) -> Progress:
        progress, taken, fault, _ = self.attempt(progress, self.dt, wanted)
        status = jnp.where(wanted, fault, progress.status)
        return progress._replace(steps=progress.steps + taken.astype(jnp.int32), status=status)

    def substep(self, progress: Progress, wanted: Array) -> Progress:
        assert self.tolerance is not None
        remaining = self.dt - progress.elapsed
        last = progress.substep >= remaining
        h = jnp.where(last, remaining, progress.substep)
        moved, taken, fault, error = self.attempt(progress, h, wanted)
        ideal = 0.9 * (self.tolerance / error) ** (1 / self.method.error_order)
        factor = jnp.where((fault == Status.OK) & (ideal > 0.2), jnp.minimum(ideal, 3), 0.2)
        # A substep cut short by the end of the step says nothing against the longer one.
        substep = lax.stop_gradient(jnp.where(taken & last, jnp.maximum(progress.substep, factor * h), factor * h))
        stalled = wanted & (substep < 4 * jnp.finfo(h.dtype).eps * self.dt)
        cause = jnp.where(fault == Status.OK, jnp.int32(Status.STALLED), fault)
        return moved._replace(
            steps=progress.steps + (taken & last).astype(jnp.int32),
            status=jnp.where(stalled, cause, progress.status),
            elapsed=jnp.where(taken, jnp.where(last, 0, progress.elapsed + h), progress.elapsed),
            substep=jnp.where(wanted, substep, progress.substep),
        )

    def advance(self, progress: Progress, stop: Array, longest: int) -> Progress:
        """Go on to step `stop`, which is at most `longest` steps away."""

        def wanted(p: Progress) -> Array:
            return (p.status == Status.OK) & (p.steps < stop)

        def blocks(count: int, fewest: int) -> list[int]:
            """As few levels as memory allows: each one adds a copy of the step to a gradient's program."""
            depth = fewest + (count ** (1 / fewest) * _bytes(progress) > REVERSE_BYTES)
            return [math.ceil(count ** (1 / depth))] * depth

        if self.tolerance is None:
            return repeat_while(wanted, lambda p: self.whole_step(p, wanted(p)), progress, blocks(longest, 1))

        def substep(p: Progress) -> Progress:
            return lax.cond(any_member(wanted(p)), lambda p: self.substep(p, wanted(p)), lambda p: p, p)

        progress = repeat_while(wanted, substep, progress, blocks(SUBSTEPS_PER_LEG + SUBSTEPS_PER_STEP * longest, 2))
        return progress._replace(status=jnp.where(wanted(progress), jnp.int32(Status.STALLED), progress.status))

    def begin(self, state: State, tracers: Array | None, earlier: Array) -> Progress:
        method, system = self.method, self.system

        def start() -> tuple[Array, Any]:
            carry = method.start(state, system, self.t0, tracers)
            positive = [self.dt, system.mass.min(), self.dt if self.tolerance is None else self.tolerance]
            valid = method.accepts(state, system) & jnp.all(jnp.stack([(a > 0) & (a < jnp.inf) for a in positive]))
            valid &= all_finite((self.t0, tracers))
            status = first_fault((~valid, Status.BAD_INPUT), otherwise=method.fault(carry, system))
            status = jnp.where(earlier == Status.OK, status, earlier)
            return status == Status.OK, (carry, status)

        _, (carry, status) = guarded(start)
        zero = jnp.zeros_like(self.dt)
        substep = lax.stop_gradient(jnp.minimum(self.dt, method.stable_dt(carry, system, self.t0) / 2))
        return Progress(carry, jnp.int32(0), status, zero, zero, self.dt if self.tolerance is None else substep)

    def probe(self, progress: Progress, first: Any) -> Array:
        """The time, the work, the stable dt and the `Health`, as one vector."""
        stepper, progress, first = jax.tree.map(lax.stop_gradient, (self, progress, first))
        carry, t, method, system = progress.carry, stepper.time(progress), stepper.method, stepper.system
        health = method.health(carry, first, system, t)
        return lax.stop_gradient(jnp.stack([t, progress.work, method.stable_dt(carry, system, t), *health]))

    def verdict(self, progress: Progress, final: State, stable_dt: Array) -> Array:
        """The status, with a failure put down to its cause where that can be told."""
        status = progress.status
        failed = (status != Status.OK) & (status != Status.BAD_INPUT)
        ahead = self.dt if self.tolerance is None else progress.substep * 5
        bad_potential = jnp.any(bad_potential_ahead(self.system, final, self.time(progress), ahead))
        too_long = (self.tolerance is None) & (self.dt > stable_dt)
        return first_fault(
            (failed & too_long, Status.UNSTABLE), (failed & bad_potential, Status.BAD_POTENTIAL), otherwise=status
        )


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def bad_potential_ahead(system: System, state: State, t: Array, dt: Array) -> Array:
    """Which points meet a V that is not finite within about one step, `(n,)`."""
    if system.potential is None:
        return jnp.zeros(len(state.x), bool)
    speed = jnp.where(jnp.isfinite(state.v), state.v, 0)
    fractions = jnp.asarray([0, 0.5, 1, 2], state.x.dtype)
    path = jax.vmap(lambda h: system.potential_at(state.x + h * speed, t + h))(fractions * dt)
    return ~jnp.isfinite(path.sum(0))


def saved_rows(steps: int, save_every: int) -> int:
    return 1 - (-steps // save_every)


def _legs(steps: int, save_every: int, probes: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps at which the loop pauses, to save a row or to probe, and which of them probe."""
    saves = np.append(np.arange(0, steps, save_every), steps)
    pieces = math.ceil(probes * save_every / steps)
    within = np.ceil(np.arange(pieces) * save_every / pieces).astype(int)
    stops = np.unique(np.minimum(saves[:, None] + within, steps))
    probed = np.unique(np.linspace(0, len(stops) - 1, MOST_PROBES).round().astype(int))
    return stops, probed


@partial(jax.jit, static_argnames=("steps", "save_every"))
def run(stepper: Stepper, state: State, tracers: Array | None, earlier: Array, steps: int, save_every: int) -> Solution:
    """One scan over legs of the run, which keeps only the saved rows and a few numbers a probe.

    `earlier` is the status of the run that this one goes on from: a failure stays.
    """
    method, system, dt = stepper.method, stepper.system, stepper.dt
    # Probes fall on whole steps. Under a tolerance a step may be long, so it is cut, exactly, into pieces.
    pieces = 1 if stepper.tolerance is None else 2 ** (math.ceil(method._probes / steps) - 1).bit_length()
    if pieces > 1:
        stepper, steps, save_every = dataclasses.replace(stepper, dt=dt / pieces), steps * pieces, save_every * pieces
    stops, probed = _legs(steps, save_every, method._probes)
    start = stepper.begin(state, tracers, earlier)

    def snapshot(progress: Progress) -> Any:
        def current() -> tuple[Array, Any]:
            followed = None if tracers is None else method.tracers(progress.carry, start.carry, system, tracers)
            moved = (progress.steps > 0) | (progress.elapsed > 0)
            return moved, (tuple(method.state(progress.carry, system)), followed)

        moved, row = guarded(current)
        return *select(moved, row, (tuple(state), tracers)), stepper.time(progress)

    advance: Any = partial(stepper.advance, longest=int(np.diff(stops).max()))
    if stepper.tolerance is not None or steps * _bytes(start) > REVERSE_BYTES / 2:
        advance = jax.checkpoint(advance, prevent_cse=False)  # Reverse mode then holds one leg at a time.

    def leg(loop: tuple[Progress, Any], plan: tuple[Array, Array]) -> tuple[tuple[Progress, Any], Array]:
        (progress, rows), (stop, probing) = loop, plan

        progress = advance(progress, stop)
        row = jax.checkpoint(snapshot, prevent_cse=False)(progress)
        # A leg that ends between two saves writes to the next row, which that save then overwrites.
        index = -(-stop // save_every)
        rows = jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), rows, row)
        return (progress, rows), lax.cond(probing, lambda: stepper.probe(progress, start.carry), lambda: blank)

    zero = jnp.zeros_like(stepper.dt)
    blank = jnp.zeros(3 + len(Health._fields), zero.dtype)
    rows = jax.tree.map(
        lambda a: jnp.zeros((saved_rows(steps, save_every), *a.shape), a.dtype), (tuple(state), tracers, zero)
    )
    plan: Any = stops.astype(np.int32), np.isin(np.arange(len(stops)), probed)
    (end, (arrays, followed, t)), probes = lax.scan(leg, (start, rows), plan)
    states = jax.tree.unflatten(jax.tree.structure(state), arrays)
    final = jax.tree.map(lambda values: values[-1], states)
    times, work, stable_dt, *health = probes[probed].T
    return Solution(
        final=final,
        states=states,
        t=t,
        tracers=followed,
        steps_taken=end.steps // pieces,
        _status=stepper.verdict(end, final, stable_dt.min()),
        _log=log_of(times, work, stable_dt, Health(*health), dt, stepper.tolerance is not None),
        _fingerprint=fingerprint(system, final.x, t[-1]),
        _method=name_of(method),
    )
