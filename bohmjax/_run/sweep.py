"""Map a function over many parameters, in chunks, on every device of every process."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils

from bohmjax._support import checks
from bohmjax._support.progress import progress_bar
from bohmjax._support.struct import Struct

CHUNK_BYTES = 2**26  # Of parameters and results, in one call to a device.
ACCELERATOR_CHUNK = 1024


class _Task(Struct):
    function: Callable[[Any], Any]


@jax.jit
def _one(task: _Task, member: Any) -> Any:
    return task.function(member)


@partial(jax.jit, static_argnums=2)
def _many(task: _Task, members: Any, in_turn: bool) -> Any:
    # A CPU is fastest on one member at a time, which stays in its cache; an accelerator needs them all.
    return lax.map(partial(_one, task), members) if in_turn else jax.vmap(partial(_one, task))(members)


def sweep(
    function: Callable[[Any], Any], parameters: Any, *, chunk_size: int | None = None, progress: bool = True
) -> Any:
    """The result of `jax.vmap(function)(parameters)`, computed in chunks on all cores and devices.

    A run that fails freezes and the rest go on: return its `Solution`, or its `status`, to see which.
    Under `jax.distributed` every process makes the same call, takes a share, and gets the whole result.
    A second call with the same function and shapes compiles nothing.

    Args:
        function: of one member of `parameters`. It may return any pytree of arrays.
        parameters: a pytree, such as a dict, tuple or `State`, of arrays that share their first axis.
            A list of numbers counts as an array.
        chunk_size: members in one call to a device, which bounds its memory. None chooses.
        progress: show a bar.

    Returns:
        The pytree that `function` returns, with a first axis over the members.
    """
    if not callable(function):
        raise TypeError(f"function must be callable, not {function!r:.80}: the call is sweep(function, parameters)")
    parameters, size = _members(parameters)
    task = _Task(function)
    shapes = _one.eval_shape(task, jax.tree.map(lambda leaf: leaf[0], parameters))
    member_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    checks.fits_in_memory(f"the results of {size:,} members", 2 * size * member_bytes, "return less from the function")
    if checks.is_traced(parameters):
        return _many(task, parameters, False)

    on_cpu, workers = jax.default_backend() == "cpu", _workers()
    share = math.ceil(size / jax.process_count())
    if chunk_size is None:
        # Eight chunks a core even out the load and keep the bar moving.
        chunk_size = math.ceil(share / (len(workers) * (8 if on_cpu else 1)))
        chunk_size = min(
            chunk_size, max(1, CHUNK_BYTES // max(member_bytes, 1)), share if on_cpu else ACCELERATOR_CHUNK
        )
    chunk_size = min(checks.count("chunk_size", chunk_size), share)

    def run(chunk: int) -> Any:
        # Members past the end repeat the last one, so that every chunk has one shape.
        start = jax.process_index() * share + chunk * chunk_size
        members = jax.tree.map(lambda leaf: leaf[np.minimum(start + np.arange(chunk_size), size - 1)], parameters)
        with jax.enable_x64(x64):
            return _many(task, jax.device_put(members, workers[chunk % len(workers)]), on_cpu)

    x64, chunks = jax.config.read("jax_enable_x64"), math.ceil(share / chunk_size)
    # Starting the first chunk here compiles once for all threads, and shows whether a transform is tracing us.
    first, results = run(0), []
    if checks.is_traced(first):
        return _many(task, parameters, False)
    pool = ThreadPoolExecutor(len(workers))
    try:
        with progress_bar(share, "sweep", progress) as bar:
            for result in pool.map(lambda chunk: jax.device_get(run(chunk) if chunk else first), range(chunks)):
                results.append(result)
                bar.update(min(chunk_size, share - bar.n))
    finally:
        pool.shutdown(cancel_futures=True)
    mine = jax.tree.map(lambda *parts: np.concatenate(parts)[:share], *results)
    whole = mine if jax.process_count() == 1 else multihost_utils.process_allgather(mine, tiled=True)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[:size]), whole)


@lru_cache(maxsize=1)
def _workers() -> list[jax.Device]:
    """A device for each thread. A CPU device runs calls from several threads at once."""
    devices = jax.local_devices()
    if jax.default_backend() != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return [devices[i % len(devices)] for i in range(max(cores, len(devices)))]


def _is_key(array: jax.Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _members(parameters: Any) -> tuple[Any, int]:
    def is_array(node: Any) -> bool:
        return isinstance(node, list | range) and all(
            np.isscalar(x) or is_array(x) or getattr(x, "shape", None) == () for x in node
        )

    def as_array(leaf: Any) -> Any:
        if checks.is_traced(leaf) or (isinstance(leaf, jax.Array) and _is_key(leaf)):
            return jnp.asarray(leaf)
        try:
            return np.asarray(leaf)
        except ValueError:
            raise ValueError(f"the sweep is ragged: the rows of {leaf!r:.80} differ in length") from None

    parameters = jax.tree.map(as_array, parameters, is_leaf=is_array)
    sizes = {
        "parameters" + jax.tree_util.keystr(path): len(leaf) if leaf.ndim else None
        for path, leaf in jax.tree.leaves_with_path(parameters)
    }
    if len(set(sizes.values())) > 1 or None in sizes.values():
        listed = ", ".join(f"{name} has {'no axis' if n is None else n}" for name, n in sizes.items())
        raise ValueError(
            f"the sweep is ragged: {listed}. Give every array one entry a member, and close over constants"
        )
    size = next(iter(sizes.values()), 0)
    if not size:
        raise ValueError("the sweep is empty: parameters must hold at least one array with at least one member")
    return parameters, size
