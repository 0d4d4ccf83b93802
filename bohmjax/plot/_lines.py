"""Paths as lines that a reader can follow, be they three or a million. Positions are `(rows, m, d)`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._stepping.loop import spread_over
from bohmjax.plot._common import BLUE, ORANGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALL_DRAWN, MOST_LINES = 100, 30  # Up to so many paths are all drawn. Of more, at most the second number.
INK = 15  # In diagonals of the picture: the most that the lines of a crowd add up to, since winding ones would fill it.
MOST_DOTS = 2000
ON_DARK = "#4cc3f0", "#ffffff", "#5fe08a", "#f0e442"  # For paths that are few enough to be told apart.
ON_LIGHT = BLUE, ORANGE, "#009e73", "#cc79a7"
DOUBTED = "#ff3b3b"


def with_gaps(t: np.ndarray, x: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a NaN wherever a path goes over the seam of a ring. A period is zero for another axis."""
    if not periods.any():
        return t, x
    leaps = ((np.abs(np.diff(x, axis=0)) > periods / 2) & (periods > 0)).any(-1, keepdims=True)
    between = np.arange(1, len(t))
    return np.insert(t, between, t[:-1]), np.insert(x, between, np.where(leaps, np.nan, x[:-1]), 0)


def chosen_paths(x: np.ndarray) -> np.ndarray:
    """Which to draw as lines. In 1D they are even quantiles, so that their spacing shows the density."""
    _, count, d = x.shape
    if count <= ALL_DRAWN:
        return np.arange(count)
    order = np.argsort(x[0, :, 0])
    if d == 1:
        return order[((np.arange(MOST_LINES) + 0.5) * count / MOST_LINES).astype(int)]
    picks = order[(evenly_mixed(MOST_LINES, 3)[:, 2] * count).astype(int)]
    size = np.nanmax(x, (0, 1)) - np.nanmin(x, (0, 1)) + np.finfo(float).tiny
    lengths = np.nansum(np.linalg.norm(np.diff(x[:, picks], axis=0) / size, axis=2), 0) / d**0.5
    return np.unique(picks[: max(np.searchsorted(np.cumsum(lengths), INK), 1)])


def draw_lines(
    ax: Any, t: Any, x: np.ndarray, periods: np.ndarray, is_dark: bool, last_row: int = -1, ok: Any = None
) -> None:
    """Against time in 1D. Otherwise up to `last_row`, where each ends in a dot. A cross marks one that ends early."""
    (_, count, d), picks, palette = x.shape, chosen_paths(x), ON_DARK if is_dark else ON_LIGHT
    t, x = t[: last_row + 1 or None], x[: last_row + 1 or None]
    is_few, is_doubted = count <= len(palette) and d > 1, np.zeros(count, bool) if ok is None else ~ok

    def coordinates(times: Any, places: np.ndarray) -> list[Any]:
        return [times, places[..., 0]] if d == 1 else list(np.moveaxis(places, -1, 0)[: 3 if ax.name == "3d" else 2])

    times, lines = with_gaps(t, x[:, picks], periods)
    for pick, line in zip(picks, lines.swapaxes(0, 1), strict=True):
        colour = palette[pick] if is_few else DOUBTED if is_doubted[pick] else palette[0]
        ax.plot(*coordinates(times, line), color=colour, linewidth=1 if is_few else 0.7)
    row, path = np.nonzero(np.isnan(x[1:, picks, 0]) & ~np.isnan(x[:-1, picks, 0]))
    ax.scatter(*coordinates(t[row], x[row, picks[path]]), s=12, c=palette[0], marker="x", linewidths=0.7)
    if d > 1:
        ends, size = x[-1, spread_over(count, MOST_DOTS)], float(np.clip(60 / count**0.5, 1, 25))
        colours = palette[:count] if is_few else "white" if is_dark else "0.45"
        layer = {"alpha": 0.6, "zorder": 1.8} if len(picks) < count else {"zorder": 3}  # A crowd lies under the lines.
        ax.scatter(*coordinates(None, ends), s=size, c=colours, linewidths=0, **layer)
    is_red = not is_few and is_doubted[picks].any()
    notes = [f"lines: {len(picks)} of {count:,} paths"] * (len(picks) < count)
    if notes := notes + [f"{is_doubted.sum():,} not ok{' (red)' if is_red else ''}"] * bool(is_doubted.any()):
        style = {"fontsize": "small", "color": "0.85" if is_dark else "0.4"}
        ax.annotate("; ".join(notes), (0.02, 0.95 if ax.name == "3d" else 0.02), xycoords="axes fraction", **style)


def in_space(ax: "Axes | None") -> "Axes":
    """The given axes, or new ones with three dimensions."""
    import matplotlib.pyplot as plt  # Slow to import, and it chooses a backend.

    return ax or plt.figure(layout="constrained").add_subplot(projection="3d")


def draw_in_space(ax: Any, t: np.ndarray, x: np.ndarray, periods: np.ndarray, ok: Any = None) -> None:
    """To one scale, except that no side of the box is less than half of the longest."""
    draw_lines(ax, t, x, periods, False, ok=ok)
    low, high = np.nanmin(x[..., :3], (0, 1)), np.nanmax(x[..., :3], (0, 1))
    sides = np.maximum(high - low, (high - low).max() / 2) if (high > low).any() else np.ones(3)
    limits = (low + high)[:, None] / 2 + sides[:, None] * [-0.55, 0.55]
    ax.set(xlim=limits[0], ylim=limits[1], zlim=limits[2], xlabel="$x_1$", ylabel="$x_2$", zlabel="$x_3$")
    ax.set_box_aspect(sides, zoom=0.85)
    ax.locator_params(nbins=5)
