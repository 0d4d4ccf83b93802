"""V as `solve` reads it on the host: on the lattice, between its points, and between the steps."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bohmjax._jax import host
from bohmjax._jax.namespace import namespace
from bohmjax._model import frames, magnetic
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.sharp import Sharp
from bohmjax._model.system import System, as_points, is_in_python, lowest_surface, values_anywhere, values_on_host
from bohmjax._model.timing import call_of
from bohmjax._numerics.detail import REACH, STRIDES, fine_detail
from bohmjax._support.shapes import Values
from bohmjax._trust import between_steps
from bohmjax._trust.between_points import HIGHEST_DETAIL
from bohmjax.methods._lattice import kicks
from bohmjax.methods._lattice.base import vector_at_rows

SAMPLES, SLOW_SAMPLES = 1024, 128  # Between the points, in each stretch. The second is for a V that JAX cannot trace.
DENSITY_POWER = 1 / 8  # They are spread as this power of the density, so that a faint front finds what lies ahead.
# V is sharp if a cubic cannot follow it within this share of a gap. Or if it misses by NARROW, in the lattice's largest
# kinetic energy, within the second share: a steered lattice would need too many points for so narrow a feature.
CLOSEST, CLOSE, NARROW = 2**-16, 1 / 12, 1e-5
SUDDEN = 4  # V may jump where it needs so many times more steps than it usually does.
LONGEST_STRETCH = 1 / 32  # Of a driven run, so that each is searched for pulses as closely as `simulate` does.

_in_time = host.jit(lambda system, x, times: jax.vmap(system.potential_at, (None, 0))(x, times), numpy=True)
_gauge_on = host.jit(magnetic.gauge_on, numpy=True)
_vector_at_rows = host.jit(vector_at_rows, numpy=True)
_clock = host.jit(partial(between_steps.clock_for, share=LONGEST_STRETCH), numpy=True)


@partial(host.jit, numpy=True)
def _detail(system: System, centres: Array, strides: Array, t: Array) -> Array:
    def potential(x: Array) -> Array:
        return jax.vmap(system.potential_at)(x if x.shape[1] == 1 else x[:, None], jax.numpy.tile(t, 2 * REACH + 1))

    return fine_detail(potential, centres, strides)


class Pulses(NamedTuple):
    steps: np.ndarray  # For each of many equal parts of a stretch, those that would follow V up to its end.
    switch: tuple[float, float] | None  # The times round the first large jump.


class SharpError(Exception):
    """The wave meets a jump, a kink, a singularity or a wall, which a steered lattice cannot serve."""

    def __init__(self, place: np.ndarray | None) -> None:
        self.place = place


class HostPotential:
    def __init__(self, system: System, dtype: np.dtype) -> None:
        self.system, self.dtype = system, dtype
        self._gauges: dict[Any, magnetic.Gauge] = {}
        self._random = np.random.default_rng(0)

    def at(self, x: np.ndarray, t: float) -> Any:
        return values_on_host(self.system, x, t, self.dtype)

    def vector_at(self, x: np.ndarray, t: float) -> np.ndarray:
        return _vector_at_rows(self.system, x, np.float64(t)).astype(float)

    def gauge(self, frame: Frame, t: float) -> magnetic.Gauge | None:
        """That of a static A is kept while the frame stays."""
        if self.system.vector_potential is None:
            return None
        key = frame.shape, *frame.centre, *frame.half_width, t * bool(call_of(self.system.vector_potential).times)
        if key not in self._gauges:
            self._gauges = {key: jax.tree.map(np.float64, _gauge_on(self.system, frame, np.float64(t)))}
        return self._gauges[key]

    def _probed(self, frame: Frame) -> System:
        if self.system.vector_potential is None:
            return self.system
        return magnetic.as_potential(self.system, self.dtype.type(magnetic.usual_momentum(frame)))

    def as_sharp(self, wave: Wave, mass: np.ndarray, t: float) -> Sharp:
        """Its level is the median of V over the wave."""
        heights = np.nan_to_num(lowest_surface(self.at(wave.frame.x, t)), nan=np.inf, neginf=np.inf, posinf=np.inf)
        order = np.argsort(heights)
        running = np.cumsum((frames.density(wave.envelope).ravel() * (heights < np.inf))[order])
        at = partial(values_anywhere, self.system, t=t, dtype=self.dtype)
        level = heights[order[np.searchsorted(running, running[-1] / 2)]]
        return Sharp(at, wave.frame, mass, np.nan_to_num(level, posinf=0), float(np.finfo(self.dtype).eps))

    def refuse_sharp(self, wave: Wave, mass: np.ndarray, t: float, around: np.ndarray | None = None) -> None:
        """Raises `SharpError` if V is sharp on the lattice, or `around` these places."""
        sharp = self.as_sharp(wave, mass, t)
        sharp = sharp._replace(at=partial(values_anywhere, self._probed(wave.frame), t=t, dtype=self.dtype))
        if around is not None and not np.isfinite(sharp.at(around)).any():  # They are deep in a wall.
            around = None
        if (found := sharp.roughest(CLOSEST, around)).misfit:
            sharp.refuse_collapse(found)
            raise SharpError(found.place)
        if around is not None and (found := sharp.roughest(CLOSE, around)).misfit > NARROW:
            raise SharpError(found.place)

    def _places(self, frame: Frame, density: np.ndarray, power: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """ξ spread as a power of the density, and weights that sum over the density."""
        chances = density.ravel() ** power
        running = np.cumsum(chances)
        index = np.searchsorted(running, (np.arange(count) + self._random.random(count)) / count * running[-1])
        cells = np.stack(np.unravel_index(index, frame.shape), 1) + self._random.uniform(
            -0.5, 0.5, (count, len(frame.shape))
        )
        return 2 * cells / (np.array(frame.shape) - 1) - 1, density.ravel()[index] ** (1 - power) * running[-1] / count

    def between_points(
        self, frame: Frame, density: np.ndarray, mass: np.ndarray, t: float, time: float
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """What the points miss during a stretch: its RMS by axis, and the time and places of the worst."""
        count, d = SLOW_SAMPLES if is_in_python(self.system) else SAMPLES, len(frame.shape)
        xi, weights = self._places(frame, density, DENSITY_POWER, count)
        ages, axes = self._random.uniform(0, 1, (count, 1)) * time, np.eye(d)[np.arange(count) % d]
        now = frame.after(ages, mass)
        strides = now.spacing * axes * self._random.uniform(*STRIDES, (count, 1))
        # V need not be defined where the lattice has no points.
        inside = now.half_width - now.spacing / 2 - REACH * strides
        centres = now.centre + np.clip(now.half_width * xi, -inside, inside)
        found = _detail(
            self._probed(frame), *(array.astype(self.dtype) for array in (centres, strides, t + ages[:, 0]))
        )
        squares = weights * np.minimum(found, HIGHEST_DETAIL * kicks.largest_kinetic(frame, mass)) ** 2
        worst = np.argmax(squares)
        places = centres[worst] + np.arange(-REACH, REACH + 1)[:, None] * strides[worst]
        return np.sqrt(d * squares @ axes), t + ages[worst, 0], places

    def in_time(self, wave: Wave, mass: np.ndarray, t: float, time: float, tolerance: float) -> Pulses:
        """How V changes during a stretch, where the wave is."""
        xi, weights = self._places(wave.frame, frames.density(wave.envelope), 1 / 2, between_steps.PLACES)
        places = wave.frame.after(self._random.uniform(0, 1, (len(xi), 1)) * time, mass)
        x = as_points(places.centre + places.half_width * xi.clip(-1, 1)).astype(self.dtype)
        segment = between_steps.Segment(self.dtype.type(t), self.dtype.type(time), x, weights.astype(self.dtype))
        rates = np.diff(_clock(self._probed(wave.frame), segment, tolerance=self.dtype.type(tolerance)).ticks)
        needed, part = np.maximum.accumulate(rates) * np.arange(1, len(rates) + 1), time / len(rates)
        first = np.argmax(rates > rates.max() / 2)
        is_sudden = rates[first] > SUDDEN * np.median(rates)
        around = t + part * np.clip([first - 1, first + 4], 0, len(rates))
        return Pulses(needed, self._switch(self._probed(wave.frame), x, *around) if is_sudden else None)

    def _switch(self, system: System, x: np.ndarray, before: float, after: float) -> tuple[float, float] | None:
        """The times just before and after a jump of V at these places, if it has one in between."""
        largest, rounding = 0.0, 4 * np.spacing(self.dtype.type(max(abs(before), abs(after))))
        while abs(after - before) > rounding:
            times = np.linspace(before, after, 65)
            values = _in_time(system, x, times.astype(self.dtype)).reshape(len(times), -1)
            changes = np.nan_to_num(abs(np.diff(values, axis=0)), posinf=0).max(1)
            if not changes.max() > largest / 4:
                return None
            largest, (before, after) = changes.max(), times[changes.argmax() :][:2]
        return before - np.copysign(rounding, after - before), after


def with_walls(values: Values) -> Values:
    """Where V is not finite it is a wall. If it is NaN or −inf, the run ends when the wave gets there."""
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, np.inf)
