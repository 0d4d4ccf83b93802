"""The sizes that a lattice may have, and a wave on a larger one."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bohmjax._model import frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._numerics.spectral.lattice import WALLS, marginal, stencil_error

Shape = tuple[int, ...]
MOST_POINTS = {1: 2**19, 2: 2**20, 3: 2**22}  # By dimension.
LONG_LINE = 2**13


def fast_size(points: float, end: str) -> int:
    """The least size from these points on whose FFT is fast: a power of two, or three times one."""
    walled = end == WALLS
    power = 2 ** math.ceil(math.log2(points - walled))
    return (power * 3 // 4 if power * 3 // 4 >= points - walled else power) + walled


def at_least(points: Iterable[float], frame: Frame) -> Shape:
    """A fast shape with these points an axis, and no fewer than the frame has."""
    return tuple(map(fast_size, map(max, points, frame.shape), frame.ends))


def larger(shape: Shape, ends: tuple[str, ...], axis: int) -> Shape:
    """A short line doubles, since there a new size costs more to compile than its points cost to run."""
    points = shape[axis] + 1 if len(shape) > 1 or shape[0] >= LONG_LINE else 2 * shape[axis] - 1
    return (*shape[:axis], fast_size(points, ends[axis]), *shape[axis + 1 :])


def spectra(wave: Wave) -> list[tuple[np.ndarray, Any]]:
    """For each axis, how far each term turns in a gap, and its probability."""
    spectrum = frames.spectrum(wave.frame, wave.envelope)
    return [(turns, marginal(spectrum, axis)) for axis, turns in enumerate(wave.frame.turns)]


def for_stencils(wave: Wave, shape: Shape, reach: int, allowed: float) -> Shape:
    """The least shape from this one on at which stencils of this reach read the wave with the allowed error."""
    shape = at_least(shape, wave.frame)
    for axis, (turns, spectrum) in enumerate(spectra(wave)):
        while spectrum @ stencil_error(turns * wave.frame.shape[axis] / shape[axis], reach) ** 2 > allowed**2:
            shape = larger(shape, wave.frame.ends, axis)
    return shape
