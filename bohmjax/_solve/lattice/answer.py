"""From a question to its answer: find the wave, march it to the end, and report."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

from bohmjax._model import domain
from bohmjax._model.system import as_points
from bohmjax._reading.search import log_size
from bohmjax._replay.plan import Side
from bohmjax._run.simulate import checked_tracers, refuse_tracers_in_walls
from bohmjax._run.solution import Solution, known_fingerprint
from bohmjax._run.words import CLOSE_SEAM, OPEN_SEAM
from bohmjax._solve.lattice import search
from bohmjax._solve.lattice.following import ByQuantiles, Integrated
from bohmjax._solve.lattice.footprint import Footprint, thinned
from bohmjax._solve.lattice.march import March
from bohmjax._solve.lattice.passes import START_SHARE, Pass, Task, best_pass
from bohmjax._solve.lattice.sharp_march import SharpMarch
from bohmjax._solve.question import Answer, Question
from bohmjax._support.checks import TooLargeError
from bohmjax._trust import verdict
from bohmjax._trust.status import Status
from bohmjax._trust.verdict import LOOSEST

TIGHTEST = 300  # In roundings: the least accuracy that is tried.
ROOM = 10  # A second run for the tracers' sake aims so far below their limit, and may be so many times the work.
LEAST_FACTOR = 1e-2  # On its accuracy, since tracers that are lost do not tell by how much.

_CAUSES = {
    "start": "smooth the start: the error falls slowly where ψ has a jump or a long tail",
    "sharp": "round the edges of V: the error falls slowly where V jumps or is singular",
    "potential": "smooth V: it has finer detail than the points that solve takes on",
    "ends": "absorb what escapes, with potentials.absorber: the wave needs more points than solve takes on",
    "step": "shorten the run: it needs more steps than solve takes on",
}


class _Solved(NamedTuple):
    question: Question  # With its starts checked.
    solved: Question  # This may have gained walls.
    found: search.Found
    accuracy: float  # That was tried.
    best: Pass
    fields: dict[str, Any]
    tracer_doubt: float


def _attempted(question: Question, accuracy: float) -> _Solved:
    accuracy = max(accuracy, TIGHTEST * float(np.finfo(question.near.dtype).eps))
    found = search.find_wave(question, (START_SHARE * min(accuracy, LOOSEST)) ** 2)
    question = question._replace(tracers=_checked_starts(question, found))
    best, solved = best_pass(Task(question, found, accuracy))
    following, rows = best.march.following, best.rows
    assert rows is not None
    fields, doubt = rows.fields(max(best.march.lattice.accuracy, min(best.estimate, 1))), 0.0
    if following is not None:
        doubt = (
            rows.doubt_of_quantiles(min(best.estimate, 1)) if isinstance(following, ByQuantiles) else following.doubt
        )
        fields["_track"] = following.track(len(fields["t"]), question.near.dtype)
    return _Solved(question, solved, found, accuracy, best, fields, doubt)


def _accuracy_for_tracers(last: _Solved) -> float | None:
    """A tighter one, if the tracers need it and the wave can afford it. A faint start needs far more."""
    march, allowed = last.best.march, max(verdict.LIMITS["tracers"], last.question.accuracy)
    if last.tracer_doubt <= allowed or last.best.estimate > last.accuracy:
        return None
    is_exhausted = isinstance(march.following, Integrated) and march.following.is_exhausted
    if ROOM * march.propagators.work > march.budget.whole or is_exhausted:
        return None
    if isinstance(march, SharpMarch):  # Each digit is dear, and beyond a line too dear.
        return last.accuracy / ROOM if len(march.mass) == 1 else None
    starts = last.fields["tracers"][0].reshape(-1, len(march.mass)).astype(float)
    faintest = math.exp(log_size(last.found.log_psi, starts).min() - last.found.log_peak)
    return min(last.accuracy * max(allowed / last.tracer_doubt, LEAST_FACTOR), allowed * faintest) / ROOM


@np.errstate(all="ignore")
def solve_on_lattice(question: Question) -> Answer:
    attempt, dtype = _attempted(question, question.accuracy), question.near.dtype
    if (tighter := _accuracy_for_tracers(attempt)) is not None:
        with suppress(TooLargeError):
            later = _attempted(question, tighter)
            is_better = later.tracer_doubt < attempt.tracer_doubt and later.best.estimate <= question.accuracy
            attempt = later if is_better else attempt
    question, solved, found, accuracy, best, fields, tracer_doubt = attempt
    march, best = best.march, best._replace(log=[*best.log[:-1], best.log[-1] | {"tracers": tracer_doubt}])
    is_steered = march.lattice.wave.frame.is_open.any() and not isinstance(march, SharpMarch)
    solution = Solution(
        **fields,
        steps_taken=np.int32(question.steps * march.t / question.until + 1e-9),
        _status=np.int32(march.status),
        _log=_log_of_pass(best, question.accuracy).astype(dtype),
        _fingerprint=known_fingerprint(question.system, fields["states"].x[0], fields["final"].x, fields["t"]),
        _method="carried" if is_steered else "split_operator",
    )
    obstacle = None if best.estimate <= question.accuracy else _obstacle(question, best)
    footprint = _footprint_of_march(march, question, solved, found, max(accuracy, min(best.estimate, LOOSEST)))
    return Answer(jax.device_put(solution), best.estimate, {"lattice": footprint.as_data()}, obstacle)


def _checked_starts(question: Question, found: search.Found) -> np.ndarray | int | None:
    if question.tracers is None or isinstance(question.tracers, int):
        return question.tracers
    starts = np.asarray(checked_tracers(question.tracers, as_points(question.near[None]), question.system), float)
    if question.system.potential is not None:
        refuse_tracers_in_walls(starts, search.heights(question, starts) >= found.hard)
    return starts


def _footprint_of_march(
    march: March, question: Question, solved: Question, found: search.Found, accuracy: float
) -> Footprint:
    """`solved` may have gained walls."""
    trail, frame, d = march.trail, march.lattice.wave.frame, len(question.near)
    given, bounds = (domain.bounds(each.system.domain, d) for each in (question, solved))
    sides = np.select([bounds != given, np.isfinite(given)], [Side.WALL_IN_V, Side.DOMAIN], Side.OPEN)
    band, path = np.pi / frame.spacing, None
    if isinstance(march, SharpMarch):
        hull, fastest, detail = march.lattice.hull, 0 * band, band
    else:
        if not march.t:
            trail.add_place(0, frame, march.lattice.supports)
        path = trail.path()
        hull = np.stack([path.windows.min((0, 2)), path.windows.max((0, 2))], 1)
        fastest = march.mass * (abs(path.speeds).max(2) + path.spreads).max(0)
        detail = np.maximum(trail.detail, band * (~frame.is_open | march.propagators.is_magnetic))
    hull = np.where(sides == Side.OPEN, hull, bounds)
    kinetic = np.sum(np.maximum(fastest, detail) ** 2 / (2 * march.mass))
    tracer_steps = march.following.steps if isinstance(march.following, Integrated) else 0
    return Footprint(
        until=question.until,
        ends=frame.ends,
        sides=sides,
        inside=found.peaks[0],
        hard=found.hard,
        projects=type(march) is SharpMarch and question.system.potential is not None,
        path=None if path is None or march.must_rest or trail.took_series else thinned(path),
        hull=hull,
        shortest=np.diff(hull)[:, 0],
        fastest=fastest,
        detail=detail,
        masses=np.stack([march.mass] * 2, 1),
        heights=trail.heights_within(math.inf if march.driven else kinetic),
        damping=trail.damping,
        order=0 if trail.took_series else march.order,
        step=trail.even_step(march.order, accuracy),
        tracer_step=abs(march.t) / tracer_steps if tracer_steps else math.inf,
        shortest_pulse=march.potential.shortest_pulse(question.near, question.until),
        is_magnetic=march.propagators.is_magnetic,
    )


def _log_of_pass(best: Pass, accuracy: float) -> np.ndarray:
    """The parts of the estimate are judged by their sum, so their own limits loosen to that."""
    table = np.array([verdict.row_of(row) for row in (*best.log[:-1], best.log[-1] | best.errors)])
    loosest = max(accuracy, sum(best.errors.values()))
    limits = dict.fromkeys([*best.errors, *["absorber"] * (accuracy > LOOSEST)], loosest) | {"tracers": accuracy}
    for name, limit in limits.items():
        verdict.column(table, name)[:] = verdict.loosened(name, verdict.column(table, name), limit)
    table[:, verdict.DOUBTS] = np.maximum.accumulate(table[:, verdict.DOUBTS])
    return table


def _obstacle(question: Question, best: Pass) -> str:
    """Words that complete "To mend it, ..."."""
    dtype, cause = question.near.dtype, max(best.errors, key=lambda name: best.errors[name])
    cause = "start" if cause == "ends" and best.errors["start"] > best.estimate / 10 else cause
    settle = f"ask for an accuracy of {1.5 * best.estimate:.0e}" if best.estimate < 0.2 else "shorten the run"
    if best.march.status != Status.OK:
        reach = min(best.march.budget.reach, abs(question.until))
        return _CAUSES["step"] + f", which last to about t = {reach:.0e}" * (reach < abs(question.until))
    if best.errors["seam"] > max(question.accuracy, min(best.estimate, 1) / 10):
        return f"{CLOSE_SEAM}: {OPEN_SEAM}"
    if question.accuracy < TIGHTEST * best.march.lattice.eps or cause == "precision":
        more_digits = ', or use float64 with jax.config.update("jax_enable_x64", True)' * (dtype == np.float32)
        return f"{settle}{more_digits}: rounding in {dtype} is the limit, the more so the larger x, p and the phase are"
    return f"{settle}, or {_CAUSES['sharp' if cause == 'potential' and isinstance(best.march, SharpMarch) else cause]}"
