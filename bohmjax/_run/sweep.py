"""Map a function over many parameters, in chunks, on every device of every process."""

import math
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import cache, lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils

from bohmjax._stepping.stepper import size_in_bytes
from bohmjax._support import checks, memory
from bohmjax._support.progress import progress_bar
from bohmjax._support.tracing import Program, Traced, trace_alike

CHUNK_BYTES = 2**26  # Of parameters and results, in one call to a device.
ACCELERATOR_CHUNK = 1024  # Members: enough small runs to fill a GPU.
CHUNKS_PER_CORE = 8  # They even out the load and keep the bar moving.
MOST_KEPT = 16  # Compiled programs.
QUEUED_PER_THREAD = 4  # Chunks placed ahead, so that one slow chunk does not leave the other threads idle.
_NO_BAR = partial(progress_bar, title="", shown=False)


class _Chunk(NamedTuple):
    """The arguments for one chunk."""

    function: Traced  # It holds what the function read as leaves, so no compiled program keeps that alive.
    members: Any


@lru_cache(MOST_KEPT)
def _many(program: Program, at_once: int | None) -> Any:
    """Calls a function on every member: one at a time, `at_once` at a time, or with None all together."""

    def many(call: _Chunk) -> Any:
        if at_once is None:
            return jax.vmap(call.function)(call.members)
        return lax.map(call.function, call.members, batch_size=None if at_once == 1 else at_once)

    return jax.jit(many)


def sweep(
    function: Callable[[Any], Any], parameters: Any, *, chunk_size: int | None = None, progress: bool = True
) -> Any:
    """The result of `jax.vmap(function)(parameters)`, computed in chunks on all cores and devices.

    A run that fails freezes and the rest go on: return its `Solution`, or its `status`, to see which.
    Under `jax.distributed` every process makes the same call, takes a share, and gets the whole result.
    A second call with the same function and shapes compiles nothing. JAX's context managers apply as
    they do to `vmap`. Under `jax.set_mesh` the sweep is one program on that mesh, with no bar.

    Args:
        function: of one member of `parameters`. It may return any pytree of arrays and PRNG keys.
        parameters: a pytree, such as a dict, tuple or `State`, of arrays that share their first axis.
            A list of numbers counts as an array.
        chunk_size: members in one call to a device, which bounds its memory. None chooses.
        progress: show a bar.

    Returns:
        The pytree that `function` returns, with a first axis over the members.

    >>> state = bj.init(bj.exact.paper_wave(), np.linspace(-8, 8, 52))
    >>> def finishes(dt):
    ...     return bj.simulate(state, dt=dt, steps=100, method=bj.methods.paper()).ok
    >>> bj.sweep(finishes, [0.01, 0.02, 0.5], progress=False).tolist()
    [True, True, False]
    """
    if not callable(function):
        raise TypeError(f"function must be callable, not {function!r:.80}: the call is sweep(function, parameters)")
    chunk_size = None if chunk_size is None else checks.count("chunk_size", chunk_size)
    return in_chunks(function, parameters, chunk_size, partial(progress_bar, title="sweep", shown=progress), True)


