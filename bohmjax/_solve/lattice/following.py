"""The tracers of a march. They take steps of their own through each stretch, and a track keeps those steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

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
from bohmjax._stepping.loop import spread_over
from bohmjax.methods._lattice import health, tracers
from bohmjax.methods._lattice.base import absorption, keeps_quantiles
from bohmjax.methods._lattice.quantiles import Quantiles, Shares
from bohmjax.methods._lattice.tracers import Ensemble, Medium, Moved, Way

Advance = Callable[[Wave, float, float], Wave]  # From a time, for a time.

STEP_LIMITS = (
    1e-9,
    2e-5,
)  # Of a tracer's error in one step, in widths of the wave. Between them it is twice the accuracy.
STENCIL_SHARE, LARGEST_STENCIL_ERROR = 0.03, 3e-4  # Of the flow, by the stencils: in accuracies, and at most.
CUBIC_LIMIT = 3e-4  # In widths: how far the cubic of a step may miss a tracer that keeps its quantile.
PROBES = 32  # Such tracers, that are asked.
MOST_MOVED = 0.3  # Of the probability, in half a step. In a longer one a tracer could pass through another packet.
FIRST_STEP = 2**-7  # Of the run, since a wave may have come back after a longer one.
AT_ONCE, HARD_SHARE = 64, 1 / 16  # Of more tracers than these, this share may fail a step and take smaller ones apart.
SPARE_STEPS, MOST_STEPS = 2_000, 30_000  # Past the first and a run's share of the second, no step is refused.
MANY = 4096  # From so many tracers on, a step is compiled.
NARROW_REACH = 3  # Narrow stencils on more points are the quicker for a crowd, except in 3D.
TRACK_NUMBERS, TRACK_TIMES = 2**20, (32, 2048)  # The positions in a track, and its fewest and most times.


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


class Following:
    def __init__(self, starts: Any, first: Start, propagators: Propagators, until: float, accuracy: float) -> None:
        potential, self.absorbing, self.until = propagators.potential, propagators.absorbing, until
        absorbs = partial(absorption, potential.at) if self.absorbing else None
        vector = potential.vector_at if propagators.is_magnetic else None
        self.system, self.medium = potential.system, Medium(propagators.mass, absorbs, vector, potential.system.spin)
        self.step_limit = float(np.clip(2 * accuracy, *STEP_LIMITS))
        self.stencil_limit = min(STENCIL_SHARE * accuracy, LARGEST_STENCIL_ERROR)
        self.is_wall: Callable[[float, Any], Any] | None = None
        self.steps, self.doubt, self.is_exhausted = 0, 0.0, False
        self._step, self._felt, self._start_error = FIRST_STEP * abs(until), 0.0, first.error

        x, wave = starts.reshape(len(starts), -1), first.wave
        self.keeps_quantiles = keeps_quantiles(wave.frame, self.absorbing)
        self._ensemble = Ensemble(np.stack([x, x]), np.random.default_rng(0).exponential(size=len(x)))
        self._longest_track, self._stride, self._passed = int(np.clip(TRACK_NUMBERS // x.size, *TRACK_TIMES)), 1, 0
        if self.keeps_quantiles:
            quantiles, probes = Quantiles(wave), np.sort(x[:, 0])[spread_over(len(x), PROBES)]
            self._shares, self._probes = quantiles.shares_at(x[:, 0]), quantiles.shares_at(probes)
            self._probed = self._by_quantiles(wave, 0.0, self._probes)
        self._latest: Any = 0.0, wave if self.keeps_quantiles else (x, self._velocities(wave, x, 0.0))
        self._kept = [self._latest]

    def positions(self, wave: Wave) -> np.ndarray | None:
        """None if they keep their quantiles."""
        return None if self.keeps_quantiles else tracers.positions(self._ensemble, wave.frame)

    def through(self, first: Wave, last: Wave, advance: Advance, t: float, time: float, error: float) -> None:
        """A stretch from one wave to the other, which by then has this error."""
        wave, error = without_copy(last, self.absorbing), error + self._start_error
        self._widths = health.widths(*wave[:2])
        if not self.keeps_quantiles and error > self._felt:
            at_start = without_copy(first, self.absorbing)
            self._ensemble, self._felt = (
                tracers.nudged(self._ensemble, at_start, self._widths, error - self._felt),
                error,
            )
        self._ensemble, self._step = self._across(self._ensemble, first, last, advance, t, time, self._step, True)
        self.doubt = max(self.doubt, tracers.twin_distance(self._ensemble, self._widths))

    def _across(
        self,
        ensemble: Ensemble,
        wave: Wave,
        last: Wave,
        advance: Advance,
        t: float,
        time: float,
        step: float,
        is_all: bool,
    ) -> tuple[Ensemble, float]:
        """The ensemble at the end, and the size of its next step."""
        left = time
        while left:
            now, h = t + time - left, left / math.ceil(abs(left) / step * (1 - 1e-9))
            middle = advance(wave, now, h / 2)
            end = last if h == left else advance(middle, now + h / 2, h / 2)
            waves = [without_copy(each, self.absorbing) for each in (wave, middle, end)]
            moved = (self._probed_step if self.keeps_quantiles else self._integrated_step)(ensemble, waves, now, h)
            errors = (moved.error / _part_widths(waves[2])).max(1) / (
                CUBIC_LIMIT if self.keeps_quantiles else self.step_limit
            )
            is_crowd = len(errors) > AT_ONCE or self.keeps_quantiles
            error = np.nanquantile(errors, 1 - HARD_SHARE * is_crowd, method="higher")
            before, after = (frames.density(each.envelope) for each in waves[:2])
            error = max(error, (abs(after - before).sum() / before.sum() / (2 * MOST_MOVED)) ** 4)

            self.steps += 1
            allowed = SPARE_STEPS + MOST_STEPS * abs(now / self.until)
            is_spent = self.steps > (
                min(allowed, 2 * self._longest_track + SPARE_STEPS) if self.keeps_quantiles else allowed
            )
            self.is_exhausted |= is_spent and not self.keeps_quantiles
            step = max(next_step(h, error, 1), step * (error < 1 / 16), 2 * abs(h) * is_spent)
            if error >= 2 and not is_spent and abs(h) > 1e-9 * abs(self.until):
                continue
            if self.keeps_quantiles:
                self._probed = moved.ensemble.x[0], moved.velocity
            else:
                if len(errors) > AT_ONCE and not is_spent and (is_hard := errors >= 2).any():
                    hard, _ = self._across(_some(ensemble, is_hard), wave, end, advance, now, h, abs(h) / 2, False)
                    moved.ensemble.x[:, is_hard], moved.ensemble.life[is_hard] = hard
                    moved.velocity[is_hard] = self._velocities(waves[2], hard.x[0], now + h)
                is_wall = self.is_wall and partial(self.is_wall, now + h)
                ensemble = moved.ensemble if is_wall is None else tracers.kept_out(ensemble, moved.ensemble, is_wall)
            wave, left = end, 0.0 if h == left else left - h
            if is_all:
                seen = waves[2] if self.keeps_quantiles else (tracers.positions(ensemble, end.frame), moved.velocity)
                self._keep(now + h, seen)
        return ensemble, min(step, abs(self.until))

    def _way(self, waves: list[Wave], reach: int = tracers.REACH, for_jax: bool = False) -> Way:
        shape = sizes.for_stencils(waves[-1], waves[-1].frame.shape, reach, self.stencil_limit)
        return tracers.way_through(tree_stack([frames.on_more_points(each, shape) for each in waves]), reach, for_jax)

    def _velocities(self, wave: Wave, x: np.ndarray, t: float) -> np.ndarray:
        way, blocks = self._way([wave]), np.array_split(x, math.ceil(len(x) / MANY))
        return np.concatenate([tracers.velocities_on(way, 0, self.medium, block[None], t)[0][0] for block in blocks])

    def _integrated_step(self, ensemble: Ensemble, waves: list[Wave], t: float, h: float) -> Moved:
        _, count, d = ensemble.x.shape
        if count < MANY or is_in_python(self.system) or not jax.config.jax_enable_x64:
            return tracers.advanced(ensemble, self._way(waves), self.medium, t, h)
        reach = NARROW_REACH if d < 3 else tracers.REACH
        way, is_all = self._way(waves, reach, for_jax=True), count == len(self._ensemble.life)
        return crowd_advanced(ensemble, way, self.system, self.medium.mass, t, h, reach, count if is_all else None)

    def _by_quantiles(self, wave: Wave, t: float, shares: Shares) -> tuple[np.ndarray, np.ndarray]:
        x = Quantiles(wave).places_of(shares)[:, None]
        return x, self._velocities(wave, x, t)

    def _probed_step(self, _: Ensemble, waves: list[Wave], t: float, h: float) -> Moved:
        """For the track's sake alone. Its error is by how much a cubic misses the middle."""
        (x, v), (later_x, later_v) = self._probed, self._by_quantiles(waves[2], t + h, self._probes)
        missed = (x + later_x) / 2 + h / 8 * (v - later_v) - Quantiles(waves[1]).places_of(self._probes)[:, None]
        return Moved(Ensemble(later_x[None], self._probes.tail), abs(missed), later_v)

    def _keep(self, t: float, seen: Any) -> None:
        """Every step, and once those are too many every second, and so on."""
        self._latest, self._passed = (t, seen), self._passed + 1
        if self._passed % self._stride == 0:
            self._kept.append(self._latest)
        if len(self._kept) >= self._longest_track:
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    def track(self, rows: int, dtype: Any) -> Track | None:
        """Of a fixed length, so that results can be stacked. None if so many rows tell more."""
        if rows > self._longest_track:
            return None
        kept = [*self._kept, self._latest]
        seen = [(t, *(self._by_quantiles(each, t, self._shares) if self.keeps_quantiles else each)) for t, each in kept]
        index = np.minimum(np.arange(self._longest_track), len(seen) - 1)
        return Track(*(np.array(column, dtype)[index] for column in zip(*seen, strict=True)))
