"""Under `jax.shard_map` a value's type says over which mesh axes it varies, and a loop must keep that type."""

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
