"""Hard walls that are written into V. A flat one that shuts the wave in is exact as the end of a domain."""

import dataclasses
import math

import numpy as np

from bohmjax._model import domain
from bohmjax._model.system import is_driven
from bohmjax._numerics.spectral.lattice import PERIODIC, WALLS
from bohmjax._reading.search import FARTHEST, NEAREST
from bohmjax._solve.lattice.search import Found, heights
from bohmjax._solve.question import Question

SAMPLES = 2**13
FLAT_SHARE = 0.05  # Of the places before a plane that must be free, or the wall only touches it.
REACH = 1e4  # In widths of the wave: how far along a plane, and behind it, V is read.


def enclosed(question: Question, found: Found) -> Question:
    """The question with such walls in its domain."""
    system, d = question.system, len(question.near)
    if system.potential is None or is_driven(system):
        return question
    bounds, given = domain.bounds(system.domain, d), domain.intervals(system.domain, d)
    axes = []
    for axis, interval in enumerate(given):
        if interval is None or interval.kind != PERIODIC:
            ends = [_flat_wall(question, found, bounds, axis, outward) for outward in (-1, 1)]
            interval = domain.interval(
                WALLS, *(own if end is None else end for end, own in zip(ends, bounds[axis], strict=True))
            )
        axes.append(interval)
    return question._replace(system=dataclasses.replace(system, domain=tuple(axes)))


def _flat_wall(question: Question, found: Found, bounds: np.ndarray, axis: int, outward: int) -> float | None:
    def is_wall(x: np.ndarray) -> np.ndarray:
        return heights(question, x.clip(*bounds.T)) >= found.hard

    d, width = len(bounds), np.ptp(found.box(1e-2), axis=1)
    peak, way = found.peaks[np.argmax(outward * found.peaks[:, axis])], outward * np.eye(d)[axis]
    distances = width[axis] * np.geomspace(NEAREST, FARTHEST, SAMPLES)
    for _ in range(4):  # Each divides the gap by SAMPLES.
        first = is_wall(peak + np.outer(distances, way)).argmax()
        if not first:
            return None
        free, distance = distances[first - 1 : first + 1]
        distances = np.linspace(free, distance, SAMPLES)
    place = peak[axis] + outward * distance
    random = np.random.default_rng(0)
    plane = peak + width * random.normal(size=(SAMPLES, d)) * np.geomspace(1e-2, REACH, SAMPLES)[:, None]
    plane[:, axis], margin = place, 1e3 * np.finfo(question.near.dtype).eps * (abs(place) + distance)
    behind = plane + np.outer(
        margin + random.permutation(np.geomspace(margin, REACH * width[axis], SAMPLES)) * (d > 1), way
    )
    before = heights(question, (plane - margin * way).clip(*bounds.T))
    is_flat = is_wall(behind).all() and np.mean(before < found.hard / 1e3) > FLAT_SHARE
    is_all_inside = (
        outward * (found.box(question.accuracy**2 / 100)[axis, (outward + 1) // 2] - place) < width[axis] / 8
    )
    return round(float(place), -math.ceil(math.log10(margin / 10))) + 0.0 if is_flat and is_all_inside else None
