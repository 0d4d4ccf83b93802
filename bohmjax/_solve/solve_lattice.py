"""The search of `solve` in one to three dimensions: a run, a cruder one to check it by, and what to refine."""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bohmjax._model.state import State
from bohmjax._run.init import init
from bohmjax._run.simulate import run_quietly
from bohmjax._run.solution import Solution
from bohmjax._solve import survey
from bohmjax._solve.comparing import distance, momentum_box, visited_box
from bohmjax._solve.question import Answer, Question
from bohmjax._solve.settings import Settings, first_settings, recipe
from bohmjax._support import checks
from bohmjax._support.progress import status_line
from bohmjax._trust import verdict
from bohmjax._trust.status import Status

WORK = {1: 5e8, 2: 4e9, 3: 8e9}  # In points times stages, for the whole search. That is a minute or so in 1D.
MOST_ROUNDS = 8
OUTSIDE = 0.03  # Of the accuracy: the amplitude that the start's window may leave out,
MOST_OUTSIDE = 3e-5  # up to this, past which the run itself would doubt its window.
ROUNDING = 100  # An estimate within this many roundings of a step, grown as a random walk, cannot fall.
_CURED_BY_POINTS = ("norm", "energy", "resolution", "ends", "start", "potential")


class Trial(NamedTuple):
    """A run that was checked."""

    settings: Settings
    solution: Solution
    in_space: float  # The parts of its estimated error.
    in_time: float
    work: float

    @property
    def estimate(self) -> float:
        return self.in_space + self.in_time

    def doubt(self, name: str) -> float:
        return _last(self.solution, name)

    def doubted(self, *names: str) -> bool:
        return any(not self.doubt(name) <= verdict.LIMITS[name] for name in names)


def _last(solution: Solution, name: str) -> float:
    return float(verdict.column(np.asarray(solution._log), name)[-1])


def solve_on_lattice(question: Question) -> Answer:
    with status_line() as say:
        start = survey.find_wave(question, min(OUTSIDE * question.accuracy, MOST_OUTSIDE) ** 2)
        if isinstance(question.tracers, int):
            question = question._replace(tracers=survey.spread_as_density(start, question.tracers))
        settings = first_settings(question, start.box)
        reach = survey.find_reach(question, start, momentum_box(_start(question, settings), question.system))
        settings = settings.for_jumps(reach.box) if reach.jumps else settings

        trials: list[Trial] = []
        work_left, obstacle = WORK[len(question.near)], None
        while obstacle is None:
            say(f"solve: {settings}" + (f", to beat an error of {trials[-1].estimate:.0e}" if trials else ""))
            trials.append(trial := _tried(question, settings, work_left))
            work_left -= trial.work
            settings = _refined(question, trial, reach.box)
            if settings == trial.settings:
                break
            obstacle = _obstacle(question, trials, settings, work_left)
    best = trial if obstacle is None else min(reversed(trials), key=lambda trial: trial.estimate)
    return Answer(_as_judged(best), best.estimate, recipe(question, best.settings), obstacle)


def _start(question: Question, settings: Settings) -> State:
    with warnings.catch_warnings():  # What init would warn of is among the run's doubts, and is mended.
        warnings.filterwarnings("ignore", "psi0 has fringes")
        return init(question.psi0, settings.lattice(), question.system, log=question.log)


def _run(question: Question, settings: Settings, save_every: int, work: float) -> Solution:
    return run_quietly(
        _start(question, settings),
        question.system,
        dt=question.until / question.steps,
        steps=question.steps,
        method=settings.method(),
        save_every=save_every,
        tolerance=settings.tolerance,
        tracers=question.tracers,
        record=question.record,
        most_substeps=max(work / settings.work_of_a_substep, 2 * question.steps),
    )


