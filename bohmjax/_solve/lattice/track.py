"""The tracers at the steps that they took, from which arrivals are found whatever the rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bohmjax._model.passage import Track

NUMBERS = 2**20  # The positions in a track,
FEWEST_TIMES, MOST_TIMES = 32, 2048  # unless that makes it shorter or longer than these.


class TrackKeeper:
    """It keeps every step, and once those are too many every second, and so on."""

    def __init__(self, coordinates: int) -> None:
        self.length = int(np.clip(NUMBERS // coordinates, FEWEST_TIMES, MOST_TIMES))
        self._kept: list[tuple[float, Any]] = []
        self._stride, self._passed = 1, 0

    def add(self, t: float, seen: Any) -> None:
        self._latest = t, seen
        if self._passed % self._stride == 0:
            self._kept.append(self._latest)
        if len(self._kept) >= self.length:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._passed += 1

    def track(self, read: Callable[[float, Any], tuple[np.ndarray, np.ndarray]], dtype: Any) -> Track:
        """`read` turns what was seen into x and v. The length is fixed, so that results can be stacked."""
        steps = [(t, *read(t, seen)) for t, seen in (*self._kept, self._latest)]
        index = np.minimum(np.arange(self.length), len(steps) - 1)
        return Track(*(np.array(column, dtype)[index] for column in zip(*steps, strict=True)))
