"""From a question to its answer: find the wave, march it to the end, and report."""

import jax
import numpy as np

from bohmjax._model.fingerprint import known_fingerprint
from bohmjax._run.solution import Solution
from bohmjax._solve.question import Answer, Question
from bohmjax._trust import verdict
from bohmjax._trust.status import Status
from bohmjax.methods._lattice.solve import search
from bohmjax.methods._lattice.solve.lattice import LOOSEST
from bohmjax.methods._lattice.solve.passes import START_SHARE, Pass, Task, best_pass
from bohmjax.methods._lattice.solve.recipe import recipe
from bohmjax.methods._lattice.solve.sharp_march import SharpMarch

TIGHTEST = 300  # In roundings: the least accuracy that is tried.

_CAUSES = {
    "start": "smooth the start: the error falls slowly where ψ has a jump or a long tail",
    "sharp": "round the edges of V: the error falls slowly where V jumps or is singular",
    "potential": "smooth V: it has finer detail than the points that solve takes on",
    "ends": "absorb what escapes, with potentials.absorber: the wave needs more points than solve takes on",
    "step": "shorten the run: it needs more steps than solve takes on",
}


@np.errstate(all="ignore")
def solve_on_lattice(question: Question) -> Answer:
    dtype = question.near.dtype
    accuracy = max(question.accuracy, TIGHTEST * float(np.finfo(dtype).eps))
    found = search.find_wave(question, (START_SHARE * min(accuracy, LOOSEST)) ** 2)
    best, solved = best_pass(Task(question, found, accuracy))
    march, rows = best.march, best.rows
    assert rows is not None
    fields = rows.fields(max(march.lattice.accuracy, min(best.estimate, 1)))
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
    return Answer(jax.device_put(solution), best.estimate, recipe(question, solved, march, rows.save_every), obstacle)


def _log_of_pass(best: Pass, accuracy: float) -> np.ndarray:
    """The parts of the estimate are judged by their sum, so their own limits loosen to that."""
    table = np.array([verdict.row_of(row) for row in (*best.log[:-1], best.log[-1] | best.errors)])
    loosest = max(accuracy, sum(best.errors.values()))
    for name in (*best.errors, *["tracers", "absorber"] * (accuracy > LOOSEST)):
        verdict.column(table, name)[:] *= min(0.999 * verdict.LIMITS[name] / loosest, 1)
    table[:, verdict.DOUBTS] = np.maximum.accumulate(table[:, verdict.DOUBTS])
    return table


def _obstacle(question: Question, best: Pass) -> str:
    """Words that complete "To mend it, ..."."""
    dtype, cause = question.near.dtype, max(best.errors, key=lambda name: best.errors[name])
    cause = "start" if cause == "ends" and best.errors["start"] > best.estimate / 10 else cause
    settle = f"ask for an accuracy of {1.5 * best.estimate:.0e}" if best.estimate < 0.2 else "shorten the run"
    if best.march.status != Status.OK:
        return _CAUSES["step"]
    if question.accuracy < TIGHTEST * best.march.lattice.eps or cause == "precision":
        more_digits = ', or use float64 with jax.config.update("jax_enable_x64", True)' * (dtype == np.float32)
        return f"{settle}{more_digits}: rounding in {dtype} is the limit"
    return f"{settle}, or {_CAUSES['sharp' if cause == 'potential' and isinstance(best.march, SharpMarch) else cause]}"
