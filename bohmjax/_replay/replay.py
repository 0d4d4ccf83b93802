"""A whole replay, as one program: the rows of the answer, its estimate and its status."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.shapes import Flag, Integer, Scalar, Tracers
from bohmjax._model import flow, frames
from bohmjax._model.domain import is_past_walls
from bohmjax._model.fingerprint import fingerprint
from bohmjax._model.frames import Wave
from bohmjax._model.lost import lost_in_start, lost_in_system, with_lost
from bohmjax._model.physical import is_physical
from bohmjax._model.resolved import ResolvedState
from bohmjax._model.state import State
from bohmjax._model.system import as_points, may_absorb
from bohmjax._numerics.spectral.lattice import WALLS
from bohmjax._replay.estimate import Estimate, estimate
from bohmjax._replay.plan import LatticePlan, PosedProblem
from bohmjax._replay.run import CourseRunner, Underway, first_wave
from bohmjax._replay.windows import Windows, is_in_wall, windows_for
from bohmjax._trust.status import Status
from bohmjax.methods._faults import all_finite, first_fault
from bohmjax.methods._lattice import health, tracers
from bohmjax.methods._lattice.base import keeps_quantiles
from bohmjax.methods._lattice.quantiles import Quantiles, follow_quantiles, quantile_doubt

QUANTILE_POINTS = 1024  # The fewest on which tracers are placed by their quantiles, on a line.


class Replayed(NamedTuple):
    fields: dict[str, Any]  # Of a `Solution`.
    estimate: Estimate
    tracer_doubt: Scalar


def row_state_of(
    problem: PosedProblem, plan: LatticePlan, mass: Array, log_norm: Scalar, wave: Wave, t: Scalar
) -> State:
    wave = frames.on_more_points(wave, plan.row_shape)
    state = frames.join(wave, mass, log_norm)
    state = ResolvedState(state.x, state.v, state.logR, state.S, ends=state.ends) if state.lattice is None else state
    return flow.with_fields(state, problem.system, t, (wave.frame, wave.envelope))


def first_row_state(problem: PosedProblem, plan: LatticePlan) -> State:
    """For a record to be traced on."""
    windows = windows_for(problem, plan)
    wave, log_norm = first_wave(problem, plan, CourseRunner(problem, windows, plan.answer).first_frame)
    return row_state_of(problem, plan, windows.mass, log_norm, wave, 0 * log_norm)


def _fine(plan: LatticePlan, wave: Wave) -> Wave:
    """For quantiles."""
    (points, *others), walled = plan.row_shape, plan.ends[0] == WALLS
    return frames.on_more_points(wave, plan.row_shape if others else (max(points, QUANTILE_POINTS + walled),))


def _starts(problem: PosedProblem, plan: LatticePlan, first: Wave) -> Tracers | None:
    if problem.count is None:
        return problem.starts
    frame, envelope, _ = _fine(plan, first)
    x, nearest = tracers.spread_on(frame, frames.density(envelope), problem.count)
    if plan.projects:
        x = jnp.where(is_in_wall(problem, plan, x, jnp.zeros((), x.dtype))[:, None], nearest, x)
    return as_points(x)


def _is_valid(problem: PosedProblem, windows: Windows, first: Wave) -> Flag:
    """What a call on known values would refuse."""
    numbers = [windows.mass, first.frame.half_width, windows.plan.sign * problem.until, problem.accuracy]
    positive = jnp.concatenate(list(map(jnp.ravel, numbers)))
    physical = is_physical(problem.system, first.frame.x, jnp.zeros_like(problem.until), problem.until < 0)
    if problem.starts is not None:
        physical &= ~is_past_walls(problem.system.domain, problem.starts).any()
        if windows.plan.projects:
            rows = problem.starts.reshape(len(problem.starts), -1)
            physical &= ~is_in_wall(problem, windows.plan, rows, jnp.zeros_like(problem.until)).any()
    return jnp.all((positive > 0) & (positive < np.inf)) & physical & all_finite((problem.until, problem.starts))


def replay(problem: PosedProblem, plan: LatticePlan) -> Replayed:
    """Under `jit`, what the caller does not use is never computed."""
    system, windows = problem.system, windows_for(problem, plan)
    runner = CourseRunner(problem, windows, plan.answer)
    first, log_norm = first_wave(problem, plan, runner.first_frame)
    state_at, zero = partial(row_state_of, problem, plan, windows.mass, log_norm), jnp.zeros_like(log_norm)
    starts, absorbing, ensemble = _starts(problem, plan, first), may_absorb(system, first.frame.x), None
    if starts is not None and not keeps_quantiles(first.frame, absorbing):
        ensemble = tracers.released(starts, first.frame, zero, absorbing)
        # Its error is not known until the end, so the twins feel a usual one from the start.
        ensemble = tracers.nudged(ensemble, first, health.widths(*first[:2]), tracers.USUAL_ERROR * problem.accuracy)

    record = problem.record and (lambda wave, t: problem.record(state_at(wave, t), t))
    last, rows, records = runner.run(Underway(first, ensemble, None), record=record)
    rows = _with_first(Underway(first, ensemble, None), rows)
    t = problem.until * np.append(0, problem.stops[:, -1]).astype(zero.dtype)

    def tracers_in(row: Underway) -> Tracers:
        assert starts is not None
        if row.ensemble is None:
            return follow_quantiles(_fine(plan, row.wave), _fine(plan, first), starts)
        return tracers.positions(row.ensemble, row.wave.frame).reshape(starts.shape)

    fields = {
        "final": state_at(last.wave, t[-1]),
        "states": lax.map(lambda row: state_at(*row), (rows.wave, t)),
        "tracers": None
        if starts is None
        else _with_first(starts, lax.map(tracers_in, jax.tree.map(lambda a: a[1:], rows))),
        "records": record and _with_first(record(first, zero), records),
    }
    ends = first.frame.x, last.wave.frame.x
    lost = lost_in_start(problem.psi0, ends[0]) + lost_in_system(system, *ends, t[:: len(t) - 1], plan.projects, True)
    found = estimate(problem, windows, last.wave, log_norm)
    fields = with_lost(fields, lost) | {
        "t": t,
        "steps_taken": jnp.int32(problem.steps),
        "_status": _status_of(_is_valid(problem, windows, first), found, last),
        "_fingerprint": fingerprint(system, fields["states"].x[0], fields["final"].x, t),
    }
    if starts is None:
        return Replayed(fields, found, zero)

    def doubt_in(row: Underway) -> Scalar:
        if row.ensemble is not None:
            return tracers.twin_distance(row.ensemble, health.widths(*row.wave[:2]))
        return quantile_doubt(
            _fine(plan, row.wave), Quantiles(_fine(plan, first)).shares_at(starts), sum(found.parts.values())
        )

    return Replayed(fields, found, lax.stop_gradient(lax.map(doubt_in, lax.stop_gradient(rows)).max()))


def _with_first(first: Any, later: Any) -> Any:
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, later)


def _status_of(is_valid: Flag, found: Estimate, last: Underway) -> Integer:
    return first_fault(
        (~is_valid, Status.BAD_INPUT),
        (found.is_undefined, Status.BAD_POTENTIAL),
        (~all_finite((frames.density(last.wave.envelope).sum(), last.wave.phase)), Status.NOT_FINITE),
    )
