"""A run on a train in short pieces, so that one program serves any number of steps and shows its progress."""

import dataclasses
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax._model.fingerprint import known_fingerprint
from bohmjax._run.loop import spread_over
from bohmjax._run.pieces import in_pieces, joined, with_rows
from bohmjax._run.solution import Solution
from bohmjax._solve.question import Question
from bohmjax._support.progress import progress_bar
from bohmjax._trust.status import Status
from bohmjax.methods._tensor import measures
from bohmjax.methods._tensor.method import Tensor
from bohmjax.methods._tensor.train import Train, TrainState

STEPS_A_PIECE = 10


class Observed(NamedTuple):
    """Of the wave at one time, or with a leading axis at each step. Probabilities are shares of the start's."""

    mean: Any
    width: Any
    populations: Any
    autocorrelation: Any
    at_ends: Any
    fastest: Any


@jax.jit
def _observed(train: Train, first: Train) -> Observed:
    train, first = (dataclasses.replace(one, log_scale=jnp.zeros_like(one.log_scale)) for one in (train, first))
    found, kept = measures.densities(train), measures.squared_norm(train)
    at_ends, fastest = (kept * part for part in measures.rims(found))
    populations = kept * measures.component_shares(train)
    mean, width = measures.means_and_widths(train, found)
    return Observed(mean, width, populations, measures.inner_product(first, train), at_ends, fastest)


def difference(fine: Observed, coarse: Observed) -> float:
    """The error as `accuracy` means it, between a run and one of half as many steps."""
    fine = Observed(*(values[::2] for values in fine))
    if len(fine.mean) != len(coarse.mean):
        return np.inf
    scale = fine.populations.sum(1, keepdims=True) / fine.width
    gaps = [(fine.mean - coarse.mean) * scale, (fine.width - coarse.width) * scale]
    gaps += [fine.populations - coarse.populations, fine.autocorrelation - coarse.autocorrelation]
    return float(np.nan_to_num(np.max([np.abs(gap).max() for gap in gaps]), nan=np.inf))


class Attempt(NamedTuple):
    solution: Solution
    seen: Observed
    share: float  # Of its time that it covered.


class Runner(NamedTuple):
    question: Question
    method: Tensor
    state: TrainState
    tracers: Any

    def _record(self, state: Any, t: Any) -> tuple[Observed, Any]:
        return _observed(state.train, self.state.train), self.question.record and self.question.record(state, t)

    def run(self, steps: int, save_every: int, title: str, hopeless: Callable[[Any, float], bool]) -> Attempt:
        """`steps` steps to the end, unless it fails or `hopeless(doubts, share of the time)` stops it sooner."""
        question, pieces, done = self.question, [], 0
        options = {"dt": question.until / steps, "steps": STEPS_A_PIECE, "method": self.method, "record": self._record}
        with progress_bar(steps, title, shown=True) as bar:
            bar.leave = False
            for piece in in_pieces(self.state, question.system, self.tracers, **options):
                good = min(int(piece.steps_taken), steps - done)
                failed = good < STEPS_A_PIECE and done + good < steps
                last = failed or done + good == steps or hopeless(piece._log[good], (done + good) / steps)
                new = np.arange(bool(done) and bool(good), good + 1)
                saved = new[((done + new) % save_every == 0) | (last & (new == good))]
                log, records = jax.tree.map(itemgetter(new), (piece._log, piece.records))
                pieces.append(dataclasses.replace(with_rows(piece, saved), _log=log, records=records))
                done += good
                bar.update(good)
                if last:
                    break
        whole, per_record = joined(pieces), max(steps // question.steps, 1)
        (seen, records), recorded = whole.records, np.minimum(per_record * np.arange(question.steps + 1), done)
        solution = dataclasses.replace(
            whole,
            steps_taken=jnp.int32(done // per_record),
            records=jax.tree.map(itemgetter(recorded), records),
            _status=whole._status if failed else jnp.int32(Status.OK),
            _log=whole._log[spread_over(len(whole._log))],
        )
        return Attempt(solution, seen, done / steps)


def finished(solution: Solution, system: Any) -> Solution:
    """On the device, with the fingerprint of the whole run in place of its last piece's."""
    marked = known_fingerprint(system, solution.states.x[0], solution.final.x, solution.t)
    return jax.device_put(dataclasses.replace(solution, _fingerprint=marked))
