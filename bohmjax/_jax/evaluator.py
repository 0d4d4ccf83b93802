"""A jaxpr as a flat list of NumPy calls, and an estimate of the time that they take."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from bohmjax._jax.jaxprs import opened
from bohmjax._jax.primitives import RULES, is_covered, is_numeric

CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
IDENTITIES = {"stop_gradient", "optimization_barrier", "cpu_barrier", "copy", "name"}
# Seconds in NumPy: for a call, for each number that it handles, and for each product within a matrix product.
# Some primitives take several times as long for each number.
PER_CALL, PER_NUMBER, PER_PRODUCT = 2e-6, 2e-9, 1e-10
SLOW = {"gather": 8, "fft": 5, "sort": 20, "pow": 10, "sin": 5, "cos": 5, "exp": 3, "scatter": 10, "scatter-add": 10}
TURNS = 50  # Assumed of a loop whose length is unknown.


class Unsupported(Exception):
    """The jaxpr holds something that only XLA can run."""


class Operation(NamedTuple):
    eqn: Any
    operands: list[int]  # Places in the list of values.
    results: list[int]


class Evaluator:
    """Called with the jaxpr's arguments as NumPy values of its dtypes, it returns the list of its results."""

    def __init__(self, jaxpr: Any) -> None:
        if jaxpr.effects:
            raise Unsupported(jaxpr.effects)
        program, constants = opened(jaxpr)
        self._values: list[Any] = [None] * (len(program.invars) - len(constants))  # None is not yet known.
        self._steps: list[Operation] = []
        self._results = self._inline(jaxpr, range(len(self._values)))
        self._calls: list[tuple[Any, ...]] | None = None
        self._drop_unused()
        loops = [_loop_or_branch(step.eqn) for step in self._steps]
        self._functions = [loop and loop.function for loop in loops]
        self.size: int = sum(loop.size if loop else 1 for loop in loops)  # The operations that XLA would compile.
        self.seconds: float = sum(
            loop.seconds if loop else _seconds(step.eqn) for loop, step in zip(loops, self._steps, strict=True)
        )

    def __call__(self, *arguments: Any) -> list[Any]:
        if self._calls is None:
            self._calls = self._fold_constants()
        values = self._values.copy()
        values[: len(arguments)] = arguments
        read = values.__getitem__
        for function, operands, results, spent in self._calls:
            values[results] = function(*map(read, operands))
            for place in spent:
                values[place] = None
        return list(map(read, self._results))

    def _place(self, value: Any = None, kind: Any = None) -> int:
        if kind is not None and not is_numeric(kind):
            raise Unsupported(kind)
        self._values.append(None if value is None else np.asarray(value, kind.dtype)[()])
        return len(self._values) - 1

    def _inline(self, closed: Any, operands: Sequence[int]) -> list[int]:
        jaxpr, constants = opened(closed)
        known = [self._place(value, var.aval) for value, var in zip(constants, jaxpr.invars, strict=False)]
        places = dict(zip(jaxpr.invars, [*known, *operands], strict=True))

        def place_of(atom: Any) -> int:
            return self._place(atom.val, atom.aval) if isinstance(atom, core.Literal) else places[atom]

        for eqn in jaxpr.eqns:
            results = inputs = list(map(place_of, eqn.invars))
            if (called := _called(eqn)) is not None:
                results = self._inline(called, inputs[1:] if eqn.primitive.name == "cond" else inputs)
            elif eqn.primitive.name not in IDENTITIES:
                results = [self._place() for _ in eqn.outvars]
                self._steps.append(Operation(eqn, inputs, results))
            places.update(zip(eqn.outvars, results, strict=True))
        return list(map(place_of, jaxpr.outvars))

    def _drop_unused(self) -> None:
        needed, steps = set(self._results), []
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.results):
                needed.update(step.operands)
                steps.append(step)
        self._steps = steps[::-1]

    def _fold_constants(self) -> list[tuple[Any, ...]]:
        """The calls that depend on the arguments, each with the values that nothing reads after it."""
        calls, values = [], self._values.copy()
        last_use = {place: step for step in self._steps for place in step.operands} | dict.fromkeys(self._results)
        for step, function in zip(self._steps, self._functions, strict=True):
            eqn, operands, (first, *others) = step
            function = function or RULES[eqn.primitive.name](eqn, **eqn.params)
            results: Any = slice(first, first + 1 + len(others)) if eqn.primitive.multiple_results else first
            if all(values[place] is not None for place in operands):
                values[results] = function(*(values[place] for place in operands))
            else:
                calls.append((function, operands, results, [place for place in operands if last_use[place] is step]))
        read = set(self._results).union(*(call[1] for call in calls))
        self._values = [value if place in read else None for place, value in enumerate(values)]
        return calls


