"""The time loop on known values. Only the steps are compiled, and they come back to the host every so often.

So a run shows its progress and Ctrl-C stops it. What it reports on itself is worked out from the carries at its stops.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax import host
from bohmjax._model.state import State
from bohmjax._run import loop
from bohmjax._run.loop import Kept, Row, Run, Schedule, schedule_for
from bohmjax._run.probes import Earlier, Probe
from bohmjax._run.solution import Solution
from bohmjax._run.stepper import Progress, Stepper, Stop, is_short_of, size_in_bytes
from bohmjax._support.autodiff import select
from bohmjax._support.progress import time_bar
from bohmjax._support.shapes import Flag, Integer, Tracers
from bohmjax._support.tracing import Traced

SECONDS_A_CALL = 0.3  # Short enough to answer Ctrl-C, and long enough that the calls cost nothing.
BATCH_BYTES = 2**21  # Of the carries that are handled at once. They stay in a processor's cache.
ALIGNMENT = 64  # Bytes, of the arrays of XLA.
RECORDED_RUNS = 50  # A record is made at every step, so it is compiled sooner than the rest.


class Position(NamedTuple):
    """Where a run has paused."""

    progress: Progress
    origin: Any  # Where its segment began.
    segment: Any


def run_from_host(
    stepper: Stepper,
    state: State,
    tracers: Tracers | None,
    earlier: Earlier,
    record: Traced | None,
    save_every: int,
    shown: bool,
) -> Solution:
    """What `loop.run_in_scan` gives."""
    stepper = dataclasses.replace(stepper, t0=np.asarray(stepper.t0), dt=np.asarray(stepper.dt), eager=True)  # type: ignore[arg-type]
    plan, start = schedule_for(stepper, save_every, record is not None), _begin(stepper, state, tracers, earlier.status)
    if not all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(start)):  # NumPy cannot hold a random key.
        return loop.run_in_scan(stepper, state, tracers, earlier, record, save_every)
    this, end = Run(stepper, state, tracers, earlier, record, start), start
    batches = [
        _Batches(partial(measure, this), index, start)
        for measure, index in ((_rows_at, plan.row), (_probes, plan.probe), (_records, plan.record))
    ]

    def trace_ahead() -> None:
        """Trace the rows and the probes while XLA compiles the steps."""
        for batch in batches[:2]:
            batch.trace_ahead(start)

    with time_bar(float(stepper.t0), float(stepper.t0 + stepper.steps * stepper.dt), shown) as reach:
        for end, segments, stack in _stretches(stepper, start, plan, trace_ahead):
            for batch in batches:
                batch.add(segments, stack)
            reach(float(stepper.time(end)))
    return jax.device_put(this.solution(end, Kept(*(batch.results for batch in batches)), _summary))


_begin = host.jit(Stepper.begin, numpy=True)
_summary = host.jit(Run.summary, numpy=True)


@partial(host.jit, numpy=True)
def _rows_at(this: Run, stack: Progress, index: Array) -> Row:
    return jax.vmap(this.row)(stack)


@partial(host.jit, numpy=True)
def _probes(this: Run, stack: Progress, index: Array) -> Probe:
    return jax.vmap(this.probe)(stack, index)


@partial(host.jit, calls=RECORDED_RUNS, numpy=True)
def _records(this: Run, stack: Progress, index: Array) -> Any:
    """One at a time, since the user's function may need much memory, or have no rule for a batch."""
    return lax.map(lambda progress: this.record and this.record(*this.row(progress)[::2]), stack)


class _Batches:
    """Measures the progress at the stops that have an `index`. All batches have one size, so it is traced once."""

    def __init__(self, measure: Callable[[Progress, np.ndarray], Any], index: np.ndarray, like: Progress) -> None:
        self.measure, self.chosen, self.count = measure, index >= 0, int(index.max()) + 1
        self.size, self.seen = min(self.count, _room_for(like)), 0
        self.structure: Any
        self.waiting, self.structure = jax.tree.flatten(jax.tree.map(partial(_blank, self.size), like))
        self.results: Any = None

    def add(self, segments: slice, stack: list[np.ndarray]) -> None:
        """`stack` has the leaves of the progress at the ends of these segments."""
        chosen = np.flatnonzero(self.chosen[segments])
        while len(chosen):
            place = self.seen % self.size
            now, chosen = np.split(chosen, [self.size - place])
            rows = slice(now[0], now[-1] + 1) if np.ptp(now) < len(now) else now  # A slice makes no copy.
            for waiting, values in zip(self.waiting, stack, strict=True):
                waiting[place : place + len(now)] = values[rows]
            self.seen += len(now)
            if self.seen % self.size == 0 or self.seen == self.count:
                self._measure_from(self.seen - len(now) - place)

    def trace_ahead(self, like: Progress) -> None:
        stack = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (self.size, *leaf.shape)), like)
        self.measure(stack, np.arange(self.size, dtype=np.int32))

    def _measure_from(self, first: int) -> None:
        stack = jax.tree.unflatten(self.structure, self.waiting)
        found = self.measure(stack, first + np.arange(self.size, dtype=np.int32))
        if first == 0:
            self.results = jax.tree.map(lambda values: _blank(self.count, values[0]), found)
        for results, values in zip(jax.tree.leaves(self.results), jax.tree.leaves(found), strict=True):
            results[first : self.seen] = values[: self.seen - first]


