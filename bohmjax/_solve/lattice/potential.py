"""V as `solve` reads it on the host: on the lattice, between its points, and between the steps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from bohmjax._fitting.detail import REACH, STRIDES, fine_detail
from bohmjax._fitting.lattice import OPEN, PERIODIC, WALLS
from bohmjax._jax import host
from bohmjax._jax.namespace import namespace
from bohmjax._model import frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.system import System, is_driven
from bohmjax._solve.lattice.search import as_points
from bohmjax._trust import between_steps
from bohmjax._trust.between_points import HIGHEST
from bohmjax.methods.lattice import kicks

LOOKS = 1024  # Between the points, in each stretch of a run.
FLATTER = 1 / 8  # They are spread as this power of the density, so that a faint front finds what lies ahead.
ROUGH = 1e-4  # V jumps or has a kink if this share of its detail is left
CLOSER = 32  # at a gap that is so many times finer.
FINE_POINTS = 2**21  # In all, at which a rough V is read to project it on the lattice's waves.
PADDINGS = {OPEN: "edge", WALLS: "reflect", PERIODIC: "wrap"}
LONGEST_STRETCH = 1 / 32  # Of a driven run, so that each is searched for pulses as closely as `simulate` does.

_potential_at = host.jit(System.potential_at, numpy=True)
_clock = host.jit(partial(between_steps.clock_for, share=LONGEST_STRETCH), numpy=True)


@partial(host.jit, numpy=True)
def _detail(system: System, centres: Array, strides: Array, t: Array) -> Array:
    def potential(x: Array) -> Array:
        return jax.vmap(system.potential_at)(x if x.shape[1] == 1 else x[:, None], jax.numpy.tile(t, 2 * REACH + 1))

    return fine_detail(potential, centres, strides)


class Potential:
    def __init__(self, system: System, dtype: np.dtype) -> None:
        self.system, self.dtype = system, dtype
        self.is_rough = False  # Whether the wave has met a jump or a kink.
        self._random = np.random.default_rng(0)

    def at(self, x: np.ndarray, t: float) -> Any:
        values = _potential_at(self.system, x.astype(self.dtype, copy=False), self.dtype.type(t))
        return values.astype(np.result_type(values, float), copy=False)

    def samples(self, frame: Frame) -> int:
        """In each gap of each axis. A driven V is projected at each stage, and so gets fewer."""
        most = FINE_POINTS // (64 if is_driven(self.system) else 1)
        return max(int((most / math.prod(frame.shape)) ** (1 / len(frame.shape))), 2)

    def projected(self, frame: Frame, t: float, walls: kicks.Walls) -> kicks.Values:
        """V without what the lattice's waves cannot feel. Its values at the points would put a jump at the nearest."""
        from scipy.signal import resample_poly  # Slow to import.

        samples = self.samples(frame)
        shape = tuple(
            (n - (end != PERIODIC)) * samples + (end != PERIODIC)
            for n, end in zip(frame.shape, frame.ends, strict=True)
        )
        half_width = frame.spacing / samples * (np.array(shape) - 1) / 2
        fine = frame.replace(centre=frame.centre - frame.half_width + half_width, half_width=half_width, shape=shape)
        values = kicks.clipped(with_walls(self.at(fine.x, t)), walls)
        values = values.reshape(*shape, *values.shape[1:])
        for axis, end in enumerate(frame.ends):
            values = resample_poly(values, 1, samples, axis, window=("kaiser", 10), padtype=PADDINGS[end])
        return values.reshape(-1, *values.shape[len(shape) :])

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
    ) -> tuple[np.ndarray, float, Callable[[], bool]]:
        """What the points miss during a stretch: its RMS over the wave by axis, its mean, and a test for roughness."""
        (xi, weights), d = self._places(frame, density, FLATTER, LOOKS), len(frame.shape)
        ages, axes = self._random.uniform(0, 1, (LOOKS, 1)) * time, np.eye(d)[np.arange(LOOKS) % d]
        now = frame.after(ages, mass)
        strides = now.spacing * axes * self._random.uniform(*STRIDES, (LOOKS, 1))
        inside = (
            now.half_width - now.spacing / 2 - REACH * strides
        )  # V need not be defined where the lattice has no points.
        centres = now.centre + np.clip(now.half_width * xi, -inside, inside)

        def detail(*looks: np.ndarray) -> np.ndarray:
            found = _detail(self.system, *(array.astype(self.dtype) for array in looks))
            return np.minimum(found, HIGHEST * kicks.largest_kinetic(frame, mass))

        found = detail(centres, strides, t + ages[:, 0])
        rms, worst = np.sqrt(d * (weights * found**2) @ axes), np.argmax(weights * found**2)
        line = centres[worst] + np.linspace(-1, 1, LOOKS)[:, None] * (REACH - 1) * strides[worst]
        closer = partial(detail, line, np.tile(strides[worst] / CLOSER, (LOOKS, 1)), np.full(LOOKS, t + ages[worst, 0]))
        return rms, d * weights @ found, lambda: closer().max() > ROUGH * found[worst]

    def steps_for_pulses(self, wave: Wave, mass: np.ndarray, t: float, time: float, tolerance: float) -> np.ndarray:
        """For each of many equal parts of a stretch, the steps that would follow V in time up to that part's end."""
        xi, weights = self._places(wave.frame, frames.density(wave.envelope), 1 / 2, between_steps.PLACES)
        places = wave.frame.after(self._random.uniform(0, 1, (len(xi), 1)) * time, mass)
        x = as_points(places.centre + places.half_width * xi.clip(-1, 1), self.dtype)
        leg = between_steps.Leg(self.dtype.type(t), self.dtype.type(time), x, weights.astype(self.dtype))
        rates = np.diff(_clock(self.system, leg, tolerance=self.dtype.type(tolerance)).ticks)
        return np.maximum.accumulate(rates) * np.arange(1, len(rates) + 1)


def with_walls(values: kicks.Values) -> kicks.Values:
    """Where V is not finite it is a wall. If it is NaN or −inf, the run ends when the wave gets there."""
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, np.inf)
