"""The rules of `primitives` that pick, place and repeat the entries of an array."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

SMALL = 4096  # Fewer numbers are copied sooner than NumPy makes a view that repeats them.


def broadcast_in_dim(eqn: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Callable[..., Any]:
    sizes = dict(zip(broadcast_dimensions, eqn.invars[0].aval.shape, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if aligned == shape:
        return operator.methodcaller("reshape", shape)
    if math.prod(shape) < SMALL:
        return lambda x: np.full(shape, x.reshape(aligned))
    return lambda x: np.broadcast_to(x.reshape(aligned), shape)


def static_slice(eqn: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Callable[..., Any]:
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices))))


def pad(eqn: Any, padding_config: Any) -> Callable[..., Any]:
    shape, axes = eqn.outvars[0].aval.shape, list(zip(padding_config, eqn.invars[0].aval.shape, strict=True))
    places = [low + (gap + 1) * np.arange(n) for (low, _, gap), n in axes]
    inside = [(place >= 0) & (place < n) for place, n in zip(places, shape, strict=True)]
    source, target = np.ix_(*inside), np.ix_(*map(operator.getitem, places, inside))
    return lambda x, value: _with(np.full(shape, value), target, x[source])


def _with(array: np.ndarray, index: Any, values: Any) -> np.ndarray:
    array[index] = values
    return array


def _box(starts: Sequence[Any], sizes: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    """A slice that would overhang is moved back inside."""
    firsts = [min(max(int(start), 0), n - size) for start, size, n in zip(starts, sizes, shape, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def dynamic_slice(eqn: Any, slice_sizes: Any) -> Callable[..., Any]:
    return lambda x, *starts: x[_box(starts, slice_sizes, x.shape)]


def dynamic_update_slice(eqn: Any) -> Callable[..., Any]:
    return lambda x, new, *starts: _with(np.array(x), _box(starts, new.shape, x.shape), new)


def _windows(eqn: Any, sizes: Any, moved: Any, paired: Any, partners: Any) -> Callable[..., Any]:
    """For a gather or a scatter: a view of all windows, the index in it of each start, and which of those fit."""
    shape, batch = eqn.invars[0].aval.shape, eqn.invars[1].aval.shape[:-1]
    counts, ranges = [n - size + 1 for n, size in zip(shape, sizes, strict=True)], np.indices(batch, sparse=True)
    fixed = {axis: ranges[partner] for axis, partner in zip(paired, partners, strict=True)}
    last, zero = np.array([counts[axis] - 1 for axis in moved], int), np.zeros(batch, int)

    def windows(x: Any, starts: Any) -> tuple[Any, Any, Any]:
        inside = np.minimum(np.maximum(starts.astype(int), 0), last)
        index = fixed | {axis: inside[..., column] for column, axis in enumerate(moved)}
        view = np.lib.stride_tricks.as_strided(x, (1, *counts, *sizes), (0, *x.strides, *x.strides))
        return view, (zero, *(index.get(axis, 0) for axis in range(len(shape)))), (inside == starts).all(-1)

    return windows


def _batch_first(window: Sequence[int], rank: int) -> list[int]:
    return [axis for axis in range(rank) if axis not in window] + list(window)


def gather(eqn: Any, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any, **_: Any) -> Any:
    (window, _dropped, *axes), result = dimension_numbers, eqn.outvars[0].aval
    windows, order = _windows(eqn, slice_sizes, *axes), _batch_first(window, result.ndim)
    shape, back = [result.shape[axis] for axis in order], np.argsort(order)

    def read(x: Any, starts: Any) -> Any:
        view, index, fits = windows(x, starts)
        found = view[index]
        if mode == lax.GatherScatterMode.FILL_OR_DROP:
            found = np.where(fits.T, found.T, np.asarray(fill_value, x.dtype)).T
        return found.reshape(shape).transpose(back)

    return read


def scatter(combine: Callable[..., Any], eqn: Any, dimension_numbers: Any, mode: Any, **_: Any) -> Callable[..., Any]:
    (window, dropped, moved, paired, partners), shape = dimension_numbers, eqn.invars[2].aval.shape
    lengths = iter(shape[axis] for axis in window)
    sizes = [1 if axis in (*dropped, *paired) else next(lengths) for axis in range(eqn.invars[0].aval.ndim)]
    windows, order = _windows(eqn, sizes, moved, paired, partners), _batch_first(window, len(shape))

    def write(x: Any, starts: Any, updates: Any) -> Any:
        view, index, fits = windows(x := np.array(x), starts)
        fits, *index = np.broadcast_arrays(fits | (mode == lax.GatherScatterMode.CLIP), *index)
        updates = updates.transpose(order).reshape((*fits.shape, *sizes))
        combine(view, tuple(along[fits] for along in index), updates[fits])
        return x

    return write


def window_maximum(eqn: Any, window_dimensions: Any, window_strides: Any, padding: Any, **_: Any) -> Callable[..., Any]:
    every, inner = tuple(slice(None, None, n) for n in window_strides), tuple(range(-len(padding), 0))

    def maximum(x: Any) -> Any:
        padded = np.pad(x, padding, constant_values=-np.inf)
        return np.lib.stride_tricks.sliding_window_view(padded, window_dimensions)[every].max(inner)

    return maximum
