"""The error of a replay: its distance from a second run that is finer, wider and has more steps, and what both miss."""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.shapes import Flag, Integer, Scalar
from bohmjax._model import frames, magnetic, switching
from bohmjax._model.frames import Wave
from bohmjax._model.magnetic import as_potential, usual_momentum
from bohmjax._model.signals import switches_of, system_signal
from bohmjax._model.system import as_points, is_driven, lowest_surface, may_absorb
from bohmjax._numerics.detail import REACH, STRIDES, fine_detail
from bohmjax._numerics.jumps import PLACE, TIME
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import marginal
from bohmjax._replay.plan import PosedProblem, Propagator, Side
from bohmjax._replay.run import CourseRunner, Underway, first_wave, start_at, steps_of, whole_step
from bohmjax._replay.steps import largest_radius
from bohmjax._replay.windows import Windows, padded
from bohmjax._trust.between_points import HIGHEST_DETAIL
from bohmjax._trust.between_steps import TIME_SAMPLES
from bohmjax.methods._lattice import health, kicks, series

SAMPLES = 2**14  # Of ψ past the window, and of V between the points and between the steps.
CLOSER = 1 / 2  # The detail that is sought in V, against what the check resolves. Coarser detail shows in the distance.
IN_A_STEP = 1 / 4  # Of a step: the gap at which V is resolved in time.
SEAM_TIMES = 32  # At which A is compared across the seams.
FAINT = 0.03  # Of the accuracy. Less amplitude than this may be where V has no value.
TELLING = 0.1  # Of the estimate. An amplitude past a limit of the plan that is above this is named as the cause.


class Cause(enum.IntEnum):
    """Which limit of its plan a problem has passed, if its estimate is too large."""

    WALLS = 0
    WINDOW = 1
    SWITCHES = 2
    JUMPS = 3
    ENERGIES = 4
    BAND = 5
    STEPS = 6
    SEAM = 7
    ROUNDING = 8


class Estimate(NamedTuple):
    parts: dict[str, Scalar]  # By the names of their doubts.
    cause: Integer
    reflected: Scalar
    is_undefined: Flag  # Whether the wave went where V has no value.


class _Highest(NamedTuple):
    """The most so far."""

    density: Array
    spectrum: Array


def estimate(problem: PosedProblem, windows: Windows, last: Wave, log_norm: Scalar) -> Estimate:
    """For a run along the plan's first course, which ended in the `last` wave."""
    problem, windows, last, log_norm = jax.tree.map(lax.stop_gradient, (problem, windows, last, log_norm))
    plan, runner = windows.plan, CourseRunner(problem, windows, windows.plan.check)
    first, own_log_norm = first_wave(problem, plan, runner.first_frame)
    count, absorber, zero = len(first.envelope), None, jnp.zeros_like(log_norm)
    if may_absorb(problem.system, first.frame.x):
        absorber = kicks.second_absorber(jnp.nan_to_num(problem.system.potential_at(first.frame.x, zero)), first.frame)

    def watch(sofar: _Highest | None, wave: Wave) -> _Highest:
        now = _Highest(frames.density(wave.envelope[:count]), frames.spectrum(wave.frame, wave.envelope[:count]))
        return now if sofar is None else jax.tree.map(jnp.fmax, sofar, now)

    with_copy = first._replace(envelope=jnp.concatenate([first.envelope] * (1 if absorber is None else 2)))
    (end, _, watched), *_ = runner.run(Underway(with_copy, None, watch(None, first)), absorber, watch=watch)
    finer = frames.on_more_points(padded(last, plan.check.padding), plan.check.shape)
    turn = finer.frame.phase(end.frame.xi) - end.frame.phase(end.frame.xi) + (finer.phase - end.phase)
    factor = jnp.exp((log_norm - own_log_norm) / 2) * fourier.phasor(turn).reshape(1, *plan.check.shape)
    distance = plan.safety * jnp.sqrt(frames.density(factor * finer.envelope - end.envelope[:count]).sum())

    outside = _outside(problem, windows, own_log_norm)
    detail, pulse, undefined = _missed_in_v(runner, watched.density)
    parts = {"start": outside, "potential": detail, "pulse": pulse, "resolution": distance}
    parts["precision"] = sum(health.rounding_error(each, float(jnp.finfo(zero.dtype).eps)) for each in (first, last))
    parts["seam"] = _seam_error(runner, watched.density)
    misses_switches = _misses_switches(runner)
    parts["resolution"] += jnp.where(windows.has_its_walls & ~misses_switches, 0, np.inf)
    telling = TELLING * jnp.nan_to_num(sum(parts.values()), nan=1).clip(max=1)
    past_window, past_band = _past_the_answer(runner, watched)
    causes = {
        Cause.WALLS: ~windows.has_its_walls,
        Cause.SWITCHES: misses_switches,
        Cause.SEAM: parts["seam"] > telling,
        Cause.ROUNDING: parts["precision"] > distance / 2,
        Cause.JUMPS: detail > distance,
        Cause.WINDOW: ~(jnp.maximum(outside, past_window) < jnp.maximum(telling, past_band)),
        Cause.BAND: past_band > telling,
        Cause.ENERGIES: _is_cut_off(runner, first, watched.density > telling**2 / watched.density.size),
    }
    otherwise = Cause.BAND if plan.propagator in (Propagator.FLIGHT, Propagator.SERIES) else Cause.STEPS
    cause = jnp.select(list(causes.values()), list(map(np.int32, causes)), np.int32(otherwise))
    reflected = zero if absorber is None else health.reflected(end, absorber)
    return Estimate(parts, cause, reflected, undefined > FAINT * problem.accuracy)


