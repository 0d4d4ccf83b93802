"""Adaptive Gauss quadrature, cell by cell, of a function with jumps, kinks or singularities.

A cell holds values at its Gauss points. Where their polynomial misses the function at a corner, the cell is halved
along every axis, and its values become those with the same moments as its children's (Alpert, 1993).
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.namespace import namespace, repeat
from bohmjax._numerics.quadrature import gauss_nodes

Function = Callable[[Float[Array, "m d"]], Float[Array, "m k"]]  # Its values are scaled to matter at about one.
Corners = Float[Array, "cells d"]  # The lowest of each cell.

ROUNDINGS = 1e3  # A misfit of fewer is none.
ROUGH = {4: 1e-4, 3: 1e-3}  # By Gauss points an axis: the misfit, over the function's range, at which a cell is halved.
FOLLOWED = 32  # The roughest cells, which are halved whatever it costs.
SHRINK = 0.55  # Of a cell in a search. Its parts overlap, or a kink on their border would be in neither.
ROLL_OFF = 0.1  # Of the band, round its end. A sudden end would make a jump ring all over the lattice.
AT_ONCE = 2**21  # Values of the function.


class CellRule(NamedTuple):
    """For the unit cell."""

    nodes: np.ndarray  # Along one axis,
    weights: np.ndarray
    places: np.ndarray  # and in the cell.
    corners: np.ndarray
    to_corners: np.ndarray
    from_children: np.ndarray


@cache
def cell_rule(d: int) -> CellRule:
    nodes, weights = gauss_nodes(4 if d < 3 else 3)

    def lagrange(places: Any) -> np.ndarray:
        return np.vander(places, len(nodes)) @ np.linalg.inv(np.vander(nodes))

    halves = [lagrange((half + nodes) / 2).T * weights[None] / (2 * weights[:, None]) for half in (0, 1)]
    places, corners = (np.array(list(itertools.product(line, repeat=d))) for line in (nodes, (0, 1)))
    from_children = np.hstack([reduce(np.kron, [halves[half] for half in child]) for child in corners])
    return CellRule(nodes, weights, places, corners, reduce(np.kron, [lagrange([0.0, 1.0])] * d), from_children)


def tiling(low: Array, size: Array, counts: Sequence[int]) -> Corners:
    return low[None] + size[None] * np.indices(counts).reshape(len(counts), -1).T.astype(size.dtype)


def _read(function: Function, corners: Corners, size: Array, places: np.ndarray) -> Float[Array, "places cells k"]:
    x = corners[None] + (size[None] * places.astype(size.dtype))[:, None]
    return function(x.reshape(-1, len(size))).reshape(len(places), len(corners), -1)


def _precision(xp: Any) -> dict[str, str]:
    return {} if xp is np else {"precision": "highest"}


def _children(corners: Corners, size: Array, shrink: float = 0.5) -> Corners:
    offsets = size[None] * (1 - shrink) * cell_rule(len(size)).corners.astype(size.dtype)
    return (offsets[:, None] + corners[None]).reshape(-1, len(size))


def _with_misfits(function: Function, corners: Corners, size: Array, eps: float) -> tuple[Array, Array, Array]:
    """The values at the Gauss points; and in each cell the misfit, less rounding, and the function's range."""
    xp, unit = namespace(corners, size), cell_rule(len(size))
    values = _read(function, corners, size, np.vstack([unit.places, unit.corners]))
    inner, outer = values[: len(unit.places)], values[len(unit.places) :]
    misfit = abs(outer - xp.tensordot(unit.to_corners.astype(inner.dtype), inner, 1, **_precision(xp))).max(0)
    spread, from_origin = xp.ptp(values, 0), (abs(corners) / size[None]).max(1, keepdims=True)
    rounding = eps * (ROUNDINGS * (1 + abs(values[0])) + xp.minimum(from_origin, 0.01 / eps) * spread)
    return inner, xp.maximum(misfit - rounding, 0), spread


class Refinement(NamedTuple):
    """How far to go, on known values."""

    depth: int
    eps: float  # Of the function's own arithmetic.
    place: np.ndarray | None = None  # Of a feature that may be too thin for the first cells to find.


