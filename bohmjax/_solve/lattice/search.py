"""Where the wave is at the start, found from its values: each of its peaks, and the probability around that."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bohmjax._model import domain
from bohmjax._model.system import is_in_python, lowest_surface
from bohmjax._numerics.detail import REACH
from bohmjax._reading.potential import potential_at
from bohmjax._reading.search import (
    FARTHEST,
    NEAREST,
    LogSize,
    LogWave,
    Places,
    length_of,
    line_through,
    log_size,
    not_found,
    reader,
    widened,
)
from bohmjax._solve.question import Question, refuse_transforms

Box = Float[np.ndarray, "d 2"]

SAMPLES, SLOW_SAMPLES = 2**16, 2**14  # In each stage of the search. The second is for functions that JAX cannot trace.
HARD = 0.99e10  # A V this high is a hard wall, as people mean 1e10 to be,
MODEST = 1e-5  # unless the wave's own energies are above this share of it.
CANDIDATES, MOST_ROUNDS = 16, 64  # Peaks are climbed so many at a time.
CLIMBS = 40
ASIDE = 1e-3  # A small step, in the wave's own length.
CORE = 4  # A peak's core ends where log |ψ| has fallen by this.
WIDER = 3  # Each box round a peak, against the one before.
SURVEYS = 1 / 4, 2  # The gaps of the lattices on which other parts are sought, in widths of the first core.
# A peak is left out if, at the width of the first, it would hold this share of what may be left out.
LEAST_PEAK_SHARE = 1e-3


NO_DECAY = "ψ cannot be normalised, as it does not decay on every side: give a wave that does, or the system a domain"


class Found(NamedTuple):
    """The wave at t = 0. It is zero in walls."""

    log_psi: LogWave
    samples: int  # How many values of it one search can afford.
    hard: float  # The V from which on a wall is taken to be infinite.
    log_peak: float
    peaks: Places
    narrowest: np.ndarray  # The width of the narrowest core on each axis.
    slices: np.ndarray  # `(d, k, 3)`: the two sides and the probability of thin slices across each axis.
    marks: Places  # Where a narrow part would be: at `near`, where |ψ| is roughest, and at the tops above those.

    def box(self, tail: float) -> Box:
        """At most this share of the probability lies outside."""
        sides = []
        for slices, (side, outward) in itertools.product(self.slices, enumerate((-1, 1))):
            inward = slices[np.argsort(-outward * slices[:, side])]
            sides.append(inward[np.argmax(np.cumsum(inward[:, 2]) > tail / (2 * len(self.slices))), side])
        return np.reshape(sides, (-1, 2))

    def outside(self, box: Box) -> float:
        """The amplitude there, at most."""
        middles = self.slices[..., :2].mean(-1)
        return float(np.sum(self.slices[..., 2] * ((middles < box[:, :1]) | (middles > box[:, 1:]))) ** 0.5)


def heights(question: Question, x: Places, t: float = 0.0) -> np.ndarray:
    """The lowest surface of V."""
    return lowest_surface(potential_at(question.system, x, t, question.near.dtype))


def find_wave(question: Question, tail: float) -> Found:
    """It searches as far out as leaves this share of the probability."""
    whole, traced = reader("psi0", question.psi0, question.near, question.log)
    refuse_transforms(traced)
    samples = SLOW_SAMPLES if traced is None or is_in_python(question.system) else SAMPLES
    bounds = domain.bounds(question.system.domain, len(question.near))
    is_free = question.system.potential is None

    def search(hard: float) -> Found | None:
        def log_psi(x: Places) -> np.ndarray:
            inside = x.clip(*bounds.T)
            is_walled = (inside != x).any(1) | (False if is_free else heights(question, inside) >= hard)
            return np.where(is_walled[:, None], -np.inf, whole(inside))

        parts = _PeakSearch(partial(log_size, log_psi), bounds, samples, tail).around(question.parts.astype(float))
        return parts and Found(log_psi, samples, hard, *parts)

    found = search(HARD)
    if not is_free and not (found and _energy_scale(question, found) < MODEST * HARD):
        found = search(np.inf)
    if found is None:
        raise not_found(question.parts, ", outside the walls of V" * (not is_free))
    return found


def _energy_scale(question: Question, found: Found) -> float:
    kinetic = np.sum((2 * CORE / found.narrowest) ** 2 / np.asarray(question.system.mass))
    return kinetic + abs(np.nan_to_num(heights(question, found.peaks), neginf=0).clip(-MODEST * HARD / 10)).min()


def _maxima(x: np.ndarray, values: np.ndarray) -> Places:
    """The places of the local maxima in a table, whose positions `x` have one more axis."""
    is_peak, padded = values > -np.inf, np.pad(values, 1, constant_values=-np.inf)
    for axis, shift in itertools.product(range(values.ndim), (-1, 1)):
        beside = np.roll(padded, shift, axis)[(slice(1, -1),) * values.ndim]
        is_peak &= values >= beside if shift < 0 else values > beside
    return x[is_peak]


def _roughest_place(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The place of the largest difference of high order in a table."""
    detail = np.zeros_like(values)
    for axis in range(values.ndim):
        np.moveaxis(detail, axis, 0)[REACH:-REACH] += np.moveaxis(abs(np.diff(values, 2 * REACH, axis)), axis, 0)
    return x[np.unravel_index(np.argmax(detail), detail.shape)]


