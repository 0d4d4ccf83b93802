"""A user's function of one point that JAX cannot trace, because it is written with NumPy, SciPy, `math` or `if`.

It means what it gives at single points. A call on a whole array is a hundred times quicker, and is used only for as
long as it is seen to give the same.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from bohmjax._support import checks

OUT_OF_RANGE = (ArithmeticError, ValueError)  # As `math.exp`, `math.sqrt` and SciPy's tables raise.
TRIED = 0.0, 0.37, -0.37, 11.3, -11.3  # Offsets from a point, in search of one that is in range.
ALL_CHECKED = 2**12  # So many values of the first calls on whole arrays are checked against single points,
CHECKED_SHARE, FEWEST_CHECKED = 1 / 256, 6  # and then these in each. They take about as long as the call.
ROUNDING = 1e-9  # Of a usual value. NumPy rounds arrays and numbers differently.
TIMED, SLOW_SECONDS = 1000, 0.5  # If single points take this long for one lattice, the user is told after so many.


class MisreadError(ValueError):
    """Whole arrays gave other values than single points do, and some had been believed."""


class _ManyPoints(np.ndarray):
    """Notes what would mix the points, even if the function hides that: a sum over all, an `if`, or `np.vectorize`.

    Such a use can be wrong in a narrow place alone, which a check of some points would miss.
    """

    misuses: list[bool]

    def __array_finalize__(self, parent: Any) -> None:
        self.misuses = getattr(parent, "misuses", [])
        self.misuses.append(self.ndim == 0 or self.dtype == object)  # `np.vectorize` types all values as its first.

    def __array_function__(self, *call: Any) -> Any:
        result = super().__array_function__(*call)
        if isinstance(result, np.ndarray | np.generic):
            result = np.asarray(result).view(_ManyPoints)
            result.__array_finalize__(self)
        return result

    def __float__(self) -> Any:
        self.misuses.append(True)
        raise TypeError("many points are not one number")

    __bool__ = __int__ = __complex__ = __float__


class PointFunction:
    """Called with rows of points, and a time for each if it takes one. Values out of its range are NaN."""

    def __init__(self, name: str, function: Callable[..., Any], axes: int, point: np.ndarray, *t: float) -> None:
        """Its values have `axes` axes of components. They get the checks of a traced function, near this point."""
        self.name, self._function = name, function
        self._takes_arrays, self._believed, self._checked, self._has_warned = True, False, 0, False
        self._random, self._scale = np.random.default_rng(0), 0.0
        for offset in TRIED:
            try:
                with np.errstate(all="ignore"):
                    value = checks.call_explained(name, function, (point + offset).astype(float)[()], *t)
                break
            except OUT_OF_RANGE:
                if offset == TRIED[-1]:
                    raise
        self.like = checks.as_components(name, np.asarray(value), axes)

    @np.errstate(all="ignore")
    def __call__(self, *stacks: np.ndarray) -> np.ndarray:
        whole = self._at_once(*stacks) if self._takes_arrays and len(stacks[0]) > FEWEST_CHECKED else None
        return whole if whole is not None and self._agrees(whole, *stacks) else self._one_by_one(*stacks)

    def _at_once(self, *stacks: np.ndarray) -> np.ndarray | None:
        arguments = [stack.T.astype(float, order="C").view(_ManyPoints) for stack in stacks]
        misuses: list[Any] = []
        for argument in arguments:
            argument.misuses = misuses
        try:
            values = np.moveaxis(np.asarray(self._function(*arguments)), -1, 0)
            return None if any(misuses) else values.reshape(len(stacks[0]), *self.like.shape)
        except Exception:  # It is written for one point only, or one of these is out of its range.
            return None

    def _agrees(self, whole: np.ndarray, *stacks: np.ndarray) -> bool:
        count = min(max(ALL_CHECKED - self._checked, int(CHECKED_SHARE * len(whole)), FEWEST_CHECKED), len(whole))
        spots = self._random.choice(len(whole), count, replace=False)
        singles = self._one_by_one(*(stack[spots] for stack in stacks))
        self._scale = max(self._scale, np.median(np.nan_to_num(abs(singles), posinf=0)))
        self._takes_arrays = np.allclose(whole[spots], singles, ROUNDING, ROUNDING * self._scale, equal_nan=True)
        if self._believed and not self._takes_arrays:
            raise MisreadError(
                f"{self.name} gives other values for an array of points than for each alone: write it with jax.numpy"
            )
        self._checked, self._believed = self._checked + count, self._believed or count < len(whole)
        return self._takes_arrays

    def _one_by_one(self, *stacks: np.ndarray) -> np.ndarray:
        def one(*arguments: Any) -> Any:
            try:
                return self._function(*arguments)
            except OUT_OF_RANGE:
                return np.full(self.like.shape, np.nan)

        copies, began = [stack.astype(float) for stack in stacks], time.perf_counter()
        values = list(map(one, *(copy[:TIMED] for copy in copies)))
        self._warn_if_slow((time.perf_counter() - began) / len(values), len(copies[0]))
        values += map(one, *(copy[TIMED:] for copy in copies))
        try:
            return np.array(values).reshape(-1, *self.like.shape)
        except ValueError:  # Some are numbers, and some arrays of one number.
            return np.array([np.reshape(value, self.like.shape) for value in values])

    def _warn_if_slow(self, seconds: float, count: int) -> None:
        if count > TIMED and seconds * count > SLOW_SECONDS and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{self.name} must be called one point at a time, so these {count:,} points take "
                f"{seconds * count:.1f} s. solve may read it so a thousand times, in {seconds * count * 1000 / 60:.0f} "
                "minutes. To make it about a hundred times quicker write it with jax.numpy, or with x[0], x[1] and "
                "np.where in place of sums over x, math and `if`",
                stacklevel=2,
            )

    def in_precision(self, dtype: Any, x: Any, *t: Any) -> np.ndarray:
        """The values of a V or an A, which have the type of the first. `t` may be one time for all points."""
        values = self(x, *(np.broadcast_to(each, len(x)) for each in t))
        if np.iscomplexobj(self.like):
            return values.astype(np.result_type(dtype, 1j))
        if np.iscomplexobj(values) and values.imag.any():
            raise TypeError(f"{self.name} is real at some points and complex at others: add 0j to the real values")
        return values.real.astype(dtype)

    def called_back(self, x: Any, *t: Any) -> jax.Array:
        """Its value at a traced point."""

        def batched(points: Any, *times: Any) -> np.ndarray:
            values = self.in_precision(
                dtype, np.asarray(points).reshape(-1, *shape), *map(np.ravel, map(np.asarray, times))
            )
            return values.reshape(*points.shape[: points.ndim - len(shape)], *self.like.shape)

        shape, dtype = x.shape, x.dtype
        result = jax.ShapeDtypeStruct(self.like.shape, np.result_type(dtype, 1j if np.iscomplexobj(self.like) else 1))
        return jax.pure_callback(batched, result, x, *t, vmap_method="broadcast_all")


def untraced_start(
    psi0: Callable[..., Any], point: np.ndarray, log: bool, name: str = "psi0"
) -> Callable[[np.ndarray], np.ndarray]:
    """ψ as a function of many points."""
    knots = getattr(psi0, "x", None)
    if point.ndim or not isinstance(knots, np.ndarray) or knots.ndim != 1:
        return PointFunction(name, psi0, 1, point)
    return partial(_within_table, PointFunction(name, psi0, 1, np.asarray(knots.mean())), knots, -np.inf if log else 0)


def _within_table(spline: PointFunction, knots: np.ndarray, zero: float, x: np.ndarray) -> np.ndarray:
    """A spline is zero beyond its table, where it would soar or refuse."""
    inside = x.clip(knots.min(), knots.max())
    return np.where(abs(x - inside) <= 1e-9 * np.ptp(knots), spline(inside).T, zero).T