def _halved(function: Function, corners: np.ndarray, size: np.ndarray, plan: Refinement, room: int) -> np.ndarray:
    """`room` is how many more cells may be read."""
    values, misfit, spread = _with_misfits(function, corners, size, plan.eps)
    unit = cell_rule(len(size))
    roughness = np.where(misfit > ROUGH[len(unit.nodes)] * spread, misfit, 0).max(1)
    if plan.place is not None:
        roughness[(abs(corners + size / 2 - plan.place) <= size).all(1)] = np.inf
    rough = np.flatnonzero(roughness)
    if plan.depth and len(rough):
        rough = rough[np.argsort(-roughness[rough])[: max(room // len(unit.corners) // 2, FOLLOWED)]]
        children = _children(corners[rough], size)
        finer = _halved(function, children, size / 2, plan._replace(depth=plan.depth - 1), room - len(children))
        finer = finer.reshape(len(unit.places), len(unit.corners), len(rough), -1).swapaxes(0, 1)
        values[:, rough] = np.tensordot(unit.from_children, finer.reshape(-1, *finer.shape[2:]), 1)
    return values


def gauss_values(function: Function, low: Array, size: Array, counts: Sequence[int], plan: Refinement | None) -> Array:
    """For cells that tile a box: an axis of Gauss points for each dimension, then one of cells for each, then `k`."""
    corners, unit = tiling(low, size, counts), cell_rule(len(counts))
    if plan is None:
        values = _read(function, corners, size, unit.places)
    else:
        parts = np.array_split(corners, -(-len(corners) * len(unit.places) // AT_ONCE))
        values = np.concatenate([_halved(function, part, size, plan, 2 * len(part)) for part in parts], 1)
    return values.reshape(*[len(unit.nodes)] * len(counts), *counts, -1)


def on_lattice(values: Array, gaps: Sequence[int], rings: Sequence[bool], blur: Array | None = None) -> Array:
    """From `gauss_values` to the points of a lattice that has so many gaps in the same box.

    It keeps the waves that the lattice holds, or with `blur` it smooths by a Gaussian that is so many gaps wide.
    Past the ends of an axis that is no ring, the function is its mirror image.
    """
    from scipy.special import erfc  # Slow to import.

    xp, unit = namespace(values), cell_rule(len(gaps))
    nodes, weights = (each.astype(values.dtype)[:, None, None] for each in unit[:2])
    for axis, (count, is_ring) in enumerate(zip(gaps, rings, strict=True)):
        values = xp.moveaxis(values, len(gaps) - axis, -1)
        terms, period = (n * (2 - is_ring) for n in (count, values.shape[-1]))
        waves = np.arange(terms // 2 + 1)[None] + terms * np.array([[-1], [0], [1]])
        turns = (2 * np.pi * waves[None]).astype(values.dtype)
        kernel = weights * (terms / period) * np.exp(-1j * nodes * turns / period)
        if blur is None:
            kernel *= erfc((abs(turns) / (np.pi * terms) - 1) / ROLL_OFF) / 2
        else:
            kernel = kernel * xp.exp(-((blur[axis] * turns / terms) ** 2) / 2)
        if period == terms:  # Then the waves that the lattice cannot tell apart are one for the cells too.
            spectrum, kernel = xp.fft.rfft(values, period)[..., None, :], kernel.sum(1, keepdims=True)
        else:
            spectrum = xp.fft.fft(values, period)[..., waves % period]
        spectrum = xp.einsum("g...aw,gaw->...w", spectrum, kernel, **_precision(xp))
        values = xp.fft.irfft(spectrum if is_ring else 2 * spectrum.real, terms)[..., : count + (not is_ring)]
    return xp.moveaxis(values, 0, -1)


class Roughest(NamedTuple):
    corners: Corners  # The roughest cell is first.
    size: Array
    misfit: Array

    @property
    def place(self) -> Array:
        return self.corners[0] + self.size / 2


def roughest(function: Function, corners: Corners, size: Array, zooms: int, eps: float) -> Roughest:
    """Zoom in on the cells with the largest misfit. That of a smooth function soon falls to zero."""
    xp = namespace(corners, size)

    def kept(corners: Corners, size: Array) -> Roughest:
        misfit = _with_misfits(function, corners, size, eps)[1].max(1)
        return Roughest(corners[xp.argsort(-misfit)[:FOLLOWED]], size, misfit.max())

    def closer(_: Any, found: Roughest) -> Roughest:
        if xp is np and not found.misfit:
            return found
        return kept(_children(found.corners, found.size, SHRINK), SHRINK * found.size)

    return repeat(zooms, closer, kept(corners, size))