def images(x: np.ndarray) -> Places:
    """A point with its axes exchanged, as identical particles are, and mirrored in the origin."""
    signs = np.array(list(itertools.product((1, -1), repeat=len(x))))
    return (np.array(list(itertools.permutations(x)))[None] * signs[:, None]).reshape(-1, len(x))


class _PeakSearch:
    def __init__(self, log_size: LogSize, bounds: Box, samples: int, tail: float) -> None:
        self.log_size, self.bounds, self.samples, self.tail, self.d = log_size, bounds, samples, tail, len(bounds)
        self.boxes: list[Box] = []  # Whose probability is counted.
        self.slices: list[np.ndarray] = []
        self.roughest: list[np.ndarray] = []  # A place in the first box round each peak.
        self.log_peak, self.left_out, self.length = 0.0, 0.0, 1.0

    def around(self, seeds: Places) -> tuple[float, Places, np.ndarray, np.ndarray, Places] | None:
        """The last fields of `Found`."""
        seeds = seeds.clip(*self.bounds.T)
        self.length = length_of(self.log_size, seeds[0])
        waiting = np.concatenate([seeds, *map(self._on_lines, seeds)])
        if not (self.log_size(waiting) > -np.inf).any():  # It may be confined, away from the axes through `near`.
            tables = (self._on_lattice(seeds[0], np.full(self.d, gap)) for gap in np.geomspace(NEAREST, FARTHEST, 28))
            waiting = next(filter(len, tables), waiting)
        peaks, cores = np.empty((0, self.d)), np.empty((0, self.d))
        for _ in range(MOST_ROUNDS):
            if not len(waiting):
                break
            highest, waiting = np.split(waiting[np.argsort(-self.log_size(waiting))], [CANDIDATES])
            tops, levels = self._climbed(highest)
            if len(peaks) and self._is_faint(levels[0], cores[0]):  # Ripples in a tail, unless they lie far out.
                waiting = waiting[np.argsort(-abs((waiting - peaks[0]) / cores[0]).max(1))[:CANDIDATES]]
            for top, level in zip(tops, levels, strict=True):
                if level == np.inf:
                    raise ValueError(NO_DECAY)
                is_faint = len(peaks) and self._is_faint(level, cores[0])
                if level == -np.inf or is_faint or (abs(top - peaks) < cores / 4).all(1).any():
                    continue
                core = self._core(top, level)
                peaks, cores = np.vstack([peaks, top]), np.vstack([cores, np.ptp(core, axis=1)])
                if not self._is_counted(top[None])[0]:
                    self.log_peak = self.log_peak if self.boxes else level
                    waiting = np.concatenate([waiting, images(top), self._beside(top, cores[-1])])
                    self._count(core)
            waiting = waiting[~self._is_counted(waiting)]
        if not self.slices:
            return None
        slices = np.concatenate(self.slices, 1)
        marks = np.concatenate([seeds, self.roughest[:CANDIDATES]])
        marks = np.concatenate([marks, self._climbed(marks)[0]])
        return self.log_peak, peaks, cores.min(0), slices / [1, 1, self._total()], marks

    def _total(self) -> float:
        return sum(slices[0, :, 2].sum() for slices in self.slices)

    def _is_faint(self, level: float, core: np.ndarray) -> bool:
        return np.exp(2 * (level - self.log_peak)) * core.prod() < max(
            LEAST_PEAK_SHARE * self.tail * self._total(), self.left_out
        )

    def _is_counted(self, x: Places) -> np.ndarray:
        inside = [((low <= x) & (x <= high)).all(1) for low, high in map(np.transpose, self.boxes)]
        return np.any([np.zeros(len(x), bool), *inside], 0)

    def _on_lines(self, seed: np.ndarray) -> Places:
        """Peaks along the axes through a point, or a little aside, in case that lies in a node."""
        through = seed + ASIDE * self.length * np.arange(1, self.d + 1) ** 0.5 * (self.d > 1)
        lines = [line_through(through, axis, self.samples // self.d, self.length) for axis in range(self.d)]
        return np.concatenate([_maxima(line, self.log_size(line)) for line in lines])

    def _table(self, box: Box) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sides of even cells on each axis, the cells' centres, and log |ψ| there."""
        sides = np.linspace(box[:, 0], box[:, 1], round(self.samples ** (1 / self.d)) + 1).T
        x = np.stack(np.meshgrid(*((sides[:, 1:] + sides[:, :-1]) / 2), indexing="ij"), -1)
        return sides, x, self.log_size(x.reshape(-1, self.d)).reshape(x.shape[:-1])

    def _clipped(self, box: Box) -> Box:
        return box.clip(self.bounds[:, :1], self.bounds[:, 1:])

    def _on_lattice(self, centre: np.ndarray, gap: np.ndarray) -> Places:
        reach = gap * self.samples ** (1 / self.d) / 2
        return _maxima(*self._table(self._clipped(np.stack([centre - reach, centre + reach], 1)))[1:])

    def _beside(self, peak: np.ndarray, core: np.ndarray) -> Places:
        """Other peaks round the first. On a line they have been seen already."""
        gaps = SURVEYS if self.d > 1 and not self.boxes else ()
        return np.concatenate([peak[None], *(self._on_lattice(peak, gap * core) for gap in gaps)])

    def _climbed(self, x: Places) -> tuple[Places, np.ndarray]:
        """The peaks above these places, the highest first. A step doubles when it gains, and else is quartered."""
        moves = np.vstack([np.zeros(self.d), np.eye(self.d), -np.eye(self.d)])
        steps, each = ASIDE * (abs(x).max(1) + ASIDE * self.length), np.arange(len(x))
        for _ in range(CLIMBS):
            tried = x[:, None] + steps[:, None, None] * moves[None]
            levels = self.log_size(tried.reshape(-1, self.d)).reshape(len(x), -1)
            best = levels.argmax(1)
            x, steps = tried[each, best], steps * np.where(best > 0, 2, 1 / 4)
        order = np.argsort(-levels.max(1), stable=True)
        return x[order], levels.max(1)[order]

    def _core(self, peak: np.ndarray, level: float) -> Box:
        sides = []
        for axis in range(self.d):
            line = line_through(peak, axis, 1024, self.length)
            is_low = self.log_size(line) < level - CORE
            for outward in (slice(511, None, -1), slice(512, None)):
                if not is_low[outward].any():
                    raise ValueError(NO_DECAY)
                sides.append(line[outward][is_low[outward].argmax(), axis])
        return self._clipped(np.reshape(sides, (-1, 2)))

    def _count(self, core: Box) -> None:
        """Add the probability in ever wider boxes, until the outer part of one is empty."""
        box = core
        while True:
            is_first, box = box is core, self._clipped(widened(box, WIDER))
            sides, x, levels = self._table(box)
            if is_first:
                self.roughest.append(_roughest_place(x, np.exp(levels - self.log_peak)))
            is_new = ~self._is_counted(x.reshape(-1, self.d)).reshape(levels.shape)
            cells = np.where(is_new, np.exp(2 * (levels - self.log_peak)), 0) * np.diff(sides)[:, 0].prod()
            sums = np.array([np.moveaxis(cells, axis, 0).reshape(len(cells), -1).sum(1) for axis in range(self.d)])
            gaps = np.diff(sides)  # A slice is widened by one on each side, since only its middle was read.
            self.slices.append(np.stack([sides[:, :-1] - gaps / 2, sides[:, 1:] + gaps / 2, sums], -1))
            self.boxes.append(box)
            rim = len(cells) // 12
            outer = (np.stack([sums[:, :rim].sum(1), sums[:, -rim:].sum(1)], 1) * (box != self.bounds)).sum()
            is_vast = np.ptp(box) > FARTHEST * self.length
            if not np.isfinite(self._total()) or (is_vast and outer > 1e-4 * self._total()):
                raise ValueError(NO_DECAY)
            if outer <= self.tail * self._total() / 10 or is_vast:
                self.left_out += 10 * outer
                return
