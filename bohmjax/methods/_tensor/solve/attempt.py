"""A run on a train in short segments, so that one program serves any number of steps and shows its progress."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax._model.fingerprint import fingerprint
from bohmjax._run.loop import MOST_PROBES
from bohmjax._run.simulate import run_quietly
from bohmjax._run.solution import Solution
from bohmjax._solve.question import Question
from bohmjax._support.progress import progress_bar
from bohmjax._trust.status import Status
from bohmjax.methods._tensor import measures
from bohmjax.methods._tensor.method import Tensor
from bohmjax.methods._tensor.train import Train, TrainState

SEGMENT = 10  # Steps in one call.


class Seen(NamedTuple):
    """Of the wave at one time, or with a leading axis at each step. Probabilities are shares of the start's."""

    mean: Any
    width: Any
    populations: Any
    autocorrelation: Any
    at_ends: Any
    fastest: Any


@jax.jit
def _seen(train: Train, first: Train) -> Seen:
    train, first = (dataclasses.replace(one, log_scale=jnp.zeros_like(one.log_scale)) for one in (train, first))
    found, kept = measures.densities(train), measures.norm(train)
    at_ends, fastest = (kept * part for part in measures.rims(found))
    populations = kept * measures.populations(train)
    mean, width = measures.moments(train, found)
    return Seen(mean, width, populations, measures.overlap(first, train), at_ends, fastest)


def difference(fine: Seen, coarse: Seen) -> float:
    """The error as `accuracy` means it, between a run and one of half as many steps."""
    fine = Seen(*(values[::2] for values in fine))
    if len(fine.mean) != len(coarse.mean):
        return np.inf
    scale = fine.populations.sum(1, keepdims=True) / fine.width
    gaps = [(fine.mean - coarse.mean) * scale, (fine.width - coarse.width) * scale]
    gaps += [fine.populations - coarse.populations, fine.autocorrelation - coarse.autocorrelation]
    return float(np.nan_to_num(np.max([np.abs(gap).max() for gap in gaps]), nan=np.inf))


class Attempt(NamedTuple):
    solution: Solution
    seen: Seen
    share: float  # Of its time that it covered.


class Runner(NamedTuple):
    question: Question
    method: Tensor
    state: TrainState
    tracers: Any

    def _segments(self, steps: int) -> Iterator[Solution]:
        question, first = self.question, self.state.train

        def record(state: Any, t: Any) -> tuple[Seen, Any]:
            return _seen(state.train, first), question.record and question.record(state, t)

        advance = partial(run_quietly, dt=question.until / steps, steps=SEGMENT, save_every=1, method=self.method)
        segment: Any = self.state
        tracers = self.tracers
        while True:
            segment, tracers = advance(segment, question.system, tracers=tracers, record=record), None
            yield jax.device_get(segment)

    def run(self, steps: int, save_every: int, title: str, hopeless: Callable[[Any, float], bool]) -> Attempt:
        """`steps` steps to the end, unless it fails or `hopeless(doubts, share of the time)` stops it sooner."""
        rows, each_step, done = [], [], 0
        with progress_bar(steps, title, shown=True) as bar:
            bar.leave = False
            for segment in self._segments(steps):
                good = min(int(segment.steps_taken), steps - done)
                failed = good < SEGMENT and done + good < steps
                last = failed or done + good == steps or hopeless(segment._log[good], (done + good) / steps)
                new = np.arange(bool(done) and bool(good), good + 1)
                saved = new[((done + new) % save_every == 0) | (last & (new == good))]
                rows.append(
                    jax.tree.map(lambda values, i=saved: values[i], (segment.states, segment.t, segment.tracers))
                )
                each_step.append(jax.tree.map(lambda values, i=new: values[i], (segment._log, segment.records)))
                done += good
                bar.update(good)
                if last:
                    break
        (states, t, tracers), (log, (seen, records)) = (jax.tree.map(_joined, *parts) for parts in (rows, each_step))
        per_record, final = max(steps // self.question.steps, 1), jax.tree.map(lambda values: values[-1], states)
        recorded = np.minimum(per_record * np.arange(self.question.steps + 1), done)
        solution = dataclasses.replace(
            segment,
            final=final,
            states=states,
            t=t,
            tracers=tracers,
            steps_taken=jnp.int32(done // per_record),
            records=jax.tree.map(lambda values: values[recorded], records),
            _status=segment._status if failed else jnp.int32(Status.OK),
            _log=log[np.unique(np.linspace(0, len(log) - 1, MOST_PROBES).round().astype(int))],
        )
        return Attempt(solution, seen, done / steps)


def _joined(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts)


def finished(solution: Solution, system: Any) -> Solution:
    """On the device, with the fingerprint of the whole run in place of its last segment's."""
    marked = jax.jit(fingerprint)(system, solution.states.x[0], solution.final.x, solution.t)
    return jax.device_put(dataclasses.replace(solution, _fingerprint=marked))
