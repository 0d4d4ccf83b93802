"""Control flow whose derivatives stay finite and whose memory stays small, in both modes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bohmjax._jax.jaxprs import opened
from bohmjax._jax.shapes import Flag

Carry = TypeVar("Carry")
TURNS_UNWATCHED = 8  # An accelerator waits for the host at each test of a loop, so it tests only this often.


def select(condition: Flag, if_true: Carry, if_false: Carry) -> Carry:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def with_slope(function: Callable[[Array], Carry], x: Array) -> tuple[Carry, Carry]:
    """The value and the derivative of a function that treats each entry of x by itself."""
    return jax.jvp(function, (x,), (0 * lax.stop_gradient(x) + 1,))  # These ones vary over a mesh as x does.


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def closure_converted(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], list[Array]]:
    """The function with what it closes over as a first argument, which a custom derivative needs; and those values."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    program, closed_over = opened(traced)

    def pure(*values: Any) -> Any:
        return jax.tree.unflatten(
            jax.tree.structure(shapes), jax.core.eval_jaxpr(program, (), *jax.tree.leaves(values))
        )

    return pure, closed_over


def of_moving(function: Callable[..., Any], inputs: Any, tangents: Any) -> tuple[Callable[..., Any], Any, Any]:
    """The function of only those leaves of its inputs that have tangents; those leaves; and their tangents."""
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    moving = {i: t for i, t in enumerate(structure.flatten_up_to(tangents)) if not isinstance(t, SymbolicZero)}

    def narrowed(values: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return narrowed, {i: leaves[i] for i in moving}, moving


@jax.tree_util.register_static
class _Input(int):
    """Stands in a pytree for the input that has this `id`."""


def _is_input(node: Any) -> bool:
    return isinstance(node, _Input)


def guarded(attempt: Callable[[], tuple[Flag, Carry]]) -> tuple[Flag, Carry]:
    """Run `attempt() -> (good, result)` so that no gradient, of any order, passes through it unless it was good.

    Discarding a bad result with `where` is not enough: in reverse mode its zero cotangent meets
    infinite partial derivatives and gives NaN. So the tangents are masked on the way in too, for
    everything that `attempt` closes over.
    """
    pure, closed_over = closure_converted(attempt)

    def run_jvp(inputs: Any, tangents: Any) -> Any:
        function, values, changes = of_moving(pure, inputs, tangents)

        given = {id(leaf): leaf for leaf in jax.tree.leaves(inputs)}

        def linearised() -> tuple[Flag, Any]:
            outputs, linear = jax.linearize(function, values)
            # An input that came back as a result would be stored at every turn of a loop, though it is constant.
            return outputs[0], (outputs, jax.tree.map(lambda a: _Input(id(a)) if id(a) in given else a, linear))

        good, (outputs, linear) = guarded(linearised)
        linear = jax.tree.map(lambda a: given[a] if _is_input(a) else a, linear, is_leaf=_is_input)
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


def if_wanted(wanted: Callable[[Carry], Flag], change: Callable[[Carry], Carry], carry: Carry) -> Carry:
    return lax.cond(any_member(wanted(carry)), change, lambda carry: carry, carry)


def recomputed(function: Callable[..., Carry]) -> Callable[..., Carry]:
    """Reverse mode stores only its arguments, and computes it again."""
    return jax.checkpoint(function, prevent_cse=False)  # In a loop XLA cannot merge the two.


def repeat_while(
    wanted: Callable[[Carry], Flag], body: Callable[[Carry], Carry], levels: Sequence[int], carry: Carry
) -> Carry:
    """Apply `body` up to prod(levels) times, in nested blocks that are skipped once it is not `wanted`.

    `body` must leave an unwanted carry as it is. Reverse mode stores what sum(levels) turns need, and
    computes the run again for each level but the last.
    """
    length, *inner = levels
    turn = partial(if_wanted, wanted, recomputed(partial(repeat_while, wanted, body, inner))) if inner else body
    with jax.named_scope("blocks" if inner else "steps"):
        return lax.scan(lambda carry, _: (turn(carry), None), carry, length=length)[0]


def repeat_plainly(wanted: Callable[[Carry], Flag], body: Callable[[Carry], Carry], carry: Carry, most: Any) -> Carry:
    """As `repeat_while`, about `most` times at most, in a loop that reverse mode cannot follow."""
    unwatched = lax.platform_dependent(cpu=lambda: jnp.int32(1), default=lambda: jnp.int32(TURNS_UNWATCHED))

    def going(loop: tuple[Array, Carry]) -> Flag:
        return (loop[0] < most) & any_member(wanted(loop[1]))

    def turns(loop: tuple[Array, Carry]) -> tuple[Array, Carry]:
        with jax.named_scope("steps"):
            return loop[0] + unwatched, lax.fori_loop(jnp.int32(0), unwatched, lambda _, c: body(c), loop[1])

    return lax.while_loop(going, turns, (jnp.int32(0), carry))[1]


def repeat_until_done(
    wanted: Callable[[Carry], Flag], body: Callable[[Carry], Carry], levels: Sequence[int], carry: Carry
) -> Carry:
    """As `repeat_while`, for a loop that ends long before its bound. Unless differentiated, it skips no blocks."""
    (test, tested), (turn, used) = closure_converted(wanted, carry), closure_converted(body, carry)
    most = min(math.prod(levels), 2**30)

    @jax.custom_jvp
    def run(tested: Any, used: Any, carry: Carry) -> Carry:
        return repeat_plainly(partial(test, tested), partial(turn, used), carry, most)

    def in_blocks(tested: Any, used: Any, carry: Carry) -> Carry:
        going = partial(test, tested)
        return repeat_while(going, partial(if_wanted, going, partial(turn, used)), levels, carry)

    def run_jvp(inputs: Any, tangents: Any) -> Any:
        function, values, changes = of_moving(in_blocks, inputs, tangents)
        return jax.jvp(function, (values,), (changes,))

    run.defjvp(run_jvp, symbolic_zeros=True)
    return run(tested, used, carry)
