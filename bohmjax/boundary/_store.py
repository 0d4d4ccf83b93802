"""Edges as versioned `.npz` files."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib import resources

import jax
import numpy as np
from jaxtyping import ArrayLike

from bohmjax._numerics.fits.edge import Edge, Window
from bohmjax._support import checks, files
from bohmjax._support.files import PathLike
from bohmjax.boundary import _edges, _mixes, _own
from bohmjax.boundary._continuation import Continuation, continuation
from bohmjax.boundary._network import HIDDEN, Layer, Network, checked_layers, fresh_layers

VERSION = 3
# A file is written in the oldest version that has its kinds, so that older releases read what they can.
_FIRST_VERSIONS = {"continuation": 2, "by_form": 2, "network": 3, _own.KIND: 3}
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
        case Network():
            fields = {"kind": "network"}
            for i, layer in enumerate(edge.layers):
                fields |= {f"weights{i}": layer.weights, f"biases{i}": layer.biases}
        case _:
            fields = {"kind": _own.KIND}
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
        case "network":
            depth = sum(name.startswith(f"{prefix}weights") for name in arrays)
            layers = (Layer(arrays[f"{prefix}weights{i}"], arrays[f"{prefix}biases{i}"]) for i in range(depth))
            return Network(checked_layers(layers), learned())
    return _BUILDERS[kind](**{name: arrays[prefix + name] for name in _ARGUMENTS if prefix + name in arrays})


def save(path: PathLike, edge: Edge) -> None:
    """Write an edge to exactly `path`. An existing file survives a failed write.

    Of an edge of your own class, or of `exact`, only the arrays are stored: `load` then needs `like`.
    """
    checks.instance("edge", edge, Edge, "boundary.save(path, training.edge)")
    arrays = to_arrays(edge)
    kinds = {str(value) for name, value in arrays.items() if name.endswith("kind")}
    version = max(_FIRST_VERSIONS.get(kind, 1) for kind in kinds)
    files.write_archive(path, "edge", version, _own.own_arrays(edge) if _own.KIND in kinds else arrays)


def load(path: PathLike, like: Edge | None = None) -> Edge:
    """Read what `boundary.save` wrote.

    Args:
        path: the file.
        like: for an edge of your own class, one that is built in the same way. A copy of it gets the stored arrays,
            and keeps its functions and static fields. The edges of `boundary` need none.
    """
    if like is not None:
        checks.instance("like", like, Edge, "boundary.load(path, like=MyEdge(...))")
    with files.reading_archive(path, "edge", VERSION) as arrays:
        if str(arrays.single("kind")) != _own.KIND:
            return from_arrays(arrays)
        name, stored = arrays.single("class"), dict(arrays)
    if like is None:
        raise ValueError(f"{path} holds only the arrays of a {name}, whose class is code: give like={name}(...) too")
    return _own.with_stored_arrays(like, stored, str(path))


def network(seed: int | None = None, *, hidden: Sequence[int] | None = None) -> Edge:
    """A small neural network that corrects `learned()` and the next three points, for 13 or more points.

    It does not depend on the units, a translation, a boost, the scale or phase of ψ, or which end it is at. Its arrays
    are its weights alone, so the edge itself can be the parameters of `study.train`. It does not serve the log form.

    Args:
        seed: None gives the trained weights that ship with bohmjax. A seed gives fresh ones, which correct nothing yet.
        hidden: for fresh weights, the widths of the hidden layers. None is two of 32.

    >>> method = bj.methods.bohmian(boundary=bj.boundary.network())
    >>> to_train = bj.boundary.network(seed=0, hidden=[16])
    """
    if seed is None:
        if hidden is not None:
            raise ValueError("the shipped weights have their own widths: give a seed with hidden, for fresh weights")
        return _shipped("network.npz")
    if np.ndim(hidden := HIDDEN if hidden is None else hidden) != 1:
        raise TypeError(f"hidden must be a list of widths, such as [32, 32], not {hidden!r:.80}")
    widths = tuple(checks.count("each of hidden", width) for width in hidden)
    return Network(checked_layers(fresh_layers(checks.seed(seed), widths)), learned())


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
