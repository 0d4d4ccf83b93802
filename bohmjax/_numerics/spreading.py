"""Quasi-random places that are distributed as a table of probabilities."""

import numpy as np
from jax import Array

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import Rows
from bohmjax._numerics.sequences import evenly_mixed


def spread_over_cells(cells: Array, count: int, skew: float = 0.0) -> tuple[Rows, Rows]:
    """Even quantiles of the first axis, and on each further one evenly mixed quantiles given those before.

    They are fractional indices, in which the middle of a cell is whole. Also the cells that they lie in. A `skew`
    keeps every one off the median, where a symmetric wave may have a node.
    """
    xp, d = namespace(cells), cells.ndim
    mixed = (evenly_mixed(count, d)[:, : d - 1] + skew) % 1
    shares = np.column_stack([(np.arange(count) + 0.5 + skew) / count, mixed]).astype(cells.dtype)
    places: list[Array] = []
    chosen: list[Array] = []
    for axis, points in enumerate(cells.shape):
        before = cells.sum(tuple(range(axis + 1, d))).cumsum(-1)  # Given the cells on the axes before this one.
        before = xp.concatenate([0 * before[..., :1], before], -1)
        target, cell = shares[:, axis] * before[*chosen, -1], xp.zeros(count, np.int32)
        for bit in reversed(range((points - 1).bit_length())):  # A binary search, each in its own line.
            further = xp.minimum(cell + 2**bit, points - 1)
            cell = xp.where(before[*chosen, further] < target, further, cell)
        low, high = before[*chosen, cell], before[*chosen, cell + 1]
        places.append(cell.astype(cells.dtype) - 0.5 + (target - low) / xp.where(high > low, high - low, 1))
        chosen.append(cell)
    return xp.stack(places, 1), xp.stack(chosen, 1).astype(cells.dtype)
