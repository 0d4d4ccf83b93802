"""What the pictures share: colours, axes and the choice of rows."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, Num

from bohmjax._model.state import State
from bohmjax._run.solution import Solution, check_single
from bohmjax._support.shapes import Scalar
from bohmjax._support.struct import Struct

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Exact: TypeAlias = Callable[[Float[jax.Array, " *d"], Scalar], Num[ArrayLike, ""]]  # ψ(x, t)
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#b8b8b8"  # Distinct with any colour vision.
SHADES = "magma"
MOMENTS = "mean (solid) and width (dashed)"
VISIBLE = 3.5  # logR below its peak, where the density is a thousandth: under a pixel.


class Traceable(Struct):
    """An `Exact` as an argument of `jit`, so that pictures of one wave share their compiled programs."""

    psi: Exact


def axes(solution: Solution, ax: "Axes | None") -> "Axes":
    check_single(solution)
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Slow to import, and it chooses a backend.

    return plt.subplots(layout="constrained")[1]


def good_rows(solution: Solution) -> Int[np.ndarray, " rows"]:
    """The rows of a frozen run repeat."""
    return np.unique(np.asarray(solution.t), return_index=True)[1]


def rows_of(solution: Solution, index: int | Int[np.ndarray, " rows"]) -> State:
    return jax.tree.map(lambda rows: np.asarray(rows)[index], solution.states)


def nearest_row(solution: Solution, t: float | None) -> int:
    check_single(solution)
    times = np.asarray(solution.t)
    row = len(times) - 1 if t is None else int(np.argmin(np.abs(times - t)))
    if t is not None and abs(times[row] - t) > np.ptp(times) / 10:
        raise ValueError(
            f"no saved row is near t = {t:g}: the run has {len(times)} from t = {times[0]:g} to {times[-1]:g}. "
            "Ask for one of those, or give simulate save_every="
        )
    return row


def need_history(solution: Solution) -> None:
    check_single(solution)
    if len(solution.t) < 3:
        raise ValueError("this run saved only its start and its end: give simulate save_every=, and enough steps")


def occupied(x: Float[np.ndarray, "*rows n"], logR: Float[np.ndarray, "*rows n"]) -> tuple[float, float]:
    """The span of the points at which the density can be seen, with a margin."""
    seen = x[logR > logR.max(-1, keepdims=True) - VISIBLE]
    margin = np.ptp(seen) / 20
    return seen.min() - margin, seen.max() + margin
