"""Pictures of a `Solution`. Each draws on `ax`, or on new axes, and returns the axes.

`exact`, where it appears, is a function `psi(x, t)` such as those of `bohmjax.exact`. `t` picks the
nearest saved row, and None the last.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax import _checks, _files, observe
from bohmjax._fitting.local import Fit
from bohmjax._progress import progress_bar
from bohmjax._solution import Solution, check_single
from bohmjax._state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["density", "error", "moments", "movie", "trajectories", "velocity"]

Exact = Callable[[Any, Any], Any]
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#b8b8b8"  # Distinct with any colour vision.
SHADES = "magma"
_LATTICE_METHODS = ("carried", "split_operator")


def _axes(solution: Solution, ax: "Axes | None") -> "Axes":
    check_single(solution)
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Slow to import, and it chooses a backend.

    return plt.subplots(layout="constrained")[1]


def _good_rows(solution: Solution) -> np.ndarray:
    """The rows of a frozen run repeat."""
    return np.unique(np.asarray(solution.t), return_index=True)[1]


def _rows(solution: Solution, index: Any) -> State:
    return jax.tree.map(lambda rows: np.asarray(rows)[index], solution.states)


def _nearest_row(solution: Solution, t: float | None) -> int:
    return -1 if t is None else int(np.argmin(np.abs(np.asarray(solution.t) - t)))


def _need_1d(solution: Solution, what: str) -> None:
    if solution.final.x.ndim != 1:
        raise ValueError(f"{what} is drawn for 1D runs: for more dimensions use plot.density or plot.moments")


def _occupied(x: np.ndarray, logR: np.ndarray) -> tuple[float, float]:
    """The span of the points at which the density can be seen, with a margin."""
    seen = x[logR > logR.max(-1, keepdims=True) - 3.5]
    margin = np.ptp(seen) / 20
    return seen.min() - margin, seen.max() + margin


@jax.jit
def _pieces(fit: Fit, x: Any, y: Any) -> tuple[Any, Any, Any]:
    """Each point's own curve from midpoint to midpoint: positions, values and slopes, with NaN between pieces."""
    middles = jnp.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    at = middles[:-1, None] + jnp.diff(middles)[:, None] * np.linspace(1e-4, 1 - 1e-4, 9)[None]
    positions, values, slopes = (
        jnp.pad(a, ((0, 0), (0, 1)), constant_values=jnp.nan).ravel() for a in (at, *fit.evaluate(x, y, at)[:2])
    )
    return positions, values, slopes


@jax.jit
def _exact_fields(psi: Any, x: Any) -> tuple[Any, Any]:
    values, slopes = jax.jvp(jax.vmap(psi), (x,), (jnp.ones_like(x),))
    return jnp.abs(values) ** 2, (slopes / values).imag


def _at_time(exact: Exact, t: float) -> Any:
    return (
        exact.at(t)
        if hasattr(exact, "at")
        else jax.tree_util.Partial(_call_at, exact=jax.tree_util.Partial(exact), t=t)
    )


def _call_at(x: Any, exact: Exact, t: Any) -> Any:
    return exact(x, t)


def _profile(ax: "Axes", x: Any, y: Any, curve: Any, exact: Any, label: str, t: float) -> None:
    if exact is not None:
        ax.plot(*exact, color=GREY, linewidth=4, label="exact")
    if curve is not None:
        ax.plot(*curve, color=BLUE, linewidth=1.2, label="fitted curves")
    ax.plot(x, y, "o", color=ORANGE, markersize=3 if len(x) < 130 else 1.5, label="points")
    ax.set(xlabel="$x$", ylabel=label, title=f"$t = {t:.4g}$")


def _fitted(method: Any, field: str) -> Fit:
    if not hasattr(method, field):
        raise TypeError("method is for the curves of methods.paper() or methods.bohmian(): leave it out for others")
    return getattr(method, field)


