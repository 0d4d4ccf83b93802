"""The passes that `solve` makes. A smooth problem takes one. Others take finer and finer ones, within a budget."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bohmjax._model import domain, frames
from bohmjax._model.frames import Wave
from bohmjax._model.system import as_points, is_driven, may_absorb
from bohmjax._numerics.spectral.lattice import OPEN
from bohmjax._reading.search import widened
from bohmjax._solve.lattice import sizes, start, walls
from bohmjax._solve.lattice.fixed import FixedLattice, Tiles, fast_count
from bohmjax._solve.lattice.following import following_of
from bohmjax._solve.lattice.lattice import Lattice
from bohmjax._solve.lattice.march import March, ShortPulseError
from bohmjax._solve.lattice.potential import HostPotential, SharpError
from bohmjax._solve.lattice.propagators import Propagators
from bohmjax._solve.lattice.rows import History, Snapshot
from bohmjax._solve.lattice.search import Found
from bohmjax._solve.lattice.sharp_march import SampledMarch, SharpMarch
from bohmjax._solve.lattice.start import Start
from bohmjax._solve.question import Question
from bohmjax._stepping.loop import MOST_PROBES
from bohmjax._support.checks import TooLargeError
from bohmjax._support.progress import time_bar
from bohmjax._trust.status import Status
from bohmjax._trust.verdict import LOOSEST

START_SHARE = 0.02  # Of the accuracy: for what the first window leaves out, and again for its points.
SLOW_SHARE = 0.45  # The same for a start with a jump or a slow tail,
SMOOTH_POINTS = {1: 2**13, 2: 2**16, 3: 2**18}  # which is one that would otherwise need more points than these.
ROUGHEST = 0.4  # The accuracy of the first pass with such a start.
POINTS_A_TILE = 5, 7  # Then twice those, and so on: each gap is about the last over √2.
FIRST_BAND, FIRST_TAIL = 2.2, 1e-2  # The first band in a sharp V, over that which leaves out this share of the start.
SETTLED = 0.03  # Of the accuracy. An axis with less amplitude than this in the upper part of its band is fine enough.
# The factor by which the error is taken to fall from one such pass to the next: at least, and at most. The second
# is that of a jump or of Coulomb's singularity, whose error goes as the gap to the power 2.5.
SLOWEST, FASTEST = 1.05, 2.4
SAFETY = 1.2
MAY_BE_LAST = 30  # Times the accuracy. A pass that aims lower keeps its rows, so that it need not be made again.


class Pass(NamedTuple):
    march: Any  # A `March`, or a `SharpMarch`.
    errors: dict[str, float]  # The parts of the estimate, by the names of their doubts.
    rows: History | None  # None for a trial, which keeps only its last wave.
    log: list[dict[str, float]]
    again: Callable[[], "Pass"]  # The same pass, with its rows and tracers.

    @property
    def estimate(self) -> float:
        return float(sum(self.errors.values())) if self.march.status == Status.OK else math.inf

    def may_reach(self, accuracy: float) -> bool:
        """Whether a finer pass might. More points mend neither rounding nor a seam, nor a V that has no value."""
        lasting = self.errors["precision"] + self.errors["seam"]
        return self.march.status != Status.BAD_POTENTIAL and lasting < max(accuracy, self.estimate / 2)


class Task(NamedTuple):
    question: Question
    found: Found
    accuracy: float  # The one that is tried.

    @property
    def mass(self) -> np.ndarray:
        return np.broadcast_to(np.asarray(self.question.system.mass, float).ravel(), len(self.question.near))

    @property
    def eps(self) -> float:
        return float(np.finfo(self.question.near.dtype).eps)

    @property
    def potential(self) -> HostPotential:
        return HostPotential(self.question.system, self.question.near.dtype)

    def run(
        self, first: Start, march_of: Callable[..., Any], is_trial: bool, longest_stretch: float = math.inf
    ) -> Pass:
        """`march_of` takes the wave, the tracers and the propagators."""
        question, wave = self.question, first.wave
        point = as_points(question.near[None])
        absorbing, starts, following = may_absorb(question.system, point), None if is_trial else question.tracers, None
        propagators = Propagators(self.potential, self.mass, absorbing)
        if starts is not None:
            starts = start.spread_as_density(self.found, wave.frame, starts) if isinstance(starts, int) else starts
            following = following_of(starts, first, propagators, question.until, self.accuracy)
        rows = None if is_trial else History(question, wave, self.mass, first.log_norm, starts)
        with_copy = wave._replace(envelope=np.concatenate([wave.envelope] * (1 + absorbing)))
        march = march_of(with_copy, following, propagators)
        march.longest_stretch = min(march.longest_stretch, longest_stretch)
        try:
            log = _marched(question, march, rows)
        except ShortPulseError as error:
            return self.run(first, march_of, is_trial, error.longest_stretch)
        return Pass(
            march, march.errors() | {"start": first.error}, rows, log, partial(self.run, first, march_of, False)
        )


def _marched(question: Question, march: March, rows: History | None) -> list[dict[str, float]]:
    """Fills the rows, and returns the log."""
    log, stops = [march.doubts()], [question.steps] if rows is None else rows.stops_ahead
    with time_bar(0, question.until, question.progress) as reach:
        for step in stops:
            for t in march.go_to(question.until * (step / question.steps)):
                reach(t)
                if rows is not None and t / question.until * (MOST_PROBES - 2) >= len(log):
                    log.append(march.doubts())
            if rows is not None:
                followed = march.following and march.following.positions(march.wave)
                rows.add(step, Snapshot(march.t, march.wave, followed))
    return [*log, march.doubts()]


def best_pass(problem: Task) -> tuple[Pass, Question]:
    """Also the question as it was solved, which may have gained walls."""
    try:
        return _best(problem, _steered_passes(problem)), problem.question
    except SharpError as error:
        place = error.place
    problem = problem._replace(question=walls.enclosed(problem.question, problem.found))
    if place is None and is_driven(problem.question.system):
        try:
            return _best(problem, _fixed_passes(problem, SampledMarch, None)), problem.question
        except SharpError as error:
            place = error.place
    return _best(problem, _fixed_passes(problem, SharpMarch, place)), problem.question


def _best(problem: Task, passes: Iterator[Pass]) -> Pass:
    best = next(passes)
    while best.estimate > problem.accuracy and best.may_reach(problem.accuracy):
        if (later := next(passes, None)) is None:
            break
        is_better = later.estimate <= best.estimate or later.march.status == Status.BAD_POTENTIAL
        best = later if is_better or (isinstance(later.march, SharpMarch) and later.march.status == Status.OK) else best
    return best if best.rows is not None else best.again()


def _is_affordable(problem: Task, last: Pass, growth: float) -> bool:
    """Whether a pass of so many times the work fits the budget, with those before it."""
    work = last.march.propagators.work * growth**2 / max(growth - 1, 1)
    return last.march.status == Status.OK and not last.march.lattice.is_at_limit and work < last.march.budget.whole


def _steered_passes(problem: Task) -> Iterator[Pass]:
    question, found, accuracy, d = *problem, len(problem.mass)
    most = min(sizes.MOST_POINTS[d], 32 * found.samples)

    def run(first: Start, accuracy: float, is_trial: bool) -> Pass:
        def march_of(wave: Wave, following: Any, propagators: Propagators) -> March:
            return March(Lattice(wave, problem.mass, accuracy, problem.eps), following, propagators, question.until)

        return problem.run(first, march_of, is_trial)

    if any(domain.open_sides(question.system.domain, d)):
        if question.system.potential is not None:
            problem.potential.refuse_sharp(_rough_start(problem).wave, problem.mass, 0.0)
        raise SharpError(None)
    first = start.on_fitting_lattice(found, question, START_SHARE * min(accuracy, LOOSEST), SMOOTH_POINTS[d])
    start.check(first, question)
    if question.system.potential is not None and not (first.fits and first.wave.frame.is_open.all()):
        problem.potential.refuse_sharp(first.wave if first.fits else _rough_start(problem).wave, problem.mass, 0.0)
    if first.fits:
        yield (only := run(first, min(accuracy, LOOSEST), False))
        if only.march.status == Status.STALLED and accuracy < LOOSEST:
            yield run(first, LOOSEST, False)
        return
    # A pass is made at each accuracy past which the start needs more points. So asking for more never gives less.
    now, aim, points = _rough_start(problem), ROUGHEST, math.inf
    while True:
        finer = start.on_fitting_lattice(found, question, SLOW_SHARE * aim / 2**0.5, most / 2, fades=True)
        is_last = not finer.fits or aim < accuracy / 4
        if is_last or aim <= accuracy or finer.wave.envelope.size > now.wave.envelope.size:
            yield (last := run(now, aim / 2, is_trial=aim > 1.5 * accuracy and not is_last))
            points, before = math.prod(last.march.wave.frame.shape), points
            if is_last or not _is_affordable(problem, last, 8) or points**2 / before > sizes.MOST_POINTS[d]:
                return
        now, aim = finer, aim / 2**0.5


def _rough_start(problem: Task) -> Start:
    most = sizes.MOST_POINTS[len(problem.mass)] / 2
    first = start.on_fitting_lattice(problem.found, problem.question, SLOW_SHARE * ROUGHEST, most, fades=True)
    if not first.fits:
        size = np.ptp(problem.found.box(ROUGHEST**2), axis=1) / problem.found.narrowest
        raise TooLargeError(
            f"the start needs more than {most:,.0f} points, as it spans {size.max():,.0f} times its finest detail: "
            "if it has parts that lie far apart, solve each by itself and add the waves"
        )
    return first


def _first_tiles(problem: Task) -> Tiles:
    """With equal largest kinetic energies on all axes, so that a wall is as soft in every direction."""
    system, wave, d = problem.question.system, _rough_start(problem).wave, len(problem.mass)
    frame, fastest = wave.frame, []
    for axis, (turns, spectrum) in enumerate(sizes.spectra(wave)):
        inward = np.argsort(-abs(turns))
        fastest.append(abs(turns[inward][np.argmax(np.cumsum(spectrum[inward]) > FIRST_TAIL)]) / frame.spacing[axis])
    band = np.maximum(
        FIRST_BAND * (np.array(fastest) + abs(frame.drift) + abs(frame.chirp)), 2 * np.pi / problem.found.narrowest
    )
    size = POINTS_A_TILE[0] * np.pi / (np.max(band / problem.mass**0.5) * problem.mass**0.5)
    bounds, length = domain.bounds(system.domain, d), np.ptp(domain.bounds(system.domain, d), axis=1)
    counts = np.array([fast_count(n) if n < np.inf else 0 for n in length / size])
    origin = np.where(
        np.isfinite(bounds[:, 0]), bounds[:, 0], np.where(np.isfinite(bounds[:, 1]), bounds[:, 1], frame.centre)
    )
    span, ends = np.stack([0 * counts, counts], 1), domain.ends_of(system.domain, d) or (OPEN,) * d
    return Tiles(
        origin, np.where(counts, length / counts, size), span, np.full(d, POINTS_A_TILE[0]), ends, np.isinf(bounds)
    )


def _fixed_passes(problem: Task, kind: type[SharpMarch], place: np.ndarray | None) -> Iterator[Pass]:
    """Each is compared with the one before. Near a jump the error falls as a power of the gap, which they reveal."""
    question, found, accuracy, d = *problem, len(problem.mass)
    tiles = _first_tiles(problem)
    has_costly_tracers = question.tracers is not None and d > 1
    ladder = [points * 2**k for k, points in itertools.product(range(20), POINTS_A_TILE)]
    window, before, change, aim, is_last = np.array([[np.inf, -np.inf]] * d), None, math.inf, ROUGHEST, False
    while True:
        # The steps and the window need not be much better than the lattice will be.
        lenient = max(aim / 8, accuracy)
        box = found.box((START_SHARE * lenient) ** 2).clip(*widened(found.box((lenient / 5) ** 2), 2).T[..., None])
        box = widened(box, 1.2)
        tiles = tiles.covering(np.stack([np.minimum(box, window)[:, 0], np.maximum(box, window)[:, 1]], 1))
        if math.prod(tiles.frame.shape) > sizes.MOST_POINTS[d] and before is not None:
            return
        first = start.on_frame(found, tiles.frame)
        start.check(first, question)

        def march_of(
            wave: Wave, following: Any, propagators: Propagators, tiles: Tiles = tiles, accuracy: float = lenient
        ) -> March:
            lattice = FixedLattice(tiles, wave, problem.mass, accuracy, problem.accuracy, problem.eps)
            march = kind(lattice, following, propagators, question.until, place, found.hard)
            if accuracy > problem.accuracy:  # The errors of a coarse pass may go anywhere.
                march.undefined_limit = 10 * accuracy**2
            return march

        now = problem.run(
            first, march_of, is_trial=(aim > MAY_BE_LAST * accuracy and not is_last) or has_costly_tracers
        )
        lattice, earlier_change = now.march.lattice, change
        change = math.inf if before is None else _distance_of_passes(before, now)
        is_smooth = now.errors["potential"] < accuracy**2 / 100
        is_settled = ((lattice.upper if is_smooth else lattice.too_fast) < SETTLED * accuracy) & (
            now.march.in_walls < SETTLED * accuracy / 10
        )
        past_band = _extrapolated(before, now, change, earlier_change, bool(is_settled.all()))
        past_band = max(past_band, 0 if is_smooth else lattice.too_fast.max() ** 2)
        errors = now.errors | {"start": math.hypot(first.error, found.outside(box))}
        errors["potential"] = max(past_band - first.error, now.errors["potential"])
        yield now._replace(errors=errors, again=partial(_repeated_in_full, now, errors))
        finer = ~is_settled | is_settled.all() | (now.errors["potential"] > 0.3 * max(past_band, accuracy))
        growth = 2 ** (1 + finer.sum() / 2)
        if is_last or not _is_affordable(problem, now, growth):
            return
        is_last = not _is_affordable(problem, now, growth**1.7)
        aim = min(sum(errors.values()) if earlier_change < math.inf else change, aim * FASTEST) / FASTEST
        aim = min(aim, lattice.upper.max()) if place is None else aim  # In a smooth V, the next lattice errs by less.
        points = np.where(finer, ladder[ladder.index(tiles.points[finer].max()) + 1], tiles.points)
        tiles, window, before = tiles._replace(points=points), lattice.window, now


def _repeated_in_full(trial: Pass, errors: dict[str, float]) -> Pass:
    return trial.again()._replace(errors=errors)


def _distance_of_passes(coarse: Pass, fine: Pass) -> float:
    """Between their last waves, over the norm at the start."""
    own = [each.march.lattice.tiles for each in (coarse, fine)]
    span = np.stack([np.minimum(own[0].span, own[1].span)[:, 0], np.maximum(own[0].span, own[1].span)[:, 1]], 1)
    waves = [
        tiles.moved(each.march.wave, own[1]._replace(span=span))
        for tiles, each in zip(own, (coarse, fine), strict=True)
    ]
    return math.sqrt(frames.density(np.subtract(*(wave.envelope * np.exp(1j * wave.phase) for wave in waves))).sum())


def _extrapolated(before: Pass | None, now: Pass, change: float, earlier_change: float, is_settled: bool) -> float:
    """Richardson's estimate of what all finer passes would still change."""
    if before is None:
        return 2.0
    if change < 1.3 * math.hypot(before.errors["start"], now.errors["start"]):  # Its own measure is the better one.
        return change
    fall = np.clip(earlier_change / change, SLOWEST, FASTEST) if earlier_change < math.inf else SLOWEST
    if not is_settled and earlier_change < math.inf:  # Two passes may agree by chance.
        change = max(change, earlier_change / FASTEST**2)
    return min(SAFETY * change / (FASTEST - 1 if is_settled else fall - 1), 2.0)