def _outside(problem: PosedProblem, windows: Windows, log_norm: Scalar) -> Scalar:
    """The amplitude of the start past the check's window, from places that thin out as the square of the distance."""
    plan, dtype = windows.plan, log_norm.dtype
    is_open, (low, high) = np.array(plan.sides) == Side.OPEN, windows.at(plan.check, jnp.zeros((), dtype)).T
    if not is_open.any():
        return jnp.zeros((), dtype)
    reach = np.where(is_open, np.pi / 2, np.pi / 4)
    angles = reach.sum(1)[None] * evenly_mixed(SAMPLES, len(low)) - reach[None, :, 0]
    angles = angles[(abs(angles) > np.pi / 4).any(1)]
    x = (low + high)[None] / 2 + (high - low)[None] / 2 * np.tan(angles).astype(dtype)
    volumes = (reach.sum(1)[None] / 2 / np.cos(angles) ** 2).prod(1).astype(dtype) / SAMPLES
    values = start_at(problem, plan, x, (log_norm - jnp.log(high - low).sum()) / 2)[0]
    return jnp.sqrt(jnp.sum(frames.density(values) * volumes))


def _missed_in_v(runner: CourseRunner, density: Array) -> tuple[Scalar, Scalar, Scalar]:
    """The errors from detail of V between the points and between the steps, and the amplitude where it has no value."""
    (problem, windows, course), frame = runner, runner.first_frame
    plan, dtype, d = windows.plan, density.dtype, density.ndim
    if problem.system.potential is None:
        return (jnp.zeros((), dtype),) * 3  # type: ignore[return-value]
    system, mixed = as_potential(problem.system, usual_momentum(frame)), evenly_mixed(SAMPLES, d + 2).astype(dtype)
    shape, stride = np.array(course.shape), CLOSER * np.interp(mixed[:, -1], (0, 1), STRIDES).astype(dtype)
    margin = (REACH * CLOSER / shape).astype(dtype)[None]  # V need not be defined past the points.
    shares = margin + (1 - 2 * margin) * mixed[:, :d]
    weights = density[*(shares * shape[None]).astype(int).T] * (density.size / SAMPLES)
    weights /= jnp.maximum(weights.sum(), 1)
    longest = whole_step(problem, course)
    in_time = IN_A_STEP * longest * stride
    t = REACH * in_time + (problem.until - 2 * REACH * in_time) * mixed[:, d]
    low, high = jax.vmap(lambda t: windows.at(course, t))(t).transpose(2, 0, 1)
    centres = jnp.column_stack([low + (high - low) * shares, t])

    def values_at(places: Array) -> Array:
        return jax.vmap(system.potential_at)(as_points(places[:, :-1])[:, None], places[:, -1])[:, 0]

    def error_of(strides: Array, counted: Array | bool = True) -> Scalar:
        found = jnp.minimum(
            fine_detail(values_at, centres, strides), HIGHEST_DETAIL * kicks.largest_kinetic(frame, windows.mass)
        )
        return abs(problem.until) * jnp.sqrt(jnp.sum(weights * counted * found**2))

    axes = np.eye(d, d + 1, dtype=dtype)[np.arange(SAMPLES) % d]
    gaps = jnp.pad((high - low) / shape.astype(dtype)[None], ((0, 0), (0, 1)))
    detail = jnp.zeros((), dtype) if plan.projects else math.sqrt(d) * error_of(gaps * axes * stride[:, None])
    pulse, signal = jnp.zeros((), dtype), system_signal(problem.system)
    has_moving_jump = plan.projects and any(each.reads == {PLACE, TIME} for each in switches_of(signal, frame.x))
    if is_driven(problem.system) and not has_moving_jump:
        counted: Array | bool = True
        if plan.switches:
            before, after = (
                jax.vmap(lambda t: switching.sides_at(signal, plan.inside, t))(t + side * REACH * in_time)
                for side in (-1, 1)
            )
            counted = (before == after).all(1)
        pulse = error_of(in_time[:, None] * np.eye(d + 1, dtype=dtype)[-1:], counted)
    return detail, pulse, jnp.sqrt(jnp.sum(weights * ~(lowest_surface(values_at(centres)) > -np.inf)))


