"""A census that needs no reference: each random problem is solved twice, with one thing changed that must not matter.

Give a seed and a count, or a seed and the numbers of single problems after `only`.
"""

import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from random_problems import SHARP_TERMS, Problem, View

import bohmjax as bj

# With how often each is drawn. A replay compiles a program of its own, which takes longer than several problems do.
CHANGES = dict.fromkeys(("units", "translation", "boost", "scale", "constant", "rows", "back", "accuracy"), 4)
CHANGES |= {"gauge": 3, "replay": 1}
TIGHTER = 4  # The second accuracy. The other changes may leave the lattice as it is, and with it its error.
BATCH, BATCHES = 4096, {1: 32, 2: 4, 3: 1}  # Points at which two waves are compared, at most, by dimension.
APART = 2  # Times the sum of two accuracies: how far two trusted answers may be from each other.
TOGETHER = 10  # Problems of like form that one process takes in turn.
IN_A_PROCESS = 300  # Problems. Each compiled program keeps memory maps, of which Linux allows only so many.


class Outcome(NamedTuple):
    number: int
    problem: str
    change: str
    is_trusted: bool
    disagreement: float  # The L² distance between the two answers, over the sum of their accuracies.
    seconds: float

    @property
    def is_wrong(self):
        return self.is_trusted and not self.disagreement <= APART

    def __str__(self):
        verdict = "WRONG" if self.is_wrong else "trusted" if self.is_trusted else "doubted"
        return f"{self.number} {verdict} {self.disagreement:.2g} in {self.seconds:.1f} s, {self.change}: {self.problem}"


def changes_for(problem):
    """Those that leave it a problem of the same kind. A wall cannot move, and an absorber cannot run backward."""
    can_move = "open" in problem.kinds and not (problem.field.any() or problem.terms.keys() & SHARP_TERMS)
    return [each for each in CHANGES if (each != "boost" or can_move) and (each != "back" or not problem.absorption)]


def changed_view(problem, change, draw):
    d = len(problem.kinds)
    return {
        "units": View(length=10 ** draw(-15, 15), mass=10 ** draw(-10, 10)),
        "translation": View(origin=draw(-1, 1, d) * 10 ** draw(0, 4)),
        "boost": View(speed=draw(-3, 3, d) * (np.array(problem.kinds) == "open")),
        "scale": View(log_scale=draw(-500, 500) + 1j * draw(0, 6)),
        "constant": View(constant=draw(-1, 1) * 10 ** draw(0, 5)),
        "gauge": View(gauge=draw(0.3, 1.5)),
    }.get(change, View())


def distance(problem, t, first, second):
    """Each is a state and its view. It is summed over the points of the first, in the units of the problem."""
    (state, view), (other, other_view), d = first, second, len(problem.kinds)
    count = len(state.x)
    picked = np.random.default_rng(0).permutation(count)[: BATCH * BATCHES[d]]
    x = np.asarray(state.x).reshape(count, d)
    own = view.own_place(x[picked], t)

    def in_batches(function, places):
        padded = np.resize(places, (-(-len(places) // BATCH), BATCH, *places.shape[1:]))
        return np.concatenate([function(batch) for batch in padded])[: len(places)].reshape(len(places), -1)

    def factor(view):
        return np.exp(-in_batches(jax.vmap(lambda x: problem.log_factor(view, x, t)), own))

    there = other_view.length * (own + other_view.origin + other_view.speed * t)
    values = np.exp(np.asarray(state.logR) + 1j * np.asarray(state.S))[picked].reshape(len(picked), -1)
    other_values = in_batches(bj.observe.wave(other), there if d > 1 else there[:, 0])
    cell = np.prod(np.ptp(x, axis=0) / view.length / (np.array(state.lattice or [count]) - 1))
    return np.sqrt(
        np.sum(abs(values * factor(view) - other_values * factor(other_view)) ** 2) * cell * count / len(own)
    )


def first_state(solution):
    return jax.tree.map(lambda rows: np.asarray(rows)[0], solution.states)


def second_answer(problem, change, view, first):
    question, options = problem.question(view), {"accuracy": problem.accuracy, "steps": 1}
    if change == "rows":
        options["steps"] = 23 if len(problem.kinds) < 3 else 5
    if change == "accuracy":
        options["accuracy"] /= TIGHTER
    if change == "back":
        question = problem.question(View(begin=problem.until)) | {"psi0": first.final, "until": -problem.until}
    return bj.solve(**question, **options, like=first if change == "replay" else None, progress=False)


def drawn_pair(seed, number):
    random = np.random.default_rng([seed, number])
    problem = Problem.drawn(random)
    change = str(random.choice([each for each in changes_for(problem) for _ in range(CHANGES[each])]))
    return problem, change, changed_view(problem, change, random.uniform)


def outcome(seed, number):
    (problem, change, view), began = drawn_pair(seed, number), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bj.RunWarning)
        first = bj.solve(**problem.question(View()), accuracy=problem.accuracy, steps=1, progress=False)
        second = second_answer(problem, change, view, first)
    t, state = (0.0, first_state(first)) if change == "back" else (problem.until, first.final)
    pair = (state, View()), (second.final, view)
    apart = max(distance(problem, t, *pair), distance(problem, t, *pair[::-1]))
    accuracies = problem.accuracy * (1 + (1 / TIGHTER if change == "accuracy" else 1))
    disagreement = apart / np.sqrt(bj.observe.norm(first_state(first))) / accuracies
    is_trusted = bool(bj.diagnose(first).trusted and bj.diagnose(second).trusted)
    return Outcome(number, str(problem), change, is_trusted, float(disagreement), time.perf_counter() - began)


def prepare_process(cache):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def outcome_or_refusal(seed, number):
    try:
        found = outcome(seed, number)
    except ValueError as error:
        found = Outcome(number, f"refused, {error}", drawn_pair(seed, number)[1], False, np.nan, 0.0)
    print(found, flush=True)
    return found


def census(seed, numbers):
    numbers = sorted(numbers, key=lambda number: drawn_pair(seed, number)[0].form)
    together = min(-(-len(numbers) // 20), TOGETHER)
    with tempfile.TemporaryDirectory() as cache:
        cache = os.environ.get("JAX_COMPILATION_CACHE_DIR", cache)
        with multiprocessing.get_context("spawn").Pool(
            None, prepare_process, [cache], IN_A_PROCESS // together
        ) as pool:
            outcomes = pool.map(partial(outcome_or_refusal, seed), numbers, together)
    trusted = [each for each in outcomes if each.is_trusted]
    print("| Change | Pairs | Trusted | Worst trusted disagreement |")
    for change, count in [*sorted(Counter(each.change for each in outcomes).items()), ("all", len(outcomes))]:
        own = [each.disagreement for each in trusted if change in (each.change, "all")]
        print(f"| {change} | {count} | {len(own)} | {np.max(own, initial=0):.2g} |")
    return not any(each.is_wrong for each in outcomes)


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    seed, *rest = sys.argv[1:] or ["0", "200"]
    sys.exit(not census(int(seed), list(map(int, rest[1:])) if rest[0] == "only" else range(int(rest[0]))))
