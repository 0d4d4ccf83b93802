"""Pictures of what an experiment measures."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Real

from bohmjax import observe
from bohmjax._paths.result import Paths
from bohmjax._run.solution import Solution, check_single
from bohmjax.plot._common import BLUE, ORANGE, axes, each_row, good_rows, need_history, new_axes, rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAINTEST_PEAK = 3e-3  # Of the highest: about a pixel. The view ends where the spectrum is below this.


def arrivals(solution: Solution | Paths, position: float, ax: "Axes | None" = None, *, axis: int = 0) -> "Axes":
    """The histogram of the arrival times at a point or plane. For a `Solution`, also the flux through it.

    The two agree if the tracers are spread as |ψ|² and the flow never turns back there.
    """
    if not isinstance(solution, Paths):
        need_history(solution)
    times = np.asarray(observe.arrival_times(solution, position, axis))
    ax, rows = axes(solution, ax), good_rows(solution)
    t, arrived = np.asarray(solution.t)[rows], times[np.isfinite(times)]
    edges = np.histogram_bin_edges(arrived, "auto", (t.min(), t.max()))
    weights = np.full(len(arrived), 1 / (len(times) * (edges[1] - edges[0])))
    label = f"{len(arrived)} of {len(times)} {'paths' if isinstance(solution, Paths) else 'tracers'}"
    ax.hist(arrived, edges.tolist(), weights=weights, color=BLUE, alpha=0.45, label=label)
    if not isinstance(solution, Paths):
        flux = each_row(lambda state: observe.flux(state, position, axis), rows_of(solution, rows))
        ax.plot(t, flux * np.sign(flux.sum()) / float(observe.norm(solution.row(0))), color=ORANGE, label="flux")
    ax.margins(x=0)
    ax.set(xlabel="$t$", ylabel="arrivals per unit of time")
    ax.legend(frameon=False)
    return ax


def spectrum(energies: Real[ArrayLike, " k"], intensity: Real[ArrayLike, " k"], ax: "Axes | None" = None) -> "Axes":
    """The result of `observe.spectrum`, over the energies at which it can be seen."""
    energies, intensity, ax = np.asarray(energies), np.asarray(intensity), ax or new_axes()
    seen = energies[intensity > FAINTEST_PEAK * intensity.max()]
    margin = np.ptp(seen) / 20
    ax.plot(energies, intensity, color=BLUE, linewidth=1)
    ax.set(xlabel="$E$", ylabel="intensity", xlim=(seen.min() - margin, seen.max() + margin))
    return ax


def populations(solution: Solution, ax: "Axes | None" = None) -> "Axes":
    """The probability in each component against time, as a share of the start's. What is absorbed is missing."""
    check_single(solution)
    need_history(solution)
    ax, rows = axes(solution, ax), good_rows(solution)
    each = each_row(lambda s: observe.populations(s) * observe.norm(s), rows_of(solution, rows))
    for component, history in enumerate(each.T / each[0].sum(), 1):
        ax.plot(np.asarray(solution.t)[rows], history, label=f"component {component}")
    ax.margins(x=0)
    ax.set(xlabel="$t$", ylabel="population", ylim=(-0.02, 1.02))
    ax.legend(frameon=False)
    return ax
