"""From a footprint to the plan of a replay: its windows, its points and its steps."""

import math
from typing import NamedTuple

import numpy as np

from bohmjax._model.frames import stencil_reach
from bohmjax._model.signals import system_signal
from bohmjax._model.switching import switches_in_time
from bohmjax._model.system import System, as_points, is_driven, may_absorb
from bohmjax._numerics.spectral.lattice import OPEN, WALLS, stencil_error
from bohmjax._replay.plan import Course, LatticePlan, PosedProblem, Propagator, Side
from bohmjax._replay.run import in_whole_blocks
from bohmjax._solve.lattice.fixed import fast_count
from bohmjax._solve.lattice.following import LARGEST_STENCIL_ERROR
from bohmjax._solve.lattice.footprint import LOW_AND_HIGH, Footprint, Path
from bohmjax._solve.lattice.propagators import SPLIT_COST
from bohmjax.methods._lattice import series, tracers
from bohmjax.methods._lattice.splitting import SCHEMES

# Room for the problems that lie between and beside those of the footprint: in position, in momentum, in the band that
# the detail of V needs, and in the range of V.
WIDER, FASTER, FINER, HIGHER = 1.04, 1.03, 1.1, 1.1
FINER_IF_SHARP = 1.25  # There a run only just meets its accuracy, and the error varies with the places of the jumps.
FEWEST_POINTS, FEWEST_STEPS, FEWEST_CHECKS = 16, 8, 16  # The last are the steps of the check, at which it watches.
CHORDS = 1, 2, 4, 8, 32  # Straight pieces of a moving window's path, of which the cheapest is taken.
LOOKS = 8  # At the wave, along each.
MOVING_COST = 1.3  # Of a split step in a moving frame, over one at rest.
UNKNOWN_TURN = 4  # In radians a step, of the highest energy, if no run has shown how long a step may be.
PULSE_STEPS = 1.5  # In the shortest time between two switches, since a step is cut only once.
TRACER_ROOM, TRACER_GAPS = 2, 2  # Times the mean steps that tracers took. If none did, gaps that the fastest may cross.
SERIES_POINTS, TURNS = 2**20, (40, 400)  # The z of a series is this over its points, within these bounds.
SERIES_SHARE = 1e-2  # Of the accuracy, for the terms that all series leave out.
ABSORBER_ROOM, WEAKEST_ABSORBER = 2, 0.02  # Times the strongest that was seen, and at least this share of the radius.
STENCIL_SHARE = 0.1  # Of the accuracy, for the stencils by which v and the observables read a row.
USUAL_TURN = 0.75  # Of the band: where a wave may still have much of its amplitude, for the stencils of its rows.


class Check(NamedTuple):
    """The second run, against the answer."""

    finer: float
    safety: float


# Where V is sharp the error falls slowly with the gap, so that the check must be further from the answer. The first
# safety serves an error that falls as the fourth power of the gap, as that from a slope at a wall does.
SMOOTH_CHECK, SHARP_CHECK = Check(1.25, 1.7), Check(1.4, 1.6)
COPY_ABSORBS = 3  # The most that the check's copy of the wave is absorbed, against the wave.
CHECK_SERIES = 1e-2  # What the check's series leave out, against the answer's. It costs only a few more terms.
CHECK_PADDING, CHECK_STEPS = 0.12, 1.5  # Of the window on each open side, and times the steps.


class Layout(NamedTuple):
    times: np.ndarray
    windows: np.ndarray
    gaps: np.ndarray  # On each axis.


