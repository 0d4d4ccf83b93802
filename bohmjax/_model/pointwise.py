"""A user's function of one point that JAX cannot trace, because it is written with NumPy, SciPy, `math` or `if`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from bohmjax._support import checks

OUT_OF_RANGE = (ArithmeticError, ValueError)  # As `math.exp`, `math.sqrt` and SciPy's tables raise.
TRIED = 0.0, 0.37, -0.37, 11.3, -11.3  # Offsets from a point, in search of one that is in range.
SPOT_CHECKS = 5  # Points at which a call on a whole array must agree with single calls.


def first_value(name: str, function: Callable[..., Any], axes: int, point: np.ndarray, *time: Any) -> np.ndarray:
    """A value near this point, with the checks that a traced function gets. It has `axes` axes of components."""
    for offset in TRIED:
        try:
            with np.errstate(all="ignore"):
                value = checks.call_explained(name, function, (point + offset).astype(float)[()], *time)
        except OUT_OF_RANGE:
            if offset == TRIED[-1]:
                raise
        else:
            break
    return checks.as_components(name, np.asarray(value), axes)


@np.errstate(all="ignore")
def at_points(function: Callable[..., Any], like: np.ndarray, x: np.ndarray, *times: np.ndarray) -> np.ndarray:
    """Its values at the rows of `x`, each shaped `like` one. They are NaN where it is out of range."""

    def one(*arguments: Any) -> Any:
        try:
            return np.reshape(function(*arguments), like.shape) if like.ndim else function(*arguments)
        except OUT_OF_RANGE:
            return np.full(like.shape, np.nan)

    def one_by_one(rows: Any) -> np.ndarray:
        values = list(map(one, x[rows], *(t[rows] for t in times)))
        try:
            return np.array(values).reshape(-1, *like.shape)
        except ValueError:  # Some are numbers, and some arrays of one number.
            return np.array([np.reshape(value, like.shape) for value in values])

    x = x.astype(float)
    try:
        whole = np.moveaxis(np.asarray(function(x.T.copy(), *times)), -1, 0).reshape(len(x), *like.shape)
        sizes = np.nan_to_num(abs(whole)).reshape(len(x), -1).sum(1)
        spots = [*np.linspace(0, len(x) - 1, SPOT_CHECKS).astype(int), sizes.argmax(), sizes.argmin()]
        if np.allclose(whole[spots], one_by_one(spots), 1e-12, 0, equal_nan=True):
            return whole
    except Exception:  # It is written for one point only.
        pass
    return one_by_one(slice(None))


def called_back(function: Callable[..., Any], like: np.ndarray, x: Any, *time: Any) -> jax.Array:
    """Its value at a traced point."""
    dtype = np.result_type(x.dtype, 1j) if np.iscomplexobj(like) else x.dtype
    batched = partial(_at_batch, function, like, x.shape, dtype)
    return jax.pure_callback(batched, jax.ShapeDtypeStruct(like.shape, dtype), x, *time, vmap_method="broadcast_all")


def _at_batch(
    function: Callable[..., Any], like: np.ndarray, point: tuple[int, ...], dtype: Any, x: Any, *time: Any
) -> np.ndarray:
    values = at_points(function, like, np.reshape(x, (-1, *point)), *map(np.ravel, time))
    if np.iscomplexobj(values) and not np.iscomplexobj(like):
        if values.imag.any():
            raise TypeError("the potential is real at some points and complex at others: add 0j to the real values")
        values = values.real
    return values.reshape(*x.shape[: x.ndim - len(point)], *like.shape).astype(dtype)


def start_at_points(psi0: Callable[..., Any], like: np.ndarray, x: np.ndarray, log: bool) -> np.ndarray:
    """A spline is zero beyond its table, where it would soar or refuse."""
    knots = getattr(psi0, "x", None)
    if x.ndim > 1 or not isinstance(knots, np.ndarray) or knots.ndim != 1:
        return at_points(psi0, like, x)
    slack = 1e-9 * np.ptp(knots)
    values = np.asarray(psi0(np.clip(x, knots.min(), knots.max())))
    inside = (x >= knots.min() - slack) & (x <= knots.max() + slack)
    return np.where(inside.reshape(-1, *[1] * (values.ndim - 1)), values, -np.inf if log else 0)


def untraced_start(
    psi0: Callable[..., Any], point: np.ndarray, log: bool, name: str = "psi0"
) -> Callable[[np.ndarray], np.ndarray]:
    """ψ as a function of many points."""
    knots = getattr(psi0, "x", None)
    point = np.asarray(knots.mean()) if isinstance(knots, np.ndarray) and not point.ndim else point
    return partial(start_at_points, psi0, first_value(name, psi0, 1, point), log=log)
