"""Pictures of a wave in many dimensions, along one or two of its axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bohmjax._run.solution import Solution, check_single
from bohmjax._support import checks
from bohmjax.methods._tensor import measures
from bohmjax.methods._tensor.train import TrainState
from bohmjax.plot._common import (
    axes,
    each_row,
    good_rows,
    nearest_row,
    need_history,
    occupied,
    rows_of,
    shade_density,
)
from bohmjax.plot._lines import draw_lines
from bohmjax.plot._snapshots import draw_plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PATHS = 24  # Of the run's own trajectories. More would hide the wave.
FINENESS = 6  # Values in each gap of the lattice.


def marginal(
    solution: Solution, ax: "Axes | None" = None, *, axis: int | tuple[int, int] = 0, t: float | None = None
) -> "Axes":
    """|ψ|² of a run of `methods.tensor`, summed over all axes but one or two, with trajectories over it.

    One `axis` is drawn against time, and a pair in its plane at the time `t`. The paths are the tracers,
    or else some of the points. They may seem to cross, since the other axes are hidden.

    >>> method = bj.methods.tensor([(-8, 8)] * 4, rank=2)
    >>> state = method.init(lambda x: -x @ x / 2, trajectories=8, log=True)
    >>> solution = bj.simulate(state, dt=0.1, steps=10, save_every=1, method=method)
    >>> bj.plot.marginal(solution, axis=(0, 3)).get_ylabel()
    '$x_{4}$'
    """
    check_single(solution)
    if not isinstance(solution.final, TrainState):
        raise ValueError("marginals are drawn from a run of methods.tensor: for any other use plot.density")
    chosen = [checks.count("axis", one, minimum=0) for one in np.atleast_1d(axis).tolist()]
    d = solution.final.x.shape[1]
    if len(chosen) not in (1, 2) or max(chosen) >= d or len(set(chosen)) < len(chosen):
        raise ValueError(f"axis must be one of the {d} axes, or a pair of different ones, not {axis}")
    if len(chosen) == 2:
        return _marginal_in_a_plane(solution, nearest_row(solution, t), axes(solution, ax), *chosen)
    need_history(solution)
    return _marginal_in_time(solution, axes(solution, ax), *chosen)


@draw_plane.register(TrainState)
def _first_two_axes(state: TrainState, ax: "Axes", solution: Solution, row: int) -> bool:
    _marginal_in_a_plane(solution, row, ax, 0, 1)
    return True


def _paths(solution: Solution) -> Any:
    return np.asarray(solution.states.x)[:, :PATHS] if solution.tracers is None else np.asarray(solution.tracers)


def _visible_span(x: Any, density: Any) -> tuple[float, float]:
    return occupied(x, np.log(density + np.finfo(density.dtype).tiny) / 2)


def _marginal_in_time(solution: Solution, ax: "Axes", axis: int) -> "Axes":
    rows = good_rows(solution)
    trains, t = rows_of(solution, rows).train, np.asarray(solution.t)[rows]  # type: ignore[attr-defined]
    low, high = trains.windows[0, axis]
    x: Any = np.linspace(low, high, FINENESS * trains.points)
    density = np.abs(each_row(lambda train: measures.density_at(train, axis, x), trains))
    density /= density.max(1, keepdims=True)
    shade_density(ax, t, x, density.T)
    draw_lines(ax, t, _paths(solution)[rows][..., [axis]], np.zeros(1), True)
    ax.margins(x=0)
    ax.set(xlabel="$t$", ylabel=f"$x_{{{axis + 1}}}$", ylim=_visible_span(x, density.max(0)))
    return ax


def _marginal_in_a_plane(solution: Solution, row: int, ax: "Axes", across: int, up: int) -> "Axes":
    train = rows_of(solution, row).train  # type: ignore[attr-defined]
    first, second, density = map(np.asarray, measures.pair_density(train, min(across, up), max(across, up), FINENESS))
    x, y, density = (first, second, np.abs(density).T) if across < up else (second, first, np.abs(density))
    shade_density(ax, x, y, density)
    paths = _paths(solution)[: row + 1]
    draw_lines(ax, np.asarray(solution.t), _paths(solution)[..., [across, up]], np.zeros(2), True, row)
    ax.set(xlabel=f"$x_{{{across + 1}}}$", ylabel=f"$x_{{{up + 1}}}$", title=f"$t = {np.asarray(solution.t)[row]:.4g}$")
    for limit, line, marginal, axis in ((ax.set_xlim, x, density.sum(0), across), (ax.set_ylim, y, density.sum(1), up)):
        low, high = _visible_span(line, marginal)
        limit(min(low, np.nanmin(paths[..., axis])), max(high, np.nanmax(paths[..., axis])))
    return ax
