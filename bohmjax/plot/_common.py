"""What the pictures share: colours, axes and the choice of rows."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, Num

from bohmjax._jax.shapes import Scalar
from bohmjax._model.state import State
from bohmjax._numerics.spectral.lattice import OPEN, PERIODIC
from bohmjax._paths.result import Paths, check_one_run, rows_in_space
from bohmjax._run.solution import Solution, check_single
from bohmjax._support.compiled import compiled
from bohmjax._support.struct import Struct
from bohmjax._support.tracing import Traced, trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Exact: TypeAlias = Callable[[Float[jax.Array, " *d"], Scalar], Num[ArrayLike, ""]]  # ψ(x, t)
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#b8b8b8"  # Distinct with any colour vision.
SHADES, DARKEST = "magma", "#000004"
DIMMED = 0.65  # Of the range of shades. Light lines would be lost on the rest.
MOMENTS = "mean (solid) and width (dashed)"
VISIBLE = 3.5  # logR below its peak, where the density is a thousandth: under a pixel.


class Traceable(Struct):
    """An `Exact` as an argument of `jit`, so that pictures of one wave share their compiled programs."""

    psi: Exact


def axes(solution: Solution | Paths, ax: "Axes | None") -> "Axes":
    check_drawable(solution)
    return ax or new_axes()


def new_axes() -> "Axes":
    import matplotlib.pyplot as plt  # Slow to import, and it chooses a backend.

    return plt.subplots(layout="constrained")[1]


def shade_density(ax: "Axes", x: Any, y: Any, density: Any, under_lines: bool = True) -> None:
    """It draws |ψ|^1.2 in place of |ψ|², so that faint fringes show."""
    heights = density**0.6
    highest = np.nanmax(heights) / (DIMMED if under_lines else 1)
    ax.pcolormesh(x, y, heights, cmap=SHADES, shading="gouraud", vmin=0, vmax=highest, rasterized=True)
    ax.set_facecolor(DARKEST)


def good_rows(solution: Solution | Paths) -> Int[np.ndarray, " rows"]:
    """The rows of a frozen run repeat."""
    return np.sort(np.unique(np.asarray(solution.t), return_index=True)[1])


def rows_of(solution: Solution, index: int | Int[np.ndarray, " rows"]) -> State:
    return jax.tree.map(lambda rows: np.asarray(rows)[index], solution.states)


def each_row(measure: Callable[[Any], Any], rows: Any) -> Any:
    """`measure` of each of a stack of states, on the host."""
    return _mapped_over_rows(trace(measure, jax.tree.map(lambda stack: stack[0], rows)), rows)


@partial(compiled, to_host=True)
def _mapped_over_rows(measure: Traced, rows: Any) -> Any:
    return jax.lax.map(measure, rows)


def nearest_row(solution: Solution | Paths, t: float | None) -> int:
    check_drawable(solution)
    times = np.asarray(solution.t)
    row = len(times) - 1 if t is None else int(np.argmin(np.abs(times - t)))
    if t is not None and abs(times[row] - t) > np.ptp(times) / 10:
        raise ValueError(
            f"no saved row is near t = {t:g}: the run has {len(times)} from t = {times[0]:g} to {times[-1]:g}. "
            "Ask for one of those, or give simulate save_every="
        )
    return row


def need_history(solution: Solution | Paths) -> None:
    check_drawable(solution)
    if len(solution.t) < 3:
        cure = (
            "give trajectories more steps"
            if isinstance(solution, Paths)
            else "give simulate save_every=, and enough steps"
        )
        raise ValueError(f"this run saved only its start and its end: {cure}")


def log_heights(states: State) -> Float[np.ndarray, "*rows n"]:
    """log |ψ| over all components, of one state or of rows of them."""
    logR = np.asarray(states.logR)
    has_components = logR.ndim > states.x.ndim or (logR.ndim == states.x.ndim and logR.shape != states.x.shape)
    has_components |= states.lattice is not None and logR.ndim == states.x.ndim
    return np.logaddexp.reduce(2 * logR, -1) / 2 if has_components else logR


def tracer_paths(solution: Solution, rows: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, positions `(rows, m, d)`, and the length of each axis that is a ring."""
    x, on_ring = np.asarray(solution.tracers)[rows], np.array(solution.final.ends or [OPEN]) == PERIODIC
    return np.asarray(solution.t)[rows], rows_in_space(x), on_ring * np.ptp(np.asarray(solution.final.x), axis=0)


def draw_components(ax: "Axes", x: np.ndarray, densities: np.ndarray) -> None:
    """Each column, if there are several."""
    for index, density in enumerate(densities.T if densities.shape[1] > 1 else []):
        ax.fill_between(x, density, color=f"C{2 * index + 2}", alpha=0.35, linewidth=0, label=f"component {index + 1}")


def check_drawable(solution: Solution | Paths) -> None:
    check_one_run(solution) if isinstance(solution, Paths) else check_single(solution)


def occupied(x: Float[np.ndarray, "*rows n"], logR: Float[np.ndarray, "*rows n"]) -> tuple[float, float]:
    """The span of the points at which the density can be seen, with a margin."""
    seen = x[logR > logR.max(-1, keepdims=True) - VISIBLE]
    margin = np.ptp(seen) / 20
    return seen.min() - margin, seen.max() + margin
