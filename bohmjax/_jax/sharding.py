"""Under a mesh a value's type says how it is split, or over which axes it varies. A loop must keep that type."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax

Tree = TypeVar("Tree")


def _varying(kind: Any) -> frozenset[str]:
    return kind.manual_axis_type.varying


def _vary(value: Any, axes: frozenset[str]) -> Any:
    missing = axes - _varying(jax.typeof(value)) if axes else axes
    return lax.pcast(value, tuple(missing), to="varying") if missing else value


def vary_as(value: Any, kind: Any) -> Any:
    """The value, varying over the axes of the abstract array `kind` too."""
    return _vary(value, _varying(kind))


def alike(tree: Tree, *others: Any) -> Tree:
    """The tree with each leaf varying over every axis that any leaf, or any of `others`, does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*(_varying(jax.typeof(leaf)) for leaf in jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda leaf: _vary(leaf, axes), tree)


def left_to_compiler(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The function of arrays with a mesh's Explicit axes made Auto, since many of JAX's batching rules lose them."""

    def wrapped(*arguments: Any) -> Tree:
        axes = jax.sharding.get_abstract_mesh().explicit_axes
        if not axes:
            return function(*arguments)
        return jax.sharding.auto_axes(function, axes=axes, out_sharding=jax.P())(*arguments)

    return wrapped


def back_in(mesh: Any, function: Callable[..., Tree], kinds: Sequence[Any]) -> Callable[..., Tree]:
    """Undo `left_to_compiler` for a program that was traced in `mesh`, on arguments of these abstract kinds."""
    axes = tuple(axis for axis in mesh.explicit_axes if axis in jax.sharding.get_abstract_mesh().auto_axes)
    if not axes:
        return function
    return jax.sharding.explicit_axes(function, axes=axes, in_sharding=tuple(kind.sharding.spec for kind in kinds))
