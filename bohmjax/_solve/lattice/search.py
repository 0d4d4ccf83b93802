"""Where the wave is at the start, found from its values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from bohmjax._fitting.sequences import evenly_mixed
from bohmjax._model import domain
from bohmjax._model.pointwise import untraced_start
from bohmjax._model.search import FARTHEST, NEAREST, at_points
from bohmjax._solve.question import Question, refuse_transforms
from bohmjax._support import checks
from bohmjax._support.tracing import trace

Box = Float[np.ndarray, "d 2"]
Field = Callable[[Float[np.ndarray, "m d"]], Float[np.ndarray, " m"]]
LogWave = Callable[[Float[np.ndarray, "m d"]], Complex[np.ndarray, "m c"]]

BATCH = 2**13  # ψ is always evaluated at this many places, so that it is traced once.
LOOKS = 2**17  # In each stage of the search,
SLOW_LOOKS = 2**14  # or for a function that JAX cannot trace.
WIDER = (12, 3, 1.2)  # Boxes round what was found so far, in which to look for the rest.


class Start(NamedTuple):
    """The wave at t = 0."""

    log_psi: LogWave
    looks: int  # How many values of it one search can afford.
    log_peak: float
    box: Box  # That holds it.
    axes: list[np.ndarray]  # Of a lattice over that,
    density: np.ndarray  # and the probabilities there.


def as_points(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return (x[:, 0] if x.shape[1] == 1 else x).astype(dtype)


def _log_wave(question: Question) -> tuple[LogWave, int]:
    """log ψ as a function of rows of positions, and how many looks it can afford."""
    psi0, dtype = question.psi0, question.near.dtype
    point = as_points(question.near[None], dtype)[0]
    try:
        traced = trace(lambda x: checks.call_for_components("psi0", psi0, 1, x), point)
    except Exception:  # Code that is not JAX's fails on a tracer in any way. A true fault shows again on a number.
        traced = None
    untraced = untraced_start(psi0, point, question.log) if traced is None else None
    refuse_transforms(traced)

    def at(x: np.ndarray) -> np.ndarray:
        if traced is None:
            values = untraced(as_points(x, dtype))
        else:
            batches = np.resize(x, (-(-len(x) // BATCH), BATCH, x.shape[1]))
            values = np.concatenate([at_points(traced, as_points(batch, dtype)) for batch in batches])
        values = values[: len(x)].reshape(len(x), -1).astype(complex)
        return values if question.log else np.log(abs(values)) + 1j * np.angle(values)

    return at, SLOW_LOOKS if traced is None else LOOKS


def _density(log_size: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Far from the wave a formula may overflow to NaN, which counts as zero."""
    log_size = np.nan_to_num(log_size, nan=-np.inf, neginf=-np.inf, posinf=np.inf)
    if log_size.max() == -np.inf:
        raise ValueError(
            f"ψ is zero wherever it was tried: give near= a position inside the wave, not {near.squeeze()}"
        )
    if log_size.max() == np.inf:
        raise ValueError(_NO_DECAY)
    return np.exp(2 * (log_size - log_size.max()))


_NO_DECAY = "ψ cannot be normalised, as it does not decay on every side: give a wave that does, or the system a domain"


def _span(x: np.ndarray, probability: np.ndarray, tail: float) -> tuple[int, int]:
    """The indices outside which each side holds less than this share."""
    low, high = (np.argmax(np.cumsum(side) > tail * side.sum()) for side in (probability, probability[::-1]))
    return max(int(low) - 1, 0), min(len(x) - int(high), len(x) - 1)


def find_wave(question: Question, tail: float) -> Start:
    """Along each axis through `near`, and then on lattices round what was found. A share `tail` is left outside."""
    log_psi, looks = _log_wave(question)

    def log_size(x: np.ndarray) -> np.ndarray:
        return log_psi(x).real.max(1)

    near, d = question.near.astype(float), len(question.near)
    bounded = {axis: b for axis, b in enumerate(domain.intervals(question.system.domain, d)) if b is not None}
    box, peak = np.empty((d, 2)), near.copy()
    for axis, interval in bounded.items():
        box[axis] = interval.low, interval.high
        if not interval.low < near[axis] < interval.high:
            peak[axis] = box[axis].mean()
    for axis in sorted(set(range(d)) - set(bounded)):
        distances = np.geomspace(NEAREST, FARTHEST, looks // 4)
        line = peak[axis] + np.concatenate([-distances[::-1], distances])
        # The second line is a little aside, in case the first lies in a node.
        lines = [np.where(np.arange(d) == axis, line[:, None], peak + aside) for aside in (0, 1e-3 * (1 + abs(peak)))]
        density = _density(log_size(np.concatenate(lines[: min(d, 2)])), near).reshape(-1, len(line)).sum(0)
        low, high = _span(line, density * np.gradient(line), tail)
        if low == 0 or high == len(line) - 1:
            raise ValueError(_NO_DECAY)
        box[axis], peak[axis] = (line[low], line[high]), line[density.argmax()]

    for widening in WIDER if d > 1 else WIDER[-1:]:
        box = _bracketed(log_size, box, widening, int(looks ** (1 / d)), set(bounded), near, tail)
    axes, density = _tabulated(log_size, box, int(looks ** (1 / d)), near)
    peak = [x[index] for x, index in zip(axes, np.unravel_index(density.argmax(), density.shape), strict=True)]
    return Start(log_psi, looks, log_size(np.array([peak]))[0], box, axes, density / density.sum())


def _tabulated(log_size: Field, box: Box, points: int, near: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    axes = [np.linspace(low, high, points) for low, high in box]
    lattice = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    return axes, _density(log_size(lattice.reshape(-1, len(box))), near).reshape(lattice.shape[:-1])


def _bracketed(
    log_size: Field, box: Box, widening: float, points: int, bounded: set[int], near: np.ndarray, tail: float
) -> Box:
    """The box of the wave, seen from a wider one. That grows while the wave reaches its sides."""
    is_open = ~np.isin(np.arange(len(box)), list(bounded))[:, None]
    while np.ptp(box) < FARTHEST:
        middle = box.mean(1, keepdims=True)
        box = np.where(is_open, middle + widening * (box - middle), box)
        axes, density = _tabulated(log_size, box, points, near)
        marginals = [np.moveaxis(density, axis, 0).reshape(points, -1).sum(1) for axis in range(len(box))]
        spans = np.array([_span(x, marginal, tail) for x, marginal in zip(axes, marginals, strict=True)])
        if not (is_open & np.isin(spans, [0, points - 1])).any():
            return np.where(is_open, np.take_along_axis(np.array(axes), spans, 1), box)
    raise ValueError(_NO_DECAY)


def spread_as_density(start: Start, count: int) -> np.ndarray:
    """Even quantiles of the first axis, and on each further one evenly mixed quantiles given those before."""
    d = len(start.axes)
    shares = np.column_stack([(np.arange(count) + 0.5) / count, evenly_mixed(count, d)[:, : d - 1]])
    points = np.empty((count, d))
    for point, share in zip(points, shares, strict=True):
        density = start.density
        for axis, x in enumerate(start.axes):
            marginal = density.reshape(len(x), -1).sum(1)
            cumulative = np.append(0, np.cumsum(marginal))
            cell = np.interp(share[axis] * cumulative[-1], cumulative, np.arange(len(x) + 1))
            point[axis] = np.clip(x[0] + (cell - 0.5) * (x[1] - x[0]), x[0], x[-1])
            density = density[min(int(cell), len(x) - 1)]
    return points[:, 0] if d == 1 else points
