"""V, walls and screens in a picture of the wave. They leave the limits of its axes as they are."""

from typing import TYPE_CHECKING

import numpy as np

from bohmjax._model import domain
from bohmjax._model.system import System, is_driven, lowest_surface
from bohmjax._reading.potential import potential_at
from bohmjax._run.solution import Solution, system_of, traced_for
from bohmjax._support import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALONG_A_LINE, ALONG_A_PLANE, TIMES = 1024, 256, 64  # Places at which V is read.
SINGULAR = 0.002  # This share of the lowest values is cut off, or a Coulomb well would hide the rest of V.
HIGHEST_OPACITY, WALL_OPACITY = 0.45, 0.9
CURVE_HEIGHT = 0.5  # Of the axes.
FLAT = 1e-9  # A V that varies by less than this share of itself is not drawn.


def chosen(solution: Solution, system: System | None) -> System | None:
    """The system to draw: the one that was given, or else that of the run if it still knows it."""
    if system is None:
        return system_of(solution)
    checks.instance("system", system, System, "the System of the run")
    return traced_for(solution, system)


def under_a_curve(ax: "Axes", solution: Solution, system: System, t: float) -> None:
    low, high = ax.get_xlim()
    x = np.linspace(low, high, ALONG_A_LINE)
    heights = _in_unit_range(_heights_at(solution, system, x[:, None], t))
    if heights.any():
        heights = np.minimum(CURVE_HEIGHT * heights, 1)
        ax.fill_between(x, heights, transform=ax.get_xaxis_transform(), color="0.8", linewidth=0, zorder=0)
        ax.set_xlim(low, high)
        _caption(ax, "grey: $V$, scaled")


def against_time(ax: "Axes", solution: Solution, system: System, is_dark: bool) -> None:
    x = np.linspace(*ax.get_ylim(), ALONG_A_LINE)[:, None]
    times = np.linspace(*ax.get_xlim(), TIMES if is_driven(system) else 1)
    _veil(ax, np.stack([_heights_at(solution, system, x, t) for t in times], 1), is_dark)


def in_a_plane(ax: "Axes", solution: Solution, system: System, t: float, through: np.ndarray, is_dark: bool) -> None:
    """The plane of the first two axes that passes `through` a point."""
    x = np.tile(through.astype(float), (ALONG_A_PLANE, ALONG_A_PLANE, 1))
    x[..., 0], x[..., 1] = np.meshgrid(*(np.linspace(*ends, ALONG_A_PLANE) for ends in (ax.get_xlim(), ax.get_ylim())))
    _veil(ax, _heights_at(solution, system, x.reshape(-1, len(through)), t).reshape(x.shape[:2]), is_dark)


def _heights_at(solution: Solution, system: System, x: np.ndarray, t: float) -> np.ndarray:
    """The lowest of V's diagonal. It is infinite in a wall and outside the domain."""
    low, high = domain.bounds(system.domain, x.shape[1]).T
    with np.errstate(all="ignore"):
        values = lowest_surface(potential_at(system, x.clip(low, high), t, np.dtype(solution.final.x.dtype)))
    return np.where(((x < low) | (x > high)).any(1), np.inf, values)


def _in_unit_range(values: np.ndarray) -> np.ndarray:
    """From zero to one, and infinite in a wall."""
    walls, finite = np.where(values == np.inf, np.inf, 0), values[np.isfinite(values)]
    if not finite.size or (span := finite.max() - (low := np.quantile(finite, SINGULAR))) <= FLAT * abs(low):
        return walls
    return walls + np.nan_to_num((values - low) / span).clip(0, 1)


def _veil(ax: "Axes", values: np.ndarray, is_dark: bool) -> None:
    """Over the whole view, and the more opaque the higher V is."""
    heights, limits = _in_unit_range(values), (*ax.get_xlim(), *ax.get_ylim())
    if heights.any():
        image = np.full((*heights.shape, 4), 1.0 if is_dark else 0.4)
        image[..., 3] = np.minimum(HIGHEST_OPACITY * heights, WALL_OPACITY)
        ax.imshow(image, extent=limits, origin="lower", aspect=ax.get_aspect(), zorder=1.5)
        ax.set(xlim=limits[:2], ylim=limits[2:])
        _caption(ax, f"{'pale' if is_dark else 'grey'}: high $V$")


def _caption(ax: "Axes", text: str) -> None:
    ax.set_title(text, loc="right", fontsize="small", color="0.4")
