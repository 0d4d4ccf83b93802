"""A run on a train in short pieces, so that one program serves any number of steps and shows its progress."""

import dataclasses
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax._run.pieces import in_pieces, joined, with_rows
from bohmjax._run.solution import Solution, known_fingerprint
from bohmjax._solve.question import Question
from bohmjax._solve.train.plan import STEPS_A_PIECE
from bohmjax._stepping.loop import spread_over
from bohmjax._support.compiled import compiled
from bohmjax._support.progress import time_bar
from bohmjax._trust.status import Status
from bohmjax.methods._tensor.begin import FINENESS
from bohmjax.methods._tensor.comparison import Observed, observed
from bohmjax.methods._tensor.method import Tensor
from bohmjax.methods._tensor.train import TrainState, draw, even_shares

_draw_compiled = compiled(draw, ["fineness"])


def start_and_tracers(method: Tensor, question: Question) -> tuple[Any, Any]:
    state: Any = method.init(question.psi0, question.system, log=question.log)
    if not isinstance(question.tracers, int):
        return state, question.tracers
    shares = even_shares(question.tracers, len(question.near) + 1, seed=2).astype(question.near.dtype)
    return state, _draw_compiled(state.train, shares, FINENESS)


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
        return observed(state.train, self.state.train), self.question.record and self.question.record(state, t)

    def run(self, steps: int, save_every: int, title: str, hopeless: Callable[[Any, float], bool]) -> Attempt:
        """`steps` steps to the end, unless it fails or `hopeless(doubts, share of the time)` stops it sooner."""
        question, pieces, done = self.question, [], 0
        options = {"dt": question.until / steps, "steps": STEPS_A_PIECE, "method": self.method, "record": self._record}
        with time_bar(0, question.until, question.progress, f"{title}: ") as reach:
            for piece in in_pieces(self.state, question.system, self.tracers, **options):
                good = min(int(piece.steps_taken), steps - done)
                failed = good < STEPS_A_PIECE and done + good < steps
                last = failed or done + good == steps or hopeless(piece._log[good], (done + good) / steps)
                new = np.arange(bool(done) and bool(good), good + 1)
                saved = new[((done + new) % save_every == 0) | (last & (new == good))]
                log, records = jax.tree.map(itemgetter(new), (piece._log, piece.records))
                pieces.append(dataclasses.replace(with_rows(piece, saved), _log=log, records=records))
                done += good
                reach(question.until * done / steps)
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
