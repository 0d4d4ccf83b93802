"""`jax.jit` for the host's calls into the core, which a process may make with any number of shapes."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial, update_wrapper, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

BATCHES = 2**10, 2**14  # Rows. The first take about as long as a call does, and the second stay in a cache.
MOST_KEPT = 48  # Programs. Each holds up to 1,500 memory maps, and Linux ends a process that has 65,530.


def compiled(
    function: Function, static_argnames: Sequence[str] = (), to_host: bool = False, **options: Any
) -> Function:
    """As `jax.jit`, but of the programs for known values only those that were last called are kept.

    With `to_host`, such a call returns NumPy's arrays.
    """
    jit = partial(jax.jit, static_argnames=static_argnames, **options)
    transformed, names = jit(function), list(inspect.signature(function).parameters)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        given = dict(zip(names, arguments, strict=False)) | keywords
        settings = tuple(given.pop(name, None) for name in static_argnames)
        leaves, structure = jax.tree.flatten(given)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return transformed(*arguments, **keywords)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        results = _program(jit, function, (settings, structure, shapes))(*arguments, **keywords)
        return jax.tree.map(np.asarray, results) if to_host else results

    return cast(Function, call)


@lru_cache(MOST_KEPT)
def _program(jit: Callable[..., Any], function: Callable[..., Any], key: Hashable) -> Callable[..., Any]:
    """JAX frees a program with the function that it was compiled for, so each key gets a function of its own."""
    return jit(update_wrapper(partial(function), function))


def in_batches(function: Callable[..., np.ndarray], *stacks: np.ndarray, size: int | None = None) -> np.ndarray:
    """`function` of any number of rows, by calls of one `size` or of `BATCHES`, since each size is compiled anew."""
    count = len(stacks[0])
    size = size or BATCHES[count > 4 * BATCHES[0]]
    batches = [[stack[first : first + size] for stack in stacks] for first in range(0, count, size)]
    batches[-1] = [np.resize(rest, (size, *rest.shape[1:])) for rest in batches[-1]]
    return np.concatenate([function(*batch) for batch in batches])[:count]
