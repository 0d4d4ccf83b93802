"""Frozen dataclasses that are JAX pytrees.

`jax.tree_util.register_dataclass` would run our checks on JAX's placeholders. An Equinox module that holds a plain
function cannot be an argument of `jax.jit`, and users pass `System(lambda x: ...)` to it.
"""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, dataclass_transform

import jax

from bohmjax._support.watching import Version, watch


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """In a subclass of `Edge` or `Method`, `degree: int = static()` declares a field that is never traced."""
    return dataclasses.field(default=default, metadata={"static": True})


def _as_child(value: Any) -> Any:
    return watch(value).version() if callable(value) and jax.tree_util.all_leaves([value]) else value


def _is_ours(node: Any) -> bool:
    return isinstance(node, Struct | Version)


def hiding_functions(model: Any) -> Any:
    """A pytree whose only leaves are its arrays, from one that has functions among them, as an Equinox network has."""
    return jax.tree.map(_as_child, model, is_leaf=_is_ours)


def showing_functions(model: Any) -> Any:
    """The inverse of `hiding_functions`."""
    return jax.tree.map(_from_child, model, is_leaf=_is_ours)


def _from_child(child: Any) -> Any:
    return child.watched if isinstance(child, Version) else child


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class Struct:
    """Subclasses become frozen dataclasses and pytrees.

    `__post_init__` runs only when a user builds one. JAX rebuilds pytrees around placeholders,
    which no check should see.
    """

    _holds_models: ClassVar[bool] = False  # Whether to look inside its fields for functions, which takes time.

    def __init_subclass__(cls) -> None:
        as_child, from_child = (hiding_functions, showing_functions) if cls._holds_models else (_as_child, _from_child)
        dataclasses.dataclass(cls, frozen=True, eq=False, repr="__repr__" not in vars(cls))  # type: ignore[call-overload]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]
        # A pickle from before a field was added lacks it.
        defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}
        keys = [jax.tree_util.GetAttrKey(name) for name in traced]

        def flatten(self: Any) -> tuple[list[Any], Hashable]:
            values = defaults | vars(self)
            return [as_child(values[name]) for name in traced], tuple(values[name] for name in fixed)

        def flatten_with_keys(self: Any) -> tuple[list[Any], Hashable]:
            children, settings = flatten(self)
            return list(zip(keys, children, strict=True)), settings

        def unflatten(settings: Any, children: Iterable[Any]) -> Any:
            self = object.__new__(cls)
            vars(self).update(zip(traced + fixed, [*map(from_child, children), *settings], strict=True))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **values: Any) -> None:
        """Store the checked form of fields, from `__post_init__`."""
        vars(self).update(values)
