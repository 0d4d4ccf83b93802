"""`solve(like=)` beyond three dimensions: one run on a train that is large enough for all, and one to check it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bohmjax._run.simulate import run_quietly
from bohmjax._run.solution import Solution
from bohmjax._run.words import WIDEN
from bohmjax._solve.question import Answer, Question
from bohmjax._solve.train import plan as plans
from bohmjax._solve.train.attempt import start_and_tracers
from bohmjax._solve.train.plan import Plan
from bohmjax._solve.train.revise import WEIGHTS
from bohmjax._trust import verdict
from bohmjax.methods._tensor.comparison import difference, observed
from bohmjax.methods._tensor.method import Tensor

SPARE_CHANNELS = 1  # The derivative of V may need one that V does not.
OBSTACLE = f"{WIDEN}: it needs a higher rank, wider windows, more points or more steps than the plan has"


def footprint_of(plan: Plan, question: Question) -> dict[str, Any]:
    """For JSON."""
    step = abs(question.until) / (question.steps * plan.substeps)
    sizes = {"rank": int(plan.rank), "channels": int(plan.channels)}
    return {
        "spans": plan.spans.tolist(),
        "gaps": plan.gaps.tolist(),
        "step": step,
        "until": abs(question.until),
        **sizes,
    }


def _merged_footprint(footprints: Sequence[dict[str, Any]]) -> dict[str, Any]:
    all_ = {name: np.array([each[name] for each in footprints]) for name in footprints[0]}
    spans = np.stack([all_["spans"].min((0, 2)), all_["spans"].max((0, 2))], 1)
    least = {name: all_[name].min(0).tolist() for name in ("gaps", "step")}
    return {
        "spans": spans.tolist(),
        **least,
        **{name: all_[name].max().item() for name in ("until", "rank", "channels")},
    }


def _observed_run(method: Tensor, question: Question, substeps: int) -> Solution:
    """Its records are pairs: what runs are compared by, and the user's."""
    state, tracers = start_and_tracers(method, question)

    def record(now: Any, t: Any) -> Any:
        return observed(*lax.stop_gradient((now.train, state.train))), question.record and question.record(now, t)

    return run_quietly(
        state,
        question.system,
        dt=question.until / question.steps,
        steps=question.steps,
        method=dataclasses.replace(method, substeps=substeps),
        save_every=question.save_every,
        tracers=tracers,
        record=record,
        progress=question.progress,
    )


def replay_by_train(question: Question, footprints: Sequence[dict[str, Any]], finest: float) -> Answer:
    plans.check_served(question)
    needs = _merged_footprint(footprints)
    substeps = plans.even_substeps(math.ceil(needs["until"] / question.steps / needs["step"] - 1e-9), question)
    plan = Plan(
        np.array(needs["spans"]), np.array(needs["gaps"]), needs["rank"], needs["channels"] + SPARE_CHANNELS, substeps
    )
    planned = question._replace(accuracy=finest)
    question = question._replace(save_every=plans.save_every(plan, planned))
    solution = _observed_run(plans.method_of(plan, planned), question, substeps)

    stride = 1 + substeps % 2  # The check has half the steps.
    psi0, system, until = jax.tree.map(_unmoved, (question.psi0, question.system, question.until))
    second = question._replace(
        psi0=psi0,
        system=system,
        until=until,
        steps=question.steps // stride,
        tracers=None,
        record=None,
        save_every=None,
    )
    check = _observed_run(plans.shifted_method(plan, planned, plan.lower_rank), second, substeps * stride // 2)
    seen, records = solution.records
    estimate = _estimate_of(seen, check, solution._log[-1], stride)
    return Answer(dataclasses.replace(solution, records=records), estimate, {"train": needs}, OBSTACLE)


def _unmoved(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _estimate_of(seen: Any, check: Solution, doubts: Any, stride: int) -> Any:
    apart = difference(jax.tree.map(lambda values: values[::stride], seen), check.records[0])
    own = [weight * verdict.column(doubts, name) for name, weight in WEIGHTS.items()]
    return jnp.stack([jnp.where(check.ok, apart, np.inf), *own]).max()