def _blank(count: int, like: np.ndarray) -> np.ndarray:
    """It is aligned, so that JAX on a CPU takes it over without a copy."""
    memory = np.empty(count * like.nbytes + ALIGNMENT, np.uint8)
    return np.ndarray((count, *like.shape), like.dtype, memory, -memory.ctypes.data % ALIGNMENT)


def _room_for(progress: Progress) -> int:
    return max(BATCH_BYTES // size_in_bytes(progress), 1)


def _stretches(
    stepper: Stepper, start: Progress, plan: Schedule, meanwhile: Callable[[], None]
) -> Iterator[tuple[Progress, slice, list[np.ndarray]]]:
    """After each call of the compiled steps: the progress, the segments that ended, and the leaves at their ends."""
    at, turns, longest = Position(start, stepper.origin(start), np.zeros((), np.int32)), 1.0, plan.longest
    stops = jax.device_put(plan.stop)
    while at.segment < len(plan.row):
        before, began = at, time.perf_counter()
        with host.while_compiling(meanwhile):
            at, packed = _advance(stepper, at, stops, np.int32(turns), longest)
        taken = int(stepper.turns(at.progress) - stepper.turns(before.progress))
        turns = np.clip(max(taken, 1) * SECONDS_A_CALL / (time.perf_counter() - began), 1, 2**30)
        yield at.progress, slice(before.segment, at.segment), _unpacked(packed, start)


@partial(host.compiled, static_argnames="longest", numpy=True)
def _advance(stepper: Stepper, at: Position, stops: Stop, turns: Any, longest: float) -> tuple[Position, Any]:
    """Go on for so many turns, or until the stack of the progress at each stop is full."""
    first, segments, done = at.segment, len(stops.steps), stepper.turns(at.progress)
    room = min(segments, _room_for(at.progress))

    def turns_left(at: Position) -> Integer:
        return turns - (stepper.turns(at.progress) - done)

    def going(sofar: tuple[Position, Any]) -> Flag:
        return (sofar[0].segment < jnp.minimum(first + room, segments)) & (turns_left(sofar[0]) > 0)

    def segment(sofar: tuple[Position, Any]) -> tuple[Position, Any]:
        at, stack = sofar
        stop = jax.tree.map(lambda values: values[at.segment], stops)
        progress = stepper.resume(at.origin, at.progress, stop, longest, turns_left(at))
        store = partial(lax.dynamic_update_index_in_dim, index=at.segment - first, axis=0)
        stack = jax.tree.map(store, stack, _packed(progress))  # A segment that pauses writes its row again.
        paused = is_short_of(stop, progress)
        return Position(progress, select(paused, at.origin, stepper.origin(progress)), at.segment + ~paused), stack

    blank = jax.tree.map(lambda row: jnp.zeros((room, len(row)), row.dtype), _packed(at.progress))
    return lax.while_loop(going, segment, (at, blank))


def _packed(progress: Progress) -> dict[str, Array]:
    """One row for each dtype, since every separate array takes time to compile."""
    leaves = jax.tree.leaves(progress)
    names = {leaf.dtype.char for leaf in leaves}
    return {name: jnp.concatenate([leaf.ravel() for leaf in leaves if leaf.dtype.char == name]) for name in names}


def _unpacked(packed: dict[str, np.ndarray], like: Progress) -> list[np.ndarray]:
    rest, leaves = dict(packed), []
    for leaf in jax.tree.leaves(like):
        rows = rest[leaf.dtype.char]
        leaves.append(rows[:, : leaf.size].reshape(len(rows), *leaf.shape))
        rest[leaf.dtype.char] = rows[:, leaf.size :]
    return leaves