def plan_for(footprint: Footprint, problem: PosedProblem, accuracy: float, dtype: np.dtype) -> LatticePlan:
    system, x = problem.system, as_points(footprint.inside[None].astype(dtype))
    absorbs, share = may_absorb(system, x), float(problem.stops[0, 1])
    layout, propagator = _cheapest(footprint, system, must_rest=absorbs or system.vector_potential is not None)
    switches = is_driven(system) and switches_in_time(system_signal(system), x)
    has_tracers = problem.starts is not None or problem.count is not None
    integrates = has_tracers and (footprint.ends not in ((OPEN,), (WALLS,)) or absorbs)

    steps = _steps(footprint, layout, propagator)
    if switches:  # Each step is then two.
        steps = max(steps / 2, PULSE_STEPS * abs(footprint.until) / footprint.shortest_pulse)
    if integrates:  # And again.
        steps = max(steps / 2, _tracer_steps(footprint, layout))
    pieces, sizer = 1 + integrates, _Sizer(footprint, layout, propagator, share, accuracy, absorbs)
    answer = sizer.course(layout.gaps, np.zeros_like(footprint.sides), steps, pieces=pieces)

    check = SHARP_CHECK if footprint.projects else SMOOTH_CHECK
    padding = np.ceil(CHECK_PADDING * layout.gaps[:, None] * (footprint.sides == Side.OPEN)).astype(int)
    finer_gaps = np.array([fast_count(check.finer * count) for count in layout.gaps + padding.sum(1)])
    check_steps = CHECK_STEPS * answer.steps * pieces / share * (propagator != Propagator.SERIES)
    reach = tracers.REACH if integrates else stencil_reach(len(footprint.ends))
    row_gaps = _gaps_of_rows(layout.gaps, reach, LARGEST_STENCIL_ERROR if integrates else STENCIL_SHARE * accuracy)
    return LatticePlan(
        times=layout.times.astype(dtype),
        windows=layout.windows.astype(dtype),
        inside=footprint.inside.astype(dtype),
        hard=dtype.type(footprint.hard),
        sign=1 if footprint.until > 0 else -1,
        ends=footprint.ends,
        sides=tuple((Side(low), Side(high)) for low, high in footprint.sides.tolist()),
        propagator=propagator,
        order=footprint.order if _knows_steps(footprint) and not is_driven(system) else 4,
        projects=footprint.projects and system.potential is not None,
        switches=switches,
        answer=answer,
        check=sizer.course(finer_gaps, padding, max(check_steps, FEWEST_CHECKS), is_check=True),
        safety=check.safety,
        row_shape=_shape_with(row_gaps, footprint),
    )


def _knows_steps(footprint: Footprint) -> bool:
    return footprint.order > 0 and footprint.step < math.inf


def _cheapest(footprint: Footprint, system: System, must_rest: bool) -> tuple[Layout, Propagator]:
    resting, is_free = _resting(footprint), system.potential is None
    by_steps = Propagator.MAGNUS if footprint.projects else Propagator.SPLIT
    at_rest = Propagator.FLIGHT if is_free else by_steps if is_driven(system) else Propagator.SERIES
    if footprint.path is None or must_rest or not (is_free or _knows_steps(footprint)):
        return resting, at_rest
    moving = Propagator.FLIGHT if is_free else Propagator.SPLIT
    choices = [(resting, at_rest), *((_moving(footprint, footprint.path, count), moving) for count in CHORDS)]
    return min(choices, key=lambda choice: _cost(footprint, *choice))


class _Sizer(NamedTuple):
    """What the answer and its check share."""

    footprint: Footprint
    layout: Layout
    propagator: Propagator
    share: float  # Of the run, from one stop to the next.
    accuracy: float
    absorbs: bool

    def course(
        self, gaps: np.ndarray, padding: np.ndarray, steps: float, pieces: int = 1, is_check: bool = False
    ) -> Course:
        """With at least so many `steps` in the run, each in so many `pieces`."""
        absorbers, tighter = (COPY_ABSORBS, CHECK_SERIES) if is_check else (1, 1.0)
        shape, sides = _shape_with(gaps, self.footprint), tuple(map(tuple, padding.tolist()))
        count = max(math.ceil(steps * self.share - 1e-9), 1)
        if self.propagator not in (Propagator.SERIES, Propagator.MAGNUS):
            return Course(shape, in_whole_blocks(count, 0, pieces), 0, 0.0, 0.0, sides)
        scale = (gaps / (self.layout.gaps + padding.sum(1))).max() ** 2  # Of all energies, on a finer lattice.
        radius = scale * _radius(self.footprint, self.layout)
        strongest = scale * max(ABSORBER_ROOM * self.footprint.damping, WEAKEST_ABSORBER * radius) * self.absorbs
        radius = max(radius, absorbers * strongest)
        largest = min(np.clip(SERIES_POINTS / gaps.prod(), *TURNS), series.damped_turn(absorbers * strongest / radius))
        sums = pieces * (2 if self.propagator == Propagator.MAGNUS else 1)
        turn = radius * abs(self.footprint.until) * self.share / sums
        count = max(count, math.ceil(turn / largest))
        tolerance = tighter * SERIES_SHARE * self.accuracy * self.share / (count * sums)
        terms = series.terms_for(turn / count, tolerance * math.exp(-series.GROWTH * self.absorbs))
        count = in_whole_blocks(count, terms, pieces)
        return Course(shape, count, terms, float(turn / count), float(strongest), sides)


def _shape_with(gaps: np.ndarray, footprint: Footprint) -> tuple[int, ...]:
    return tuple((gaps + (np.array(footprint.ends) == WALLS)).tolist())


def _gaps_of_rows(gaps: np.ndarray, reach: int, allowed: float) -> np.ndarray:
    ratios = np.linspace(2 if len(gaps) == 1 else 1, 3, 41)  # A line's rows resolve |ψ|².
    ratio = ratios[np.argmax(np.append(stencil_error(USUAL_TURN * np.pi / ratios[:-1], reach) < allowed, True))]
    return np.array([fast_count(ratio * count) for count in gaps])


