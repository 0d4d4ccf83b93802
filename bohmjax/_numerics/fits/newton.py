"""The fast path for interpolation: one table of divided differences serves every window."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Inexact, Int

from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import PerPoint
from bohmjax._numerics.fits.least_squares import At

TableRow: TypeAlias = Inexact[Array, " _"]  # Of the table. Each is one shorter than the last.
Pair: TypeAlias = tuple[TableRow, TableRow]


def divided_differences(x: PerPoint, y: Inexact[Array, " n"], order: int) -> list[TableRow]:
    """Row k holds y[x_j, ..., x_(j+k)] for every j."""
    return _difference_rows(y, _inverse_spans(x, order))


def _inverse_spans(x: PerPoint, order: int) -> list[TableRow]:
    return [1 / (x[k:] - x[:-k]) for k in range(1, order + 1)]


def _inverse_spans_at_once(x: PerPoint, order: int) -> list[TableRow]:
    """The same in one kernel, for an accelerator. The points past the end only fill out the rows."""
    longer = jnp.concatenate([x, x[-order:] + (x[-1] - x[0])])
    rows = 1 / (jnp.stack([longer[k:][: len(x)] for k in range(1, order + 1)]) - x[None])
    return [row[:-k] for k, row in enumerate(rows, 1)]


def _difference_rows(y: TableRow, inverse_spans: list[TableRow]) -> list[TableRow]:
    table, order = [y], len(inverse_spans)
    for k, inverse in enumerate(inverse_spans, 1):
        row = (table[-1][1:] - table[-1][:-1]) * inverse
        # Without the barrier XLA computes each row again inside every row that reads it.
        table.append(barrier(row) if k < order else row)
    return table


def newton_terms(x: TableRow, y: TableRow) -> TableRow:
    """The first entry of each row of `divided_differences`, for a few points and in two kernels."""
    apart = x[None] - x[:, None] + np.eye(len(x), dtype=x.dtype)
    return (np.tri(len(x), dtype=x.dtype) * _running_inverses(apart) * y[None]).sum(1)


@jax.custom_jvp
def _running_inverses(rows: Array) -> Array:
    """One over the product of the rows so far."""
    return barrier(1 / jnp.stack(list(accumulate(rows, jnp.multiply))))


@_running_inverses.defjvp
def _running_inverses_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (rows,), inverses = primals, _running_inverses(*primals)
    so_far = np.tri(len(rows), dtype=rows.dtype)[:, :, None]
    return inverses, -inverses * (so_far * (tangents[0] * (1 / rows))[None]).sum(1)


def interpolate_at(x: PerPoint, y: PerPoint, at: At, half_width: int) -> tuple[At, At, At]:
    """Value, slope and curvature at any positions, from the whole window that is most nearly centred on each."""
    degree = 2 * half_width
    nearest = jnp.searchsorted((x[1:] + x[:-1]) / 2, at)
    first = jnp.clip(nearest - half_width, 0, len(x) - 1 - degree)
    return interpolate_window(x, y, at, degree, first)


def interpolate_window(
    x: PerPoint, y: PerPoint, at: At, degree: int, first: Int[Array, " *at"] | int = 0
) -> tuple[At, At, At]:
    """Value, slope and curvature at `at` of the polynomial through degree + 1 points, from the index `first` on."""
    table = divided_differences(x, y, degree)
    return newton_series([x[first + k] for k in range(degree)], [row[first] for row in table], at)


def newton_series(nodes: Sequence[Array] | Array, terms: Sequence[Array] | Array, at: Array) -> tuple[At, At, At]:
    """Σ_k terms_k (at − nodes_0) ··· (at − nodes_(k−1)) with its slope and curvature, by Horner's rule."""
    value, slope, curvature = terms[-1], jnp.zeros_like(at), jnp.zeros_like(at)
    for k in reversed(range(len(terms) - 1)):
        offset = at - nodes[k]
        curvature = curvature * offset + 2 * slope
        slope = slope * offset + value
        value = value * offset + terms[k]
    return value, slope, curvature


def _node(k: int, half_width: int) -> int:
    """Nodes go from the centre outward. That zeroes the first Newton factor and saves a derivative."""
    return half_width + (k + 1) // 2 * (1 if k % 2 else -1)


def _horner(x: PerPoint, table: list[TableRow], half_width: int) -> Iterator[tuple[TableRow, TableRow, TableRow]]:
    """For k from the degree down to 1: the offset to node k, and the slope and half curvature so far."""
    slope, half_curvature = table[-1], jnp.zeros_like(table[-1])
    windows = len(slope)
    yield half_curvature, slope, half_curvature
    for k in range(2 * half_width - 1, 0, -1):
        offset = x[half_width:][:windows] - x[_node(k, half_width) :][:windows]
        half_curvature = half_curvature * offset + slope
        slope = slope * offset + table[k][half_width - k // 2 :][:windows]
        yield offset, slope, half_curvature


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def window_derivatives(x: PerPoint, y: PerPoint, half_width: int) -> Pair:
    """Slope and curvature at the centre of every window of 2·half_width + 1 points."""
    by_rows, at_once = (partial(spans, order=2 * half_width) for spans in (_inverse_spans, _inverse_spans_at_once))
    table = _difference_rows(y, lax.platform_dependent(x, cpu=by_rows, default=at_once))
    *_, (_, slope, half_curvature) = _horner(x, table, half_width)
    return slope, 2 * half_curvature


@window_derivatives.defjvp
def _window_derivatives_jvp(half_width: int, primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    """Reverse mode turns each slice into a pad, which a CPU cannot vectorise.

    On a grid extended by ghost points the adjoint needs slices only. It is written out here, and
    forward mode is its transpose.
    """
    (x, y), n, degree = primals, len(primals[0]), 2 * half_width
    ghosts = (x[-1] - x[0]) * jnp.arange(1, degree + 1, dtype=x.dtype)
    x, y = barrier((jnp.concatenate([x[0] - ghosts[::-1], x, x[-1] + ghosts]), jnp.pad(y, degree)))
    table = divided_differences(x, y, degree)
    offsets, slopes, halves = zip(*reversed(list(_horner(x, table, half_width))), strict=True)

    def adjoint(slope_bar: Array, curvature_bar: Array) -> Pair:
        slope_bar, half_bar = barrier((jnp.pad(slope_bar, degree), jnp.pad(2 * curvature_bar, degree)))
        # Back through Horner's rule, which gives a cotangent to each row of the table.
        x_bar, row_bars = jnp.zeros(n, x.dtype), [slope_bar]
        for k in range(1, degree):
            offset_bar = barrier(slope_bar * slopes[k] + half_bar * halves[k])
            x_bar += offset_bar[half_width:][:n] - offset_bar[degree - _node(k, half_width) :][:n]
            slope_bar, half_bar = slope_bar * offsets[k - 1] + half_bar, half_bar * offsets[k - 1]
            row_bars.append(slope_bar)
        # Back down the table.
        y_bar = jnp.zeros(n + degree, x.dtype)
        for k in range(degree, 0, -1):
            y_bar += row_bars[k - 1][half_width - k + k // 2 :][: n + k]
            y_bar = barrier(y_bar * (1 / (x[k:] - x[:-k]))[degree - k :][: n + k])
            gap_bar = y_bar * table[k][degree - k :][: n + k]
            x_bar += gap_bar[k:] - gap_bar[:n]
            y_bar = y_bar[:-1] - y_bar[1:]
        return barrier((x_bar, y_bar))

    result = slopes[0][degree:-degree], 2 * halves[0][degree:-degree]
    return result, jax.linear_transpose(adjoint, *result)(tuple(tangents))
