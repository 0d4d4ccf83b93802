"""The time loop called in chunks, so that a run shows its progress and Ctrl-C stops it."""

import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, wraps
from typing import Any, NamedTuple

import jax
import numpy as np

from bohmjax._stepping import loop
from bohmjax._support.compiled import MOST_KEPT
from bohmjax._support.progress import time_bar

SECONDS_A_CHUNK = 0.3  # Short enough to answer Ctrl-C, and long enough that the calls cost nothing.
GROWTH = 16  # The most that a chunk outgrows the last. The first segment has no steps, and so tells little.
# The start of a run that is given so few numbers takes far longer to optimise than to run.
FEW_NUMBERS, UNOPTIMISED = 1024, {"xla_backend_optimization_level": 0}


class _Programs(NamedTuple):
    """The parts of the loop for one kind of run. They take its leaves, which are quicker to pass than it is."""

    begin: Any
    advance: Any
    finish: Any


@lru_cache(MOST_KEPT // len(_Programs._fields))
def _programs(structure: Any, types: tuple[Any, ...], is_committed: bool) -> _Programs:
    def jit(part: Callable[..., Any], **options: Any) -> Any:
        return jax.jit(wraps(part)(lambda leaves, *rest: part(structure.unflatten(leaves), *rest)), **options)

    is_small = sum(kind.size for kind in types) <= FEW_NUMBERS
    begin = jit(loop.begin, compiler_options=UNOPTIMISED if is_small else None)
    programs = _Programs(begin, jit(loop.advance, donate_argnums=3), jit(loop.finish))
    if not (is_committed or jax.config.jax_disable_jit):  # Then JAX would not use what is compiled here.
        _compile_together(programs, types)
    return programs


def _compile_together(programs: _Programs, leaves: tuple[Any, ...]) -> None:
    """XLA compiles each while Python traces the next."""
    with ThreadPoolExecutor() as pool:
        pool.submit(programs.begin.lower(leaves).compile)
        at, kept = programs.begin.eval_shape(leaves)
        pool.submit(programs.advance.lower(leaves, at.progress, at, kept, np.int32(0)).compile)
        pool.submit(programs.finish.lower(leaves, at.progress, at.progress, kept).compile)


def run_in_chunks(run: loop.Run, progress: bool | None) -> tuple[loop.Kept, dict[str, Any]]:
    """What `loop.whole_run` gives. Only the time comes to the host on the way."""
    t0, dt, steps = float(run.stepper.t0), float(run.stepper.dt), run.stepper.steps
    given, structure = jax.tree.flatten(dataclasses.replace(run, pauses=True))
    leaves, is_committed = tuple(given), any(getattr(leaf, "committed", False) for leaf in given)
    begin, advance, finish = _programs(structure, tuple(map(jax.typeof, leaves)), is_committed)
    at, kept = begin(leaves)
    start, segments = at.progress, len(run.schedule.row)
    left, rounds = segments, 2
    with time_bar(t0, t0 + steps * dt, progress) as reach:
        while left:
            began = time.perf_counter()
            at, kept = advance(leaves, start, at, kept, np.int32(min(rounds, left)))
            left = segments - int(at.segment)
            rounds = max(int(rounds * min(SECONDS_A_CHUNK / (time.perf_counter() - began), GROWTH)), 1)
            reach(t0 + (int(at.progress.steps) + float(at.progress.elapsed)) * dt)
    return kept, finish(leaves, start, at.progress, kept)
