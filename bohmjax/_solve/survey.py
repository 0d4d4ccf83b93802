"""What `solve` learns on the host before any run: where the wave is, and whether V jumps within its reach."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._fitting.sequences import evenly_mixed
from bohmjax._model import domain
from bohmjax._model.system import System, as_traced, diagonal, is_driven
from bohmjax._model.tabulated import on_host
from bohmjax._solve.question import Question
from bohmjax._support import checks
from bohmjax._support.tracing import Traced, trace

Box = Float[np.ndarray, "d 2"]
Field = Callable[[Float[np.ndarray, "m d"]], Float[np.ndarray, " m"]]

LOOKS = 2**17  # Every evaluation has this many places, so that ψ and V compile once each.
SLOW_LOOKS = 2**14  # For a function that JAX cannot trace.
NEAREST, FARTHEST = 1e-12, 1e12  # Distances of the first search: enough decades for any units.
WIDER = (12, 3, 1.2)  # Boxes round what was found so far, in which to look for the rest.
LINES = 64  # Along which V is searched for jumps, if one line cannot cover its axes and times.
SUDDEN = 10  # A change in V is suspect if it is this many times those two places away.


class Start(NamedTuple):
    """The wave at t = 0."""

    box: Box  # That holds it.
    axes: list[np.ndarray]  # Of a lattice over that,
    density: np.ndarray  # and the probabilities there.


@jax.jit
def _log_sizes(log_size: Traced, x: Array) -> Array:
    return jax.vmap(log_size)(x)


def _in_batches(function: Callable[[np.ndarray], Array], rows: np.ndarray) -> np.ndarray:
    return np.asarray(function(np.resize(rows, (LOOKS, *rows.shape[1:]))), float)[: len(rows)]


def _as_points(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return (x[:, 0] if x.shape[1] == 1 else x).astype(dtype)


def _log_size(question: Question) -> tuple[Field, int]:
    """log |ψ| of the largest component, and how many looks it can afford."""
    psi0, log, dtype = question.psi0, question.log, question.near.dtype

    def traceable(x: Array) -> Array:
        value = checks.call_for_components("psi0", psi0, 1, x)
        return (value.real if log else jnp.log(jnp.abs(value))).max().astype(dtype)

    def untraceable(x: np.ndarray) -> np.ndarray:
        values = on_host(psi0, _as_points(x, dtype), log).reshape(len(x), -1)
        with np.errstate(all="ignore"):
            return (values.real if log else np.log(np.abs(values))).max(1)

    try:
        traced = trace(traceable, _as_points(question.near[None], dtype)[0])
    except checks.UntraceableError:
        return untraceable, SLOW_LOOKS
    except IndexError as error:
        raise ValueError("psi0 takes a point with several axes: give near= one, such as near=[0.0, 0.0]") from error
    refuse_transforms(traced)
    return lambda x: _in_batches(partial(_log_sizes, traced), _as_points(x, dtype)), LOOKS


def refuse_transforms(*values: object) -> None:
    if checks.is_traced(values):
        raise TypeError(
            "solve chooses its run from values, so it cannot be under jit, vmap, grad or sweep: "
            "call it once outside, print the solution, and transform the simulate call that it shows"
        )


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
    (log_size, looks), near, d = _log_size(question), question.near.astype(float), len(question.near)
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
    return Start(box, axes, density / density.sum())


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


class Reach(NamedTuple):
    box: Box  # Where the wave may get to.
    jumps: bool  # Whether V jumps there.


@jax.jit
def _heights(system: System, places: Array) -> Array:
    """The lowest and the highest of V's diagonal, at rows of a time and a position."""
    x = places[:, 1:] if places.shape[1] == 2 else places[:, None, 1:]
    values = diagonal(jax.vmap(system.potential_at)(x, places[:, 0])[:, 0]).real
    return jnp.stack([values.min(1), values.max(1)], 1)


def find_reach(question: Question, start: Start, momenta: Box) -> Reach:
    """By classical mechanics, for a wave whose momenta lie in this box."""
    dtype, d = question.near.dtype, len(start.box)
    system = as_traced(question.system, _as_points(question.near[None], dtype))
    mass = np.broadcast_to(np.asarray(system.mass, float).squeeze(), d)[:, None]
    is_open = np.array([interval is None for interval in domain.intervals(system.domain, d)])[:, None]
    fastest = np.abs(momenta).max(1, keepdims=True) / mass
    box = start.box + is_open * np.array([-1, 1]) * fastest * abs(question.until)
    if system.potential is None:
        return Reach(box, False)

    def heights(places: np.ndarray) -> np.ndarray:
        rows = places.reshape(-1, 1 + d).astype(dtype)
        return _in_batches(partial(_heights, system), rows).reshape(*places.shape[:-1], 2)

    lines = _lines(box, question.until, LINES if d > 1 or is_driven(system) else 1)
    return Reach(box, _has_jump(heights, lines, question.accuracy / abs(question.until)))


def _lines(box: Box, until: float, count: int) -> Float[np.ndarray, "lines places 1+d"]:
    """Through the box along each axis in turn, at evenly mixed times and offsets."""
    d, mixed = len(box), evenly_mixed(count, 1 + len(box))
    origins = np.column_stack([until * mixed[:, 0], box[:, 0] + mixed[:, 1:] * np.ptp(box, axis=1)])
    sweeps = np.column_stack([np.zeros(LOOKS // count), np.linspace(box[:, 0], box[:, 1], LOOKS // count)])
    along = np.arange(1 + d)[None] == 1 + np.arange(count)[:, None] % d
    return np.where(along[:, None], sweeps[None], origins[:, None])


def _has_jump(heights: Callable[[np.ndarray], np.ndarray], lines: np.ndarray, harmless: float) -> bool:
    """Look closer at the most sudden change. That of a smooth V then shrinks, and a jump's stays."""
    with np.errstate(all="ignore"):
        values = np.nan_to_num(heights(lines), posinf=1e300, neginf=-1e300).clip(-1e30, 1e30)
        changes = np.abs(np.diff(values, axis=1)).max(2)
        rounding = math.sqrt(np.finfo(np.float32).eps) * np.abs(values[:, 2:-3]).max(2)
        sudden = np.where(
            changes[:, 2:-2] > SUDDEN * (changes[:, :-4] + changes[:, 4:]) + rounding, changes[:, 2:-2], 0
        )
        line, place = np.unravel_index(sudden.argmax(), sudden.shape)
        closer = heights(np.linspace(lines[line, place + 2], lines[line, place + 3], 1024))
        closer = np.nan_to_num(closer, posinf=1e300, neginf=-1e300).clip(-1e30, 1e30)
    return bool(sudden.max() > harmless and np.abs(np.diff(closer, axis=0)).max() > sudden.max() / 2)
