"""Pictures of the result of `trajectories`, over its wave if it still has that."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bohmjax._model import domain
from bohmjax._paths.flow import known_densities
from bohmjax._paths.result import Paths, rows_in_space
from bohmjax._stepping.loop import spread_over
from bohmjax.plot._common import BLUE, ORANGE, draw_components, shade_density
from bohmjax.plot._lines import draw_in_space, draw_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALONG_A_LINE, ALONG_A_PLANE, IN_DEPTH, TIMES = 512, 160, 16, 200  # Places at which ψ is read.
MARGIN = 0.1  # Of the paths' extent.
FEWEST_COUNTED, MOST_BINS = 100, 120  # Fewer paths are marked, and more make a histogram.


def refuse_a_system(system: object) -> None:
    if system is not None:
        raise TypeError("Paths are drawn over their wave, and without a potential: leave out system=")


def _windows(paths: Paths, x: np.ndarray) -> np.ndarray:
    """`(d, 2)`, which hold the paths at all times and end at the walls."""
    low, high = np.nanmin(x, (0, 1)), np.nanmax(x, (0, 1))
    longest = (high - low).max() or abs(high).max() or 1.0
    sides = np.maximum(high - low, longest / 4)
    windows = (low + high)[:, None] / 2 + sides[:, None] * np.array([-1, 1]) * (0.5 + MARGIN)
    bounds = domain.bounds(paths._origin and paths._origin[0].flow.system.domain, len(low))
    return windows.clip(bounds[:, :1], bounds[:, 1:])


def _places_in(window: np.ndarray, count: int) -> np.ndarray:
    return np.linspace(window[0], window[1], count)


def _densities_on(paths: Paths, t: Any, *lines: np.ndarray) -> np.ndarray:
    """Of each component, on the product of times and one line an axis: `(times, *points, c)`."""
    assert paths._origin is not None
    mesh = np.stack(np.meshgrid(t, *lines, indexing="ij"), -1).astype(paths.x.dtype)
    rows = mesh.reshape(-1, 1 + len(lines))
    return known_densities(paths._origin[0].flow, rows[:, 1:], rows[:, 0]).reshape(*mesh.shape[:-1], -1)


def draw_history(paths: Paths, ax: "Axes", shade: bool) -> None:
    t, x, periods, ok = map(np.asarray, (paths.t, rows_in_space(paths.x), paths._periods, paths.ok))
    if ax.name == "3d":
        return draw_in_space(ax, t, x, periods, ok)
    if x.shape[2] > 1:
        return draw_moment(paths, ax, len(t) - 1, shade)
    (window,), is_dark = _windows(paths, x), shade and paths._origin is not None
    if is_dark:
        times, line = np.linspace(t[0], t[-1], TIMES), _places_in(window, ALONG_A_LINE)
        height = _densities_on(paths, times, line).sum(-1)
        shade_density(ax, times, line, (height / (height.max(1, keepdims=True) + np.finfo(height.dtype).tiny)).T)
    draw_lines(ax, t, x, periods, is_dark, ok=ok)
    ax.set(xlabel="$t$", ylabel="$x$", xlim=(t.min(), t.max()), ylim=window)


def draw_moment(paths: Paths, ax: "Axes", row: int, shade: bool = True) -> None:
    """Beyond 2D, |ψ|² is summed along the third axis, at the paths' median on any further ones."""
    t, x, periods, ok = map(np.asarray, (paths.t, rows_in_space(paths.x), paths._periods, paths.ok))
    windows, has_wave, title = _windows(paths, x), shade and paths._origin is not None, f"$t = {t[row]:.4g}$"
    if x.shape[2] == 1:
        _on_a_line(paths, ax, x[row, :, 0], windows[0], t[row], t[spread_over(len(t))])
        ax.set(xlabel="$x$", xlim=windows[0], title=title)
        return
    if has_wave:
        lines = [_places_in(window, ALONG_A_PLANE) for window in windows[:2]]
        depth = [_places_in(window, IN_DEPTH) for window in windows[2:3]]
        height = _densities_on(paths, t[row], *lines, *depth, *np.nanmedian(x[:, :, 3:], (0, 1)))
        shade_density(ax, lines[0], lines[1], height.reshape(ALONG_A_PLANE, ALONG_A_PLANE, -1).sum(-1).T)
    draw_lines(ax, t, x, periods, has_wave, row, ok)
    ax.set(xlabel="$x_1$", ylabel="$x_2$", xlim=windows[0], ylim=windows[1], title=title, aspect="equal")


def _on_a_line(paths: Paths, ax: "Axes", x: np.ndarray, window: np.ndarray, time: float, times: np.ndarray) -> None:
    x, line = x[np.isfinite(x)], _places_in(window, ALONG_A_LINE)
    if len(x) >= FEWEST_COUNTED:
        bins = _places_in(window, min(int(2 * len(x) ** 0.5), MOST_BINS)).tolist()
        ax.hist(x, bins, density=True, color=ORANGE, histtype="step", label="paths")
    else:
        ax.plot(x, 0 * x, "o", color=ORANGE, markersize=4, clip_on=False, zorder=3, label="paths")
    if paths._origin is not None:
        each = _densities_on(paths, np.r_[time, times], line)
        each /= np.trapezoid(each.sum(2), line)[:, None, None] + np.finfo(each.dtype).tiny
        ax.plot(line, each[0].sum(1), color=BLUE, linewidth=1.2, label=r"$|\psi|^2$")
        draw_components(ax, line, each[0])
        ax.set_ylim(0, 1.15 * each.sum(2).max())  # The same at all times, for a movie.
    ax.set_ylabel("probability density")
    ax.legend(frameon=False, loc="upper right")
