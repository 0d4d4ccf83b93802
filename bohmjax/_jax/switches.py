"""The places at which a traced function switches from one formula to another.

`jnp.where(x < a, ...)` has no derivative in a. But its program holds x − a, whose zero is the place of the jump.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from bohmjax._jax.jaxprs import is_program, opened

Reads = frozenset[int]


class Branching(NamedTuple):
    level: Any  # It changes sign where the function switches. None if that is hidden, as inside a loop.
    reads: Reads  # The arguments that it depends on, by position.


def _at_integers(value: Array) -> Array:
    return jnp.sin(np.pi * value)


def _at_knots(knots: Array, value: Array, *_: Array) -> Array:
    after = jnp.searchsorted(knots, value)
    below, above = knots[jnp.maximum(after - 1, 0)], knots[jnp.minimum(after, len(knots) - 1)]
    inside = jnp.where(value - below < above - value, value - below, above - value)
    return (1 - 2 * (after % 2)) * jnp.where(
        after == len(knots), value - above, jnp.where(after, inside, above - value)
    )


_LEVELS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "le_to", "lt_to"), jnp.subtract),
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), _at_integers),
    "round": lambda value: _at_integers(value - 0.5),
    "rem": lambda value, period: _at_integers(value / period),
    "sign": lambda value: value,
    "atan2": lambda y, x: y,
    "searchsorted": _at_knots,
}
_HIDDEN = "argmax", "argmin", "sort", "top_k"
_CALLS = "jit", "pjit", "closed_call", "checkpoint", "remat2", "cond"  # Their programs take their last operands.


def switches(function: Callable[..., Any], *arguments: Any) -> list[Branching]:
    """Those that depend on an argument. A function with a custom derivative is taken at its word, and has none."""
    program, constants = opened(jax.make_jaxpr(function)(*arguments))
    reads = [frozenset({index}) for index, argument in enumerate(arguments) for _ in jax.tree.leaves(argument)]
    values = [*constants, *jax.tree.leaves(arguments)]
    return list(_switches_in(program, values, [frozenset()] * len(constants) + reads))


def _switches_in(program: Any, values: Sequence[Any], reads: Sequence[Reads]) -> Iterator[Branching]:
    known = dict(zip(program.invars, reads, strict=True))

    def reads_of(atoms: Sequence[Any]) -> list[Reads]:
        return [frozenset() if isinstance(atom, core.Literal) else known[atom] for atom in atoms]

    for step in program.eqns:
        known |= dict.fromkeys(step.outvars, frozenset().union(*reads_of(step.invars)))
    steps = [step for step in program.eqns if any(reads_of(step.invars)) and _may_switch(step)]
    if not steps:
        return
    operands = iter(jax.core.eval_jaxpr(program.replace(outvars=[a for s in steps for a in s.invars]), (), *values))
    for step in steps:
        given, each, own = [next(operands) for _ in step.invars], reads_of(step.invars), known[step.outvars[0]]
        if _name(step) in _LEVELS:
            yield Branching(jnp.ravel(_LEVELS[_name(step)](*given)).real, own)
        elif step.primitive.name in _CALLS:
            for inner, constants in _inner_programs(step):
                first = len(constants) - len(inner.invars) or len(given)
                inner_reads: list[Reads] = [frozenset()] * len(constants) + each[first:]
                yield from _switches_in(inner, [*constants, *given[first:]], inner_reads)
        else:
            yield Branching(None, own)


def _name(step: Any) -> str:
    return "searchsorted" if step.params.get("name") == "searchsorted" else step.primitive.name


def _inner_programs(step: Any) -> list[tuple[Any, list[Any]]]:
    return [opened(value) for value in jax.tree.leaves(step.params) if is_program(value)]


def _may_switch(step: Any) -> bool:
    name, is_real = _name(step), any(jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in step.invars)
    if name == "convert_element_type":
        return is_real and jnp.issubdtype(step.outvars[0].aval.dtype, jnp.integer)
    if name in _LEVELS or name in _HIDDEN:
        return is_real
    inner_steps = (inner for program, _ in _inner_programs(step) for inner in program.eqns)
    return not name.startswith("custom_") and any(map(_may_switch, inner_steps))