def _gaps_for(lengths: np.ndarray, momenta: np.ndarray, footprint: Footprint) -> np.ndarray:
    """The most that any time needs."""
    finer = FINER_IF_SHARP if footprint.projects else FINER
    needed = (lengths * np.maximum(FASTER * momenta, finer * footprint.detail) / np.pi).max(0)
    return np.array([2 * fast_count(max(count, FEWEST_POINTS) / 2) for count in needed])


def _resting(footprint: Footprint) -> Layout:
    hull = footprint.hull
    window = hull + (WIDER - 1) / 2 * np.diff(hull) * LOW_AND_HIGH * (footprint.sides == Side.OPEN)
    return Layout(np.zeros(1), window[None], _gaps_for(np.diff(window).T, footprint.fastest, footprint))


def _moving(footprint: Footprint, path: Path, chords: int) -> Layout:
    """Straight lines between the wave's windows at even times, widened until they hold it."""
    t, is_open = np.linspace(0, abs(footprint.until), chords + 1), footprint.sides == Side.OPEN
    shares = np.linspace(0, 1, LOOKS)
    looks = np.append(path.t, t[:-1, None] + np.diff(t)[:, None] * shares[None])
    chord = np.append((path.t / t[1]).astype(int).clip(max=chords - 1), np.arange(chords).repeat(LOOKS))
    seen, lines = path.at(looks), path.at(t)
    between = lines.at(looks).windows
    factor = WIDER * (abs(seen.windows - between.mean(2, keepdims=True)) * 2 / np.diff(between)).max((0, 2))
    middles = lines.windows.mean(2, keepdims=True)
    windows = np.where(is_open, middles + factor[:, None] * (lines.windows - middles), footprint.hull)
    between = lines._replace(windows=windows).at(looks).windows
    momenta = footprint.masses[:, 1] * seen.spreads_round(between, (np.diff(windows, axis=0) / t[1])[chord])
    onward = windows[-1] + chords * (windows[-1] - windows[-2])  # For a later end.
    onward = np.where(
        np.diff(onward) > np.diff(windows[-1]) / 2, onward, windows[-1] + (onward - windows[-1]).mean(1, keepdims=True)
    )
    gaps = _gaps_for(np.diff(between)[..., 0], momenta, footprint)
    return Layout(np.append(t, 2 * t[-1]), np.concatenate([windows, onward[None]]), gaps)


def _radius(footprint: Footprint, layout: Layout) -> float:
    """Half of the range of energies."""
    lengths = np.diff(layout.windows[0])[:, 0] - np.diff(footprint.hull)[:, 0] + footprint.shortest
    lengths = np.where((footprint.sides == Side.OPEN).all(1), np.diff(layout.windows[0])[:, 0], lengths)
    band = np.pi * layout.gaps / lengths
    walls = (band / footprint.detail).max() ** 2 if footprint.projects else 1  # A soft wall rises with the band.
    gauged = 2 if footprint.is_magnetic else 1  # A shifts the momentum by up to half of the band.
    return (HIGHER * walls * np.ptp(footprint.heights) + gauged * np.sum(band**2 / (2 * footprint.masses[:, 0]))) / 2


def _steps(footprint: Footprint, layout: Layout, propagator: Propagator) -> float:
    """In the whole run, or the least that the path of a window needs."""
    chords = len(layout.times) - 2
    if propagator in (Propagator.FLIGHT, Propagator.SERIES):
        return max(2 * chords - 1, 1)
    step = footprint.step if _knows_steps(footprint) else UNKNOWN_TURN / _radius(footprint, layout)
    return max(abs(footprint.until) / step, FEWEST_STEPS, chords)


def _tracer_steps(footprint: Footprint, layout: Layout) -> float:
    if footprint.tracer_step < math.inf:
        return TRACER_ROOM * abs(footprint.until) / footprint.tracer_step
    gaps = np.diff(layout.windows).min(0)[:, 0] / layout.gaps
    return abs(footprint.until) * (np.pi / (footprint.masses[:, 0] * gaps**2)).max() / TRACER_GAPS


def _cost(footprint: Footprint, layout: Layout, propagator: Propagator) -> float:
    """In points times terms of a series."""
    if propagator == Propagator.SERIES:
        return layout.gaps.prod() * _radius(footprint, layout) * abs(footprint.until)
    stages = 1 if propagator == Propagator.FLIGHT else len(SCHEMES[footprint.order].drifts) * SPLIT_COST
    return (
        layout.gaps.prod()
        * stages
        * _steps(footprint, layout, propagator)
        * (MOVING_COST if len(layout.times) > 1 else 1)
    )
