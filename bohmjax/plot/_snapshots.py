"""Pictures of one time."""

from functools import partial, singledispatch
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax import observe
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._paths.result import Paths
from bohmjax._run.solution import Solution, check_single, kind_of
from bohmjax._support.compiled import compiled
from bohmjax.methods._trajectories.log_form import Trajectories
from bohmjax.plot import _potential
from bohmjax.plot._common import (
    BLUE,
    GREY,
    ORANGE,
    Exact,
    Traceable,
    axes,
    draw_components,
    log_heights,
    nearest_row,
    occupied,
    rows_of,
    shade_density,
    tracer_paths,
)
from bohmjax.plot._lines import draw_lines
from bohmjax.plot._paths import draw_moment, refuse_a_system

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_MARKERS = 512  # More points would hide their curve.


@partial(compiled, to_host=True)
def _pieces(method: Trajectories, x: Any, logR: Any, S: Any) -> tuple[Any, Any, Any]:
    """Each point's own curve from midpoint to midpoint: positions, logR and ∇S, with NaN between pieces."""
    middles = jnp.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    at = middles[:-1, None] + jnp.diff(middles)[:, None] * np.linspace(1e-4, 1 - 1e-4, 9, dtype=x.dtype)[None]
    value, slope, _ = method.curves(x, logR, S, at)
    at, logR, momentum = (
        jnp.pad(a, ((0, 0), (0, 1)), constant_values=jnp.nan).ravel() for a in (at, value.real, slope.imag)
    )
    return at, logR, momentum


@partial(compiled, to_host=True)
def _exact_fields(exact: Traceable, x: Any, t: Any) -> tuple[Any, Any]:
    values, slopes = jax.jvp(jax.vmap(lambda x: exact.psi(x, t)), (x,), (jnp.ones_like(x),))
    values, slopes = values.reshape(len(x), -1), slopes.reshape(len(x), -1)
    density = jnp.sum(jnp.abs(values) ** 2, 1)
    return density, jnp.sum((values.conj() * slopes).imag, 1) / density


def _profile(ax: "Axes", x: Any, y: Any, curve: Any, exact: Any, label: str, t: float) -> None:
    if exact is not None:
        ax.plot(*exact, color=GREY, linewidth=4, label="exact")
    if curve is not None:
        ax.plot(*curve, color=BLUE, linewidth=1.2, label="fitted curves")
    if curve is None or len(x) <= MOST_MARKERS:
        ax.plot(x, y, "o", color=ORANGE, markersize=3 if len(x) < 130 else 1.5, label="points")
    ax.set(xlabel="$x$", ylabel=label, title=f"$t = {t:.4g}$")


def _fitted(method: Any) -> Trajectories:
    if not isinstance(method, Trajectories):
        raise TypeError("method is for the curves of methods.paper() or methods.bohmian(): leave it out for others")
    return method


def density(
    solution: Solution | Paths,
    ax: "Axes | None" = None,
    *,
    t: float | None = None,
    exact: Exact | None = None,
    method: Any = None,
    system: System | None = None,
) -> "Axes":
    """|ψ|² at one time. In 2D, with the tracers' paths so far; in more dimensions, its first two axes.

    Given the run's `method`, a 1D picture shows what that sees: each point's own fitted curve.
    Limits that were set on `ax` are kept. For `Paths` it frames those, and in 1D compares their histogram with |ψ|².
    """
    if isinstance(solution, Paths):
        refuse_a_system(system)
        if exact is not None or method is not None:
            raise TypeError("Paths are drawn over their own wave: leave out exact= and method=")
        row, ax = nearest_row(solution, t), axes(solution, ax)
        draw_moment(solution, ax, row)
        return ax
    row, ax, system = nearest_row(solution, t), axes(solution, ax), _potential.chosen(solution, system)
    state, time = rows_of(solution, row), float(np.asarray(solution.t)[row])
    view = {} if ax.get_autoscalex_on() else {"xlim": ax.get_xlim()}
    view |= {} if ax.get_autoscaley_on() else {"ylim": ax.get_ylim()}
    if state.x.ndim == 1:
        _line(ax, state, time, exact, method)
        ax.set(**view)
        if system is not None:
            _potential.under_a_curve(ax, solution, system, time)
        return ax
    is_dark = draw_plane(state, ax, solution, row)
    ax.set(**view)
    if system is not None:
        _potential.in_a_plane(ax, solution, system, time, state.x[np.argmax(log_heights(state))], is_dark)
    return ax


