"""Edges as versioned `.npz` files."""

from functools import cache
from importlib import resources
from typing import Any

import jax
import numpy as np

from bohmjax._fitting.edge import Edge, Window
from bohmjax._support import checks, files
from bohmjax._support.files import PathLike
from bohmjax.boundary import _edges, _mixes

VERSION = 1


def to_arrays(edge: Edge, prefix: str = "") -> dict[str, Any]:
    """The name of the public function that builds the edge, and that function's arguments."""
    fields: dict[str, Any]
    match edge:
        case Window():
            fields = {"kind": "window", "points": edge.points, "degree": edge.degree}
        case _edges.Weighted():
            fields = {"kind": "weighted", "weights": edge.weights, "degree": edge.degree, "penalties": edge.penalties}
        case _edges.Kernel():
            kind = "kernel" if edge.penalty is None else "gaussian_tail"
            fields = {
                "kind": kind,
                "strength": edge.penalty,
                "width": edge.width,
                "degree": edge.degree,
                "points": edge.points,
            }
        case _mixes.Blend():
            fields = {"kind": "blend", "shares": edge.shares}
        case _mixes.Switch():
            fields = {"kind": "switch", "threshold": edge.threshold}
        case _:
            raise TypeError(f"only the edges of bohmjax.boundary can be saved, not {edge!r:.60}: save its parameters")
    for i, part in enumerate(edge.edges if isinstance(edge, _mixes.Mix) else ()):
        fields |= to_arrays(part, f"{i}.")
    return {prefix + name: value for name, value in fields.items() if value is not None}


def from_arrays(arrays: dict[str, np.ndarray], prefix: str = "") -> Edge:
    kind = str(arrays[prefix + "kind"])
    if kind == "blend":
        shares = arrays[prefix + "shares"]
        return _mixes.blend([from_arrays(arrays, f"{prefix}{i}.") for i in range(len(shares) + 1)], shares)
    if kind == "switch":
        edge, fallback = (from_arrays(arrays, f"{prefix}{i}.") for i in range(2))
        return _mixes.switch(edge, fallback, arrays[prefix + "threshold"])
    build: Any = {f.__name__: f for f in (_edges.window, _edges.weighted, _edges.kernel, _edges.gaussian_tail)}[kind]
    names = ("points", "degree", "weights", "penalties", "width", "strength")
    return build(**{name: arrays[prefix + name] for name in names if prefix + name in arrays})


def save(path: PathLike, edge: Edge) -> None:
    """Write an edge to exactly `path`. An existing file survives a failed write."""
    checks.instance("edge", edge, Edge, "boundary.save(path, training.edge)")
    files.write_archive(path, "edge", VERSION, to_arrays(edge))


def load(path: PathLike) -> Edge:
    """Read what `boundary.save` wrote."""
    with files.reading_archive(path, "edge", VERSION) as arrays:
        return from_arrays(arrays)


def learned() -> Edge:
    """The trained edge that ships with bohmjax, for fits of half width 3 on ten or more points."""
    return _learned(jax.dtypes.canonicalize_dtype(float))


@cache
def _learned(precision: np.dtype) -> Edge:
    with resources.as_file(resources.files(__package__) / "learned.npz") as path:
        return load(path)
