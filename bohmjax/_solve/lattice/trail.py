"""What a march notes of its stretches, for the footprint."""

import math
from typing import Any

import numpy as np

from bohmjax._model.frames import Frame
from bohmjax._solve.lattice.footprint import LOW_AND_HIGH, Path
from bohmjax.methods._lattice import series
from bohmjax.methods._lattice.steering import Support

STEP_SHARE = 0.3  # Of the accuracy, for the even steps of a replay.
NOISE = 1e-5  # Of the accuracy. A smaller error may be rounding, or a sliver beside a switch, and follows no order.
CLIMB = 2  # In the largest kinetic energy. What seems to be further above the start in V is the error of split steps.
LONGEST = 4  # Times the longest step that was taken. An error is not extrapolated further.


class Trail:
    def __init__(self, mass: np.ndarray) -> None:
        self.mass, self.detail = mass, np.zeros(len(mass))
        self.heights, self.damping = np.array([np.inf, -np.inf]), 0.0
        self.took_series, self.longest_step = False, 0.0
        self._first_height = math.inf
        self._error_scales = {2: 0.0, 4: 0.0}  # By order: the sum of each stretch's error over its step to that power.
        self._places: list[tuple[float, Frame, dict[int, Support]]] = []

    def add_place(self, t: float, frame: Frame, supports: dict[int, Support]) -> None:
        self._places.append((abs(t), frame, supports))

    def add_energies(self, values: np.ndarray, is_reached: np.ndarray) -> None:
        values = np.where(np.isfinite(values), values, values[np.argmax(is_reached)])
        low, heights = series.bounds_of(values)
        self.heights = np.array([min(self.heights[0], low), heights.max(initial=self.heights[1], where=is_reached)])
        if self._first_height == math.inf and values.ndim == 1:
            self._first_height = self.heights[1]
        self.damping = max(self.damping, float(abs(values.imag).max()) if np.iscomplexobj(values) else 0)

    def heights_within(self, kinetic: float) -> np.ndarray:
        """The range of V for a wave that conserves its energy, and has at most this much of it in motion."""
        return np.nan_to_num(np.minimum(self.heights, self._first_height + CLIMB * kinetic), posinf=0, neginf=0)

    def add_steps(self, step: float, order: int, error: float, accuracy: float) -> None:
        if error > NOISE * accuracy:
            self._error_scales[order] += error / abs(step) ** order
        self.longest_step = max(self.longest_step, abs(step))

    def even_step(self, order: int, accuracy: float) -> float:
        scale = self._error_scales[order]
        return min(
            (STEP_SHARE * accuracy / scale) ** (1 / order) if scale else math.inf,
            LONGEST * self.longest_step or math.inf,
        )

    def path(self) -> Path:
        """A bounded axis has its whole window, and no velocity."""
        rows: list[Any] = []
        for t, frame, supports in self._places:
            edges, band = np.tile(LOW_AND_HIGH * 1.0, (len(self.mass), 1)), np.zeros((len(self.mass), 2))
            for axis, support in supports.items():
                edges[axis], band[axis] = support.edges * frame.shape[axis] / (frame.shape[axis] - 1), support.band
            band *= np.pi / (frame.spacing * self.mass)[:, None]
            speeds = frame.momentum(edges.T).T / self.mass[:, None] + band.mean(1, keepdims=True)
            rows.append((t, frame.points(edges.T).T, speeds, np.diff(band)[:, 0] / 2))
        return Path(*map(np.array, zip(*rows, strict=True)))
