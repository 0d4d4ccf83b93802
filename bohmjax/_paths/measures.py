"""What people measure of paths: of those from `trajectories`, and of a `Solution`'s tracers."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.shapes import Scalar, ScalarLike
from bohmjax._model import passage
from bohmjax._model.guide import Guide
from bohmjax._numerics.crossings import Passage
from bohmjax._numerics.quadrature import gauss_nodes
from bohmjax._paths import retrace
from bohmjax._paths.given import guide_of
from bohmjax._paths.ladder import NARROW
from bohmjax._paths.result import Paths, origin_of, rows_in_space
from bohmjax._support import checks, memory
from bohmjax._support.checks import Reals
from bohmjax._support.compiled import compiled

CELL_POINTS = 4  # An axis, at which |ψ|² is read in a cell. They serve down to about two cells a wavelength.
AT_ONCE = 2**12  # Such points.

_retraced = compiled(retrace.passages, ["axis", "width"])


def _positions_of(paths: Any, need: str) -> Array:
    """`(rows, m, d)`."""
    x = paths.x if isinstance(paths, Paths) else getattr(paths, "tracers", None)
    if x is None:
        raise ValueError(f"{need} need a Solution with tracers, or Paths: give tracers= to solve or simulate")
    if paths.t.ndim != 1:
        cure = "use jax.vmap" if isinstance(paths, Paths) else "take one run with solution.member(i), or use jax.vmap"
        raise ValueError(f"this {type(paths).__name__} is a batch: {cure}")
    return rows_in_space(checks.on_host(x))


def _passages_of(paths: Any, need: str, levels: dict[str, Any], axis: int) -> Passage:
    x = _positions_of(paths, need)
    if checks.count("axis", axis, minimum=0) >= x.shape[2]:
        raise ValueError(f"axis {axis} is out of range for paths in {x.shape[2]}D")
    low, high = (
        None if level is None else checks.on_host(checks.scalar(name, checks.real(name, level))).astype(x.dtype)
        for name, level in levels.items()
    )
    if high is not None and not checks.is_traced((low, high)) and not low < high:  # type: ignore[operator]
        raise ValueError(f"low must be below high, but they are {low:g} and {high:g}")
    if isinstance(paths, Paths):
        width = 2 * NARROW if memory.default_devices()[0].platform == "cpu" else x.shape[1]
        motion, known = origin_of(paths, need)
        return _retraced(motion, x[0].T, known, low, high, axis, width)  # type: ignore[arg-type]
    if paths._track is None and len(paths.t) < 3 and (checks.known(paths.steps_taken) or 0) > 1:
        raise ValueError("this run saved only its start and its end: give simulate save_every=")
    states = paths.states if paths._track is None else None
    return _of_tracers(paths._track or passage.Track(paths.t, x, None), states, paths.final, low, high, axis)  # type: ignore[arg-type]


@partial(compiled, static_argnames=["axis"])
def _of_tracers(track: passage.Track, states: Any, final: Any, low: Scalar, high: Scalar | None, axis: int) -> Passage:
    """Without velocities in the track, those of the `states` at its times."""
    t, x, v = track
    v = (
        v[..., axis]
        if states is None
        else lax.map(lambda row: passage.velocities_at(row[0], row[1], axis), (states, x))
    )
    return passage.along_cubics(t, x[..., axis], v, low, high, passage.period_along(final, axis))


def arrival_times(solution: Any, position: ScalarLike, axis: int = 0) -> Float[Array, " m"]:
    """When each of `Paths`, or each tracer of a `Solution`, first reaches a point or plane, `(m,)`.

    It is inf if it never does, and NaN if a path met a node first. The time is found within a step, and does not
    depend on the rows. Only after `simulate` or `solve(like=)` is it read from cubics between the rows.

    >>> packet = bj.exact.free_gaussians(0.0, 1.0, 2.0)
    >>> solution = bj.solve(packet, until=4.0, tracers=[0.0, -4.0])
    >>> bj.observe.arrival_times(solution, 5.0).round(4).tolist()
    [2.5, inf]
    """
    return _passages_of(solution, "arrival times", {"position": position, "": None}, axis).first


def dwell_times(paths: Any, low: ScalarLike, high: ScalarLike, axis: int = 0) -> Float[Array, " m"]:
    """For how long each of `Paths`, or each tracer of a `Solution`, is between two points or planes, `(m,)`.

    All its visits count, and they are found as in `arrival_times`. Off a ring, `low` or `high` may be infinite.

    >>> paths = bj.trajectories(bj.exact.free_gaussians(0.0, 1.0, 2.0), [0.0], until=4.0, steps=1)
    >>> bj.observe.dwell_times(paths, 1.0, 4.0).round(6).tolist()
    [1.5]
    """
    return _passages_of(paths, "dwell times", {"low": low, "high": high}, axis).inside


def relaxation(paths: Any, wave: Callable[..., Any], windows: Reals, cells: int = 32) -> Float[Array, " rows"]:
    """Valentini's coarse-grained H function, Σ p log(p / q), at each row. It is zero in quantum equilibrium.

    p is the share of the paths in a cell, and q that of |ψ|², both among those in the windows. Paths that are not `ok`
    count too. With m random paths, H stays about (number of cells) / 2m above zero. It has no derivative in the paths.

    Args:
        paths: from `trajectories`, or a `Solution` with tracers.
        wave: `wave(x, t)`, which need not be normalised.
        windows: a (low, high) pair for each axis.
        cells: how many along each.

    >>> wave = bj.exact.box([1, 2], [1.0, 1.0], 0.0, 1.0)
    >>> paths = bj.trajectories(wave, 1000, until=0.1, steps=2)
    >>> bool(bj.observe.relaxation(paths, wave, (0, 1), cells=8).max() < 1e-3)
    True
    """
    x, cells = _positions_of(paths, "H functions"), checks.count("cells", cells)
    sides, d = checks.on_host(checks.finite("windows", windows)).astype(x.dtype), x.shape[2]
    is_empty = not checks.is_traced(sides) and sides.shape[-1:] == (2,) and (np.diff(sides) <= 0).any()
    if sides.shape not in ((2,), (d, 2)) or is_empty:
        raise ValueError(f"windows must be a (low, high) pair for each of the {d} axes, not {windows!r:.80}")
    size = 4 * d * x.dtype.itemsize * (CELL_POINTS * cells) ** d
    checks.fits_in_memory(f"{cells:,} cells on each of {d} axes", size, "use fewer cells")
    is_flat = (paths.x if isinstance(paths, Paths) else paths.tracers).ndim == 2
    guide = guide_of(wave, np.zeros(() if is_flat else (d,), x.dtype), x)
    return _h_function(guide, paths.t, x, sides.reshape(-1, 2)[np.arange(d) % (sides.size // 2)], cells)


@partial(compiled, static_argnames=["cells"])
def _h_function(guide: Guide, t: Array, x: Array, sides: Array, cells: int) -> Array:
    (nodes, weights), d, (low, high) = gauss_nodes(CELL_POINTS, x.dtype), x.shape[2], sides.T
    shares = ((np.arange(cells, dtype=x.dtype)[:, None] + nodes[None]) / cells).ravel()
    mesh = jnp.stack(jnp.meshgrid(*(low[:, None] + (high - low)[:, None] * shares[None]), indexing="ij"), -1)
    in_cell, points = reduce(np.multiply.outer, [weights[None]] * d), math.prod(mesh.shape[:-1])

    def at_row(row: tuple[Scalar, Array]) -> Scalar:
        def density(point: Array) -> Scalar:
            real, imag = guide._true_parts(list(point[:, None]), row[0][None])
            return jnp.sum(real**2 + imag**2)

        values = lax.map(density, mesh.reshape(-1, d), batch_size=min(AT_ONCE, points))
        expected = jnp.sum(values.reshape((cells, CELL_POINTS) * d) * in_cell, tuple(range(1, 2 * d, 2)))
        place = lax.stop_gradient((row[1] - low[None]) / (high - low)[None])
        is_inside = ((place >= 0) & (place <= 1)).all(1)
        index = jnp.clip(jnp.nan_to_num(place) * cells, 0, cells - 1).astype(np.int32)
        counts = jnp.zeros(expected.shape, np.int32).at[*index.T].add(is_inside.astype(np.int32)).astype(x.dtype)
        p, q = counts / counts.sum(), expected / expected.sum()
        return jnp.sum(p * jnp.log(jnp.where(p > 0, p, 1) / jnp.where(p > 0, q, 1)))

    return lax.map(at_row, (t.astype(x.dtype), x))
