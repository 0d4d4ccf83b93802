"""Control flow whose derivatives stay finite and whose memory stays small, in both modes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bohmjax._support.shapes import Flag

Carry = TypeVar("Carry")
TURNS_UNWATCHED = 8  # An accelerator waits for the host at each test of a loop, so it tests only this often.


def select(condition: Flag, if_true: Carry, if_false: Carry) -> Carry:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def barrier(tree: Carry) -> Carry:
    """Have XLA store these arrays, and not compute them again wherever they are read."""
    # One at a time: JAX 0.12 cannot transpose a barrier of which only some operands have tangents.
    return jax.tree.map(lax.optimization_barrier, tree)


def with_slope(function: Callable[[Array], Carry], x: Array) -> tuple[Carry, Carry]:
    """The value and the derivative of a function that treats each entry of x by itself."""
    return jax.jvp(function, (x,), (0 * lax.stop_gradient(x) + 1,))  # These ones vary over a mesh as x does.


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def _opened(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], list[Array]]:
    """The function with what it closes over as a first argument, which a custom derivative needs; and those values."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
    program = traced.jaxpr.replace(constvars=[], invars=inputs)  # It must not hold on to tracers.

    def pure(*values: Any) -> Any:
        return jax.tree.unflatten(
            jax.tree.structure(shapes), jax.core.eval_jaxpr(program, (), *jax.tree.leaves(values))
        )

    return pure, list(traced.consts)


def _of_moving(function: Callable[..., Any], inputs: Any, tangents: Any) -> tuple[Callable[..., Any], Any, Any]:
    """The function of only those leaves of its inputs that have tangents; those leaves; and their tangents."""
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    moving = {i: t for i, t in enumerate(structure.flatten_up_to(tangents)) if not isinstance(t, SymbolicZero)}

    def narrowed(values: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return narrowed, {i: leaves[i] for i in moving}, moving


def guarded(attempt: Callable[[], tuple[Flag, Carry]]) -> tuple[Flag, Carry]:
    """Run `attempt() -> (good, result)` so that no gradient, of any order, passes through it unless it was good.

    Discarding a bad result with `where` is not enough: in reverse mode its zero cotangent meets
    infinite partial derivatives and gives NaN. So the tangents are masked on the way in too, for
    everything that `attempt` closes over.
    """
    pure, closed_over = _opened(attempt)

    def run_jvp(inputs: Any, tangents: Any) -> Any:
        function, values, changes = _of_moving(pure, inputs, tangents)

        def linearised() -> tuple[Flag, Any]:
            outputs, linear = jax.linearize(function, values)
            return outputs[0], (outputs, linear)

        good, (outputs, linear) = guarded(linearised)
        return outputs, linear(jax.tree.map(lambda change: jnp.where(good, change, 0), changes))

    run = jax.custom_jvp(lambda values: pure(values))
    run.defjvp(run_jvp, symbolic_zeros=True)
    return run(closed_over)


@jax.custom_batching.custom_vmap
def any_member(flag: Flag) -> Flag:
    """Whether the flag is set anywhere in a batch. A `cond` on it stays a real branch under `vmap`."""
    return flag


@any_member.def_vmap
def _any_member_batched(size: int, batched: Sequence[bool], flags: Array) -> tuple[Flag, bool]:
    return any_member(jnp.any(flags)), False


def shortcut(needed: Flag, general: Callable[[], Carry], quick: Callable[[], Carry]) -> Carry:
    """`general()`, or on a CPU `quick()` unless the other is `needed`. A branch would make an accelerator wait."""
    general = jax.jit(general)  # So that it is traced once.
    return lax.platform_dependent(cpu=lambda: lax.cond(any_member(needed), general, quick), default=general)


def only_if(wanted: Flag, changed: Callable[[], Carry], same: Carry) -> Carry:
    return shortcut(wanted, lambda: select(wanted, changed(), same), lambda: same)


def repeat_while(
    wanted: Callable[[Carry], Flag], body: Callable[[Carry], Carry], carry: Carry, levels: Sequence[int]
) -> Carry:
    """Apply `body` up to prod(levels) times, in nested blocks that are skipped once it is not `wanted`.

    `body` must leave an unwanted carry as it is. Reverse mode stores sum(levels) carries, and
    computes the run again once for each level.
    """
    length, *inner = levels
    block = (lambda carry: repeat_while(wanted, body, carry, inner)) if inner else body
    block = jax.checkpoint(block, prevent_cse=False)

    def blocks(carry: Carry) -> Carry:
        return lax.scan(lambda carry, _: (block(carry), None), carry, length=length)[0]

    return lax.cond(any_member(wanted(carry)), blocks, lambda carry: carry, carry)


def repeat_plainly(wanted: Callable[[Carry], Flag], body: Callable[[Carry], Carry], carry: Carry, most: Any) -> Carry:
    """As `repeat_while`, about `most` times at most, in a loop that reverse mode cannot follow."""
    unwatched = lax.platform_dependent(cpu=lambda: jnp.int32(1), default=lambda: jnp.int32(TURNS_UNWATCHED))

    def going(loop: tuple[Array, Carry]) -> Flag:
        return (loop[0] < most) & any_member(wanted(loop[1]))

    def turns(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
        return loop[0] + unwatched, lax.fori_loop(jnp.int32(0), unwatched, lambda _, c: body(c), loop[1])

    return lax.while_loop(going, turns, (jnp.int32(0), carry))[1]


def repeat_until_done(
    wanted: Callable[[Carry], Flag], body: Callable[[Carry], Carry], carry: Carry, levels: Sequence[int]
) -> Carry:
    """As `repeat_while`, for a loop that ends long before its bound. Unless differentiated, it skips no blocks."""
    (test, tested), (turn, used) = _opened(wanted, carry), _opened(body, carry)
    most = min(math.prod(levels), 2**30)

    @jax.custom_jvp
    def run(tested: Any, used: Any, carry: Carry) -> Carry:
        return repeat_plainly(partial(test, tested), partial(turn, used), carry, most)

    def in_blocks(tested: Any, used: Any, carry: Carry) -> Carry:
        def turn_if_wanted(carry: Carry) -> Carry:
            return lax.cond(any_member(test(tested, carry)), partial(turn, used), lambda carry: carry, carry)

        return repeat_while(partial(test, tested), turn_if_wanted, carry, levels)

    def run_jvp(inputs: Any, tangents: Any) -> Any:
        function, values, changes = _of_moving(in_blocks, inputs, tangents)
        return jax.jvp(function, (values,), (changes,))

    run.defjvp(run_jvp, symbolic_zeros=True)
    return run(tested, used, carry)
