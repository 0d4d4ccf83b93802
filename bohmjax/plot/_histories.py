"""Pictures against time."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from bohmjax import observe
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._paths.result import Paths
from bohmjax._run.solution import Solution, check_single, kind_of
from bohmjax._support.compiled import compiled
from bohmjax.plot import _potential
from bohmjax.plot._common import (
    BLUE,
    MOMENTS,
    Exact,
    Traceable,
    axes,
    each_row,
    good_rows,
    log_heights,
    need_history,
    occupied,
    rows_of,
    shade_density,
    tracer_paths,
)
from bohmjax.plot._lines import ON_DARK, draw_in_space, draw_lines, in_space
from bohmjax.plot._paths import draw_history, refuse_a_system
from bohmjax.plot._snapshots import density

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHADED_POINTS = 1024  # More than a figure has pixels.


def trajectories(
    solution: Solution | Paths, ax: "Axes | None" = None, *, shade: bool = True, system: System | None = None
) -> "Axes":
    """`Paths`, tracers, or else the points if they are trajectories: against time in 1D, and in the plane in 2D.

    `shade` puts |ψ|² behind them, in 1D scaled to its peak at each time. Of more than 100, only some are drawn as
    lines. A cross marks where one was absorbed or met a node. In 3D, `Paths` are drawn in space unless `ax` is flat,
    and tracers are if `ax` has `projection="3d"`.

    >>> solution = bj.solve(bj.exact.paper_wave(), until=10.0, tracers=20)
    >>> len(bj.plot.trajectories(solution).lines)
    20
    """
    need_history(solution)
    if isinstance(solution, Paths):
        refuse_a_system(system)
        ax = in_space(ax) if len(solution._periods) > 2 else axes(solution, ax)
        draw_history(solution, ax, shade)
        return ax
    ax = axes(solution, ax)
    if ax.name == "3d" and solution.tracers is not None and solution.tracers[0, 0].size > 2:
        draw_in_space(ax, *tracer_paths(solution, good_rows(solution)))
        return ax
    if solution.final.x.ndim > 1:
        return density(solution, ax, system=system)
    rows = good_rows(solution)
    t = np.asarray(solution.t)[rows]
    states = rows_of(solution, rows)
    if shade and len(t) > 1:
        logR = log_heights(states)
        height = np.exp(2 * (logR - logR.max(1, keepdims=True)))
        x, limits = states.x, occupied(states.x, logR)
        if not kind_of(solution).points_are_trajectories:  # A lattice jumps when it is steered, which would streak.
            x = np.broadcast_to(np.linspace(*limits, SHADED_POINTS), (len(t), SHADED_POINTS))
            height = np.array([np.interp(*row, left=0, right=0) for row in zip(x, states.x, height, strict=True)])
        has_lines = solution.tracers is not None or kind_of(solution).points_are_trajectories
        shade_density(ax, np.broadcast_to(t[:, None], height.shape), x, height, has_lines)
        ax.set_ylim(*limits)
    if solution.tracers is not None:
        draw_lines(ax, *tracer_paths(solution, rows), shade)
    elif kind_of(solution).points_are_trajectories:
        ax.plot(t, states.x, color=ON_DARK[0] if shade else BLUE, linewidth=0.7)
    ax.margins(x=0)
    ax.set(xlabel="$t$", ylabel="$x$")
    if (system := _potential.chosen(solution, system)) is not None:
        _potential.against_time(ax, solution, system, is_dark=shade)
    return ax


@compiled
def _l2_errors(states: State, times: Float[jax.Array, " rows"], exact: Traceable) -> Float[jax.Array, " rows"]:
    return jax.vmap(lambda state, t: observe.l2_error(state, lambda x: exact.psi(x, t)))(states, times)


def row_errors(solution: Solution, exact: Exact) -> Float[np.ndarray, " rows"]:
    return np.asarray(_l2_errors(solution.states, solution.t, Traceable(exact)))


def error(solution: Solution, ax: "Axes | None" = None, *, exact: Exact, **style: Any) -> "Axes":
    """The L² error against time, on a log scale. `style` goes to matplotlib's `plot`."""
    check_single(solution)
    ax = axes(solution, ax)
    rows = good_rows(solution)[1:]  # The start has no error to show on a log scale.
    ax.semilogy(np.asarray(solution.t)[rows], row_errors(solution, exact)[rows], **{"color": BLUE, **style})
    ax.set(xlabel="$t$", ylabel="$L^2$ error")
    return ax


def moments(solution: Solution, ax: "Axes | None" = None) -> "Axes":
    """The mean of each axis against time as a solid line, and its width as a dashed one."""
    check_single(solution)
    need_history(solution)
    ax = axes(solution, ax)
    rows = good_rows(solution)
    t = np.asarray(solution.t)[rows]
    states = rows_of(solution, rows)
    means, widths = (values.reshape(len(t), -1).T for values in each_row(observe._mean_and_width, states))
    for axis, (mean, width) in enumerate(zip(means, widths, strict=True)):
        (line,) = ax.plot(t, mean, label=f"$x_{{{axis + 1}}}$" if len(means) > 1 else "$x$")
        ax.plot(t, width, "--", color=line.get_color())
    ax.set(xlabel="$t$", ylabel=MOMENTS)
    if len(means) <= 10:  # Past ten, the colours repeat.
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(means), borderaxespad=0)
    return ax
