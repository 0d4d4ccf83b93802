"""Where an axis ends: nowhere, at hard walls, or back at its beginning."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._jax.namespace import namespace
from bohmjax._numerics.spectral.lattice import OPEN, PERIODIC, WALLS
from bohmjax._support import checks
from bohmjax._support.struct import Struct, static

Ends: TypeAlias = tuple[str, ...]  # OPEN, WALLS or PERIODIC, for each axis.
SLACK = 1e-5  # Of the length. Points this near to where they should be were only rounded.


class Interval(Struct):
    """One bounded axis, from `domains.walls` or `domains.periodic`."""

    kind: str = static()
    low: Any
    high: Any
    open_side: int = static(default=0)  # Of a half line: −1 if `low` is infinite, and 1 if `high` is.


def interval(kind: str, low: Any, high: Any) -> Interval | None:
    below, above = (bool(np.isinf(end)) if not checks.is_traced(end) else False for end in (low, high))
    return None if below and above else Interval(kind, low, high, above - below)


Domain: TypeAlias = Interval | tuple[Interval | None, ...] | None


def checked_domain(domain: Any) -> Domain:
    entries = domain if isinstance(domain, tuple | list) else [domain]
    if not all(entry is None or isinstance(entry, Interval) for entry in entries):
        raise TypeError(
            "domain must be domains.walls(low, high), domains.periodic(low, high), or a tuple with one of them "
            f"or None for each axis, not {domain!r:.80}"
        )
    if all(entry is None for entry in entries):
        return None
    return domain if isinstance(domain, Interval) else tuple(domain)


def intervals(domain: Domain, dimensions: int) -> tuple[Interval | None, ...]:
    """One entry an axis. A single interval bounds them all."""
    if not isinstance(domain, tuple):
        return (domain,) * dimensions
    if len(domain) != dimensions:
        raise ValueError(
            f"the domain has {len(domain)} entries for points in {dimensions}D: give one an axis, None for an open one"
        )
    return domain


def ends_of(domain: Domain, dimensions: int) -> Ends | None:
    if domain is None:
        return None
    return tuple(OPEN if axis is None else axis.kind for axis in intervals(domain, dimensions))


def bounds(domain: Domain, dimensions: int) -> np.ndarray:
    """`(d, 2)` from a known domain, infinite where it is open."""
    axes = intervals(domain, dimensions)
    return np.array([(-np.inf, np.inf) if axis is None else (axis.low, axis.high) for axis in axes], float)


def is_past_walls(domain: Domain, x: Any) -> Any:
    """For each of some positions `(m,)` or `(m, d)`, known or traced. One that is NaN is not."""
    x = x.reshape(len(x), -1)
    is_past = np.zeros(len(x), bool)
    for axis, interval in enumerate(intervals(domain, x.shape[1])):
        if interval is not None and interval.kind == WALLS:
            slack = SLACK * (interval.high - interval.low) if not interval.open_side else 0
            is_past = is_past | (x[:, axis] < interval.low - slack) | (x[:, axis] > interval.high + slack)
    return is_past


def rings_of(domain: Domain, dimensions: int) -> dict[int, Interval]:
    axes = enumerate(intervals(domain, dimensions))
    return {axis: interval for axis, interval in axes if interval is not None and interval.kind == PERIODIC}


def in_first_turn(domain: Domain, x: Any) -> list[Any]:
    """Coordinates, one array an axis, brought into the first turn of each ring."""
    x = list(x)
    for axis, ring in rings_of(domain, len(x)).items():
        xp = namespace(x[axis], ring.low, ring.high)
        low, length = (xp.asarray(value, x[axis].dtype) for value in (ring.low, ring.high - ring.low))
        x[axis] = x[axis] - length * xp.floor((x[axis] - low) / length)
    return x


def open_sides(domain: Domain, dimensions: int) -> list[int]:
    """For each axis, the side on which it is an open half line, or zero."""
    return [0 if axis is None else axis.open_side for axis in intervals(domain, dimensions)]


def last_point(interval: Interval, points: int) -> Any:
    """A ring leaves out its seam, which is its first point again."""
    return interval.high - (interval.high - interval.low) / points * (interval.kind == PERIODIC)


def _cut(interval: Interval, first: Any, last: Any) -> Interval:
    """A half line ends where the points do."""
    low, high = first if interval.open_side < 0 else interval.low, last if interval.open_side > 0 else interval.high
    return Interval(interval.kind, low, high)


def _reaches_both_ends(interval: Interval, first: Any, last: Any, points: int) -> Any:
    interval = _cut(interval, first, last)
    slack = min(SLACK, 0.01 / points) * (interval.high - interval.low)
    slack = slack + 4 * float(jnp.finfo(first.dtype).eps) * (abs(interval.low) + abs(interval.high))
    return (abs(first - interval.low) <= slack) & (abs(last - last_point(interval, points)) <= slack)


def is_spanned(domain: Domain, x: Array, shape: tuple[int, ...]) -> Array:
    """Whether the lattice `x` reaches exactly from end to end of each bounded axis."""
    x, spanned = x.reshape(len(x), -1), jnp.ones((), bool)
    for axis, interval in enumerate(intervals(domain, len(shape))):
        if interval is not None:
            spanned &= _reaches_both_ends(interval, x[0, axis], x[-1, axis], shape[axis])
    return spanned


def check_spanned(domain: Domain, x: Any, shape: tuple[int, ...]) -> None:
    points = checks.known(x)
    if points is None or checks.is_traced(domain):
        return
    points = points.reshape(len(points), -1)
    for axis, interval in enumerate(intervals(domain, len(shape))):
        first, last = points[0, axis], points[-1, axis]
        if interval is None or _reaches_both_ends(interval, first, last, shape[axis]):
            continue
        interval = _cut(interval, first, last)
        low, high = float(np.asarray(interval.low)), float(np.asarray(interval.high))
        fault = "lie outside" if first < low or last > high else "do not fit"
        seam = "" if interval.kind == WALLS else ", endpoint=False"
        raise ValueError(
            f"the points from {first:g} to {last:g}{f' on axis {axis}' * (len(shape) > 1)} {fault} the domain: "
            f"use numpy.linspace({low:g}, {high:g}, n{seam})"
        )
