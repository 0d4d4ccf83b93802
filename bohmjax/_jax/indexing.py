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


def _windows(eqn: Any, sizes: Any, dropped: Any, moved: Any, paired: Any, partners: Any) -> Callable[..., Any]:
    """For a gather or a scatter: from the starts, the index of shape (*batch, *window), and which windows fit."""
    shape, batch = eqn.invars[0].aval.shape, eqn.invars[1].aval.shape[:-1]
    kept = [axis for axis in range(len(shape)) if axis not in (*dropped, *paired)]
    ranges = np.indices((*batch, *(sizes[axis] for axis in kept)), sparse=True)
    offsets = dict(zip([*kept, *paired], [*ranges[len(batch) :], *(ranges[axis] for axis in partners)], strict=True))
    last = np.array([shape[axis] - sizes[axis] for axis in moved], int)

    def windows(starts: Any) -> tuple[Any, Any]:
        starts = starts.reshape(*batch, *[1] * len(kept), len(moved)).astype(int)
        inside = np.minimum(np.maximum(starts, 0), last)
        index = [offsets.get(axis, 0) for axis in range(len(shape))]
        for column, axis in enumerate(moved):
            index[axis] = index[axis] + inside[..., column]
        return tuple(index), (inside == starts).all(-1)

    return windows


def gather(eqn: Any, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any, **_: Any) -> Any:
    window, *axes = dimension_numbers
    windows, result = _windows(eqn, slice_sizes, *axes), eqn.outvars[0].aval
    order = [axis for axis in range(result.ndim) if axis not in window] + list(window)
    shape, back = tuple(result.shape[axis] for axis in order), np.argsort(order)

    def read(x: Any, starts: Any) -> Any:
        index, fits = windows(starts)
        found = x[index]
        if mode == lax.GatherScatterMode.FILL_OR_DROP:
            found = np.where(fits, found, np.asarray(fill_value, x.dtype))
        return (found if found.shape == shape else np.broadcast_to(found, shape)).transpose(back)

    return read


def scatter(combine: Callable[..., Any], eqn: Any, dimension_numbers: Any, mode: Any, **_: Any) -> Callable[..., Any]:
    window, dropped, moved, paired, partners = dimension_numbers
    shape = eqn.invars[2].aval.shape
    lengths = iter(shape[axis] for axis in window)
    sizes = [1 if axis in (*dropped, *paired) else next(lengths) for axis in range(eqn.invars[0].aval.ndim)]
    windows = _windows(eqn, sizes, dropped, moved, paired, partners)
    order = [axis for axis in range(len(shape)) if axis not in window] + list(window)

    def write(x: Any, starts: Any, updates: Any) -> Any:
        index, fits = windows(starts)
        fits = fits | (mode == lax.GatherScatterMode.CLIP)
        fits, updates, *index = np.broadcast_arrays(fits, updates.transpose(order), *index)
        combine(x := np.array(x), tuple(along[fits] for along in index), updates[fits])
        return x

    return write