def _tried(question: Question, settings: Settings, work_left: float) -> Trial:
    save_every = settings.save_every(question)
    solution = _run(question, settings, save_every, work_left * 0.6)  # The check needs the rest.
    work = _last(solution, "substeps") * settings.work_of_a_substep
    if solution.status != Status.OK:
        return Trial(settings, solution, math.inf, 0, work)
    cruder = settings.cruder()
    check = _run(question, cruder, save_every, work_left)
    work += _last(check, "substeps") * cruder.work_of_a_substep
    apart = distance(solution, check, question.system) if check.status == Status.OK else math.inf
    if settings.jumps:  # The steps' errors mostly cancel there, and the rest falls so slowly that both runs share it.
        return Trial(settings, solution, 2 * apart, 0, work)
    # The two runs may share their steps, and may let the same part go, so the run's own measures count too.
    in_time = max(_last(solution, "step"), min(apart, _last(check, "step")) / 2)
    in_space = max(apart - _last(check, "step"), 0) + _last(solution, "ends") * settings.moves
    return Trial(settings, solution, in_space, in_time, work)


def _refined(question: Question, trial: Trial, reach: survey.Box) -> Settings:
    """The settings to try next, which are the same if nothing is left to mend."""
    settings, accuracy = trial.settings, question.accuracy
    if trial.solution.status not in (Status.OK, Status.STALLED, Status.NOT_FINITE):
        return settings
    short = trial.estimate > accuracy
    if trial.doubted("potential") and settings.moves and settings.refinements:  # More points did not smooth it.
        return settings.for_jumps(reach)
    doubts = set(_CURED_BY_POINTS) - set(settings.superseded)
    if (short and trial.in_space > accuracy / 2) or trial.doubted(*doubts):
        settings = _with_better_points(trial)
    # The sum of the steps' errors goes as the tolerance to the power order / (order + 1).
    wanted = max(accuracy / 4, trial.in_space / 100 if trial.in_space < 1 else math.inf)
    if (short or trial.doubted("step")) and trial.in_time > wanted:
        settings = settings.tighter(max(wanted / trial.in_time, 1e-3) ** 1.25)
    if trial.doubted("tracers") and settings.tolerance > 1e-4 * accuracy:
        settings = settings.tighter(1e-2)
    return settings


def _with_better_points(trial: Trial) -> Settings:
    settings = trial.settings
    if settings.jumps and None in settings.bounds and trial.estimate < math.inf:
        if trial.doubt("ends") > trial.estimate / 2 or (trial.doubted("ends") and trial.estimate < 0.01):
            return settings.wider()
        narrower = settings.within(visited_box(trial.solution, min(trial.estimate / 30, 1e-3)))
        if narrower != settings:
            return narrower
    return settings.finer(trial.doubt("points") * trial.doubted("start"))


def _obstacle(question: Question, trials: list[Trial], planned: Settings, work_left: float) -> str | None:
    """Why not to go on, in words that complete "To mend it, ..."."""
    last, dtype = trials[-1], question.near.dtype
    best = min(trial.estimate for trial in trials)
    settle = f"ask for an accuracy of {2 * best:.0e}" if best < 0.1 else "shorten the run"
    rounding = ROUNDING * float(np.finfo(dtype).eps) * math.sqrt(1 + last.doubt("substeps"))
    if question.accuracy < last.estimate < rounding and (len(trials) > 1 or question.accuracy < rounding / ROUNDING):
        more_digits = ', or use float64 with jax.config.update("jax_enable_x64", True)' * (dtype == np.float32)
        return f"{settle}{more_digits}: rounding in {dtype} is the limit"
    slowly = "the error falls slowly where V jumps, and " * planned.jumps
    if len(trials) == MOST_ROUNDS or last.work * planned.work_beside(last.settings) > work_left:
        return f"{settle}, or give simulate more points yourself: {slowly}a finer run is more work than solve takes on"
    try:
        checks.fits_in_memory("a finer run", planned.memory, settle)
    except checks.TooLargeError as error:
        return str(error)
    return None


def _as_judged(trial: Trial) -> Solution:
    """Two runs measure what a jump in V does. A single run's doubts about it only guess, and give way."""
    log: Any = np.array(trial.solution._log)
    for name in trial.settings.superseded if trial.estimate < math.inf else ():
        verdict.column(log, name)[:] = 0
    return dataclasses.replace(trial.solution, _log=jnp.asarray(log))
