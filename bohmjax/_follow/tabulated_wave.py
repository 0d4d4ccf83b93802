"""A wave from the arrays of another solver."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from bohmjax._jax.namespace import constant, namespace
from bohmjax._model.domain import checked_domain
from bohmjax._model.table import TabulatedWave, table_fields
from bohmjax._support import checks
from bohmjax._support.checks import Numbers, Reals

FEWEST = 4  # Points on an axis, and times: a cubic and a line then tell the error.
COPIES = 6  # Of the values, while the two splines are fitted.


def tabulated_wave(t: Reals, x: Reals | Sequence[Reals], values: Numbers, domain: Any = None) -> Callable[..., Any]:
    """A `wave(x, t)` that interpolates another solver's arrays by splines of high degree. It is a pytree.

    `trajectories` follows each path in splines of a lower degree too, so its estimate includes how coarse the arrays
    are. It cannot know the other solver's own error. The wave is zero past the points, and NaN past the times.

    Args:
        t: the times, `(times,)`, ascending or descending. They need not be evenly spaced.
        x: the ascending points of one axis, or a tuple with those of each. They need not be even either.
        values: ψ, `(times, *points)`, with any components on one more axis. They may be traced.
        domain: as in `System`. Give it if the wave reaches a wall or goes round a ring.

    >>> t, x, packet = np.linspace(0, 2, 41), np.linspace(-10, 10, 161), bj.exact.free_gaussians(0.0, 1.0)
    >>> wave = bj.tabulated_wave(t, x, [packet(x, each) for each in t])
    >>> round(float(bj.trajectories(wave, [1.0], until=2.0).x[-1, 0] ** 2), 5)
    2.0
    """
    if checks.is_traced((t, x, domain)):
        raise TypeError(
            "the times, points and domain shape the splines and cannot be traced: give them as NumPy arrays"
        )
    t, axes = _checked_axis("t", t), [_checked_axis("x", each) for each in _as_several(x)]
    values = jnp.asarray(values) if checks.is_traced(values) else np.asarray(values)
    shape, xp = (len(t), *map(len, axes)), namespace(values)
    if values.dtype.kind not in "fciu" or values.shape[: len(shape)] != shape or values.ndim > len(shape) + 1:
        raise ValueError(
            f"values must be numbers of shape {shape}, with the times first, then the axes in the order of x, and then "
            f"any components, not {values.dtype} of shape {values.shape}"
        )
    if xp is np and not np.isfinite(values).all():
        raise ValueError(f"values is not finite at t = {t[np.argwhere(~np.isfinite(values))[0, 0]]:g}: leave that out")
    checks.fits_in_memory("the splines", COPIES * 16 * values.size, "give fewer times or points", host=True)
    values = values.reshape(*shape, -1).astype(np.result_type(values.dtype, np.complex64))
    if t[0] > t[-1]:
        t, values = t[::-1], values[::-1]
    for name, axis in (("t", t), *(("x", axis) for axis in axes)):
        checks.ascending(name, axis)

    # A high energy turns the phase fast, though the flow may be slow.
    energy = constant(-xp.angle(xp.sum(values[:-1].conj() * values[1:])) / np.diff(t).mean())
    values = values * xp.exp(1j * energy * (t - t[0])).astype(values.dtype).reshape(-1, *[1] * len(shape))
    fields = table_fields(t, axes, values, checked_domain(domain))
    return TabulatedWave(*fields, t[[0, -1]], energy)


def _as_several(x: Any) -> Any:
    return x if isinstance(x, tuple | list) and len(x) > 0 and np.ndim(x[0]) > 0 else [x]


def _checked_axis(name: str, values: Any) -> np.ndarray:
    axis = np.asarray(values, float)
    if axis.ndim != 1 or len(axis) < FEWEST or not np.isfinite(axis).all():
        hint = ": for a mesh, give its axes as a tuple" * (axis.ndim > 1)
        raise ValueError(f"{name} must be at least {FEWEST} finite numbers in a row, not shape {axis.shape}{hint}")
    return axis
