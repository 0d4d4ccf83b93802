"""A wave on a lattice that is steered, and gets more points where steering leaves too little room."""

import math

import numpy as np

from bohmjax._model import frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._solve.lattice import sizes
from bohmjax._trust.verdict import LOOSEST
from bohmjax.methods._lattice import kicks, steering

CUT_SHARE = 0.3  # Of the accuracy, for what is cut at the rims.
CUTS = 100  # The density that marks the wave's ends is what may still be cut, over this.
LEAST_ROOM, NEARLY_FULL = 1.2, 1.35
MAX_RIM_GROWTH = 4  # Over the level, in one stretch. Unlike `carried()`, it can answer with more points.


class Lattice:
    def __init__(self, wave: Wave, mass: np.ndarray, accuracy: float, eps: float) -> None:
        self.mass, self.eps = mass, eps
        self.accuracy = accuracy  # It is loosened if the points that it needs are refused.
        self.is_at_limit = False  # Whether points were refused even at the loosest accuracy.
        self.cut = self.at_rim = 0.0
        self.least_band = np.zeros(len(mass))  # The momentum that the band must hold, for the detail of V.
        self.most_stiffness = math.inf
        self.frames: list[Frame] = []
        self._replace(wave)

    @property
    def level(self) -> float:
        left = max((CUT_SHARE * self.accuracy) ** 2 - self.cut, (self.accuracy / 300) ** 2)
        return max(left / CUTS, (10 * self.eps) ** 2)

    @property
    def error(self) -> float:
        """What has gone round the lattice spreads over it, and a rim holds its share."""
        return math.sqrt(self.cut + self.at_rim / (1 - steering.RIM))

    @property
    def crossing_time(self) -> float:
        limits = (
            steering.longest_step(support, self.wave.frame, self.mass, axis) for axis, support in self.supports.items()
        )
        return min(limits, default=math.inf)

    def _replace(self, wave: Wave) -> None:
        self.wave, self.supports = wave, steering.supports(wave, self.level)
        self.frames.append(wave.frame)

    def stiffness(self, shape: sizes.Shape) -> float:
        """The work of a series in unit time, on this many points with today's gaps."""
        return math.prod(shape) * kicks.largest_kinetic(self.wave.frame, self.mass)

    def settle_for_less(self) -> None:
        self.accuracy, self.is_at_limit = max(min(2 * self.accuracy, LOOSEST), self.accuracy), self.accuracy >= LOOSEST

    def grow(self, axis: int, is_needed: bool = True) -> bool:
        frame = self.wave.frame
        shape = sizes.larger(frame.shape, frame.ends, axis)
        for other, support in self.supports.items():  # Those that would soon follow, since each shape is compiled anew.
            if other != axis and 2 * steering.RIM / np.sqrt(np.ptp(support.edges) * np.ptp(support.band)) < NEARLY_FULL:
                shape = sizes.larger(shape, frame.ends, other)
        if math.prod(shape) > sizes.MOST_POINTS[len(shape)] or self.stiffness(shape) > self.most_stiffness:
            if is_needed:
                self.settle_for_less()
            return False
        self._replace(frames.on_more_points(self.wave, shape))
        return True

    def _is_crowded(self, axis: int) -> bool:
        """Whether the wave touches a rim. Its ends then seem to stay put as it creeps on, so steering is never due."""
        return not self.is_at_limit and self.supports[axis].rims.max() > self.level

    def steer(self, time: float, room_to_rest: float, force: bool = False) -> None:
        """For a stretch of this time."""
        h = steering.LOOK_AHEAD * math.copysign(min(abs(time), self.crossing_time), time)
        for axis in self.supports:
            due = (
                force
                or self._is_crowded(axis)
                or steering.is_due(self.supports[axis], self.wave.frame, self.mass, axis, h)
            )
            while due:
                new = steering.steered(
                    self.wave, self.supports[axis], self.mass, axis, h, room_to_rest, self.least_band[axis]
                )
                gives_up_series = room_to_rest < math.inf and self.wave.frame.rests and not new.wave.frame.rests
                # Only on a line do more points cost less than the split steps that they save.
                wanted = NEARLY_FULL if gives_up_series and len(self.mass) == 1 else LEAST_ROOM
                due = new.room < wanted and self.grow(axis, is_needed=new.room < LEAST_ROOM)
                if not due:
                    self.cut += new.cut
                    self._replace(new.wave)

    def takes(self, wave: Wave) -> bool:
        """Go on to this wave, if it kept clear of the rims. A bounded axis has only that of its band."""
        supports = steering.supports(wave, self.level)
        if not all(supports[axis].rims.max() < MAX_RIM_GROWTH * self.supports[axis].level for axis in supports):
            return False
        at_rim = sum(support.rims.sum() for support in supports.values())
        for axis, (turns, spectrum) in enumerate(() if wave.frame.is_open.all() else sizes.spectra(wave)):
            in_rim = 0 if axis in supports else spectrum[abs(turns) > np.pi * steering.RIM].sum()
            if in_rim > self.level and self.grow(axis):
                return False
            at_rim += in_rim
        self.wave, self.supports, self.at_rim = wave, supports, max(self.at_rim, at_rim)
        return True
