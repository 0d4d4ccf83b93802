"""Edges as versioned `.npz` files."""

from collections.abc import Callable, Mapping
from functools import cache
from importlib import resources

import jax
import numpy as np
from jaxtyping import ArrayLike

from bohmjax._numerics.fits.edge import Edge, Window
from bohmjax._support import checks, files
from bohmjax._support.files import PathLike
from bohmjax.boundary import _edges, _mixes
from bohmjax.boundary._continuation import Continuation, continuation

VERSION = 2
_NEW_KINDS = {"continuation", "by_form"}  # A file without these is written as version 1, which older releases read.
_BUILDERS: dict[str, Callable[..., Edge]] = {
    "window": _edges.window,
    "weighted": _edges.weighted,
    "kernel": _edges.kernel,
    "gaussian_tail": _edges.gaussian_tail,
    "continuation": continuation,
}
_ARGUMENTS = "points", "degree", "weights", "penalties", "width", "strength", "carrier", "bend", "rough", "caution"


def to_arrays(edge: Edge, prefix: str = "") -> dict[str, ArrayLike | str]:
    """The name of the public function that builds the edge, and that function's arguments."""
    fields: dict[str, ArrayLike | str | None]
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
        case Continuation():
            fields = {"kind": "continuation", **vars(edge)}
        case _mixes.ByForm():
            fields = {"kind": "by_form"}
        case _mixes.Blend():
            fields = {"kind": "blend", "shares": edge.shares}
        case _mixes.Switch():
            fields = {"kind": "switch", "threshold": edge.threshold}
        case _:
            raise TypeError(f"only the edges of bohmjax.boundary can be saved, not {edge!r:.60}: save its parameters")
    for i, part in enumerate(edge.edges if isinstance(edge, _mixes.Mix) else ()):
        fields |= to_arrays(part, f"{i}.")
    return {prefix + name: value for name, value in fields.items() if value is not None}


def from_arrays(arrays: Mapping[str, np.ndarray], prefix: str = "") -> Edge:
    def parts(count: int) -> list[Edge]:
        return [from_arrays(arrays, f"{prefix}{i}.") for i in range(count)]

    match kind := str(arrays[prefix + "kind"]):
        case "blend":
            shares = arrays[prefix + "shares"]
            return _mixes.blend(parts(len(shares) + 1), shares)
        case "switch":
            edge, fallback = parts(2)
            return _mixes.switch(edge, fallback, arrays[prefix + "threshold"])
        case "by_form":
            return _mixes.ByForm(tuple(parts(2)))
    return _BUILDERS[kind](**{name: arrays[prefix + name] for name in _ARGUMENTS if prefix + name in arrays})


def save(path: PathLike, edge: Edge) -> None:
    """Write an edge to exactly `path`. An existing file survives a failed write."""
    checks.instance("edge", edge, Edge, "boundary.save(path, training.edge)")
    arrays = to_arrays(edge)
    kinds = {value for name, value in arrays.items() if name.endswith("kind")}
    files.write_archive(path, "edge", VERSION if kinds & _NEW_KINDS else 1, arrays)


def load(path: PathLike) -> Edge:
    """Read what `boundary.save` wrote."""
    with files.reading_archive(path, "edge", VERSION) as arrays:
        return from_arrays(arrays)


def learned() -> Edge:
    """The trained edge that ships with bohmjax, for ten or more points.

    In the amplitude form it is a `continuation`. In the log form it is a weighted fit, for a half width of 3.
    """
    return _learned_in(jax.dtypes.canonicalize_dtype(float))


@cache
def _learned_in(precision: np.dtype) -> Edge:
    return _mixes.ByForm((_shipped("learned_log.npz"), _shipped("learned_amplitude.npz")))


def _shipped(name: str) -> Edge:
    with resources.as_file(resources.files(__package__) / name) as path:
        return load(path)
