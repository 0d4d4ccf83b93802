"""A solution's records in a file: one array a leaf, and their nesting as JSON."""

import json
from collections import namedtuple
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax._model.state import Fields, State, as_stored
from bohmjax._support import checks
from bohmjax._support.archive import LONGEST_TEXT, Archive

NESTING = "records"
_CURE = "make them dicts, lists and tuples of arrays, or save dataclasses.replace(solution, records=None)"


def has_jax_type(leaf: Any) -> bool:
    """Such as bfloat16 or a key, which NumPy would store as bytes without a name, or not at all."""
    return not isinstance(leaf.dtype, np.dtype) or leaf.dtype.isbuiltin == 2


def record_arrays(records: Any) -> dict[str, Any]:
    arrays: dict[str, Any] = {}

    def described(node: Any) -> Any:
        if node is None:
            return None
        if checks.is_key(node):
            return ["key", [described(jax.random.key_data(node))], str(jax.random.key_impl(node))]
        if isinstance(node, jax.Array | np.ndarray) and has_jax_type(node):
            return ["bits", [described(np.asarray(node).view(f"u{node.dtype.itemsize}"))], node.dtype.name]
        if isinstance(node, jax.Array | np.ndarray):
            arrays[name := f"record_{len(arrays)}"] = node
            return name
        if type(node) is State:
            return ["state", list(map(described, (*node, *(node.fields or ())))), node.lattice, node.ends]
        if isinstance(node, dict) and all(isinstance(key, str | int | float) for key in node):
            return ["dict", list(map(described, node.values())), list(node)]
        if isinstance(node, tuple) and hasattr(node, "_fields"):
            return ["named", list(map(described, node)), type(node).__name__, node._fields]
        if type(node) in (list, tuple):
            return [type(node).__name__, list(map(described, node))]
        raise TypeError(f"records that hold a {type(node).__name__} cannot be saved: {_CURE}")

    nesting = json.dumps(described(records))
    if np.asarray(nesting).nbytes > LONGEST_TEXT:
        raise ValueError(f"records of {len(arrays)} separate arrays are too many to save: stack them into fewer")
    return {} if records is None else arrays | {NESTING: nesting}


def read_records(arrays: Archive) -> Any:
    def built(node: Any) -> Any:
        if node is None:
            return None
        if isinstance(node, str):  # Before version 4, bfloat16 was stored as two bytes of no type.
            return arrays[node].view(jnp.bfloat16) if arrays[node].dtype == "V2" else arrays[node]
        kind, children, *details = node
        children = list(map(built, children))
        if kind == "state":
            lattice, ends = (detail and tuple(detail) for detail in details)
            return as_stored(children[:4], lattice, ends, Fields(*children[4:]) if children[4:] else None)
        if kind == "bits":
            return children[0].view(jnp.dtype(*details))
        if kind == "key":
            return jax.random.wrap_key_data(children[0], impl=details[0])
        if kind == "dict":
            return dict(zip(*details, children, strict=True))
        if kind == "named":
            return namedtuple(*details)(*children)
        return {"list": list, "tuple": tuple}[kind](children)

    return built(json.loads(str(arrays.single(NESTING)))) if NESTING in arrays else None