def _line(ax: "Axes", state: Any, time: float, exact: Exact | None, method: Any) -> None:
    fine = np.linspace(state.x[0], state.x[-1], 2000)
    if method is None:
        each = (np.abs(observe.wave(state)(fine)) ** 2).reshape(len(fine), -1)
        curve = fine, each.sum(1)
    else:
        at, logR, _ = _pieces(_fitted(method), state.x, state.logR, state.S)
        curve = at, np.exp(2 * np.minimum(logR, state.logR.max() + 5))
    truth = None if exact is None else (fine, _exact_fields(Traceable(exact), fine, time)[0])
    _profile(ax, state.x, np.exp(2 * log_heights(state)), curve, truth, r"$|\psi|^2$", time)
    if method is None and each.shape[1] > 1:
        draw_components(ax, fine, each)
        ax.legend(handles=ax.collections[-each.shape[1] :], frameon=False, loc="upper right")
        ax.set_xlim(occupied(state.x, log_heights(state)))


def velocity(
    solution: Solution,
    ax: "Axes | None" = None,
    *,
    t: float | None = None,
    exact: Exact | None = None,
    method: Any = None,
) -> "Axes":
    """The Bohmian velocity of a 1D run at one time. `exact` and `method` are as in `density`."""
    check_single(solution)
    row = nearest_row(solution, t)
    if solution.final.x.ndim != 1:
        raise ValueError("the velocity is drawn for 1D runs: for more dimensions use plot.density or plot.moments")
    ax = axes(solution, ax)
    state, time, curve = rows_of(solution, row), float(np.asarray(solution.t)[row]), None
    fine = np.linspace(state.x[0], state.x[-1], 2000)
    mass = float(np.asarray(solution._fingerprint)[1])
    if method is not None:
        at, _, momentum = _pieces(_fitted(method), state.x, state.logR, state.S)
        curve = at, momentum / mass
    truth = None if exact is None else (fine, _exact_fields(Traceable(exact), fine, time)[1] / mass)
    if truth is not None and state.fields is not None:
        truth = fine, truth[1] + np.interp(fine, state.x, state.v - state.fields.phase_velocity)
    _profile(ax, state.x, state.v, curve, truth, "$v$", time)
    if not kind_of(solution).points_are_trajectories:  # Where a lattice is empty, v is noise.
        seen = state.v[log_heights(state) > state.logR.max() - 5]
        margin = np.ptp(seen) / 10 + np.abs(seen).max() / 100 or 1.0
        ax.set_ylim(seen.min() - margin, seen.max() + margin)
    return ax


@singledispatch
def draw_plane(state: State, ax: "Axes", solution: Solution, row: int) -> bool:
    """One row along its first two axes. It returns whether the picture is dark."""
    if state.lattice is None:
        ax.scatter(state.x[:, 0], state.x[:, 1], s=2, color=BLUE, alpha=0.4, linewidths=0)
    else:
        shape, hidden = state.lattice, tuple(range(2, len(state.lattice)))
        x = state.x.reshape(*shape, -1)[(slice(None),) * 2 + (0,) * len(hidden)]
        logR = log_heights(state)
        values = np.exp(2 * logR).reshape(shape).sum(hidden)
        shade_density(ax, x[..., 0], x[..., 1], values, solution.tracers is not None)
        ax.set(xlim=occupied(state.x[:, 0], logR), ylim=occupied(state.x[:, 1], logR))
    if solution.tracers is not None:
        draw_lines(ax, *tracer_paths(solution, ...), state.lattice is not None, row)
        if state.lattice is not None:  # Frame the whole paths.
            low, high = (extreme(np.asarray(solution.tracers), (0, 1)) for extreme in (np.nanmin, np.nanmax))
            margin = np.maximum(high - low, np.ptp(state.x, axis=0) / 10) / 6
            ax.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))
    ax.set(xlabel="$x_1$", ylabel="$x_2$", title=f"$t = {float(np.asarray(solution.t)[row]):.4g}$")
    return state.lattice is not None
