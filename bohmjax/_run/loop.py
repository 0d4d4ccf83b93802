"""The one time loop: a scan over legs of the run, which pauses to save a row, to record or to probe."""

import math
from functools import partial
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
from bohmjax._run.stepper import REVERSE_BYTES, Progress, Stepper, Stop, size_in_bytes
from bohmjax._support.autodiff import guarded, select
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
    rows: Row
    probes: Array  # One row each, since every separate array takes time to compile.
    records: Any


class Plan(NamedTuple):
    """One entry a leg. Its index among the rows, the probes and the records is −1 where it makes none."""

    stop: Stop
    row: np.ndarray
    probe: np.ndarray
    record: np.ndarray


def saved_rows(steps: int, save_every: int) -> int:
    return 1 - (-steps // save_every)


def _plan(stepper: Stepper, save_every: int, recording: bool) -> Plan:
    steps, fewest = stepper.steps, stepper.method._probes
    # Under a tolerance a step may be long, so probes fall on exact binary shares of it.
    pieces = 1 if stepper.tolerance is None else 2 ** (math.ceil(fewest / steps) - 1).bit_length()
    saves = pieces * np.append(np.arange(0, steps, save_every), steps)
    within = math.ceil(fewest * save_every / steps)
    offsets = np.ceil(np.arange(within) * pieces * save_every / within).astype(int)
    stops = np.unique(np.minimum(saves[:, None] + offsets, saves[-1]))
    probed = stops[np.unique(np.linspace(0, len(stops) - 1, MOST_PROBES).round().astype(int))]
    recorded = pieces * np.arange((steps + 1) * recording)
    stops = np.union1d(stops, recorded)

    def index_in(chosen: np.ndarray) -> np.ndarray:
        return np.where(np.isin(stops, chosen), np.searchsorted(chosen, stops), -1).astype(np.int32)

    whole, share = (stops // pieces).astype(np.int32), (stops % pieces / pieces).astype(stepper.dt.dtype)
    return Plan(Stop(whole, share), index_in(saves), index_in(probed), index_in(recorded))  # type: ignore[arg-type]


def _stack_for(count: int, shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)


def _store(stack: Any, index: Integer, make: Any, always: bool) -> Any:
    """The stack with `make()` at `index`, unless that is negative."""

    def stored(stack: Any) -> Any:
        entry = alike(make(), stack)
        return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), stack, entry)

    return stored(stack) if always else lax.cond(index >= 0, stored, lambda stack: stack, stack)


@partial(jax.jit, static_argnames="save_every")
def run(
    stepper: Stepper,
    state: State,
    tracers: Tracers | None,
    earlier: probes.Earlier,
    record: Traced | None,
    save_every: int,
) -> Solution:
    """It keeps only the saved rows, the records and a few numbers a probe."""
    method, system, plan = stepper.method, stepper.system, _plan(stepper, save_every, record is not None)
    start = stepper.begin(state, tracers, earlier.status)

    @partial(jax.checkpoint, prevent_cse=False)
    def snapshot(progress: Progress) -> Row:
        def current() -> tuple[Flag, Any]:
            followed = None if tracers is None else method.tracers(progress.carry, start.carry, system, tracers)
            moved = (progress.steps > 0) | (progress.elapsed > 0)
            return moved, jax.tree.leaves((method.state(progress.carry, system), followed))

        moved, leaves = guarded(current)
        given, structure = jax.tree.flatten((state, tracers))
        now, followed = jax.tree.unflatten(structure, select(moved, leaves, given))
        return Row(now, followed, stepper.time(progress))

    def measure(progress: Progress) -> Any:
        row = snapshot(progress)
        return record and record(row.state, row.t)

    @jax.jit
    def probe(progress: Progress, index: Integer) -> probes.Probe:
        return probes.probe(stepper, state, progress, start.carry, index)

    def flat_probe(progress: Progress, index: Integer) -> Array:
        return ravel_pytree(probe(progress, index))[0]

    advance: Any = partial(
        stepper.advance, longest=float(np.diff(plan.stop.steps + plan.stop.share.astype(float)).max())
    )
    if stepper.tolerance is not None or stepper.steps * size_in_bytes(start) > REVERSE_BYTES / 2:
        advance = jax.checkpoint(advance, prevent_cse=False)  # Reverse mode then holds one leg at a time.

    def leg(loop: tuple[Progress, Kept], now: Any) -> tuple[tuple[Progress, Kept], None]:
        progress, (rows, probed, records) = loop
        progress = advance(progress, now.stop)
        rows = _store(rows, now.row, partial(snapshot, progress), plan.row.min() == 0)
        probed = _store(probed, now.probe, partial(flat_probe, progress, now.probe), plan.probe.min() == 0)
        if record is not None:
            records = _store(records, now.record, partial(measure, progress), plan.record.min() == 0)
        return (progress, Kept(rows, probed, records)), None

    shapes = jax.eval_shape(probe, start, jnp.int32(0))
    one_probe, unravel = ravel_pytree(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))
    blank = Kept(
        rows=_stack_for(plan.row.max() + 1, Row(state, tracers, stepper.dt)),
        probes=_stack_for(plan.probe.max() + 1, one_probe),
        records=record and _stack_for(stepper.steps + 1, record.shapes),
    )
    (end, (rows, probed, records)), _ = lax.scan(leg, alike((start, blank)), plan)
    probed = jax.vmap(unravel)(probed)
    final = jax.tree.map(lambda values: values[-1], rows.state)
    return Solution(
        final=final,
        states=rows.state,
        t=rows.t,
        tracers=rows.tracers,
        steps_taken=end.steps,
        _status=probes.status(stepper, end, final, probed),
        _log=probes.log(stepper, state, start.carry, probed, earlier),
        _fingerprint=fingerprint(system, state.x, final.x, rows.t),
        _method=name_of(method),
        records=records,
    )
