"""The public face of the time loop: checks, defaults and the warning."""

import copy
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax import methods
from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import PointsLike, Scalar, ScalarLike
from bohmjax._jax.sharding import alike, left_to_compiler
from bohmjax._model import frames, magnetic, signals, switching
from bohmjax._model.domain import ends_of, is_past_walls
from bohmjax._model.lost import lost_in_system, with_lost
from bohmjax._model.state import (
    State,
    check_shapes,
    doubts_about,
    is_cloud,
    velocity_at_odds,
    with_doubts,
    without_fields,
)
from bohmjax._model.system import FREE, System, as_traced, check_system, has_fields, is_driven
from bohmjax._reading.potential import check_physical
from bohmjax._run import words
from bohmjax._run.chunks import run_in_chunks
from bohmjax._run.init import fields_added
from bohmjax._run.solution import Solution, check_single, findings, with_system
from bohmjax._stepping import loop
from bohmjax._stepping.probes import Earlier
from bohmjax._stepping.stepper import Stepper, size_in_bytes
from bohmjax._support import checks
from bohmjax._support.compiled import compiled
from bohmjax._support.progress import checked_progress
from bohmjax._support.tracing import Traced, trace_alike
from bohmjax._trust import verdict
from bohmjax._trust.status import RunWarning, Status
from bohmjax.methods._base import name_of
from bohmjax.methods._choice import choose

MOST_SUBSTEPS = 2**31 - 1  # As many as a run can count.


