"""A wave that is interpolated in space, between values on a product of axes."""

import dataclasses
from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import ScalarLike
from bohmjax._model import domain
from bohmjax._model.domain import SLACK, Domain, Interval
from bohmjax._model.guide import Coordinates, Guide, Parts, pair_product, value_of
from bohmjax._numerics.spectral.lattice import PERIODIC
from bohmjax._numerics.spectral.phasor import cos_and_sin
from bohmjax._numerics.splines import Splines, spline_through
from bohmjax._support.checks import Reals

DEGREES = {1: 11, 2: 9, 3: 7}  # In space, by dimension. A stencil has one more point than that on each axis.
LEAST_DEGREE, IN_TIME = 5, 7
LOWER_BY = 2  # The degree of the second spline, whose paths estimate the error.
GHOSTS = 32  # Points past a wall or round a ring. A spline's end is forgotten over so many.


class Table(Guide):
    spline: Splines  # Its fields are real parts, and then imaginary ones.
    rough: Splines
    box: Any  # `(d, 2)`, where it is known.
    domain: Domain

    def _from_fields(self, x: Coordinates, t: Array) -> Parts:
        raise NotImplementedError

    def _within(self, x: Coordinates, t: Array, outside: float) -> Parts:
        x, sides = domain.in_first_turn(self.domain, x), jnp.asarray(self.box, t.dtype)
        sides += SLACK * (sides - sides[:, ::-1])
        is_out = reduce(
            jnp.logical_or, ((line < low) | (line > high) for line, (low, high) in zip(x, sides, strict=True))
        )
        real, imag = self._from_fields(x, t)
        return jnp.where(is_out[None], outside, real), jnp.where(is_out[None], outside, imag)

    def _parts(self, x: Coordinates, t: Array) -> Parts:
        return self._within(x, t, np.nan)

    def _true_parts(self, x: Coordinates, t: Array) -> Parts:
        return self._within(x, t, 0)

    def _point_shape(self) -> tuple[int, ...]:
        return (len(self.box),) * (len(self.box) > 1)

    def _domain(self) -> Domain:
        return self.domain

    def _windows(self) -> Any:
        return self.box

    def _rougher(self) -> "Table":
        return dataclasses.replace(self, spline=self.rough)


class TabulatedWave(Table):
    span: Any  # The first and the last time.
    energy: Any  # The phase exp(−iEt) is taken out before the values are interpolated.

    def __call__(self, x: Reals, t: ScalarLike = 0.0) -> Array:
        return value_of(self, x, t)

    def _from_fields(self, x: Coordinates, t: Array) -> Parts:
        first, last = jnp.asarray(self.span, t.dtype)
        fields = jnp.where(
            abs(2 * t - first - last)[None] > (1 + SLACK) * (last - first), np.nan, self.spline.at([t, *x])
        )
        return pair_product(jnp.split(fields, 2), cos_and_sin(jnp.asarray(self.energy, t.dtype) * (first - t[None])))

    def _span(self) -> Any:
        return self.span


def _continued_axis(x: np.ndarray, values: Any, axis: int, interval: Interval) -> tuple[np.ndarray, Any]:
    """Past a wall ψ goes on as its own negative mirror image, and round a ring as itself."""
    low, high = float(interval.low), float(interval.high)
    slack = SLACK * np.ptp(x)
    if x[0] < low - slack or x[-1] > high + slack:
        raise ValueError(f"the points from {x[0]:g} to {x[-1]:g} lie outside the domain, from {low:g} to {high:g}")
    if interval.kind == PERIODIC:
        own = int(np.sum(x < x[0] + high - low - slack))  # The last point may be the first again.
        turns, index = np.divmod(np.arange(-GHOSTS, own + GHOSTS), own)
        places, signs = x[index] + turns * (high - low), np.ones(len(index))
    else:
        inner = np.flatnonzero((x > low + slack) & (x < high - slack))
        index, places, signs = inner, x[inner], np.ones(len(inner))
        for wall, near, order in ((low, inner[:GHOSTS], -1), (high, inner[::-1][:GHOSTS], 1)):
            if np.isfinite(wall):
                beyond = np.r_[near[0], near], np.r_[wall, 2 * wall - x[near]], np.r_[0, -np.ones(len(near))]
                pairs = zip((index, places, signs), beyond, strict=True)
                index, places, signs = (np.concatenate([own, new[::order]][::order]) for own, new in pairs)
    if np.diff(places).max() > 4 * np.diff(x).max():
        raise ValueError(f"the points from {x[0]:g} to {x[-1]:g} do not fill the domain, from {low:g} to {high:g}")
    signs = signs.astype(values.dtype).reshape(-1, *[1] * (values.ndim - axis - 1))
    return places, namespace(values).take(values, index, axis) * signs.reshape(*[1] * axis, *signs.shape)


def table_fields(
    t: np.ndarray | None, axes: Sequence[np.ndarray], values: Any, bounded: Domain
) -> tuple[Splines, Splines, Any, Domain]:
    """Those of a `Table`, from complex values on the times if there are any, the axes, and one more axis."""
    values, before = namespace(values).concatenate([values.real, values.imag], -1), [] if t is None else [t]
    box, places = np.array([x[[0, -1]] for x in axes]), list(axes)
    for axis, interval in enumerate(domain.intervals(bounded, len(axes))):
        if interval is not None:
            places[axis], values = _continued_axis(axes[axis], values, len(before) + axis, interval)
            sides = np.array([interval.low, interval.high], float)
            box[axis] = np.where(np.isfinite(sides), sides, box[axis])
    degrees = [IN_TIME] * len(before) + [DEGREES.get(len(axes), LEAST_DEGREE)] * len(axes)
    fine, rough = (spline_through(before + places, values, degrees, lower) for lower in (0, LOWER_BY))
    return jax.device_put(fine), jax.device_put(rough), box, bounded
