"""How a user's plain function enters the key of a compiled program."""

import dis
from collections.abc import Hashable, Iterator
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_static
class StaticFunction:
    """Equal to another if it is the same function, reading the same numbers from outside itself.

    `jit` alone would keep the first value of a global such as a barrier's height, and a loop over
    heights would repeat one result in silence.
    """

    def __init__(self, function: Any) -> None:
        # Holding the objects keeps their ids from being used again.
        self.function, self.parts = function, tuple(_parts(function, depth=3))
        self.key = tuple(map(_key, self.parts))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StaticFunction) and self.key == other.key


_NUMBERS = (float, complex, np.floating, np.ndarray, jax.Array)


def _key(part: Any) -> Hashable:
    if isinstance(part, int | float | complex | np.floating):
        return repr(part)
    return hash(part.tobytes()) if isinstance(part, np.ndarray) else id(part)


def _parts(function: Any, depth: int) -> Iterator[Any]:
    """The function, and the numbers and functions that it reads."""
    # `model.potential` is a new object at each access, but the same function of the same owner.
    owner, function = getattr(function, "__self__", function), getattr(function, "__func__", function)
    yield from (owner, function)
    holders, read = [owner], []
    if isinstance(function, FunctionType):
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        names = _outside_names(function.__code__)
        read = [_contents(cells[name]) if name in cells else function.__globals__.get(name) for name in names]
    holders += [value for value in read if not callable(value) and not isinstance(value, type(dis))]
    for value in read:
        if isinstance(value, (int, *_NUMBERS)):
            yield value
        elif isinstance(value, FunctionType) and depth:
            yield from _parts(value, depth - 1)
    # Parameters kept in a dict or an object. Integers there are left out: they tend to count calls.
    for holder in holders:
        fields = holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})
        yield from (value for value in fields.values() if isinstance(value, _NUMBERS))


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # Not assigned yet.
        return None


@lru_cache(maxsize=256)
def _outside_names(code: CodeType) -> list[str]:
    """Globals and enclosing variables that the code reads and never writes."""
    steps = list(dis.get_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} | set(code.co_freevars)
    read.update(*(_outside_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
    return sorted(read - {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")})
