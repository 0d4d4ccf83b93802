"""Edges side by side, and beside the floor that a perfect edge would reach."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bohmjax import boundary, methods
from bohmjax._jax.shapes import Scalar
from bohmjax._numerics.fits.edge import OUTER_ROWS, Edge
from bohmjax._support import checks
from bohmjax.boundary._exact import MOST_ROWS
from bohmjax.methods._trajectories.log_form import LogForm
from bohmjax.plot._common import new_axes
from bohmjax.study._family import Family, Problem, as_errors, checked_family, errors, log_error, over_family, with_edge

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FLOOR = "floor"
MOST_LINES = 30  # Of a table. The means are over all problems.
SAME_WAVE = 1e-3  # Of the peak of ψ. A `wave` that is further from the start or the reference is of another problem.
_NO_FLOOR = "A floor needs a Problem's wave=, which must agree with its start and its reference, and not the log form."


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns. It prints as a table.

    Attributes:
        errors: for each name, the relative L² errors, `(problems,)`. A run that stopped has infinity. The floors come
            last, named as "floor, 3 rows", with NaN where none can be found.
    """

    errors: dict[str, Float[np.ndarray, " problems"]]

    @property
    def typical(self) -> dict[str, float]:
        """For each name the geometric mean, in which a run that stopped counts as an error of one."""
        return {name: float(np.exp(np.log(np.minimum(each, 1)).mean())) for name, each in self.errors.items()}

    def __repr__(self) -> str:
        table = np.array(list(self.errors.values())).T
        lines = [
            ["problem", *self.errors],
            *([str(index), *map(_error_cell, row)] for index, row in enumerate(table[:MOST_LINES])),
            *([["..."] * (1 + len(self.errors))] if len(table) > MOST_LINES else []),
            ["geometric mean", *map(_error_cell, self.typical.values())],
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
        return f"Relative L² errors\n{text}" + f"\n{_NO_FLOOR}" * bool(np.isnan(table).any())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each edge's error on each problem, sorted by that of the first edge. A run that stopped is drawn at one."""
        ax, typical = ax or new_axes(), self.typical
        order, places = np.argsort(first := next(iter(self.errors.values()))), np.arange(len(first))
        markers, dashes = cycle("os^vD"), cycle(["-", "--", ":"])
        for name, each in self.errors.items():
            is_floor = name.startswith(f"{FLOOR}, ")
            style = {"color": "grey", "ls": next(dashes)} if is_floor else {"marker": next(markers), "ls": ""}
            if not np.isnan(each).all():
                label = f"{name}: {_error_cell(typical[name])}"
                ax.semilogy(places, np.minimum(each[order], 1), label=label, markersize=5, **style)
        every = 1 + len(order) // MOST_LINES
        ax.set_xticks(places[::every], map(str, order[::every]))
        ax.set(xlabel="problem", ylabel="relative $L^2$ error (1 if the run stopped)")
        ax.legend(title="geometric mean", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        return ax


def _error_cell(error: float) -> str:
    return "unknown" if np.isnan(error) else "stopped" if np.isinf(error) else f"{error:.1e}"


def _log_floor(rows: int, member: tuple[Problem, methods.Method | None]) -> Scalar:
    problem, method = member
    (x, _, logR, S), wave = problem.state, problem.wave
    if wave is None or isinstance(method, LogForm):
        return jnp.full((), jnp.nan, x.dtype)
    first, last = (jax.vmap(wave, (0, None))(x, jnp.asarray(t, x.dtype)) for t in (0, problem.dt * problem.steps))
    apart = abs(first - jnp.exp(logR + 1j * S)) + abs(last - jax.vmap(problem.reference)(x))
    score = log_error(problem, with_edge(method, boundary.exact(wave, rows)))
    return jnp.where(apart.max() < SAME_WAVE * jnp.exp(logR.max()), score, jnp.nan)


def compare(problems: Family, edges: Mapping[str, Edge], method: methods.Method | None = None) -> Comparison:
    """The error of each edge on each problem, with the floor: the error under `boundary.exact`.

    There is a floor for each number of rows that the edges serve. Near it, the error comes from further in.

    Args:
        problems: a list of `Problem`. The floor needs their `wave`, which the families of `study` have.
        edges: by name.
        method: whose boundary each edge replaces. None is `methods.bohmian()`.

    >>> problems = bj.study.packets(2, points=(32,), time=2.0, dt=0.02)
    >>> result = bj.study.compare(problems, {"cubic": bj.boundary.window(4, 3)})
    >>> result.typical["floor, 3 rows"] < result.typical["cubic"]
    True
    """
    problems = checked_family("problems", problems, keeps_waves=True)
    if not isinstance(edges, Mapping) or not edges:
        raise TypeError(f'edges must be a dict by name, such as {{"learned": boundary.learned()}}, not {edges!r:.80}')
    for name, edge in edges.items():
        checks.instance(f"edges[{name!r}]", edge, Edge, "boundary.window(5, 3)")
    found = {str(name): errors(problems, edge, method) for name, edge in edges.items()}
    for rows in sorted({min(edge.rows(OUTER_ROWS), MOST_ROWS) for edge in edges.values()}):
        found[f"{FLOOR}, {rows} rows"] = as_errors(over_family(partial(_log_floor, rows), problems, method))
    return Comparison(found)
