"""A lattice whose points stay where they are. It gains more at an open end when the wave comes near that."""

import math
from typing import NamedTuple

import numpy as np

from bohmjax._fitting.lattice import WALLS, marginal
from bohmjax._model import frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._solve.lattice import sizes

RIM = 0.07  # Of the length, at each open end.
END_SHARE = 0.2  # Of the accuracy, for what may pass the ends.
GROWTH = 1.3  # Of the length, when the wave reaches a rim.
FEWEST_TILES = 4
UPPER = 0.7  # Of the band: what lies past this is what the next coarser lattice lacks.


class Tiles(NamedTuple):
    """Lattices made of the same tiles share their first point in each, so that their waves can be compared exactly."""

    origin: np.ndarray
    size: np.ndarray
    span: np.ndarray  # `(d, 2)`, in tiles from the origin.
    points: np.ndarray  # In each tile.
    ends: tuple[str, ...]
    is_open: np.ndarray  # `(d, 2)`. The far end of a half line is a wall that retreats.

    @property
    def frame(self) -> Frame:
        shape = np.diff(self.span)[:, 0] * self.points + (np.array(self.ends) == WALLS)
        half_width, zero = self.size / self.points * (shape - 1) / 2, 0 * self.size
        centre = self.origin + self.size * self.span[:, 0] + half_width
        return Frame(centre, half_width, zero, zero, tuple(shape.tolist()), self.ends)

    def covering(self, box: np.ndarray) -> "Tiles":
        """With their open ends past this box, and a count whose FFT is fast."""
        low, high = ((box - self.origin[:, None]) / self.size[:, None]).T
        span = np.where(self.is_open, np.stack([np.floor(low), np.ceil(high)], 1), self.span).astype(int)
        spare = np.array([fast_count(count) - count for count in np.diff(span)[:, 0]])
        below = np.where(self.is_open[:, 1], spare // 2, spare) * self.is_open[:, 0]
        return self._replace(span=span + np.stack([-below, spare - below], 1))

    def moved(self, wave: Wave, other: "Tiles") -> Wave:
        """A wave on these tiles, on others that cover them with as many points each or more."""
        wave = sizes.refined(wave, self._replace(points=other.points).frame.shape)
        padding = abs(other.span - self.span) * other.points[:, None]
        return Wave(other.frame, np.pad(wave.envelope, [(0, 0), *padding]), wave.phase)


def fast_count(least: float) -> int:
    """The next number whose only factors are 2, 3 and 5."""
    count = max(math.ceil(least), FEWEST_TILES)
    return count if 30**20 % count == 0 else fast_count(count + 1)


class FixedLattice:
    """It answers to `March` as a `Lattice` does."""

    def __init__(self, tiles: Tiles, wave: Wave, mass: np.ndarray, accuracy: float, eps: float) -> None:
        self.tiles, self.wave, self.mass, self.accuracy, self.eps = tiles, wave, mass, accuracy, eps
        self.level = max(RIM * (END_SHARE * accuracy) ** 2, (10 * eps) ** 2)
        self.cut = self.at_rim = 0.0
        self.is_spent = False  # Whether it was refused points.
        self.reached = np.array([[np.inf, -np.inf]] * len(mass))  # The box that the wave has needed.
        self.upper = np.zeros(len(mass))  # The most amplitude that each axis has had in the upper part of its band.
        self.takes(wave)

    @property
    def error(self) -> float:
        return math.sqrt(self.at_rim / RIM)

    @property
    def crossing_time(self) -> float:
        """In which the fastest wave cannot cross both rims."""
        frame = self.wave.frame
        times = 3 * RIM * frame.half_width * self.mass * frame.spacing / np.pi
        return times.min(initial=np.inf, where=self.tiles.is_open.any(1))

    @property
    def window(self) -> np.ndarray:
        """What the wave has needed, with the rims."""
        return self.reached + np.ptp(self.reached, axis=1, keepdims=True) * 1.2 * RIM / (1 - 2 * RIM) * np.array(
            [-1, 1]
        )

    def takes(self, wave: Wave) -> None:
        frame, density = wave.frame, frames.density(wave.envelope)
        in_rims = np.zeros(self.reached.shape)
        for axis, xi in enumerate(frame.axes):
            for side, order in enumerate((slice(None), slice(None, None, -1))):
                outside = np.cumsum(marginal(density, axis)[order])
                in_rims[axis, side] = outside[int(RIM * len(xi))] * self.tiles.is_open[axis, side]
                end = frame.centre[axis] + frame.half_width[axis] * xi[order][np.argmax(outside > self.level)]
                self.reached[axis, side] = (min, max)[side](self.reached[axis, side], end)
        upper = [spectrum[abs(turns) > UPPER * np.pi].sum() ** 0.5 for turns, spectrum in sizes.spectra(wave)]
        self.wave, self.upper = wave, np.maximum(self.upper, upper)
        if (in_rims > self.level).any():
            box = self.tiles.origin[:, None] + self.tiles.size[:, None] * (self.tiles.span + np.array([0.1, -0.1]))
            wider = self.tiles.covering(box + (in_rims > self.level) * (GROWTH - 1) * np.diff(box) * np.array([-1, 1]))
            self.is_spent = math.prod(wider.frame.shape) > sizes.MOST_POINTS[len(self.mass)]
            if not self.is_spent:
                self.tiles, self.wave = wider, self.tiles.moved(wave, wider)
                in_rims = np.minimum(in_rims, self.level)
        self.at_rim = max(self.at_rim, in_rims.sum())
