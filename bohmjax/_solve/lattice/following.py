"""The tracers of a march. They take steps of their own through each stretch, and a track keeps those steps."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from bohmjax._jax.namespace import tree_stack
from bohmjax._model import frames
from bohmjax._model.frames import Wave
from bohmjax._model.passage import Track
from bohmjax._model.system import is_in_python
from bohmjax._numerics.spectral.lattice import marginal
from bohmjax._solve.lattice import sizes
from bohmjax._solve.lattice.crowd import crowd_advanced
from bohmjax._solve.lattice.propagators import Propagators, without_copy
from bohmjax._solve.lattice.start import Start
from bohmjax._solve.lattice.track import TrackKeeper
from bohmjax._stepping.loop import spread_over
from bohmjax.methods._lattice import health, tracers
from bohmjax.methods._lattice.base import absorption, keeps_quantiles
from bohmjax.methods._lattice.quantiles import Quantiles, Shares
from bohmjax.methods._lattice.tracers import Ensemble, Medium, Moved, Way

Advance = Callable[[Wave, float, float], Wave]  # From a time, for a time.

# Of a tracer's error in one step, in widths of the wave. Between these it is twice the accuracy.
STEP_LIMITS = 1e-9, 2e-5
STENCIL_SHARE, LARGEST_STENCIL_ERROR = 0.03, 3e-4  # Of the flow, by the stencils: in accuracies, and at most.
CUBIC_LIMIT = 3e-4  # In widths: how far the cubic of a step may miss a tracer that keeps its quantile.
PROBES = 32  # Such tracers, that are asked.
MOST_MOVED = 0.3  # Of the probability, in half a step. In a longer one a tracer could pass through another packet.
FIRST_STEP = 2**-7  # Of the run, since a wave may have come back after a longer one.
AT_ONCE, HARD_SHARE = 64, 1 / 16  # Of more tracers than these, this share may fail a step and take smaller ones apart.
SPARE_STEPS, MOST_STEPS = 2_000, 30_000  # Past the first and a run's share of the second, no step is refused.
MANY = 4096  # From so many tracers on, a step is compiled.
NARROW_REACH = 3  # Narrow stencils on more points are the quicker for a crowd, except in 3D.
SHORTEST = 1e-9  # Of the run. No such step is refused.


def next_step(step: float, error: float, allowed: float, order: int = 4) -> float:
    """The usual rule, for an error that goes as this power of the step."""
    factor = min(0.9 * (allowed / (error + 1e-300)) ** (1 / order), 2)
    return abs(step) * (factor if error < 100 * allowed else 1 / 4)


def _part_widths(wave: Wave) -> np.ndarray:
    """σ for a Gaussian. For parts that lie far apart, about the sum of theirs."""
    lines = [marginal(frames.density(wave.envelope), axis) for axis in range(len(wave.frame.shape))]
    return wave.frame.spacing * [line.sum() ** 2 / (line @ line) for line in lines] / (4 * np.pi) ** 0.5


def _some(ensemble: Ensemble, index: Any) -> Ensemble:
    return Ensemble(ensemble.x[:, index], ensemble.life[index])


def _misplacing(waves: list[Wave]) -> float:
    """The probability that moves in the first half of a step, in units of the most, to the fourth power."""
    before, after = (frames.density(each.envelope) for each in waves[:2])
    return float(abs(after - before).sum() / before.sum() / (2 * MOST_MOVED)) ** 4


class Stretch(NamedTuple):
    first: Wave
    last: Wave
    advance: Advance
    t: float
    time: float


class Following:
    """What tracers that are integrated share with those that keep their quantiles."""

    def __init__(self, starts: Any, first: Start, propagators: Propagators, until: float, accuracy: float) -> None:
        potential, self.absorbing, self.until = propagators.potential, propagators.absorbing, until
        absorbs = partial(absorption, potential.at) if self.absorbing else None
        vector = potential.vector_at if propagators.is_magnetic else None
        self.system, self.medium = potential.system, Medium(propagators.mass, absorbs, vector, potential.system.spin)
        self.step_limit = float(np.clip(2 * accuracy, *STEP_LIMITS))
        self.stencil_limit = min(STENCIL_SHARE * accuracy, LARGEST_STENCIL_ERROR)
        self.is_wall: Callable[[float, Any], Any] | None = None
        self.steps, self.doubt, self.is_exhausted = 0, 0.0, False
        self._step, self._keeper = FIRST_STEP * abs(until), TrackKeeper(starts.size)
        self._begin(starts.reshape(len(starts), -1), first)

    def _begin(self, x: np.ndarray, first: Start) -> None:
        raise NotImplementedError

    def through(self, stretch: Stretch, error: float) -> None:
        """By its end the wave has this error, beside that of its start."""
        raise NotImplementedError

    def positions(self, wave: Wave) -> np.ndarray | None:
        """None if they follow from the wave."""
        return None

    def _seen(self, t: float, seen: Any) -> tuple[np.ndarray, np.ndarray]:
        """x and v, from what was given to the keeper."""
        raise NotImplementedError

    def track(self, rows: int, dtype: Any) -> Track | None:
        """None if so many rows tell more."""
        return None if rows > self._keeper.length else self._keeper.track(self._seen, dtype)

    def _steps_through(
        self,
        stretch: Stretch,
        step: float,
        attempt: Callable[[list[Wave], float, float], tuple[Any, float]],
        most: float,
    ) -> Iterator[tuple[Any, Stretch, float]]:
        """Each step that is taken: what `attempt` gave beside its error, its stretch, and the size of the next."""
        (wave, last, advance, t, time), left = stretch, stretch.time
        while left:
            now, h = t + time - left, left / math.ceil(abs(left) / step * (1 - 1e-9))
            middle = advance(wave, now, h / 2)
            end = last if h == left else advance(middle, now + h / 2, h / 2)
            waves = [without_copy(each, self.absorbing) for each in (wave, middle, end)]
            outcome, error = attempt(waves, now, h)
            self.steps, error = self.steps + 1, max(error, _misplacing(waves))
            is_spent = self.steps > SPARE_STEPS + most * abs(now / self.until)
            self.is_exhausted |= is_spent
            step = max(next_step(h, error, 1), step * (error < 1 / 16), 2 * abs(h) * is_spent)
            if error < 2 or is_spent or abs(h) < SHORTEST * abs(self.until):
                yield outcome, Stretch(wave, end, advance, now, h), min(step, abs(self.until))
                wave, left = end, 0.0 if h == left else left - h

    def _way(self, waves: list[Wave], reach: int = tracers.REACH, for_jax: bool = False) -> Way:
        shape = sizes.for_stencils(waves[-1], waves[-1].frame.shape, reach, self.stencil_limit)
        return tracers.way_through(tree_stack([frames.on_more_points(each, shape) for each in waves]), reach, for_jax)

    def _velocities(self, wave: Wave, x: np.ndarray, t: float) -> np.ndarray:
        way, blocks = self._way([wave]), np.array_split(x, math.ceil(len(x) / MANY))
        velocities = [tracers.velocities_on(way, 0, self.medium, block[None], t)[0][0] for block in blocks]
        return np.concatenate([np.asarray(each) for each in velocities])


class Integrated(Following):
    def _begin(self, x: np.ndarray, first: Start) -> None:
        self._ensemble = Ensemble(np.stack([x, x]), np.random.default_rng(0).exponential(size=len(x)))
        self._felt = -first.error
        self._keeper.add(0.0, (x, self._velocities(first.wave, x, 0.0)))

    def positions(self, wave: Wave) -> np.ndarray:
        return tracers.positions(self._ensemble, wave.frame)

    def _seen(self, t: float, seen: Any) -> tuple[np.ndarray, np.ndarray]:
        return seen

    def through(self, stretch: Stretch, error: float) -> None:
        first, last = (without_copy(wave, self.absorbing) for wave in stretch[:2])
        widths = health.widths(last.frame, last.envelope)
        if error > self._felt:
            self._ensemble = tracers.nudged(self._ensemble, first, widths, error - self._felt)
            self._felt = error
        for moved, taken, step in self._moves(self._ensemble, stretch, self._step):
            self._ensemble, self._step = moved.ensemble, step
            self._keeper.add(taken.t + taken.time, (self.positions(taken.last), moved.velocity))
        self.doubt = max(self.doubt, tracers.twin_distance(self._ensemble, widths))

    def _moves(self, ensemble: Ensemble, stretch: Stretch, step: float) -> Iterator[tuple[Moved, Stretch, float]]:
        is_crowd = len(ensemble.life) > AT_ONCE

        def attempt(waves: list[Wave], t: float, h: float) -> tuple[tuple[Moved, np.ndarray], float]:
            moved = self._advanced(ensemble, waves, t, h)
            errors = (moved.error / _part_widths(waves[2])).max(1) / self.step_limit
            return (moved, errors >= 2), np.nanquantile(errors, 1 - HARD_SHARE * is_crowd, method="higher")

        for (moved, is_hard), taken, following in self._steps_through(stretch, step, attempt, MOST_STEPS):
            # Fewer tracers take each such step apart, so this ends.
            if is_crowd and 0 < is_hard.sum() <= HARD_SHARE * len(is_hard):
                ((hard, _, _),) = deque(self._moves(_some(ensemble, is_hard), taken, abs(taken.time) / 2), maxlen=1)
                moved.ensemble.x[:, is_hard], moved.ensemble.life[is_hard] = hard.ensemble
                moved.velocity[is_hard] = hard.velocity
            is_wall = self.is_wall and partial(self.is_wall, taken.t + taken.time)
            ensemble = moved.ensemble if is_wall is None else tracers.kept_out(ensemble, moved.ensemble, is_wall)
            yield moved._replace(ensemble=ensemble), taken, following

    def _advanced(self, ensemble: Ensemble, waves: list[Wave], t: float, h: float) -> Moved:
        _, count, d = ensemble.x.shape
        if count < MANY or is_in_python(self.system) or not jax.config.jax_enable_x64:
            return tracers.advanced(ensemble, self._way(waves), self.medium, t, h)
        reach = NARROW_REACH if d < 3 else tracers.REACH
        way, is_all = self._way(waves, reach, for_jax=True), count == len(self._ensemble.life)
        return crowd_advanced(ensemble, way, self.system, self.medium.mass, t, h, reach, count if is_all else None)


class ByQuantiles(Following):
    """They need no steps. A few take them all the same, to find the times for a track."""

    def _begin(self, x: np.ndarray, first: Start) -> None:
        quantiles, probes = Quantiles(first.wave), np.sort(x[:, 0])[spread_over(len(x), PROBES)]
        self._shares, self._probes = quantiles.shares_at(x[:, 0]), quantiles.shares_at(probes)
        self._probed = self._placed(self._probes, 0.0, first.wave)
        self._keeper.add(0.0, first.wave)

    def _placed(self, shares: Shares, t: float, wave: Wave) -> tuple[np.ndarray, np.ndarray]:
        x = Quantiles(wave).places_of(shares)[:, None]
        return x, self._velocities(wave, x, t)

    def _seen(self, t: float, seen: Wave) -> tuple[np.ndarray, np.ndarray]:
        return self._placed(self._shares, t, seen)

    def through(self, stretch: Stretch, error: float) -> None:
        for probed, taken, step in self._steps_through(stretch, self._step, self._cubic, 2 * self._keeper.length):
            self._probed, self._step = probed, step
            self._keeper.add(taken.t + taken.time, taken.last)

    def _cubic(self, waves: list[Wave], t: float, h: float) -> tuple[Any, float]:
        """The probes at the end of a step, and by how much the cubics through its ends miss them in the middle."""
        (x, v), (later_x, later_v) = self._probed, self._placed(self._probes, t + h, waves[2])
        missed = (x + later_x) / 2 + h / 8 * (v - later_v) - Quantiles(waves[1]).places_of(self._probes)[:, None]
        errors = abs(missed) / _part_widths(waves[2]) / CUBIC_LIMIT
        return (later_x, later_v), np.nanquantile(errors, 1 - HARD_SHARE, method="higher")


def following_of(starts: Any, first: Start, propagators: Propagators, until: float, accuracy: float) -> Following:
    kind = ByQuantiles if keeps_quantiles(first.wave.frame, propagators.absorbing) else Integrated
    return kind(starts, first, propagators, until, accuracy)
