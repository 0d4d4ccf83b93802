"""The public face of the time loop: checks, defaults and the warning."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax import methods
from bohmjax._jax import host
from bohmjax._model import frames, magnetic
from bohmjax._model.domain import ends_of
from bohmjax._model.flow import with_fields
from bohmjax._model.physical import check_physical
from bohmjax._model.state import State, check_shapes, doubts_about, is_cloud, velocity_at_odds, without_fields
from bohmjax._model.system import FREE, System, as_traced, check_system
from bohmjax._run import eager, loop
from bohmjax._run.probes import Earlier
from bohmjax._run.solution import Solution, check_single, findings, with_system
from bohmjax._run.stepper import Stepper, size_in_bytes
from bohmjax._support import checks
from bohmjax._support.shapes import PointsLike, Scalar, ScalarLike
from bohmjax._support.sharding import alike, left_to_compiler
from bohmjax._support.tracing import Traced, trace_alike
from bohmjax._trust import verdict, words
from bohmjax._trust.status import RunWarning, Status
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
) -> Solution:
    """Advance a wave by `steps` steps of `dt`. Works under `jit`, `vmap`, `grad` and `jvp`.

    A numerical failure raises nothing: the run freezes and its `status` names the cause. Outside a
    JAX transform, a run that froze or is not to be trusted gives a `RunWarning`, and a long one
    shows its progress.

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

    Returns:
        A `Solution`, in the dtype of `state.x`.

    >>> state = bj.init(bj.exact.free_gaussians(0.0, 1.0, 2.0), np.linspace(-10, 10, 64))
    >>> solution = bj.simulate(state, dt=1.0, steps=3, tolerance=1e-6, method=bj.methods.carried())
    >>> round(float(bj.observe.mean(solution.final)), 4)
    6.0
    """
    limits: dict[str, Any] = {"tolerance": tolerance, "max_step": max_step}
    kept: dict[str, Any] = {"save_every": save_every, "tracers": tracers, "record": record}
    solution = run_quietly(state, system, dt=dt, steps=steps, method=method, t0=t0, progress=True, **limits, **kept)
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
    progress: bool = False,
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
    dtype = state.x.dtype
    doubts = _cast(verdict.row_of(doubts_about(state)) if earlier is None else checks.on_host(earlier._log)[-1], dtype)
    if state.fields is not None and system is FREE:
        raise ValueError(
            "this state has a vector potential or a spin: give its system again, or System() to set it free"
        )
    state = without_fields(state)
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
    tracers = None if tracers is None else _cast(checked_tracers(tracers, state.x, earlier is not None), dtype)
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
    state = with_fields(state, traced, numbers["t0"])
    recorder = None if record is None else traced_record(record, state, numbers["t0"], steps, numbers, traced)
    momentum = None if system.vector_potential is None else _momentum_of_lattice(state)
    stepper = Stepper(method, traced, steps=steps, momentum=momentum, **numbers)
    if host.is_eager(stepper, state, tracers, before, recorder):
        return with_system(eager.run_from_host(stepper, state, tracers, before, recorder, save_every, progress), traced)
    times, state, tracers = alike((numbers, state, tracers), stepper, before)
    run = left_to_compiler(partial(loop.run_in_scan, save_every=save_every))
    return run(dataclasses.replace(stepper, **times), state, tracers, before, recorder)


@host.jit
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
    return (
        np.asarray(array, dtype) if host.is_eager(array) or isinstance(array, np.ndarray) else jnp.asarray(array, dtype)
    )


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


def checked_tracers(tracers: Any, x: Any, going_on: bool = False) -> Any:
    tracers = (checks.real if going_on else checks.finite)("tracers", tracers)  # An absorbed one is NaN.
    if tracers.ndim == x.ndim - 1:
        tracers = checks.on_host(tracers)[None]
    if tracers.shape[1:] != x.shape[1:] or tracers.size == 0:
        wanted = "(m,)" if x.ndim == 1 else f"(m, {x.shape[1]})"
        raise ValueError(f"tracers must be one or more positions, of shape {wanted}, not {tracers.shape}")
    return tracers
