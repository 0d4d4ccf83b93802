"""From a question to its answer: find the wave, march it to the end, and report."""

import math

import jax
import numpy as np

from bohmjax._jax import host
from bohmjax._model import frames
from bohmjax._model.fingerprint import fingerprint
from bohmjax._model.system import may_absorb
from bohmjax._run.loop import MOST_PROBES
from bohmjax._run.simulate import checked_tracers
from bohmjax._run.solution import Solution
from bohmjax._solve.lattice import search, start
from bohmjax._solve.lattice.lattice import LOOSEST, Lattice
from bohmjax._solve.lattice.march import March
from bohmjax._solve.lattice.potential import Potential
from bohmjax._solve.lattice.propagators import Propagators
from bohmjax._solve.lattice.recipe import recipe
from bohmjax._solve.lattice.rows import Rows, Stop
from bohmjax._solve.question import Answer, Question
from bohmjax._support.progress import time_bar
from bohmjax._trust import verdict
from bohmjax._trust.status import Status
from bohmjax.methods.lattice import health, tracers
from bohmjax.methods.lattice.base import keeps_quantiles

TIGHTEST = 300  # In roundings: the least accuracy that is tried.
START_SHARE = 0.02  # Of the accuracy: for what the first window leaves out, and again for its points.

_fingerprint = host.jit(fingerprint, numpy=True)


@np.errstate(all="ignore")
def solve_on_lattice(question: Question) -> Answer:
    dtype, d = question.near.dtype, len(question.near)
    point, eps = search.as_points(question.near[None], dtype), float(np.finfo(dtype).eps)
    system, accuracy = question.system, np.clip(question.accuracy, TIGHTEST * eps, LOOSEST)
    mass, absorbing = np.broadcast_to(np.asarray(system.mass, float).ravel(), d), may_absorb(system, point)
    found = search.find_wave(question, (START_SHARE * accuracy) ** 2)
    wave, log_norm, start_error = start.sample(found, system, question, START_SHARE * accuracy)

    starts, swarm = question.tracers, None
    if starts is not None:
        starts = search.spread_as_density(found, starts) if isinstance(starts, int) else starts
        starts = checked_tracers(starts, point).astype(float)
        if not keeps_quantiles(wave.frame, absorbing):
            lives = np.random.default_rng(0).exponential(size=len(starts))
            swarm = tracers.Swarm(np.stack([starts.reshape(-1, d)] * 2), lives)
    rows = Rows(question, wave, mass, log_norm, starts)
    lattice = Lattice(wave._replace(envelope=np.concatenate([wave.envelope] * (1 + absorbing))), mass, accuracy, eps)
    march = March(lattice, swarm, Propagators(Potential(system, dtype), mass, absorbing), question.until)
    log = _run(question, march, rows)

    fields = rows.fields(lattice.accuracy)
    solution = Solution(
        **fields,
        steps_taken=np.int32(question.steps * march.t / question.until + 1e-9),
        _status=np.int32(march.status),
        _log=log.astype(dtype),
        _fingerprint=_fingerprint(system, fields["states"].x[0], fields["final"].x, fields["t"]),
        _method="carried" if wave.frame.is_open.any() else "split_operator",
    )
    estimate = sum(march.errors().values()) + start_error + START_SHARE * accuracy
    estimate = float(estimate) if march.status == Status.OK else math.inf
    obstacle = None if estimate <= question.accuracy else _obstacle(question, march, estimate)
    return Answer(jax.device_put(solution), estimate, recipe(question, march, rows.save_every), obstacle)


def _run(question: Question, march: March, rows: Rows) -> np.ndarray:
    """Fills the rows, and returns the log."""
    log = [_measured(march)]
    with time_bar(0, question.until, True) as reach:
        for step in rows.steps(1 if question.record else rows.save_every)[1:]:
            for t in march.go_to(question.until * (step / question.steps)):
                reach(t)
                if t / question.until * (MOST_PROBES - 2) >= len(log):
                    log.append(_measured(march))
            followed = march.swarm and tracers.positions(march.swarm, march.lattice.wave.frame)
            rows.add(step, Stop(march.t, march.without_copy(march.lattice.wave), followed))
    table = np.array([*log, _measured(march)])
    table[:, verdict.DOUBTS] = np.maximum.accumulate(table[:, verdict.DOUBTS])
    return table


def _measured(march: March) -> np.ndarray:
    """A row of the log."""
    frame, envelope, _ = march.without_copy(march.lattice.wave)
    gain = frames.density(envelope).sum() + march.lattice.cut - 1
    row = {"t": march.t, "stable_dt": math.inf, "norm": abs(gain), **march.errors()}
    if march.swarm is not None:
        row["tracers"] = tracers.parted(march.swarm, health.widths(frame, envelope))
    if march.propagators.absorbing:
        absorber = march.propagators.absorber(march.potential.at(frame.x, march.t), frame)
        row |= {"norm": max(gain, 0), "absorber": health.reflected(march.lattice.wave, absorber)}
    return verdict.row_of(row)


def _obstacle(question: Question, march: March, estimate: float) -> str:
    """Words that complete "To mend it, ..."."""
    settle = f"ask for an accuracy of {2 * estimate:.0e}" if estimate < 0.1 else "shorten the run"
    if question.accuracy < TIGHTEST * march.lattice.eps or march.errors()["precision"] > estimate / 2:
        dtype = question.near.dtype
        more_digits = ', or use float64 with jax.config.update("jax_enable_x64", True)' * (dtype == np.float32)
        return f"{settle}{more_digits}: rounding in {dtype} is the limit"
    slowly = "the error falls slowly where V jumps, and " * march.potential.is_rough
    return f"{settle}, or give simulate more points yourself: {slowly}a finer run is more work than solve takes on"