def in_chunks(
    function: Callable[[Any], Any],
    parameters: Any,
    chunk_size: int | None = None,
    bar_for: Callable[[int], Any] = _NO_BAR,
    keep_scalars: bool = False,
) -> Any:
    """The work of `sweep`. `bar_for` takes the number of members. Scalars that are kept shape the program."""
    parameters, size = _members(parameters)
    traced = trace_alike(function, (jax.tree.map(_one_row, parameters),), parameters, keep_scalars=keep_scalars)
    member_bytes = size_in_bytes(traced.shapes)
    # The chunks and the whole are held together for a moment.
    checks.fits_in_memory(f"the results of {size:,} members", 2 * size * member_bytes, "return less from the function")

    whole = _Chunk(traced, parameters)
    threads = workers()
    on_cpu = threads[0].platform == "cpu"
    if checks.is_traced(whole) or any(map(_is_split, jax.tree.leaves(parameters))):
        return _many(traced.program, None)(whole)
    # A CPU is fastest on one member at a time, which stays in its cache; an accelerator needs many.
    if _under_mesh():
        return _many(traced.program, 1 if on_cpu else min(chunk_size or ACCELERATOR_CHUNK, size))(whole)
    many = _many(traced.program, 1 if on_cpu else None)

    share = math.ceil(size / jax.process_count())
    chunk_size = min(chunk_size or _chunk_size(share, len(threads), member_bytes, on_cpu), share)

    function_on = cache(partial(jax.device_put, traced))

    def placed(chunk: int) -> tuple[jax.Device, _Chunk]:
        start = jax.process_index() * share + chunk * chunk_size
        # Members past the end repeat the last one, so that every chunk has one shape.
        indices = np.minimum(start + np.arange(chunk_size), size - 1)
        members = jax.tree.map(lambda leaf: leaf[indices], parameters)
        device = threads[chunk % len(threads)]
        return device, _Chunk(function_on(device), jax.device_put(members, device))

    first = many(placed(0)[1])
    if checks.is_traced(first):  # Under `jit`, even known values give traced results.
        return _many(traced.program, None)(whole)

    parts = []
    others = map(placed, range(1, math.ceil(share / chunk_size)))
    with (
        closing(_chunk_results(first, others, many, len(threads))) as results,
        bar_for(share) as bar,
    ):
        for result in results:
            parts.append(jax.device_get(jax.tree.map(_without_keys, result)))
            bar.update(min(chunk_size, share - bar.n))
    mine = jax.tree.map(lambda *pieces: np.concatenate(pieces)[:share], *parts)
    everyone = mine if jax.process_count() == 1 else multihost_utils.process_allgather(mine, tiled=True)
    return jax.tree.map(lambda model, values: _like(model, values[:size]), first, everyone)


def _chunk_results(
    first: Any, others: Iterable[tuple[jax.Device, _Chunk]], many: Any, threads: int
) -> Generator[Any, None, None]:
    """The result of each chunk in order, after `first`, which is already under way.

    JAX's context managers are local to a thread. So this thread traces, compiles and places everything,
    and the others only run a finished executable, which no setting can change.
    """
    if _is_debugging():
        yield from chain([first], (many(call) for _, call in others))
        return
    executables: dict[jax.Device, jax.stages.Compiled] = {}
    pool = ThreadPoolExecutor(threads)
    queue: deque[Future[Any]] = deque([pool.submit(jax.block_until_ready, first)])
    try:
        for device, call in others:
            if device not in executables:
                executables[device] = many.lower(call).compile()  # From the cache of `jit`.
            queue.append(pool.submit(_run_and_wait, executables[device], call))
            if len(queue) > QUEUED_PER_THREAD * threads:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _run_and_wait(executable: jax.stages.Compiled, call: _Chunk) -> Any:
    return jax.block_until_ready(executable(call))


def _is_debugging() -> bool:
    """These modes act while a program runs, and run it operation by operation, so it must stay in this thread."""
    modes = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
    return any(getattr(jax.config, mode) for mode in modes)


def _under_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def _is_split(leaf: Any) -> bool:
    """Whether the caller has spread the array over the mesh, which is then how the work is to be spread."""
    return _under_mesh() and isinstance(leaf, Array) and not leaf.is_fully_replicated


def _one_row(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True))


def _chunk_size(share: int, workers: int, member_bytes: int, on_cpu: bool) -> int:
    fitting = max(1, CHUNK_BYTES // max(member_bytes, 1))
    if on_cpu:
        return min(math.ceil(share / (workers * CHUNKS_PER_CORE)), fitting)
    return min(math.ceil(share / workers), fitting, ACCELERATOR_CHUNK)


def workers() -> list[jax.Device]:
    """A device for each thread. A CPU device runs calls from several threads at once."""
    devices = memory.default_devices()
    if devices[0].platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return [devices[i % len(devices)] for i in range(max(cores, len(devices)))]


def _without_keys(leaf: Array) -> Array:
    """NumPy cannot hold a key, so it travels as its integers."""
    return jax.random.key_data(leaf) if checks.is_key(leaf) else leaf


def _like(model: Array, values: np.ndarray) -> Array:
    array = jax.device_put(values)
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(model)) if checks.is_key(model) else array


def _members(parameters: Any) -> tuple[Any, int]:
    def is_array(node: Any) -> bool:
        return isinstance(node, list | range) and all(
            np.isscalar(x) or is_array(x) or getattr(x, "shape", None) == () for x in node
        )

    def as_array(leaf: Any) -> Any:
        if checks.is_traced(leaf) or _is_split(leaf) or any(map(checks.is_key, jax.tree.leaves(leaf))):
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
