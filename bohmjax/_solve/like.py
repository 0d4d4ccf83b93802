"""The argument `like` of `solve`, read."""

import json
from typing import Any, NamedTuple

import jax
import numpy as np

from bohmjax._jax.sharding import alike
from bohmjax._model.system import System, as_points, as_traced
from bohmjax._run.solution import Solution, note_on
from bohmjax._solve.lattice.like import replay_on_lattice
from bohmjax._solve.question import Answer, Question
from bohmjax._solve.train.like import replay_by_train
from bohmjax._support import checks
from bohmjax._support.as_written import traced_start
from bohmjax._support.tracing import Traced

_REPLAYS = {"lattice": replay_on_lattice, "train": replay_by_train}


class Like(NamedTuple):
    kind: str
    plans: list[dict[str, Any]]
    accuracies: list[float]
    parts: np.ndarray  # One point, in the dimension and the dtype of the run.

    @property
    def accuracy(self) -> float:
        """That which all were asked for."""
        return max(self.accuracies)

    def traced(self, psi0: Any, system: System, *numbers: Any) -> tuple[Traced, System]:
        """Under `shard_map` each must be traced for points that vary as anything in the run does."""
        x = as_points(self.parts)
        start = traced_start(psi0, x[0])[0]
        system = as_traced(system, x, start, system.domain, numbers)
        return start if alike(x, system, numbers) is x else traced_start(psi0, x[0], system, numbers)[0], system

    def replay(self, question: Question) -> Answer:
        return _REPLAYS[self.kind](question, self.plans, min(self.accuracies))


def read_like(like: Any) -> Like:
    results = list(like) if isinstance(like, list | tuple) else [like]
    if not results:
        raise ValueError("like is empty: give it one or more results of solve")
    notes = list(map(_note_with_plan, results))
    kinds, plans = zip(*(json.loads(note.plan).popitem() for note in notes), strict=True)
    points = [result.final.x for result in results]
    if len(set(kinds)) > 1 or len({x.shape[1:] for x in points}) > 1:
        raise ValueError("the results in like differ in their dimensions: give results of one kind of problem")
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*(x.dtype for x in points)))
    return Like(
        kinds[0], list(plans), [note.accuracy for note in notes], np.zeros((1, points[0].size // len(points[0])), dtype)
    )


def _note_with_plan(result: Any) -> Any:
    checks.instance("like", result, Solution, "a result of solve, or a list of them")
    if checks.is_traced(result):
        raise TypeError("like sets the size of the program and cannot be traced: close over it, and do not pass it in")
    if result.t.ndim > 1:
        raise ValueError("like is a batch: give a list of single results, or take one with solution.member(i)")
    note = note_on(result)
    if note is None or not note.has_plan:
        raise ValueError(
            "like has no plan, since it comes from simulate or from an older release: give a new result of solve"
        )
    return note