def simulate(
    state: State | Solution,
    system: System = FREE,
    *,
    dt: ScalarLike,
    steps: int,
    method: methods.Method | None = None,
    save_every: int | None = None,
    tolerance: ScalarLike | None = None,
    tracers: PointsLike | None = None,
    t0: ScalarLike | None = None,
    max_step: ScalarLike | None = None,
    record: Callable[[State, Scalar], Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Advance a wave by `steps` steps of `dt`. Works under `jit`, `vmap`, `grad` and `jvp`.

    A numerical failure raises nothing: the run freezes and its `status` names the cause. Outside a
    JAX transform, a run that froze or is not to be trusted gives a `RunWarning`.

    Args:
        state: the start, from `init`. A `Solution` goes on from its end, with its time, its tracers
            and any doubts or failure; give the system and the method again. To retry after a failure,
            pass its `final` and `t0`.
        system: the potential, the mass and the domain.
        dt: the time step, negative to run backward. A new value does not recompile.
        steps: how many, a Python integer.
        method: one of `methods`. None is `bohmian()` in 1D, else `carried()` on a lattice and
            `scattered()` on other points. A domain or an absorber takes `split_operator()`,
            and components `carried()`.
        save_every: steps between saved rows. None saves the start and the end.
        tolerance: if given, each dt is covered in substeps with at most this relative error each,
            so dt need not be stable. It bounds the error of the run, and not that of its derivatives.
        tracers: starts of Bohmian trajectories to follow, `(m,)` in 1D and `(m, d)` otherwise.
        t0: the starting time, for a driven potential. None is zero, or the end of a `Solution`.
        max_step: with a tolerance, the longest substep. A pulse in V is found unaided if it lasts a
            ten-thousandth of the run; for a shorter one give a third of its length.
        record: `record(state, t)` returns any pytree. `records` stacks it at the start and after every dt.
        progress: whether to show a bar. None shows one for a long run in a terminal or a notebook, and nothing in a
            pipe. There is none under a transform.

    Returns:
        A `Solution`, in the dtype of `state.x`.

    >>> state = bj.init(bj.exact.free_gaussians(0.0, 1.0, 2.0), np.linspace(-10, 10, 64))
    >>> solution = bj.simulate(state, dt=1.0, steps=3, tolerance=1e-6, method=bj.methods.carried())
    >>> round(float(bj.observe.mean(solution.final)), 4)
    6.0
    """
    limits: dict[str, Any] = {"tolerance": tolerance, "max_step": max_step}
    kept: dict[str, Any] = {"save_every": save_every, "tracers": tracers, "record": record}
    kept["progress"] = checked_progress(progress)
    solution = run_quietly(state, system, dt=dt, steps=steps, method=method, t0=t0, **limits, **kept)
    is_known = not checks.is_traced(solution._log) and solution._log.is_fully_replicated
    if is_known and (found := findings(solution)):
        warnings.warn(words.summary(found, float(np.asarray(solution.t)[0])), RunWarning, stacklevel=2)
    return solution


def run_quietly(
    state: State | Solution,
    system: System = FREE,
    *,
    dt: ScalarLike,
    steps: int,
    method: methods.Method | None = None,
    save_every: int | None = None,
    tolerance: ScalarLike | None = None,
    tracers: PointsLike | None = None,
    t0: ScalarLike | None = None,
    max_step: ScalarLike | None = None,
    record: Callable[[State, Scalar], Any] | None = None,
    most_substeps: float = MOST_SUBSTEPS,
    progress: bool | None = False,
) -> Solution:
    """`simulate` without its warning. Under a tolerance the run stalls once it has tried `most_substeps`."""
    earlier = state if isinstance(state, Solution) else None
    if isinstance(state, Solution):
        check_single(state)
        t0 = checks.on_host(state.t)[-1] if t0 is None else t0
        tracers = checks.on_host(state.tracers)[-1] if tracers is None and state.tracers is not None else tracers
        state = state.final
    check_shapes(state)
    check_system(system, state.x)
    dtype, failed_start = state.x.dtype, dict(state._failed_start)
    doubts = _cast(verdict.row_of(doubts_about(state)) if earlier is None else checks.on_host(earlier._log)[-1], dtype)
    if state.fields is not None and system is FREE:
        raise ValueError(
            "this state has a vector potential or a spin: give its system again, or System() to set it free"
        )
    state = without_fields(with_doubts(copy.copy(state), {}))  # One program serves whatever they are.
    if not all(_is_in(array, dtype) for array in state):
        state = jax.tree.map(lambda array: array if array.dtype.kind == "c" else _cast(array, dtype), state)
    state = _in_domain(state, system)
    status = np.int32(Status.OK) if earlier is None else _status_to_go_on_with(earlier, system)
    on_host = jax.tree.map(checks.on_host, state)  # One transfer serves every check.
    _check_values(on_host)
    _check_velocity(on_host, checks.on_host(system.mass))

    steps = checks.count("steps", steps)
    if steps >= 2**31:
        raise ValueError(f"steps = {steps} is more than one run can count: split it into runs of under 2**31")
    save_every = steps if save_every is None else min(checks.count("save_every", save_every), steps)
    tracers = None if tracers is None else _cast(checked_tracers(tracers, state.x, system, earlier is not None), dtype)
    rows = loop.saved_rows(steps, save_every)
    row_bytes = size_in_bytes((on_host, tracers))
    checks.fits_in_memory(f"a history of {rows:,} rows", rows * (row_bytes + 200), "raise save_every")

    if max_step is not None and tolerance is None:
        raise ValueError("max_step limits the substeps of tolerance=: give that too, or without it a smaller dt")
    numbers = {
        "t0": _number("t0", 0 if t0 is None else t0, checks.finite, dtype),
        "dt": _number("dt", dt, checks.nonzero, dtype),
        "tolerance": _number("tolerance", tolerance, checks.positive, dtype),
        "max_step": _number("max_step", max_step, checks.positive, dtype),
        "most_substeps": None if tolerance is None else np.int32(min(most_substeps, MOST_SUBSTEPS)),
    }
    before = Earlier(status, doubts)
    traced = as_traced(system, state.x, state, tracers, numbers, method, before)
    check_physical(traced, on_host, numbers["t0"], numbers["dt"])
    method = choose(method, state, traced, None if earlier is None else earlier._method)
    method.check(on_host, system)
    state = fields_added(state, traced, numbers["t0"]) if has_fields(system) else state
    recorder = None if record is None else traced_record(record, state, numbers["t0"], steps, numbers, traced)
    momentum = None if system.vector_potential is None else _momentum_of_lattice(state)
    numbers, state, tracers = alike((numbers, state, tracers), method, traced, before)
    method = method.for_steps(numbers["dt"], numbers["tolerance"])
    may_move = (
        checks.is_traced((traced, numbers)) and traced.potential is not None
    )  # A jump or a switch, under a derivative.
    switches = may_move and is_driven(traced) and switching.switches_in_time(signals.potential_signal(traced), state.x)
    stepper = Stepper(method, traced, steps=steps, momentum=momentum, follows_switches=switches, **numbers)
    run = loop.Run(stepper, state, tracers, before, recorder, save_every)
    is_eager = checks.is_eager(run)
    kept, fields = run_in_chunks(run, progress) if is_eager else left_to_compiler(loop.whole_run)(run)
    states, tracers, t = fields.pop("rows") or kept.rows
    records = kept.records
    if may_move and signals.switches_of(signals.system_signal(traced), state.x):
        lost = lost_in_system(traced, state.x, fields["final"].x, t[:: len(t) - 1], method.follows_jumps, False)
        states, fields["final"], tracers, records = with_lost((states, fields["final"], tracers, records), lost)
    if failed_start:  # The wave keeps them, and with them the structure that a caller's own loop needs.
        states, fields["final"] = (with_doubts(each, failed_start) for each in (states, fields["final"]))
    solution = Solution(states=states, t=t, tracers=tracers, _method=name_of(method), records=records, **fields)
    return with_system(solution, traced) if is_eager else solution


@compiled
def _momentum_of_lattice(state: State) -> Scalar:
    return magnetic.usual_momentum(frames.at_rest(state))


def _status_to_go_on_with(earlier: Solution, system: System) -> Any:
    """A system that was left out must not turn the run into that of a free particle."""
    if system is not FREE:
        return earlier._status
    potential, mass = checks.on_host(earlier._fingerprint)[:2]
    forgotten = (potential != 0) | (mass != 1)
    if checks.is_traced(forgotten):
        return jnp.where(forgotten, jnp.int32(Status.BAD_INPUT), earlier._status)
    if forgotten:
        raise ValueError("this Solution had a potential or a mass: give its system again, or System() to set it free")
    return earlier._status


def _in_domain(state: State, system: System) -> State:
    """The state with the ends that the system gives it."""
    ends = ends_of(system.domain, state.x.shape[1] if state.x.ndim > 1 else 1)
    if ends is None and state.ends is not None and system is FREE:
        raise ValueError("this state lives in a domain: give its system again, or System() to set it free")
    return state if ends == state.ends else dataclasses.replace(state, ends=ends)


def traced_record(record: Any, state: State, t: Any, steps: int, *inputs: Any) -> Traced:
    if not callable(record):
        raise TypeError(f"record must be a function record(state, t), not {record!r:.80}")

    def arrays(state: State, t: Scalar) -> Any:
        return jax.tree.map(jnp.asarray, checks.call_explained("record(state, t)", record, state, t))

    traced = trace_alike(arrays, (state, t), inputs)
    size = (steps + 1) * size_in_bytes(traced.shapes)
    checks.fits_in_memory(f"{steps + 1:,} records", size, "record less, or take fewer and longer steps")
    return traced


def _is_in(array: Any, dtype: Any) -> bool:
    """In `dtype` and strongly typed, so that a Python number and an array share one compiled program."""
    return array.dtype == dtype and not getattr(array, "weak_type", False)


def _cast(array: Any, dtype: Any) -> Any:
    if _is_in(array, dtype):
        return array
    return namespace(array).asarray(array, dtype)


def _number(name: str, value: ScalarLike | None, check: Callable[[str, Any], Any], dtype: Any) -> Any:
    return None if value is None else _cast(checks.scalar(name, check(name, value)), dtype)


def _check_values(state: State) -> None:
    for name in ("x", "v", "S"):
        checks.finite(f"state.{name}", getattr(state, name))
    logR = checks.known(state.logR)
    if logR is not None and not logR.max() < np.inf:
        raise ValueError("state.logR must be finite, or −inf at a node, but has NaN or +inf")


def _check_velocity(state: State, mass: Any) -> None:
    if not all(isinstance(array, np.ndarray) for array in (*state, mass)) or is_cloud(state) or not state.v.any():
        return
    if velocity_at_odds(state, mass):
        raise ValueError(
            f"state.v is far from ∇S / m for the mass {mass}: give init and simulate the same system. "
            "If you built the State yourself, unwrap S"
        )


def checked_tracers(tracers: Any, x: Any, system: System, going_on: bool = False) -> Any:
    tracers = (checks.real if going_on else checks.finite)("tracers", tracers)  # An absorbed one is NaN.
    if tracers.ndim == x.ndim - 1:
        tracers = checks.on_host(tracers)[None]
    if tracers.shape[1:] != x.shape[1:] or tracers.size == 0:
        wanted = "(m,)" if x.ndim == 1 else f"(m, {x.shape[1]})"
        raise ValueError(f"tracers must be one or more positions, of shape {wanted}, not {tracers.shape}")
    if not (going_on or checks.is_traced((tracers, system.domain))):
        known = jax.tree.map(np.asarray, (system.domain, tracers))
        refuse_tracers_in_walls(known[1], is_past_walls(*known))
    return tracers


def refuse_tracers_in_walls(tracers: np.ndarray, is_in_wall: np.ndarray) -> None:
    if is_in_wall.any():
        raise ValueError(
            f"tracer {is_in_wall.argmax()} starts at {tracers[is_in_wall.argmax()]}, behind a wall, where there is no "
            "flow: start it inside the wave"
        )
