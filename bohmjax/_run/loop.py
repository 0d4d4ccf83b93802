"""The time loop under a transform: a scan over segments, between which it saves a row, records or probes."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bohmjax._model.fingerprint import fingerprint
from bohmjax._model.state import State
from bohmjax._run import probes
from bohmjax._run.solution import Solution
from bohmjax._run.stepper import REVERSE_BYTES, Progress, Stepper, Stop
from bohmjax._support.autodiff import recomputed, select
from bohmjax._support.shapes import Flag, Integer, Scalar, Tracers
from bohmjax._support.sharding import alike
from bohmjax._support.tracing import Traced
from bohmjax.methods._base import name_of

MOST_PROBES = 33


class Row(NamedTuple):
    state: State
    tracers: Tracers | None
    t: Scalar


class Kept(NamedTuple):
    rows: Any
    probes: Any
    records: Any


class Schedule(NamedTuple):
    """One entry a segment. Its index among the rows, the probes and the records is −1 where it makes none."""

    stop: Stop
    row: np.ndarray
    probe: np.ndarray
    record: np.ndarray

    @property
    def longest(self) -> float:
        """The most steps in a segment."""
        return float(np.diff(self.stop.steps + self.stop.share.astype(float)).max())


def saved_rows(steps: int, save_every: int) -> int:
    return 1 - (-steps // save_every)


def spread_over(count: int, most: int = MOST_PROBES) -> np.ndarray:
    """Evenly spread indices into so many rows, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def schedule_for(stepper: Stepper, save_every: int, recording: bool) -> Schedule:
    fixed = stepper.tolerance is None
    return _schedule(stepper.steps, stepper.method._probes, fixed, save_every, recording, stepper.dt.dtype)


@lru_cache(4)
def _schedule(steps: int, fewest: int, fixed: bool, save_every: int, recording: bool, dtype: Any) -> Schedule:
    # Under a tolerance a step may be long, so probes fall on exact binary shares of it.
    pieces = 1 if fixed else 2 ** (math.ceil(fewest / steps) - 1).bit_length()
    saves = pieces * np.append(np.arange(0, steps, save_every), steps)
    within = math.ceil(fewest * save_every / steps)
    offsets = np.ceil(np.arange(within) * pieces * save_every / within).astype(int)
    stops = np.unique(np.minimum(saves[:, None] + offsets, saves[-1]))
    probed = stops[spread_over(len(stops))]
    recorded = pieces * np.arange((steps + 1) * recording)
    stops = np.union1d(stops, recorded)

    def index_in(chosen: np.ndarray) -> np.ndarray:
        return np.where(np.isin(stops, chosen), np.searchsorted(chosen, stops), -1).astype(np.int32)

    whole, share = (stops // pieces).astype(np.int32), (stops % pieces / pieces).astype(dtype)
    return Schedule(Stop(whole, share), index_in(saves), index_in(probed), index_in(recorded))  # type: ignore[arg-type]


def _stack_for(count: int, shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def _store(stack: Any, index: Integer, make: Any, always: bool) -> Any:
    """The stack with `make()` at `index`, unless that is negative."""

    def stored(stack: Any) -> Any:
        entry = alike(make(), stack)
        return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), stack, entry)

    return stored(stack) if always else lax.cond(index >= 0, stored, lambda stack: stack, stack)


