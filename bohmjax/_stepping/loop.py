"""The one time loop: a scan over segments of steps, between which it saves a row, records or probes.

A run is `begin`, `advance` and `finish`. `whole_run` makes them one program, and the host may call them in turn.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from bohmjax._jax.autodiff import guarded, recomputed, select
from bohmjax._jax.shapes import Flag, Integer, Scalar, Tracers
from bohmjax._jax.sharding import alike
from bohmjax._model.fingerprint import fingerprint
from bohmjax._model.state import State
from bohmjax._stepping import probes
from bohmjax._stepping.stepper import REVERSE_BYTES, Progress, Stepper, Stop, is_short_of, size_in_bytes
from bohmjax._support.struct import Struct, static
from bohmjax._support.tracing import Traced

PAUSE_BYTES = 2**24  # Of a carry times its turns: under a second of work, after which a segment may pause.
MOST_PROBES = 33
FEWEST_PROBES = 8, 16  # Misplaced trajectories stay misplaced, but on other points a ripple can come and go.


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


def _store(stack: Any, index: Integer, make: Callable[[], Any], wanted: Any) -> Any:
    """The stack with `make()` at `index`, if that is wanted."""

    def stored(stack: Any) -> Any:
        entry = alike(make(), stack)
        return jax.tree.map(lambda all_, one: lax.dynamic_update_index_in_dim(all_, one, index, 0), stack, entry)

    return stored(stack) if wanted is True else lax.cond(wanted, stored, lambda stack: stack, stack)


class Run(Struct):
    """What a run is given."""

    stepper: Stepper
    state: State
    tracers: Tracers | None
    earlier: probes.Earlier
    record: Traced | None
    save_every: int = static()
    pauses: bool = static(default=False)  # Whether a long segment takes several rounds, so that the host can step in.

    @property
    def schedule(self) -> Schedule:
        stepper, recording = self.stepper, self.record is not None
        fewest, fixed = FEWEST_PROBES[not stepper.method.points_are_trajectories], stepper.tolerance is None
        return _schedule(stepper.steps, fewest, fixed, self.save_every, recording, stepper.dt.dtype)

    @property
    def first_row(self) -> Row:
        return Row(self.state, self.tracers, self.stepper.t0)


class Position(NamedTuple):
    segment: Integer  # The one that is next, or under way.
    progress: Progress
    origin: Progress | None  # Where that segment began, if segments pause.


def _row(run: Run, start: Progress, progress: Progress) -> Row:
    method, system = run.stepper.method, run.stepper.system

    def current() -> tuple[Flag, Any]:
        followed = None if run.tracers is None else method.tracers(progress.carry, start.carry, system, run.tracers)
        moved = (progress.steps > 0) | (progress.elapsed > 0)
        return moved, jax.tree.leaves((method.state(progress.carry, system), followed))

    given, structure = jax.tree.flatten((run.state, run.tracers))
    now, followed = jax.tree.unflatten(structure, select(*guarded(current), given))
    return Row(now, followed, run.stepper.time(progress))


_probe = jax.jit(probes.probe)  # So that it is traced once, for its shapes and for the loop.


def _flat_probe(run: Run, start: Progress) -> tuple[Array, Callable[[Array], probes.Probe]]:
    """A blank probe as one array, since every separate one takes time to compile, and the way back."""
    shapes = _probe.eval_shape(run.stepper, run.state, start, start.carry, jnp.int32(0))
    return ravel_pytree(jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))


def _turns_a_round(run: Run, start: Progress) -> int:
    most = run.stepper.most_turns(run.schedule.longest)
    rounds = math.ceil(most * size_in_bytes(start) / PAUSE_BYTES) if run.pauses else 1
    return math.ceil(most / max(rounds, 1))


def begin(run: Run) -> tuple[Position, Kept]:
    """The start, and room for all that is kept: the saved rows, the records and a few numbers a probe."""
    plan, start = run.schedule, run.stepper.begin(run.state, run.tracers, run.earlier.status)
    blank = Kept(
        rows=_stack_for(plan.row.max() + 1, run.first_row) if plan.row.max() > 1 else None,
        probes=_stack_for(plan.probe.max() + 1, _flat_probe(run, start)[0]),
        records=run.record and _stack_for(run.stepper.steps + 1, run.record.shapes),
    )
    start, blank = alike((start, blank))
    pauses = _turns_a_round(run, start) < run.stepper.most_turns(plan.longest)
    return Position(jnp.int32(0), start, start if pauses else None), blank


def advance(run: Run, start: Progress, at: Position, kept: Kept, rounds: Any) -> tuple[Position, Kept]:
    """So many rounds further. Each ends a segment, unless that pauses."""
    plan, turns, row = run.schedule, _turns_a_round(run, start), recomputed(partial(_row, run, start))
    steps: Any = partial(run.stepper.advance, longest=plan.longest, turns=turns)
    if len(plan.row) * run.stepper.levels(start, turns)[0] * size_in_bytes(start) > REVERSE_BYTES / 2:
        steps = recomputed(steps)  # Reverse mode then holds one segment at a time.

    def one_round(_: Integer, sofar: tuple[Position, Kept]) -> tuple[Position, Kept]:
        (segment, progress, origin), kept = sofar
        now = jax.tree.map(lambda column: jnp.asarray(column).at[segment].get(wrap_negative_indices=False), plan)
        progress = steps(origin or progress, progress, now.stop)
        has_ended: Any = origin is None or ~is_short_of(now.stop, progress)

        def stored(stack: Any, kind: str, make: Callable[[], Any]) -> Any:
            index, always = getattr(now, kind), origin is None and getattr(plan, kind).min() == 0
            return None if stack is None else _store(stack, index, make, always or has_ended & (index >= 0))

        kept = Kept(
            stored(kept.rows, "row", lambda: row(progress)),
            stored(
                kept.probes,
                "probe",
                lambda: ravel_pytree(_probe(run.stepper, run.state, progress, start.carry, now.probe))[0],
            ),
            stored(kept.records, "record", lambda: run.record and run.record(*row(progress)[::2])),
        )
        origin = origin and lax.cond(has_ended, lambda: progress, lambda: origin)
        return Position(segment + has_ended, progress, origin), kept

    return lax.fori_loop(0, rounds, one_round, (at, kept))


def finish(run: Run, start: Progress, end: Progress, kept: Kept) -> dict[str, Any]:
    """The fields of a `Solution`. If `kept` has the rows they are left out, since a program copies what it returns."""
    rows = kept.rows or jax.tree.map(lambda *both: jnp.stack(both), *alike((run.first_row, _row(run, start, end))))
    final, probed = jax.tree.map(lambda rows: rows[-1], rows.state), jax.vmap(_flat_probe(run, start)[1])(kept.probes)
    return {
        "rows": None if kept.rows else rows,
        "final": final,
        "steps_taken": end.steps,
        "_status": probes.status(run.stepper, end, final, probed),
        "_log": probes.log_of_run(run.stepper, run.state, start.carry, probed, run.earlier),
        "_fingerprint": fingerprint(run.stepper.system, run.state.x, final.x, rows.t),
    }


@jax.jit
def whole_run(run: Run) -> tuple[Kept, dict[str, Any]]:
    first, kept = begin(run)
    last, kept = advance(run, first.progress, first, kept, len(run.schedule.row))
    return kept, finish(run, first.progress, last.progress, kept)