def density(
    solution: Solution,
    ax: "Axes | None" = None,
    *,
    t: float | None = None,
    exact: Exact | None = None,
    method: Any = None,
) -> "Axes":
    """|ψ|² at one time. In 2D, with the tracers' paths so far; in more dimensions, its first two axes.

    Given the run's `method`, a 1D picture shows what that sees: each point's own fitted curve.
    """
    ax, row = _axes(solution, ax), _nearest_row(solution, t)
    state, time = _rows(solution, row), float(solution.t[row])
    if state.x.ndim > 1:
        _plane(ax, solution, row % len(solution.t))
        return ax
    fine = np.linspace(state.x[0], state.x[-1], 2000)
    if method is None:
        curve = fine, np.abs(observe.wave(state)(fine)) ** 2
    else:
        at, logR, _ = _pieces(_fitted(method, "amplitude"), state.x, state.logR)
        curve = at, np.exp(2 * np.minimum(logR, state.logR.max() + 5))
    truth = None if exact is None else (fine, _exact_fields(_at_time(exact, time), fine)[0])
    _profile(ax, state.x, np.exp(2 * state.logR), curve, truth, r"$|\psi|^2$", time)
    return ax


def velocity(
    solution: Solution,
    ax: "Axes | None" = None,
    *,
    t: float | None = None,
    exact: Exact | None = None,
    method: Any = None,
) -> "Axes":
    """The Bohmian velocity of a 1D run at one time. The arguments are those of `density`."""
    ax, row = _axes(solution, ax), _nearest_row(solution, t)
    _need_1d(solution, "the velocity")
    state, time, curve = _rows(solution, row), float(solution.t[row]), None
    fine = np.linspace(state.x[0], state.x[-1], 2000)
    mass = float(solution._fingerprint[1])
    if method is not None:
        at, _, momentum = _pieces(_fitted(method, "phase"), state.x, state.S)
        curve = at, momentum / mass
    truth = None if exact is None else (fine, _exact_fields(_at_time(exact, time), fine)[1] / mass)
    _profile(ax, state.x, state.v, curve, truth, "$v$", time)
    return ax


def _plane(ax: "Axes", solution: Solution, row: int) -> None:
    state = _rows(solution, row)
    if state.lattice is None:
        ax.scatter(state.x[:, 0], state.x[:, 1], s=2, color=BLUE, alpha=0.4, linewidths=0)
    else:
        shape, hidden = state.lattice, tuple(range(2, len(state.lattice)))
        x = state.x.reshape(*shape, -1)[(slice(None),) * 2 + (0,) * len(hidden)]
        values = np.exp(2 * state.logR).reshape(shape).sum(hidden)
        ax.pcolormesh(x[..., 0], x[..., 1], values**0.6, cmap=SHADES, shading="gouraud", vmin=0, rasterized=True)
        ax.set_facecolor("#000004")
        ax.set(xlim=_occupied(state.x[:, 0], state.logR), ylim=_occupied(state.x[:, 1], state.logR))
    if solution.tracers is not None:
        paths, colour = np.asarray(solution.tracers)[: row + 1], "#9fe8ff" if state.lattice else ORANGE
        ax.plot(paths[..., 0], paths[..., 1], color=colour, linewidth=0.5, alpha=0.8)
        ax.plot(paths[-1, :, 0], paths[-1, :, 1], "o", color=colour, markersize=1.5)
        if state.lattice is not None:  # Frame the whole paths.
            low, high = (extreme(np.asarray(solution.tracers), (0, 1)) for extreme in (np.min, np.max))
            margin = np.maximum(high - low, np.ptp(state.x, axis=0) / 10) / 6
            ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))
    ax.set(xlabel="$x_1$", ylabel="$x_2$", title=f"$t = {float(solution.t[row]):.4g}$")


