"""How a plain function in a struct enters the key of a compiled program, the user's own `jit` included.

Its arguments are unknown until it is called, so it cannot be traced beforehand. It remembers its last
call and its program then, and counts as a new function once that call traces differently.
This extends what `tracing` gives to a `System` or a `Fit` that a user passes to a `jit` of their own, where neither JAX
nor Equinox would notice that a global has changed.
"""

import dataclasses
import operator
import weakref
from collections.abc import Callable, Hashable
from types import MethodType
from typing import Any

import jax

from bohmjax._support.as_written import trace_anew
from bohmjax._support.tracing import Traced, value_key


class Watched:
    """Stands in for a function in a struct that JAX has rebuilt."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function
        self._changes = 0
        self._call: Any = None  # The abstract arguments of the last traced call,
        self._traced: Traced | None = None  # what it gave, which keeps the ids in the digest taken,
        self._digest: Hashable = None  # and the program with the values that it read.

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves((arguments, keywords))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            self._remember((arguments, keywords))
        return self.__wrapped__(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, ((self.__wrapped__,), 0)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def version(self) -> "Version":
        if self._call is not None:
            self._look_again()
        return Version(self, self._changes)

    def _remember(self, call: Any) -> None:
        def abstract(leaf: Any) -> Any:
            return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if isinstance(leaf, jax.core.Tracer) else leaf

        if self._call is None:
            self._call = jax.tree.map(abstract, call)
            self._look_again()

    def _look_again(self) -> None:
        leaves, structure = jax.tree.flatten(self._call)
        moving = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.ShapeDtypeStruct)}

        def call(values: dict[int, Any]) -> Any:
            arguments, keywords = jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
            return self.__wrapped__(*arguments, **keywords)

        try:
            self._traced = trace_anew(call, (moving,))
            digest: Hashable = self._traced.program, *map(value_key, self._traced.constants)
        except Exception:  # The real call reports it, if it fails there too.
            self._call = digest = None
        self._changes += self._digest is not None and digest != self._digest
        self._digest = digest


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Version:
    watched: Watched
    changes: int


_WATCHED: weakref.WeakValueDictionary[Hashable, Watched] = weakref.WeakValueDictionary()


def watch(function: Callable[..., Any]) -> Watched:
    """The one stand-in of this function. It lives as long as a compiled program is keyed on it."""
    if isinstance(function, Watched):
        return function
    # A bound method is a new object at each access.
    identity = (id(function.__self__), id(function.__func__)) if isinstance(function, MethodType) else id(function)
    return _WATCHED.setdefault(identity, Watched(function))
