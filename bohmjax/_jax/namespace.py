"""For inner loops that are written once, and run in NumPy on NumPy's arrays and in JAX on JAX's."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Carry = TypeVar("Carry")


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these arrays is JAX's, and otherwise NumPy."""
    return jnp if any(hasattr(array, "aval") for array in arrays) else np


def repeat(count: Any, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`lax.fori_loop` from zero, or a plain loop if the carry is NumPy's."""
    if namespace(*jax.tree.leaves(carry)) is jnp:
        return lax.fori_loop(0, count, body, carry)
    for index in range(count):
        carry = body(index, carry)
    return carry


def scan(body: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, columns: tuple[Any, ...]) -> tuple[Carry, Any]:
    """`lax.scan`, or a plain loop if the carry is NumPy's."""
    if namespace(*jax.tree.leaves(carry)) is jnp:
        return lax.scan(body, carry, columns)
    results = []
    for row in zip(*columns, strict=True):
        carry, result = body(carry, row)
        results.append(result)
    return carry, tree_stack(results)


def constant(tree: Carry) -> Carry:
    """`lax.stop_gradient` that leaves NumPy's arrays as they are."""
    return jax.tree.map(lambda leaf: leaf if namespace(leaf) is np else lax.stop_gradient(leaf), tree)


def tree_stack(trees: Iterable[Carry]) -> Carry:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def stacked(function: Callable[..., Carry], *stacks: Any, at_once: bool = True) -> Carry:
    """The function of each row of the stacks, stacked: by `vmap`, by `lax.map`, or by a plain loop for NumPy's."""
    if namespace(*stacks) is np:
        return tree_stack(map(function, *stacks))
    return jax.vmap(function)(*stacks) if at_once else lax.map(lambda row: function(*row), stacks)


def decided(choice: Any) -> Any:
    """A choice that is made once. XLA may compute a value anew wherever it is read, and round a near tie both ways."""
    return choice if namespace(choice) is np else lax.optimization_barrier(choice)
