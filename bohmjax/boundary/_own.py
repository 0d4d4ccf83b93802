"""A user's own edge in a file. Its class is code, so only its arrays are stored, each under its place in the edge."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax._numerics.fits.edge import Edge
from bohmjax._support import checks

KIND = "own"


def _by_place(edge: Edge) -> dict[str, Any]:
    return {"edge" + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(edge)}


def _storable(leaf: Any) -> np.ndarray:
    """In a type that NumPy can store. Those that it lacks, such as bfloat16, all fit in float32."""
    array = np.asarray(jax.random.key_data(leaf) if checks.is_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype.isbuiltin == 2 else array


def own_arrays(edge: Edge) -> dict[str, Any]:
    arrays = {place: _storable(leaf) for place, leaf in _by_place(edge).items()}
    for place, array in arrays.items():
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{place} is no array of numbers, and cannot be saved: declare that field with static()")
    return {"kind": KIND, "class": type(edge).__name__, **arrays}


def with_stored_arrays(like: Edge, arrays: Mapping[str, np.ndarray], name: str) -> Edge:
    """`like` with the stored arrays in place of its own."""
    models = _by_place(like)
    wanted = {place: _storable(leaf).shape for place, leaf in models.items()}
    stored = {place: array.shape for place, array in arrays.items() if place.startswith("edge")}
    if str(arrays["class"]) != type(like).__name__:
        raise ValueError(
            f"{name} holds a {arrays['class']}, but like is a {type(like).__name__}: give one of that class"
        )
    for place in sorted(wanted | stored):
        if wanted.get(place) != stored.get(place):
            raise ValueError(
                f"{name} does not fit like: the shape of {place} is {stored.get(place, 'missing')} in the file and "
                f"{wanted.get(place, 'missing')} in like. Build like as the saved edge was built"
            )
    return jax.tree.unflatten(jax.tree.structure(like), [_as_in(model, arrays[at]) for at, model in models.items()])


def _as_in(model: Any, array: np.ndarray) -> Any:
    if checks.is_key(model):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(model))
    if not hasattr(model, "dtype"):
        return array.item()
    array = array.astype(model.dtype) if model.dtype.isbuiltin == 2 else array
    return jnp.asarray(array) if isinstance(model, jax.Array) else array