def trajectories(solution: Solution, ax: "Axes | None" = None, *, shade: bool = True) -> "Axes":
    """The tracers, or else the points if they are trajectories: against time in 1D, in the plane otherwise.

    In 1D `shade` puts |ψ|² behind them, scaled to its peak at each time.
    """
    ax = _axes(solution, ax)
    if solution.final.x.ndim > 1:
        return density(solution, ax)
    rows = _good_rows(solution)
    t, states = np.asarray(solution.t)[rows], _rows(solution, rows)
    if shade and len(t) > 1:
        height = np.exp(1.2 * (states.logR - states.logR.max(1, keepdims=True)))
        times = np.broadcast_to(t[:, None], height.shape)
        ax.pcolormesh(times, states.x, height, cmap=SHADES, shading="gouraud", vmin=0, rasterized=True)
        ax.set_facecolor("#000004")
        ax.set_ylim(*_occupied(states.x, states.logR))
    if solution.tracers is not None or solution._method not in _LATTICE_METHODS:
        paths = states.x if solution.tracers is None else np.asarray(solution.tracers)[rows]
        ax.plot(t, paths, color="#9fe8ff" if shade else BLUE, linewidth=0.6)
    ax.margins(x=0)
    ax.set(xlabel="$t$", ylabel="$x$")
    return ax


def error(solution: Solution, ax: "Axes | None" = None, *, exact: Exact, **style: Any) -> "Axes":
    """The L² error against time, on a log scale. `style` goes to matplotlib's `plot`."""
    ax, rows = _axes(solution, ax), _good_rows(solution)[1:]
    t = np.asarray(solution.t)[rows]
    errors = jax.jit(jax.vmap(lambda state, t: observe.l2_error(state, lambda x: exact(x, t))))(
        _rows(solution, rows), t
    )
    ax.semilogy(t, errors, **{"color": BLUE, **style})
    ax.set(xlabel="$t$", ylabel="$L^2$ error")
    return ax


def moments(solution: Solution, ax: "Axes | None" = None) -> "Axes":
    """The mean of each axis against time as a solid line, and its width as a dashed one."""
    ax, rows = _axes(solution, ax), _good_rows(solution)
    t, states = np.asarray(solution.t)[rows], _rows(solution, rows)
    means, widths = (np.reshape(jax.lax.map(f, states), (len(t), -1)).T for f in (observe.mean, observe.width))
    for axis, (mean, width) in enumerate(zip(means, widths, strict=True)):
        (line,) = ax.plot(t, mean, label=f"$x_{{{axis + 1}}}$" if len(means) > 1 else "$x$")
        ax.plot(t, width, "--", color=line.get_color())
    ax.set(xlabel="$t$", ylabel="mean (solid) and width (dashed)")
    if len(means) <= 10:
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(means), borderaxespad=0)
    return ax


def movie(
    solution: Solution,
    path: _files.PathLike,
    draw: Callable[..., Any] = density,
    *,
    frames: int = 80,
    progress: bool = True,
    **options: Any,
) -> None:
    """Write a GIF of `draw(solution, ax, t=t, **options)` at up to `frames` of the saved rows.

    A 2D movie keeps one view. A 1D one follows the wave as it spreads.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    check_single(solution)
    rows = _good_rows(solution)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _checks.count("frames", frames)).round().astype(int))]
    figure = Figure(figsize=(6.4, 4.2), dpi=90)
    canvas, ax, images = FigureCanvasAgg(figure), figure.add_axes((0.14, 0.13, 0.83, 0.78)), []
    states = _rows(solution, rows)
    with _files.replacing(path) as draft, progress_bar(len(rows), Path(path).name, progress) as bar:
        for row in rows:
            ax.clear()
            draw(solution, ax, t=float(solution.t[row]), **options)
            if states.x.ndim > 2:
                ax.set(xlim=_occupied(states.x[..., 0], states.logR), ylim=_occupied(states.x[..., 1], states.logR))
            canvas.draw()
            images.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
            bar.update()
        images[0].save(draft, format="GIF", save_all=True, append_images=images[1:], duration=80, loop=0)
