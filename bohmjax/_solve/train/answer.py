"""`solve` beyond three dimensions: grow the lattices, the ranks and the steps until two runs agree."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax._model.physical import check_matrix_size
from bohmjax._model.system import as_traced
from bohmjax._solve.question import Answer, Question
from bohmjax._solve.train import plan as plans
from bohmjax._solve.train.attempt import Attempt, Runner, finished, start_and_tracers
from bohmjax._solve.train.like import footprint_of
from bohmjax._solve.train.plan import Plan
from bohmjax._solve.train.revise import FAR, WEIGHTS, Revision, revised, targets, too_entangled, within_reach
from bohmjax._solve.train.survey import survey
from bohmjax._support import checks
from bohmjax._support.as_written import traced_start
from bohmjax._trust import verdict
from bohmjax._trust.status import Status
from bohmjax.methods._tensor.comparison import difference
from bohmjax.methods._tensor.method import Tensor, working_bytes
from bohmjax.methods._tensor.start import StartFunction, log_errors_at
from bohmjax.methods._tensor.train import flow_at

BUDGET = 4e12  # Operations in all attempts, for up to 200 steps: some minutes on a CPU.
ATTEMPTS = 6
TOO_FAR_APART = "solve each part of the start by itself, and add the waves: one train did not capture them all"
TOO_COUPLED = (
    f"choose or order the axes so that V couples them less: its rank is above {plans.CHANNELS[-1]}, "
    "the most that solve tries. methods.tensor takes any potential_rank"
)


class Judged(NamedTuple):
    plan: Plan
    attempt: Attempt
    save_every: int
    estimate: float
    excess: float  # The largest ratio of an error to what it may be.


def _runner(method: Tensor, question: Question) -> Runner:
    state, tracers = start_and_tracers(method, question)
    return Runner(question, method, state, tracers)


def _disagreement(plan: Plan, question: Question, fine: Attempt, rank: int) -> float:
    """With a run of this rank and half the steps, on lattices that are moved by half a gap."""
    runner, steps = _runner(plans.shifted_method(plan, question, rank), question), question.steps * plan.substeps // 2
    coarse = runner.run(steps, steps, f"solve: a check at rank {rank}", lambda *_: False).seen
    seen = jax.tree.map(lambda values: values[::2], fine.seen)
    return float(difference(seen, coarse)) if len(seen.mean) == len(coarse.mean) else np.inf


def _judged_attempt(plan: Plan, question: Question, budget: float, may_stop: bool) -> tuple[Judged, dict[str, float]]:
    """An attempt, and each of its errors over what it may be. It stops early if no later one could succeed."""
    aims, every = targets(question.accuracy), plans.save_every(plan, question)

    def ratios(row: Any) -> dict[str, float]:
        return {name: float(np.nan_to_num(verdict.column(row, name) / aim, nan=np.inf)) for name, aim in aims.items()}

    def hopeless(row: Any, share: float) -> bool:
        excesses = ratios(row)
        if share >= 0.5 or max(excesses.values()) <= FAR:
            return False
        return may_stop or too_entangled(plan, question, excesses, budget)

    title = f"solve: rank {plan.rank}, {plan.points} points"
    attempt = _runner(plans.method_of(plan, question), question).run(
        question.steps * plan.substeps, every * plan.substeps, title, hopeless
    )
    doubts = attempt.solution._log[-1]
    found = ratios(doubts)
    estimate = max(weight * float(verdict.column(doubts, name)) for name, weight in WEIGHTS.items())
    if attempt.share < 1:
        estimate = np.inf
    elif max(found.values()) > 1:  # No second run is needed to reject it.
        estimate = max(estimate, *(float(verdict.column(doubts, name)) for name in ("rank", "absorber")))
    else:
        apart = _disagreement(plan, question, attempt, plan.lower_rank)
        estimate = max(estimate, apart)
        if apart > question.accuracy:
            in_time = _disagreement(plan, question, attempt, plan.rank)
            found["in time"] = in_time / (question.accuracy / 2)
            found["in rank"] = (apart - in_time) / (question.accuracy / 2)
    excess = max(*found.values(), estimate / question.accuracy)
    return Judged(plan, attempt, every, estimate, excess), found


def _holds(state: Any, start: StartFunction, peaks: np.ndarray) -> bool:
    """Whether a train has every part of the start. Its own checks are drawn from those that it has."""
    x = jnp.asarray(peaks, state.x.dtype)
    return bool(np.all(log_errors_at(flow_at(state.train, x), start, x) < 2 * start(x)[1].max(1) + np.log(0.1)))


def _check_size(question: Question, budget: float) -> None:
    """Refuse at once what even the smallest run could not do."""
    d = len(question.near)
    least = Plan(np.tile([0.0, 1.0], (d, 1)), np.ones(d), plans.FIRST_RANK, 1, 1)
    size = working_bytes(d, least.points, least.rank, least.channels)
    checks.fits_in_memory(f"the smallest train for {d:,} dimensions", size, "use fewer")
    if plans.work(least, question) > budget:
        raise ValueError(
            f"{d:,} dimensions with these steps and tracers are more work than solve takes on: "
            "use fewer, or give simulate a methods.tensor"
        )


def solve_by_train(question: Question) -> Answer:
    plans.check_served(question)
    budget = BUDGET * max(1, question.steps / 200)
    _check_size(question, budget)
    psi0, components = traced_start(question.psi0, question.near)
    system = as_traced(question.system, question.near[None])
    check_matrix_size(system, question.near[None], components or 1)
    found = survey(psi0, question.log, system, question.parts, question.until, targets(question.accuracy)["resolution"])
    plan = plans.first_plan(found, question, components)
    channels = plans.channels_needed(plan, question, system, components)
    plan = within_reach(plan._replace(channels=channels or plans.CHANNELS[0]), question, budget / 2)
    plan = plans.with_spare_rank(plan, question)

    best, obstacle = None, None
    for _ in range(ATTEMPTS):
        judged, excesses = _judged_attempt(plan, question, budget, may_stop=best is not None)
        best = judged if best is None or judged.excess <= best.excess else best
        if best.excess <= 1:
            obstacle = None
            break
        budget -= plans.work(plan, question) * judged.attempt.share
        next_up = revised(plan, question, judged.attempt, excesses, budget) if channels else Revision(None, TOO_COUPLED)
        obstacle = next_up.obstacle
        if next_up.plan is None:
            break
        plan = next_up.plan
    assert best is not None
    solution = best.attempt.solution
    if best.attempt.share < 1 and solution.ok:
        solution = dataclasses.replace(solution, _status=jnp.int32(Status.GIVEN_UP))
    footprint = {"train": footprint_of(best.plan, question)}
    if len(found.peaks) > 1 and not _holds(solution.row(0), StartFunction(psi0, question.log), found.peaks):
        return Answer(finished(solution, system), np.inf, footprint, TOO_FAR_APART)
    return Answer(finished(solution, system), best.estimate, footprint, obstacle)
