"""`solve(like=)` on a lattice: make the plan, replay it, and put the result in words."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax._jax.sharding import alike, left_to_compiler
from bohmjax._model import domain
from bohmjax._model.physical import check_matrix_size
from bohmjax._model.system import as_points
from bohmjax._replay.estimate import Cause
from bohmjax._replay.plan import LatticePlan, PosedProblem, Propagator, Side
from bohmjax._replay.replay import first_row_state, replay
from bohmjax._run.simulate import checked_tracers, traced_record
from bohmjax._run.solution import Solution, as_bytes
from bohmjax._run.words import CLOSE_SEAM, MORE_DIGITS, OPEN_SEAM, WIDEN
from bohmjax._solve.lattice.footprint import Footprint, merged
from bohmjax._solve.lattice.planning import plan_for
from bohmjax._solve.lattice.rows import checked_save_every
from bohmjax._solve.question import Answer, Question
from bohmjax._support import checks
from bohmjax._support.compiled import compiled
from bohmjax._trust import verdict
from bohmjax.methods._lattice.carry import COPIES

OBSTACLES = {
    Cause.WALLS: "V lacks the flat hard wall at which the plan's lattice ends",
    Cause.WINDOW: "the wave leaves the plan's window",
    Cause.SWITCHES: "V switches more often than the plan's steps can follow",
    Cause.JUMPS: "V has a jump, or finer detail than the plan's points",
    Cause.ENERGIES: "its energies span more than the plan's, or it runs for longer",
    Cause.BAND: "the wave has momenta past the plan's band, and needs more points",
    Cause.STEPS: "it needs more steps than the plan has",
}
LASTING = {Cause.SEAM: f"{CLOSE_SEAM}: {OPEN_SEAM}", Cause.ROUNDING: MORE_DIGITS}  # No plan mends these.
_METHODS = {Propagator.SERIES: "chebyshev", Propagator.MAGNUS: "chebyshev"}


def replay_on_lattice(question: Question, plans: Sequence[dict[str, Any]], finest: float) -> Answer:
    """`finest` is the accuracy that the plans were made for."""
    footprint, dtype = merged([Footprint.from_data(plan) for plan in plans]), question.near.dtype
    _check_kind(question, footprint)
    problem = _problem_of(question)
    components, plan = problem.psi0.shapes.size, plan_for(footprint, problem, finest, dtype)
    if (every := checked_save_every(question, plan.row_shape, components, problem.save_every)) > problem.save_every:
        problem = dataclasses.replace(problem, save_every=min(every, question.steps))
        plan = plan_for(footprint, problem, finest, dtype)
    _check_room(problem, plan, components * dtype.itemsize)
    plan = alike(plan, problem)
    if question.record is not None:
        state = jax.eval_shape(first_row_state, dataclasses.replace(problem, record=None), plan)
        record = traced_record(question.record, state, problem.until, question.steps, plan)
        problem = dataclasses.replace(problem, record=record)
    fields, estimate, obstacle = left_to_compiler(_replayed)(problem, plan)
    solution = Solution(**fields, _method=_METHODS.get(plan.propagator, "carried" if plan.moves else "split_operator"))
    return Answer(solution, estimate, {"lattice": footprint.as_data()}, obstacle)


def _problem_of(question: Question) -> PosedProblem:
    """Its record is still to be traced."""
    x, dtype = as_points(question.near[None]), question.near.dtype
    check_matrix_size(question.system, x, question.psi0.shapes.size)  # type: ignore[attr-defined]
    count = question.tracers if isinstance(question.tracers, int) else None
    return PosedProblem(
        psi0=question.psi0,  # type: ignore[arg-type]
        system=question.system,
        until=_as_number(question.until, dtype),
        accuracy=_as_number(question.accuracy, dtype),
        starts=None
        if count or question.tracers is None
        else checked_tracers(question.tracers, x, question.system).astype(dtype),
        count=count,
        record=None if question.record is None else (),
        log=question.log,
        steps=question.steps,
        save_every=min(question.save_every or 1, question.steps),
    )


def _check_room(problem: PosedProblem, plan: LatticePlan, value_bytes: int) -> None:
    shape, steps = plan.check.shape, plan.check.steps * problem.stops[:, 1:].size
    size = COPIES * (math.prod(shape) * value_bytes + steps)
    checks.fits_in_memory(
        f"{steps:,} steps on a lattice of shape {shape}", size, "give like problems that are more alike"
    )


def _as_number(value: Any, dtype: np.dtype) -> Any:
    return jnp.asarray(value, dtype) if checks.is_traced(value) else dtype.type(value)


def _check_kind(question: Question, footprint: Footprint) -> None:
    intervals = domain.intervals(question.system.domain, len(footprint.ends))
    for interval, end, sides in zip(intervals, footprint.ends, footprint.sides.tolist(), strict=True):
        given = [interval is not None and interval.open_side != side for side in (-1, 1)]
        is_alike = all(
            kind == Side.WALL_IN_V or (kind == Side.DOMAIN) == has for kind, has in zip(sides, given, strict=True)
        )
        if not is_alike or (interval is not None and interval.kind != end):
            raise ValueError("the system has another kind of domain than like: give like results for this kind")
    if not checks.is_traced(question.until) and question.until * footprint.until < 0:
        raise ValueError("until has the other sign than in like: give like results that run the same way in time")


@compiled
def _replayed(problem: PosedProblem, plan: LatticePlan) -> tuple[dict[str, Any], Any, Any]:
    """The fields of the result, its estimate, and the words for what stands in its way."""
    fields, found, tracer_doubt = replay(problem, plan)
    log = verdict.log_of_parts(
        problem.until, found.parts, {"tracers": tracer_doubt, "absorber": found.reflected}, problem.accuracy
    )
    obstacles = np.stack([as_bytes(LASTING.get(cause) or f"{WIDEN}: {OBSTACLES[cause]}") for cause in Cause])
    return fields | {"_log": log}, sum(found.parts.values()), jnp.asarray(obstacles)[found.cause]
