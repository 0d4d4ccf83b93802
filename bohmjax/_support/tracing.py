"""A user's function as its traced program, with every number that it read as a leaf.

`jit` keys on a function's identity, so it keeps the first value of a global such as a barrier's
height. Keyed on the program, a new value gives a new result and compiles nothing.
Equinox's `filter_jit` and `filter_closure_convert` keep the first value too, and so would give a wrong answer in
silence to a user who scans a parameter in a loop.
"""

import dataclasses
import os
import weakref
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util

from bohmjax._jax.jaxprs import is_program, opened
from bohmjax._jax.sharding import alike, back_in, vary_as

PACKAGE = str(Path(__file__).parents[1]) + os.sep


class Key:
    """A nested tuple that is hashed once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Key) and self.parts == other.parts)


@dataclasses.dataclass(frozen=True)
class Program:
    """Equal to another if it does the same operations."""

    jaxpr: Any = dataclasses.field(compare=False)
    key: Key
    result: Any  # The tree structure of what it returns.
    mesh: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A pytree that is called as the function was traced: on the same shapes and dtypes."""

    constants: tuple[Any, ...]
    program: Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        jaxpr = self.program.jaxpr
        inputs = map(vary_as, jax.tree.leaves(arguments), (var.aval for var in self.parameters))
        run = back_in(self.program.mesh, partial(jax.core.eval_jaxpr, jaxpr, ()), [var.aval for var in jaxpr.invars])
        return jax.tree.unflatten(self.program.result, run(*self.constants, *inputs))

    def reads(self, position: int) -> bool:
        """Whether the program uses this leaf of its arguments."""
        jaxpr, parameter = self.program.jaxpr, self.parameters[position]
        operands = (atom for step in jaxpr.eqns for atom in step.invars)
        return any(atom is parameter for atom in (*operands, *jaxpr.outvars))

    @property
    def shapes(self) -> Any:
        """What it returns, as abstract arrays."""
        return jax.tree.unflatten(self.program.result, [atom.aval for atom in self.program.jaxpr.outvars])

    @property
    def parameters(self) -> list[Any]:
        return self.program.jaxpr.invars[len(self.constants) :]


def trace(function: Callable[..., Any], *arguments: Any, keep_scalars: bool = False) -> Traced:
    """Run `function` afresh on abstract `arguments`. With `keep_scalars` only its arrays become leaves."""
    # A new function object each time, or JAX would answer from its cache.
    closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*arguments)
    jaxpr, constants = opened(closed)
    numbers: dict[Any, Any] = dict(zip(jaxpr.invars, constants, strict=False))

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or (keep_scalars and not np.ndim(atom.val)):
            return atom
        variable = core.Var(atom.aval)
        numbers[variable] = _value(atom)
        return variable

    # An exponent stays in the program, where XLA turns a power of 2.0 into a product.
    steps = [s if s.primitive.name == "pow" else s.replace(invars=list(map(lifted, s.invars))) for s in jaxpr.eqns]
    outputs = list(map(lifted, jaxpr.outvars))
    jaxpr = jaxpr.replace(invars=[*numbers, *jaxpr.invars[len(constants) :]], outvars=outputs, eqns=steps)
    program = Program(jaxpr, _key_of(jaxpr), jax.tree.structure(shapes), jax.sharding.get_abstract_mesh())
    return Traced(tuple(numbers.values()), program)


def trace_alike(function: Callable[..., Any], arguments: tuple[Any, ...], *inputs: Any, **options: bool) -> Traced:
    """As `trace`, for arguments that will be computed from these `inputs` and from the function's own results."""
    traced = trace(function, *arguments, **options)
    varying = alike(arguments, traced, inputs)
    return traced if varying is arguments else trace(function, *varying, **options)


def _value(literal: Any) -> Any:
    array = np.asarray(literal.val, literal.aval.dtype)
    is_default = array.dtype == jax.dtypes.canonicalize_dtype(type(array.item(0))) if array.ndim == 0 else False
    return array.item() if literal.aval.weak_type and is_default else array


class _Same:
    """Equal only for the same object, and while that lives: its `id` may then pass to another."""

    def __init__(self, value: Any) -> None:
        self.value, self.id = weakref.ref(value), id(value)

    def __hash__(self) -> int:
        return self.id

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value() is not None and self.value() is other.value()


def value_key(value: Any) -> Hashable:
    """Equal for equal numbers. A JAX array cannot change, so it stands for itself."""
    if isinstance(value, jax.Array):
        return _Same(value)
    array = np.asarray(value)
    return array.shape, array.dtype, hash(array.tobytes())


def _key_of(jaxpr: Any, within: tuple[str, ...] = ()) -> Key:
    """`within` names the custom rules that this program is a part of."""
    places = {var: place for place, var in enumerate(jaxpr.invars)}

    def operand(atom: Any) -> Hashable:
        return value_key(atom.val) if isinstance(atom, core.Literal) else places[atom]

    parts: list[Hashable] = [tuple(var.aval for var in places)]
    for step in jaxpr.eqns:
        settings = tuple((name, _setting_key(value, step, within)) for name, value in step.params.items())
        parts.append((step.primitive, tuple(map(operand, step.invars)), settings))
        for var in step.outvars:
            places[var] = len(places)
    return Key((*parts, tuple(map(operand, jaxpr.outvars))))


_INNER_KEYS: weakref.WeakKeyDictionary[Any, Key] = weakref.WeakKeyDictionary()  # A whole run is slow to walk.


def _closed_key(traced: Any, within: tuple[str, ...]) -> Key:
    jaxpr, constants = opened(traced)
    return Key((_key_of(jaxpr, within), *map(value_key, constants)))


def _setting_key(value: Any, step: Any, within: tuple[str, ...]) -> Hashable:
    if is_program(value):
        if value not in _INNER_KEYS:
            _INNER_KEYS[value] = _closed_key(value, within)
        return _INNER_KEYS[value]
    if isinstance(value, tuple | list):
        return tuple(_setting_key(part, step, within) for part in value)
    if isinstance(value, linear_util.WrappedFun):  # A custom derivative, wrapped anew at each call.
        source = value.debug_info.func_src_info
        # Our own rules read nothing but their arguments. A rule that calls itself would never end.
        return source if PACKAGE in source or source in within else _rule_key(step, (*within, source))
    if isinstance(value, np.ndarray):
        return value_key(value)
    return value if isinstance(value, Hashable) else id(value)


def _rule_key(step: Any, within: tuple[str, ...]) -> Hashable:
    """What a custom rule computes. It may read values that its function does not."""
    whole, _ = opened(jax.make_jaxpr(lambda: None)())
    inputs = [core.Var(atom.aval) for atom in step.invars]
    outputs = [core.Var(var.aval) for var in step.outvars]
    alone = whole.replace(invars=inputs, outvars=outputs, eqns=[step.replace(invars=inputs, outvars=outputs)])

    def derivative(*values: Any) -> Any:
        closed_over, arguments = values[: step.params["num_consts"]], values[step.params["num_consts"] :]
        results, pull = jax.vjp(partial(jax.core.eval_jaxpr, alone, (), *closed_over), *arguments)
        return pull(results)

    try:
        return _closed_key(jax.make_jaxpr(derivative)(*(var.aval for var in inputs)), within)
    except Exception:  # It has no such derivative, so nothing shows it to equal another.
        return object()
