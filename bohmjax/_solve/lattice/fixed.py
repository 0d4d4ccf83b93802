"""A lattice whose points stay where they are. It gains more at an open end when the wave comes near that."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from bohmjax._model import frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._numerics.spectral.lattice import WALLS, marginal
from bohmjax._solve.lattice import sizes

RIM = 0.07  # Of the length, at each open end.
END_SHARE = 0.2  # Of the accuracy, for what may pass the ends.
GROWTH = 1.3  # Of the length, when the wave reaches a rim.
EMPTY = 3  # Times the level of the rims. Half of the lattice that holds less is left behind.
OUTWARD = np.array([-1, 1])
FEWEST_TILES = 4
# Shares of the band. The next coarser lattice lacks what lies past the first. A wave past the second cannot be
# reflected, since that takes a wave number of V that is twice its own.
UPPER, TOO_FAST = 0.7, 0.5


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
        """A wave on these tiles, on others that have as many points each or more."""
        wave = frames.on_more_points(wave, self._replace(points=other.points).frame.shape)
        gained = (other.span - self.span) * OUTWARD * other.points[:, None]
        kept = [slice(low, n - high) for n, (low, high) in zip(wave.frame.shape, (-gained).clip(0), strict=True)]
        return Wave(other.frame, np.pad(wave.envelope[:, *kept], [(0, 0), *gained.clip(0)]), wave.phase)


def fast_count(least: float) -> int:
    """The next number whose only factors are 2, 3 and 5."""
    return next(count for count in itertools.count(max(math.ceil(least), FEWEST_TILES)) if 30**40 % count == 0)


class FixedLattice:
    """It answers to `March` as a `Lattice` does."""

    def __init__(self, tiles: Tiles, wave: Wave, mass: np.ndarray, accuracy: float, asked: float, eps: float) -> None:
        """A coarse pass has a looser `accuracy` than was `asked` for, and may still turn out to meet that."""
        self.tiles, self.wave, self.mass, self.accuracy, self.eps = tiles, wave, mass, accuracy, eps
        self.level, self._asked_level = (
            max(RIM * (END_SHARE * each) ** 2, (10 * eps) ** 2) for each in (accuracy, asked)
        )
        self.cut = self.at_rim = 0.0
        self.has_travelled = False
        self.is_at_limit = False  # Whether it was refused points.
        self.reached = self.hull = np.array([[np.inf, -np.inf]] * len(mass))  # The box that each accuracy has needed.
        self.upper, self.too_fast = np.zeros((2, len(mass)))  # The most amplitude that each axis has had there.
        self.takes(wave)

    @property
    def error(self) -> float:
        return math.sqrt(self.cut + self.at_rim / RIM)

    @property
    def crossing_time(self) -> float:
        """In which the fastest wave cannot cross both rims."""
        frame = self.wave.frame
        times = 3 * RIM * frame.half_width * self.mass * frame.spacing / np.pi
        return times.min(initial=np.inf, where=self.tiles.is_open.any(1))

    @property
    def window(self) -> np.ndarray:
        """Where a finer lattice should begin: all that the wave has needed, with the rims, unless it has travelled."""
        rims = np.ptp(self.reached, axis=1, keepdims=True) * 1.2 * RIM / (1 - 2 * RIM)
        return np.where(self.has_travelled, -np.inf * OUTWARD, self.reached + rims * OUTWARD)

    def takes(self, wave: Wave) -> None:
        frame, density = wave.frame, frames.density(wave.envelope)
        (in_rims, in_halves), ends = np.zeros((2, 2, *self.reached.shape))
        for axis, xi in enumerate(frame.axes):
            for side, order in enumerate((slice(None), slice(None, None, -1))):
                outside = np.cumsum(marginal(density, axis)[order])
                in_rims[axis, side], in_halves[axis, side] = outside[int(RIM * len(xi))], outside[len(xi) // 2]
                ends[:, axis, side] = xi[order][np.argmax(outside > [[self.level], [self._asked_level]], 1)]
        ends = frame.centre[:, None] + frame.half_width[:, None] * ends
        self.reached, self.hull = OUTWARD * np.maximum(OUTWARD * np.stack([self.reached, self.hull]), OUTWARD * ends)
        spectra = sizes.spectra(wave)
        for most, share in ((self.upper, UPPER), (self.too_fast, TOO_FAST)):
            np.maximum(
                most, [spectrum[abs(turns) > share * np.pi].sum() ** 0.5 for turns, spectrum in spectra], out=most
            )
        self.wave, in_rims = wave, in_rims * self.tiles.is_open
        if (is_full := in_rims > self.level).any():
            is_left = is_full[:, ::-1] & (in_halves < EMPTY * self.level) & self.tiles.is_open
            self._move(is_full, is_left)
        self.at_rim = max(self.at_rim, float(in_rims.clip(max=np.inf if self.is_at_limit else self.level).sum()))

    def _move(self, is_full: np.ndarray, is_left: np.ndarray) -> None:
        """Grow on the sides that are full, or slide that way if the other half of the axis is empty."""
        tiles, count = self.tiles, np.diff(self.tiles.span)
        slides = is_left.any(1, keepdims=True)
        span = tiles.span + np.where(slides, is_full @ OUTWARD[:, None] * (2 * count // 5), 0)
        reach = span + OUTWARD * (is_full * ~slides * (GROWTH - 1) * count - 0.1)
        wider = tiles.covering(tiles.origin[:, None] + tiles.size[:, None] * reach)
        self.is_at_limit = math.prod(wider.frame.shape) > sizes.MOST_POINTS[len(self.mass)]
        if not self.is_at_limit:
            before, self.tiles, self.wave = self.wave, wider, tiles.moved(self.wave, wider)
            self.cut += max(float(frames.density(before.envelope).sum() - frames.density(self.wave.envelope).sum()), 0)
            self.has_travelled |= bool(slides.any())