class Run(NamedTuple):
    """What a run was given and the progress that it starts with: all that it needs to report on itself."""

    stepper: Stepper
    state: State
    tracers: Tracers | None
    earlier: probes.Earlier
    record: Traced | None
    start: Progress

    def row(self, progress: Progress) -> Row:
        method, system = self.stepper.method, self.stepper.system

        def current() -> tuple[Flag, Any]:
            carry, first = progress.carry, self.start.carry
            followed = None if self.tracers is None else method.tracers(carry, first, system, self.tracers)
            moved = (progress.steps > 0) | (progress.elapsed > 0)
            state = method._state_at(carry, system, self.stepper.time(progress))
            return moved, jax.tree.leaves((state, followed))

        moved, leaves = self.stepper.guarded(current)
        given, structure = jax.tree.flatten((self.state, self.tracers))
        now, followed = jax.tree.unflatten(structure, select(moved, leaves, given))
        return Row(now, followed, self.stepper.time(progress))

    def probe(self, progress: Progress, index: Integer) -> probes.Probe:
        return probes.probe(self.stepper, self.state, progress, self.start.carry, index)

    def summary(self, end: Progress, final: State, t: Array, probed: probes.Probe) -> dict[str, Any]:
        """The fields of a `Solution` that judge the run."""
        return {
            "_status": probes.status(self.stepper, end, final, probed),
            "_log": probes.log_of_run(self.stepper, self.state, self.start.carry, probed, self.earlier),
            "_fingerprint": fingerprint(self.stepper.system, self.state.x, final.x, t),
        }

    def solution(self, end: Progress, kept: Kept, summary: Callable[..., dict[str, Any]]) -> Solution:
        states, tracers, t = kept.rows
        final = jax.tree.map(lambda values: values[-1], states)
        judged = summary(self, end, final, t, kept.probes)
        return Solution(
            final, states, t, tracers, end.steps, **judged, _method=name_of(self.stepper.method), records=kept.records
        )


@partial(jax.jit, static_argnames="save_every")
def run_in_scan(
    stepper: Stepper,
    state: State,
    tracers: Tracers | None,
    earlier: probes.Earlier,
    record: Traced | None,
    save_every: int,
) -> Solution:
    """It keeps only the saved rows, the records and a few numbers a probe."""
    plan, start = schedule_for(stepper, save_every, record is not None), stepper.begin(state, tracers, earlier.status)
    this = Run(stepper, state, tracers, earlier, record, start)
    snapshot, probe = recomputed(partial(Run.row, this)), jax.jit(partial(Run.probe, this))

    def measure(progress: Progress) -> Any:
        row = snapshot(progress)
        return record and record(row.state, row.t)

    def flat_probe(progress: Progress, index: Integer) -> Array:
        return ravel_pytree(probe(progress, index))[0]  # Every separate array takes time to compile.

    advance: Any = partial(stepper.advance, longest=plan.longest)
    if len(plan.row) * stepper.reverse_bytes(start, plan.longest) > REVERSE_BYTES / 2:
        advance = recomputed(advance)  # Reverse mode then holds one segment at a time.

    def segment(loop: tuple[Progress, Kept], now: Any) -> tuple[tuple[Progress, Kept], None]:
        progress, (rows, probed, records) = loop
        progress = advance(progress, now.stop)
        if rows is not None:
            rows = _store(rows, now.row, partial(snapshot, progress), plan.row.min() == 0)
        probed = _store(probed, now.probe, partial(flat_probe, progress, now.probe), plan.probe.min() == 0)
        if record is not None:
            records = _store(records, now.record, partial(measure, progress), plan.record.min() == 0)
        return (progress, Kept(rows, probed, records)), None

    shapes = jax.eval_shape(probe, start, jnp.int32(0))
    one_probe, unravel = ravel_pytree(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))
    first_row = Row(state, tracers, stepper.t0)
    blank = Kept(
        rows=_stack_for(plan.row.max() + 1, first_row) if plan.row.max() > 1 else None,
        probes=_stack_for(plan.probe.max() + 1, one_probe),
        records=record and _stack_for(stepper.steps + 1, record.shapes),
    )
    (end, (rows, probed, records)), _ = lax.scan(segment, alike((start, blank)), plan)
    if rows is None:  # Only the two ends are saved, and the loop need not know.
        rows = jax.tree.map(lambda *both: jnp.stack(both), *alike((first_row, snapshot(end))))
    return this.solution(end, Kept(rows, jax.vmap(unravel)(probed), records), Run.summary)
