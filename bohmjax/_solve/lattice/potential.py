"""V as `solve` reads it on the host: on the lattice, between its points, and between the steps."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from bohmjax._model import frames, magnetic, switching
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.sharp import Sharp, usual_level
from bohmjax._model.signals import system_signal
from bohmjax._model.system import System, as_points, is_driven, is_in_python
from bohmjax._model.timing import call_of
from bohmjax._numerics.detail import REACH, STRIDES, fine_detail
from bohmjax._numerics.spectral.lattice import PERIODIC, WALLS
from bohmjax._reading import singularities
from bohmjax._reading.potential import potential_at
from bohmjax._support.compiled import compiled
from bohmjax._trust import between_steps
from bohmjax._trust.between_points import HIGHEST_DETAIL
from bohmjax.methods._lattice import kicks
from bohmjax.methods._lattice.base import vector_at_rows

SAMPLES, SLOW_SAMPLES = 1024, 128  # Between the points, in each stretch. The second is for a V that JAX cannot trace.
DENSITY_POWER = 1 / 8  # They are spread as this power of the density, so that a faint front finds what lies ahead.
# V is sharp if a cubic cannot follow it within this share of a gap. Or if it misses by NARROW, in the lattice's largest
# kinetic energy, within the second share: a steered lattice would need too many points for so narrow a feature.
CLOSEST, CLOSE, NARROW = 2**-16, 1 / 12, 1e-5
# A kink may be too weak for either. In cells so many times smaller its misfit falls as their first power, and that of
# anything smoother as the second or more.
CLOSER, KINK_POWER = 16, 1.5
SUDDEN = 4  # V may jump where it needs so many times more steps than it usually does.
LONGEST_STRETCH = 1 / 32  # Of a driven run, so that each is searched for pulses as closely as `simulate` does.

_gauge_on = compiled(magnetic.gauge_on, to_host=True)
_at_seams = compiled(magnetic.at_seams, to_host=True)
_vector_at_rows = compiled(vector_at_rows, to_host=True)
_has_switched = compiled(switching.has_switched, to_host=True)
_clock = compiled(partial(between_steps.clock_for, share=LONGEST_STRETCH), to_host=True)


class Pulses(NamedTuple):
    steps: np.ndarray  # For each of many equal parts of a stretch, those that would follow V up to its end.
    switch: tuple[float, float] | None  # The times round the first large jump.


class SharpError(Exception):
    """The wave meets a jump, a kink, a singularity or a wall, which a steered lattice cannot serve.

    It has no `place` if V is smooth within the domain, and only a wall of the domain is in the way.
    """

    def __init__(self, place: np.ndarray | None) -> None:
        self.place = place


class HostPotential:
    def __init__(self, system: System, dtype: np.dtype) -> None:
        self.system, self.dtype = system, dtype
        self._gauges: dict[Any, magnetic.Gauge] = {}
        self._random = np.random.default_rng(0)

    def at(self, x: np.ndarray, t: float) -> Any:
        return potential_at(self.system, x, t, self.dtype)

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

    def at_seams(self, wave: Wave, t: float) -> float:
        if not magnetic.has_seams(self.system, wave.frame):
            return 0.0
        return float(_at_seams(self.system, wave.frame, frames.density(wave.envelope), np.float64(t)))

    def _probed(self, frame: Frame) -> System:
        if self.system.vector_potential is None:
            return self.system
        return magnetic.as_potential(self.system, self.dtype.type(magnetic.usual_momentum(frame)))

    def _continued(self, frame: Frame, x: np.ndarray, t: Any) -> np.ndarray:
        """As the lattice's series continues it. A slope at a wall is then a kink, and a ring's seam may be a jump."""
        return potential_at(self._probed(frame), frame.folded(x), t, self.dtype)

    def is_nan(self, frame: Frame, t: float) -> np.ndarray:
        """Where V or A is, among the points."""
        values = potential_at(self._probed(frame), frame.x, t, self.dtype)
        return np.isnan(values).reshape(len(values), -1).any(1)

    def as_sharp(self, wave: Wave, mass: np.ndarray, t: float) -> Sharp:
        level = usual_level(self.at(wave.frame.x, t), frames.density(wave.envelope))
        at = partial(potential_at, self.system, t=t, dtype=self.dtype)
        return Sharp(at, wave.frame, mass, level, float(np.finfo(self.dtype).eps))

    def undefined(self, wave: Wave, mass: np.ndarray, t: float, values: np.ndarray) -> np.ndarray:
        return singularities.undefined(self.as_sharp(wave, mass, t), values)

    def refuse_sharp(self, wave: Wave, mass: np.ndarray, t: float, around: np.ndarray | None = None) -> None:
        """Raises `SharpError` if V is sharp on the lattice, or `around` these places."""
        sharp = self.as_sharp(wave, mass, t)
        sharp = sharp._replace(at=partial(self._continued, wave.frame, t=t))
        if around is not None:  # Its cells may then lie across an end.
            sharp = sharp._replace(frame=frames.with_ghosts(wave.frame, wave.envelope, REACH)[0])
        if around is not None and not np.isfinite(np.asarray(sharp.at(around))).any():  # They are deep in a wall.
            around = None
        if (found := sharp.roughest(CLOSEST, around)).misfit:
            singularities.refuse_collapse(sharp, found)
        elif around is not None:
            found, closer = sharp.roughest(CLOSE, around), sharp.roughest(CLOSE / CLOSER, around)
            if closer.misfit > found.misfit / CLOSER**KINK_POWER:
                found = closer
            elif not found.misfit > NARROW:
                return
        else:
            return
        gaps_inside = (wave.frame.half_width - abs(found.place - wave.frame.centre)) / wave.frame.spacing
        is_at_wall = ((np.array(wave.frame.ends) == WALLS) & (abs(gaps_inside) < CLOSE)).any()
        raise SharpError(None if is_at_wall and around is not None else wave.frame.folded(found.place[None])[0])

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
        self, frame: Frame, density: np.ndarray, mass: np.ndarray, t: float, time: float, at_walls: bool = True
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """What the points miss during a stretch: its RMS by axis, and the time and places of the worst."""
        count, d = SLOW_SAMPLES if is_in_python(self.system) else SAMPLES, len(frame.shape)
        xi, weights = self._places(frame, density, DENSITY_POWER, count)
        ages, axes = self._random.uniform(0, 1, (count, 1)) * time, np.eye(d)[np.arange(count) % d]
        now = frame.after(ages, mass)
        strides = now.spacing * axes * self._random.uniform(*STRIDES, (count, 1))
        # V need not be defined where the lattice has no points.
        is_crossed = np.isin(frame.ends, (PERIODIC, WALLS) if at_walls else PERIODIC)
        inside = now.half_width - ~is_crossed * (now.spacing / 2 + REACH * strides)
        centres = now.centre + np.clip(now.half_width * xi, -inside, inside)
        read = partial(self._continued, frame, t=np.tile(t + ages[:, 0], 2 * REACH + 1))
        found = fine_detail(read, centres.astype(self.dtype), strides.astype(self.dtype))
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

    def shortest_pulse(self, point: np.ndarray, until: float) -> float:
        """Between two times at which the formula of V or A switches."""
        if not is_driven(self.system) or not switching.switches_in_time(system_signal(self.system), point[None]):
            return math.inf
        times = np.linspace(0, until, between_steps.TIME_SAMPLES, dtype=self.dtype)
        switches = times[1:][_has_switched(self.system, point, times)]
        return float(abs(np.diff(switches)).min(initial=math.inf))

    def _switch(self, system: System, x: np.ndarray, before: float, after: float) -> tuple[float, float] | None:
        """The times just before and after a jump of V at these places, if it has one in between."""
        largest, rounding = 0.0, 4 * np.spacing(self.dtype.type(max(abs(before), abs(after))))
        while abs(after - before) > rounding:
            times = np.linspace(before, after, 65)
            values = potential_at(system, np.concatenate([x] * len(times)), times.repeat(len(x)), self.dtype)
            values = values.reshape(len(times), -1)
            changes = np.nan_to_num(abs(np.diff(values, axis=0)), posinf=0).max(1)
            if not changes.max() > largest / 4:
                return None
            largest, (before, after) = changes.max(), times[changes.argmax() :][:2]
        return before - np.copysign(rounding, after - before), after
