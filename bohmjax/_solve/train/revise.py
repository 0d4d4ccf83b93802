"""What to change after an attempt on a train, and when to give up."""

import math
from typing import NamedTuple

import numpy as np

from bohmjax._reading.search import widened
from bohmjax._solve.question import Question
from bohmjax._solve.train import plan as plans
from bohmjax._solve.train.attempt import Attempt
from bohmjax._solve.train.plan import Plan
from bohmjax._support import memory
from bohmjax._trust import verdict
from bohmjax._trust.status import Status
from bohmjax.methods._tensor.method import working_bytes

FAR = 4  # An error this many times what it may be will not be mended by a little more of anything.
MARGIN = 2  # A revision aims this far below what an error may be, since another attempt costs more.
GROWTH = 1.15, 1.6  # The least and the most that a lattice grows at once, in length or in fineness.
# What these doubts count against the accuracy. An amplitude of 1e-3 at an end moves the moments by about 1e-5.
WEIGHTS = {"resolution": 0.1, "ends": 0.1, "start": 0.1, "capture": 1.0, "step": 1.0}
ORDERS = {"step": 2, "tracers": 3, "density": 2, "energy": 2, "norm": 2, "pulse": 2, "in time": 2}  # In dt, at least.

_BEYOND = "which is more than solve takes on"
_OBSTACLES = {
    "rank": "shorten the run, or choose axes that couple less: the wave is too entangled, and needs a rank of "
    "about {rank} or more, " + _BEYOND,
    "lattice": "shorten the run, or absorb what escapes: the wave needs {points} points an axis or more, " + _BEYOND,
    "capture": "choose axes that couple less: V or the start needs a higher rank than solve takes on",
    "time": "shorten the run: it needs {steps:,} steps or more, " + _BEYOND,
    "absorber": "make the absorber wider and gentler: it reflects",
    "precision": 'use float64, with jax.config.update("jax_enable_x64", True)',
    "failure": "mend what stopped the run",
}
_CAUSE_OF = dict.fromkeys(("ends", "resolution", "start", "potential"), "lattice") | dict.fromkeys(ORDERS, "time")


class Revision(NamedTuple):
    plan: Plan | None  # None if there is no use in going on.
    obstacle: str  # What is in the way, should this be the end.


def targets(accuracy: float) -> dict[str, float]:
    """What each doubt may be."""
    limits = {name: limit for name, limit in verdict.LIMITS.items() if name != "accuracy"}
    return limits | {name: min(limits[name], accuracy / weight) for name, weight in WEIGHTS.items()}


def _fits(plan: Plan, question: Question, budget: float) -> bool:
    size = working_bytes(len(plan.gaps), plan.points, plan.rank, plan.channels)
    return plans.work(plan, question) <= budget and size <= memory.device_limit() / 2


