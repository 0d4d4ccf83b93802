"""How a user's plain function enters the key of a compiled program."""

import dis
from collections.abc import Hashable, Iterable, Iterator
from functools import lru_cache, partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

DEPTH, MOST_PARTS = 8, 2000
_VALUES = (int, float, complex, str, np.generic)
_LIBRARIES = ("bohmjax", "jax", "jaxlib", "numpy", "scipy", "optax")


@jax.tree_util.register_static
class StaticFunction:
    """Equal to another if it is the same function, reading the same values from outside itself.

    `jit` alone would keep the first value of a global such as a barrier's height, and a loop over
    heights would repeat one result in silence.
    """

    def __init__(self, function: Any) -> None:
        # Holding the objects keeps their ids from being used again.
        self.function, self.parts = function, tuple(islice(_parts(function, _Reads(), DEPTH, set()), MOST_PARTS))
        self.key = tuple(map(_key, self.parts))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StaticFunction) and self.key == other.key


class _Reads(NamedTuple):
    """What a piece of code takes from outside."""

    variables: tuple[str, ...] = ()  # Globals and enclosing variables that it never assigns.
    attributes: tuple[str, ...] = ()
    keeps_count: bool = False  # It writes to a container, whose lists and integers may be a tally of its calls.


def _key(part: Any) -> Hashable:
    if isinstance(part, _VALUES):
        return repr(part)
    return (part.shape, hash(part.tobytes())) if isinstance(part, np.ndarray) else id(part)


def _parts(value: Any, reads: _Reads, depth: int, seen: set[int]) -> Iterator[Any]:
    """The functions, numbers and arrays that can be reached from `value`."""
    if isinstance(value, (*_VALUES, np.ndarray, jax.Array)):
        yield value
        return
    if isinstance(value, MethodType):  # A new object at each access, but the same function of the same owner.
        yield from _parts(value.__func__, reads, depth, seen)
        value, reads = value.__self__, _reads(getattr(value.__func__, "__code__", None))
        yield value
    elif callable(value) or isinstance(value, ModuleType):
        yield value
    if not depth or id(value) in seen:
        return
    seen.add(id(value))
    inner, reads = _contents(value, reads)
    for item in inner:
        yield from _parts(item, reads, depth - 1, seen)


def _contents(value: Any, reads: _Reads) -> tuple[list[Any], _Reads]:
    """What is one step inside `value`, and how the code that holds it reads."""
    if isinstance(value, FunctionType):
        if _in_library(value.__globals__.get("__name__")):  # Such as what `jax.vmap` makes of a user's function.
            return [getattr(value, "__wrapped__", None)], reads
        reads, cells = (
            _reads(value.__code__),
            dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)),
        )
        return [_cell(cells[name]) if name in cells else value.__globals__.get(name) for name in reads.variables], reads
    if isinstance(value, ModuleType | type):
        outside = not _in_library(value.__module__ if isinstance(value, type) else value.__name__)
        return _less_tallies((vars(value).get(name) for name in reads.attributes if outside), reads), reads
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()], reads
    if isinstance(value, tuple | list):
        return [] if reads.keeps_count and isinstance(value, list) else list(value[:MOST_PARTS]), reads
    call = type(value).__call__ if callable(value) else None
    reads = _reads(call.__code__) if isinstance(call, FunctionType) else reads
    fields = (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()
    return [*_less_tallies(fields, reads), type(value), call if isinstance(call, FunctionType) else None], reads


def _less_tallies(fields: Iterable[Any], reads: _Reads) -> list[Any]:
    return [field for field in fields if not (reads.keeps_count and isinstance(field, int))]


def _in_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _cell(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # Not assigned yet.
        return None


@lru_cache(maxsize=256)
def _reads(code: CodeType | None) -> _Reads:
    if code is None:
        return _Reads()
    steps = list(dis.get_instructions(code))
    nested = [_reads(inner) for inner in code.co_consts if isinstance(inner, CodeType)]

    def named(*operations: str) -> set[str]:
        return {step.argval for step in steps if step.opname in operations}

    variables = named("LOAD_GLOBAL").union(code.co_freevars, *(inner.variables for inner in nested))
    attributes = named("LOAD_ATTR", "LOAD_METHOD").union(*(inner.attributes for inner in nested))
    writes = bool(named("STORE_SUBSCR", "STORE_ATTR")) or "append" in attributes
    return _Reads(tuple(sorted(variables - named("STORE_GLOBAL", "STORE_DEREF"))), tuple(sorted(attributes)), writes)
