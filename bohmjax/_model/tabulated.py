"""A wave that is known only by its values at the points."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.shapes import Points
from bohmjax._model import continuum, frames
from bohmjax._model.domain import Ends
from bohmjax._model.state import State, polar
from bohmjax._support import checks


def one_a_point(values: Any, points_shape: tuple[int, ...], count: int) -> Any:
    """Values given for points of this shape, as `(n,)` or `(n, c)`."""
    array = jnp.asarray(values) if checks.is_traced(values) else np.asarray(values)
    if array.dtype.kind not in "fciu":
        raise TypeError(f"psi0 must be a function of one point or an array of numbers, not {values!r:.80}")
    for leading in (points_shape[: max(len(points_shape) - 1, 1)], (count,)):
        if array.shape[: len(leading)] == leading and array.ndim <= len(leading) + 1 and array.size:
            return array.reshape(count) if array.size == count else array.reshape(count, -1)
    raise ValueError(
        f"psi0 has values of shape {array.shape} for {count} points: its length must be theirs, "
        "with one value a point, and any components on a last axis"
    )


def from_values(
    values: Array, x: Points, mass: Array, log: bool, lattice: tuple[int, ...] | None, ends: Ends | None
) -> State:
    """The state with S unwrapped, and v from the interpolation that every observable uses."""
    values = values.astype(jnp.result_type(x.dtype, 1j))
    _, logR, S = (None, values.real, values.imag) if log else polar(values, jnp.zeros_like(values))
    state = State(x, jnp.zeros_like(x), logR, S, lattice, ends)
    if x.ndim == 1 or lattice is not None:
        state = _unwrapped(state)

    sample = continuum.sample(state, x.reshape(len(x), -1), order=1)
    momentum = polar(sample.psi, sample.slope)[0].reshape(x.shape)
    return dataclasses.replace(state, v=momentum / mass[None])


def _unwrapped(state: State) -> State:
    """With a rough v for a mass of one, which is enough to choose a carrier."""
    shape = frames.shape_of(state)
    x, S = state.x.reshape(*shape, -1), state.S.reshape(*shape, -1)
    largest = jnp.argmax(state.logR.reshape(S.shape), -1, keepdims=True)
    slopes = []
    for axis in range(len(shape)):
        S = jnp.unwrap(S, axis=axis)
        turns = jnp.take_along_axis(jnp.asarray(jnp.gradient(S, axis=axis)), largest, -1)[..., 0]
        slopes.append(turns / jnp.asarray(jnp.gradient(x[..., axis], axis=axis)))
    v = lax.stop_gradient(jnp.stack(slopes, -1)).reshape(state.x.shape)
    return dataclasses.replace(state, v=v, S=S.reshape(state.S.shape))
