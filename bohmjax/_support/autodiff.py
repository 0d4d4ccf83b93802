"""Control flow whose derivatives stay finite and whose memory stays small, in both modes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

Carry = TypeVar("Carry")


def select(condition: Array, if_true: Carry, if_false: Carry) -> Carry:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def barrier(tree: Carry) -> Carry:
    """Have XLA store these arrays, and not compute them again wherever they are read."""
    # One at a time: JAX 0.12 cannot transpose a barrier of which only some operands have tangents.
    return jax.tree.map(lax.optimization_barrier, tree)


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def guarded(attempt: Callable[[], tuple[Array, Carry]]) -> tuple[Array, Carry]:
    """Run `attempt() -> (good, result)` so that no gradient passes through it unless it was good.

    Discarding a bad result with `where` is not enough: in reverse mode its zero cotangent meets
    infinite partial derivatives and gives NaN. So the tangents are masked on the way in too, for
    everything that `attempt` closes over.
    """
    traced, shapes = jax.make_jaxpr(attempt, return_shape=True)()
    program = traced.jaxpr

    @jax.custom_jvp
    def run(*inputs: Any) -> list[Array]:
        return jax.core.eval_jaxpr(program, inputs)

    def run_jvp(inputs: Any, tangents: Any) -> Any:
        moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

        def of_moving(values: dict[int, Array]) -> list[Array]:
            return jax.core.eval_jaxpr(program, [values.get(i, value) for i, value in enumerate(inputs)])

        outputs, linear = jax.linearize(of_moving, {i: inputs[i] for i in moving})
        return outputs, linear({i: jnp.where(outputs[0], tangent, 0) for i, tangent in moving.items()})

    run.defjvp(run_jvp, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), run(*traced.consts))


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """Whether the flag is set anywhere in a batch. A `cond` on it stays a real branch under `vmap`."""
    return flag


@any_member.def_vmap
def _any_member_batched(size: int, batched: Sequence[bool], flags: Array) -> tuple[Array, bool]:
    return any_member(jnp.any(flags)), False


def repeat_while(
    wanted: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry, levels: Sequence[int]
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