def _seam_error(runner: CourseRunner, density: Array) -> Scalar:
    system, frame, until = runner.problem.system, runner.first_frame, runner.problem.until
    if not magnetic.has_seams(system, frame):
        return jnp.zeros_like(until)
    times = until * evenly_mixed(SEAM_TIMES, 1)[:, 0].astype(until.dtype)
    return jax.vmap(lambda t: magnetic.at_seams(system, frame, density, t))(times).max()


def _misses_switches(runner: CourseRunner) -> Flag:
    """Whether V switches more often than the steps were cut."""
    problem, plan = runner.problem, runner.windows.plan
    if not plan.switches:
        return jnp.zeros((), bool)
    times = problem.until * np.linspace(0, 1, TIME_SAMPLES, dtype=problem.until.dtype)
    is_cut = steps_of(problem, plan, plan.answer).is_cut
    return switching.has_switched(problem.system, plan.inside, times).sum() > jnp.sum(is_cut)  # type: ignore[arg-type]


def _past_the_answer(runner: CourseRunner, watched: _Highest) -> tuple[Scalar, Scalar]:
    """The amplitudes that the check has had past the answer's window, and past its band."""
    plan, frame = runner.windows.plan, runner.first_frame
    window = band = jnp.zeros((), watched.density.dtype)
    for axis, (points, (below, above)) in enumerate(zip(plan.answer.shape, plan.check.padding, strict=True)):
        places = np.linspace(-below, points + above, frame.shape[axis], endpoint=False)
        window += jnp.sum(marginal(watched.density, axis) * ((places < 0) | (places > points)))
        turns = frame.turns[axis] * frame.shape[axis] / (points + below + above)
        band += jnp.sum(marginal(watched.spectrum, axis) * (abs(turns) > np.pi))
    return jnp.sqrt(window), jnp.sqrt(band)


def _is_cut_off(runner: CourseRunner, first: Wave, is_reached: Array) -> Flag:
    """Whether the energies where the wave went span more than the answer's series does."""
    problem, (plan, _, mass, _), _ = runner
    if plan.propagator not in (Propagator.SERIES, Propagator.MAGNUS):
        return jnp.zeros((), bool)
    low, heights = series.bounds_of(
        kicks.with_walls(problem.system.potential_at(first.frame.x, jnp.zeros_like(mass[0])))
    )
    fastest = kicks.largest_kinetic(runner._replace(course=plan.answer).first_frame, mass)
    span = jnp.where(is_reached.ravel(), heights - low, 0).max().clip(max=fastest if plan.projects else None)
    return span + fastest > 2 * largest_radius(plan, plan.answer, whole_step(problem, plan.answer))