def within_reach(plan: Plan, question: Question, budget: float) -> Plan:
    """A first plan that is too much work gets longer steps and then fewer points. Its doubts will say so."""
    while not _fits(plan, question, budget):
        if plan.substeps > 2:
            plan = plan._replace(substeps=plans.even_substeps(plan.substeps // 2, question))
        elif plan.points > plans.FEWEST_POINTS:
            plan = plan._replace(gaps=plan.gaps * GROWTH[1])
        elif plan.channels > 1:
            plan = plan._replace(channels=plan.channels // 2)
        else:
            break
    return plan


def _stretch(probability: np.ndarray, aim: float) -> np.ndarray:
    """How much further out an exponential tail with this probability has the amplitude that is aimed at."""
    amplitude = np.clip(np.sqrt(probability), 1e-30, 0.5)
    return np.where(amplitude > aim, np.clip(np.log(aim / MARGIN) / np.log(amplitude), *GROWTH), 1)


def _with_larger_lattice(plan: Plan, attempt: Attempt, errors: dict[str, float], aims: dict[str, float]) -> Plan:
    windows = np.array(plan.windows)
    gaps = np.diff(windows)[:, 0] / (plan.points - 1)
    wider = _stretch(attempt.seen.at_ends.max(0), aims["ends"]) ** (errors["ends"] > 1)
    finer = _stretch(attempt.seen.fastest.max(0), aims["resolution"])
    if max(errors["start"], errors["potential"]) > 1 and finer.max() == 1:
        finer = np.full_like(finer, GROWTH[1])
    spans = np.where(wider > 1, widened(windows, wider), plan.spans)
    return plan._replace(spans=spans, gaps=np.where(finer > 1, gaps / finer, np.minimum(plan.gaps, gaps * GROWTH[0])))


def _rank_needed(plan: Plan, share: float, errors: dict[str, float]) -> float:
    """Schmidt values fall a little more slowly than exponentially, and entanglement grows about linearly in time."""
    weakest = min(errors["rank"] * verdict.LIMITS["rank"], 0.3)
    by_doubt = (math.log(verdict.LIMITS["rank"] / MARGIN**0.5) / math.log(max(weakest, 1e-30))) ** 1.5
    by_comparison = min(max(errors.get("in rank", 0), 0), 1e3) ** (1 / 3)
    if errors["rank"] <= 1 and by_comparison <= 1:
        return plan.rank
    rank = plan.rank * max(by_doubt, by_comparison, 1.5)
    return rank ** min(1 / max(share, 0.1), 2) if errors["rank"] > FAR else rank


def _with_shorter_steps(plan: Plan, question: Question, errors: dict[str, float]) -> Plan:
    shorter = max(errors.get(name, 0) ** (1 / order) for name, order in ORDERS.items() if errors.get(name, 0) >= 0)
    if shorter <= 1:
        return plan
    substeps = math.ceil(plan.substeps * min(MARGIN**0.25 * shorter, FAR))
    return plan._replace(substeps=plans.even_substeps(substeps, question))


def _affordable(plan: Plan, wanted: Plan, question: Question, budget: float) -> Plan | None:
    """A guess of the rank may be a little high, so somewhat less is worth a try."""
    for share in (1, 0.85, 0.7):
        less = wanted._replace(rank=max(4 * round(share * wanted.rank / 4), min(plan.rank + 4, wanted.rank)))
        if _fits(less, question, budget):
            return less
    return None


def too_entangled(plan: Plan, question: Question, errors: dict[str, float], budget: float) -> bool:
    """Whether the errors so far, which can only grow, already ask for more rank than the budget allows."""
    if errors["rank"] <= FAR:
        return False
    rank = 4 * math.ceil(_rank_needed(plan, 1, errors) / 4)
    return _affordable(plan, _with_shorter_steps(plan, question, errors)._replace(rank=rank), question, budget) is None


def revised(plan: Plan, question: Question, attempt: Attempt, errors: dict[str, float], budget: float) -> Revision:
    """`errors` are the attempt's, each over what it may be."""
    if attempt.solution.status != Status.OK:
        return Revision(None, _OBSTACLES["failure"])
    wanted = _with_larger_lattice(plan, attempt, errors, targets(question.accuracy))
    if max(errors[name] for name, cause in _CAUSE_OF.items() if cause == "lattice") <= 1:
        wanted = plan
    rank = _rank_needed(plan, attempt.share, errors)
    if errors["capture"] > 1:
        at_start = verdict.column(attempt.solution._log[0], "capture") > targets(question.accuracy)["capture"] / 2
        rank = max(rank, 2 * plan.rank) if at_start else rank
        wanted = wanted if at_start else wanted._replace(channels=min(2 * plan.channels, 2 * plans.CHANNELS[-1]))
    wanted = _with_shorter_steps(wanted, question, errors)._replace(rank=4 * math.ceil(rank / 4))

    worst = max(errors, key=lambda name: errors[name])
    # Too low a rank leaves noise at the ends and in the flow, and so comes first.
    cause = "rank" if errors["rank"] > FAR or worst == "in rank" else _CAUSE_OF.get(worst, worst)
    numbers = {
        "rank": wanted.rank,
        "points": math.ceil(wanted.wanted_points),
        "steps": wanted.substeps * question.steps,
    }
    obstacle = _OBSTACLES[cause].format(**numbers)
    if cause in ("absorber", "precision") or wanted.wanted_points > GROWTH[1] * plans.MOST_POINTS:
        return Revision(None, obstacle)
    return Revision(_affordable(plan, wanted, question, budget), obstacle)
