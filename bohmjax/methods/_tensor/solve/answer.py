"""`solve` beyond three dimensions: grow the lattices, the ranks and the steps until two runs agree."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bohmjax._jax import host
from bohmjax._model.physical import check_matrix_size
from bohmjax._model.system import as_traced, has_fields
from bohmjax._solve.question import Answer, Question
from bohmjax._support import checks
from bohmjax._trust import verdict
from bohmjax._trust.status import Status
from bohmjax.methods._tensor import begin
from bohmjax.methods._tensor.method import working_bytes
from bohmjax.methods._tensor.solve import plan as plans
from bohmjax.methods._tensor.solve.attempt import STEPS_A_PIECE, Attempt, Runner, difference, finished
from bohmjax.methods._tensor.solve.plan import Plan
from bohmjax.methods._tensor.solve.revise import FAR, WEIGHTS, Revision, revised, targets, too_entangled, within_reach
from bohmjax.methods._tensor.solve.survey import survey
from bohmjax.methods._tensor.start import StartFunction, log_errors_at
from bohmjax.methods._tensor.train import draw, even_shares, flow_at

BUDGET = 4e12  # Operations in all attempts, for up to 200 steps: some minutes on a CPU.
ATTEMPTS = 6
HISTORY_BYTES = 2**27  # Of the rows that are saved by default.
TOO_FAR_APART = "solve each part of the start by itself, and add the waves: one train did not capture them all"
TOO_COUPLED = (
    f"choose or order the axes so that V couples them less: its rank is above {plans.CHANNELS[-1]}, "
    "the most that solve tries. methods.tensor takes any potential_rank"
)


_draw_compiled = host.compiled(draw, "fineness")


class Judged(NamedTuple):
    plan: Plan
    attempt: Attempt
    save_every: int
    estimate: float
    excess: float  # The largest ratio of an error to what it may be.


def _save_every(plan: Plan, question: Question) -> int:
    row_bytes = 4 * question.near.itemsize * len(plan.gaps) * plan.points * plan.rank**2
    every = question.save_every or math.ceil(question.steps / np.clip(HISTORY_BYTES // row_bytes, 4, 200))
    rows = question.steps // every + 2 * STEPS_A_PIECE
    checks.fits_in_memory(f"a history of {question.steps // every + 1:,} rows", rows * row_bytes, "raise save_every")
    return min(every, question.steps)


def _runner(plan: Plan, question: Question, windows: Any = None) -> Runner:
    method = plans.method_of(plan, question)
    method = method if windows is None else dataclasses.replace(method, windows=windows)
    state: Any = method.init(question.psi0, question.system, log=question.log)
    tracers = question.tracers
    if isinstance(tracers, int):
        shares = even_shares(tracers, len(plan.gaps) + 1, seed=2).astype(question.near.dtype)
        tracers = _draw_compiled(state.train, shares, begin.FINENESS)
    return Runner(question, method, state, tracers)


def _disagreement(plan: Plan, question: Question, fine: Attempt, rank: int) -> float:
    """With a run of this rank and half the steps, on lattices that are moved by half a gap."""
    windows = np.array(plan.windows, question.near.dtype)
    runner = _runner(plan, question, windows + np.diff(windows) / (2 * (plan.points - 1)))
    runner = runner._replace(method=dataclasses.replace(runner.method, rank_in_use=np.int32(rank)))
    steps = question.steps * plan.substeps // 2
    return difference(fine.seen, runner.run(steps, steps, f"solve: a check at rank {rank}", lambda *_: False).seen)


def _judged_attempt(plan: Plan, question: Question, budget: float, may_stop: bool) -> tuple[Judged, dict[str, float]]:
    """An attempt, and each of its errors over what it may be. It stops early if no later one could succeed."""
    aims, every = targets(question.accuracy), _save_every(plan, question)

    def ratios(row: Any) -> dict[str, float]:
        return {name: float(np.nan_to_num(verdict.column(row, name) / aim, nan=np.inf)) for name, aim in aims.items()}

    def hopeless(row: Any, share: float) -> bool:
        excesses = ratios(row)
        if share >= 0.5 or max(excesses.values()) <= FAR:
            return False
        return may_stop or too_entangled(plan, question, excesses, budget)

    title = f"solve: rank {plan.rank}, {plan.points} points"
    attempt = _runner(plan, question).run(question.steps * plan.substeps, every * plan.substeps, title, hopeless)
    doubts = attempt.solution._log[-1]
    found = ratios(doubts)
    estimate = max(weight * float(verdict.column(doubts, name)) for name, weight in WEIGHTS.items())
    if attempt.share < 1:
        estimate = np.inf
    elif max(found.values()) > 1:  # No second run is needed to reject it.
        estimate = max(estimate, *(float(verdict.column(doubts, name)) for name in ("rank", "absorber")))
    else:
        apart = _disagreement(plan, question, attempt, plan.rank - plan.rank // 4)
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
    if question.system.domain is not None:
        raise ValueError("a domain is for one to three dimensions: beyond that, confine the wave with its potential")
    if has_fields(question.system):
        raise ValueError("a vector potential is for one to three dimensions, where solve uses a lattice")
    budget = BUDGET * max(1, question.steps / 200)
    _check_size(question, budget)
    psi0, components = begin.traced_start(question.psi0, question.near)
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
    recipe = plans.recipe_of(best.plan, question, best.save_every)
    if len(found.peaks) > 1 and not _holds(solution.row(0), StartFunction(psi0, question.log), found.peaks):
        return Answer(finished(solution, system), np.inf, recipe, TOO_FAR_APART)
    return Answer(finished(solution, system), best.estimate, recipe, obstacle)