def _called(eqn: Any) -> Any:
    """The jaxpr that an equation stands for, if it does nothing but call one."""
    name, params = eqn.primitive.name, eqn.params
    if name in CALLS:
        return next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
    if name == "cond" and (platforms := params.get("branches_platforms")):
        return params["branches"][RULES["platform_index"](eqn, platforms)()]
    if name == "call_hi_primitive":
        return jax.make_jaxpr(partial(eqn.primitive.to_lojax, **params))(*(atom.aval for atom in eqn.invars))
    return None


def _seconds(eqn: Any) -> float:
    kinds = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if not is_covered(eqn):
        raise Unsupported(eqn.primitive)
    seconds = PER_CALL + PER_NUMBER * SLOW.get(eqn.primitive.name, 1) * max(kind.size for kind in kinds)
    if eqn.primitive.name == "dot_general":
        summed = math.prod(kinds[0].shape[axis] for axis in eqn.params["dimension_numbers"][0][0])
        seconds += PER_PRODUCT * summed * kinds[-1].size
    return seconds


class ControlFlow(NamedTuple):
    function: Callable[..., Any]
    size: int
    seconds: float


def _loop_or_branch(eqn: Any) -> ControlFlow | None:
    params = eqn.params
    if eqn.primitive.name == "cond":
        branches = list(map(Evaluator, params["branches"]))
        size, seconds = sum(branch.size for branch in branches), max(branch.seconds for branch in branches)
        return ControlFlow(lambda index, *operands: branches[index](*operands), size, seconds)
    if eqn.primitive.name == "while":
        test, body = Evaluator(params["cond_jaxpr"]), Evaluator(params["body_jaxpr"])
        loop = partial(_while, test, body, params["cond_nconsts"], params["body_nconsts"])
        return ControlFlow(loop, test.size + body.size, TURNS * (test.seconds + body.seconds))
    if eqn.primitive.name == "scan":
        body = Evaluator(params["jaxpr"])
        return ControlFlow(_scan_rule(eqn, body), body.size, params["length"] * (PER_CALL + body.seconds))
    return None


def _while(test: Evaluator, body: Evaluator, tested: int, used: int, *operands: Any) -> Sequence[Any]:
    carry: Sequence[Any] = operands[tested + used :]
    while (going := test(*operands[:tested], *carry)[0]).any():
        after = body(*operands[tested : tested + used], *carry)
        if going.ndim:  # Under vmap, each member ends in its own time.
            after = [np.where(going.T, new.T, old.T).T for new, old in zip(after, carry, strict=True)]
        carry = after
    return carry


def _scan_rule(eqn: Any, body: Evaluator) -> Callable[..., Any]:
    # Versions of JAX count the operands in different ways, but only those that are scanned over lose an axis.
    inner, turns = eqn.params["jaxpr"], range(eqn.params["length"])
    whole = sum(atom.aval.ndim == kind.ndim for atom, kind in zip(eqn.invars, inner.in_avals, strict=True))
    carried = sum(var.aval.ndim == kind.ndim for var, kind in zip(eqn.outvars, inner.out_avals, strict=True))

    def scan(*operands: Any) -> list[Any]:
        fixed, carry = operands[: whole - carried], list(operands[whole - carried : whole])
        stacks = [np.empty(var.aval.shape, var.aval.dtype) for var in eqn.outvars[carried:]]
        for turn in reversed(turns) if eqn.params["reverse"] else turns:
            results = body(*fixed, *carry, *(stack[turn] for stack in operands[whole:]))
            carry = results[:carried]
            for stack, row in zip(stacks, results[carried:], strict=True):
                stack[turn] = row
        return carry + stacks

    return scan
