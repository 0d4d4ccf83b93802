"""Functions written in jax.numpy, run on known values without compiling them.

XLA takes about 17 ms to compile each kernel, which is far longer than NumPy takes to do most bookkeeping. So a function
is traced and its jaxpr is evaluated in NumPy, unless that would take longer. The choice rests on shapes alone.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from bohmjax._jax.evaluator import Evaluator, Unsupported

Function = TypeVar("Function", bound=Callable[..., Any])
PER_PROGRAM, PER_OPERATION = 0.03, 0.002  # Seconds that XLA takes to compile.
BATCHES = 2**9, 2**13
MOST_TRACED = 256
MOST_COMPILED = 32  # Each holds up to 1,500 memory maps, and Linux ends a process that has 65,530.
# JAX traces this anew whenever a setting that could change a trace does, so its result stands for them all.
_settings = jax.jit(lambda: Static(object())).eval_shape
_MEANWHILE: ContextVar[Callable[[], None] | None] = ContextVar("meanwhile", default=None)

with jax.core.eval_context():
    _NO_TRANSFORM = core.get_opaque_trace_state()


def is_eager(*trees: Any) -> bool:
    """Whether no transform or mesh is at work, and these values are known and tied to no device."""
    is_transformed = core.get_opaque_trace_state() != _NO_TRANSFORM
    if is_transformed or jax.config.jax_disable_jit or not jax.sharding.get_abstract_mesh().empty:
        return False
    leaves = jax.tree.leaves(trees)
    return not any(isinstance(leaf, jax.core.Tracer) or getattr(leaf, "committed", False) for leaf in leaves)


def asarray(value: Any) -> jax.Array:
    """As `jnp.asarray`, which compiles a program for each new shape."""
    if isinstance(value, jax.Array) or not is_eager(value):
        return jnp.asarray(value)
    return jax.device_put(np.array(value))


def jit(f: Function, static_argnames: str | Sequence[str] = (), *, calls: float = 4, numpy: bool = False) -> Function:
    """As `jax.jit`, but an eager call is evaluated in NumPy if so many `calls` take less time than compiling.

    With `numpy`, an eager call returns NumPy arrays, for work that goes on on the host.
    """
    transformed = jax.jit(f, static_argnames=static_argnames)
    static = {static_argnames} if isinstance(static_argnames, str) else set(static_argnames)
    parameters = enumerate(inspect.signature(f).parameters.values())
    positions = {i for i, each in parameters if each.name in static and each.kind != each.KEYWORD_ONLY}

    @wraps(f)
    def unwrapped(arguments: Sequence[Any], keywords: dict[str, Any]) -> Any:
        arguments = [value.value if i in positions else value for i, value in enumerate(arguments)]
        return f(*arguments, **{name: value.value if name in static else value for name, value in keywords.items()})

    @wraps(f)
    def call(*arguments: Any, **keywords: Any) -> Any:
        by_position = [Static(value) if i in positions else value for i, value in enumerate(arguments)]
        by_name = {name: Static(value) if name in static else value for name, value in keywords.items()}
        leaves, structure = jax.tree.flatten((by_position, by_name))
        if not is_eager(leaves):
            return transformed(*arguments, **keywords)
        program = _traced(unwrapped, structure, tuple(map(_kind, leaves)), _settings())
        if not program.suits_numpy(calls):
            results = _executable(program)(*leaves)
            return program.result.unflatten(map(_as_numpy, results) if numpy else results)
        results = program.in_numpy(leaves)
        return program.result.unflatten(results if numpy else map(_as_jax, results, program.jaxpr.out_avals))

    return cast(Function, call)


def compiled(f: Function, static_argnames: str | Sequence[str] = (), *, numpy: bool = False) -> Function:
    """As `jax.jit`, but only the programs that were last called eagerly are kept, so a process can run all day."""
    return jit(f, static_argnames, calls=np.inf, numpy=numpy)


def in_batches(f: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """`f` of any number of rows, by calls of only a few sizes, since each size is traced anew."""
    size = next((size for size in BATCHES if len(rows) <= 2 * size), BATCHES[-1])
    batches = [rows[first : first + size] for first in range(0, len(rows), size)]
    batches[-1] = np.resize(batches[-1], (size, *rows.shape[1:]))
    return np.concatenate(list(map(f, batches)))[: len(rows)]


@contextmanager
def while_compiling(task: Callable[[], None] | None) -> Iterator[None]:
    """Should a call in this block have to compile, do the task meanwhile. XLA needs only one core, and not Python."""
    token = _MEANWHILE.set(task)
    try:
        yield
    finally:
        _MEANWHILE.reset(token)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """In a pytree, a value that is not traced."""

    value: Any


class _TracedCall:
    """A function, traced for arguments of these abstract kinds."""

    def __init__(self, f: Callable[..., Any], structure: Any, kinds: Sequence[Any], *settings: Any) -> None:
        self.name, self.kinds = getattr(f, "__name__", "function"), kinds
        flat = jax.jit(lambda *leaves: f(*structure.unflatten(leaves)))
        self.jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(*kinds)
        self.result: Any = jax.tree.structure(shapes)
        self._dtypes = [kind.dtype for kind in kinds]

    @cached_property
    def _evaluator(self) -> Any:
        try:
            return Evaluator(self.jaxpr) if all(isinstance(dtype, np.dtype) for dtype in self._dtypes) else None
        except Unsupported:
            return None

    def suits_numpy(self, calls: float) -> bool:
        if calls == np.inf or self._evaluator is None:
            return False
        return calls * self._evaluator.seconds < PER_PROGRAM + PER_OPERATION * self._evaluator.size

    def in_numpy(self, leaves: Sequence[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            arrays = [np.asarray(leaf, dtype) for leaf, dtype in zip(leaves, self._dtypes, strict=True)]
            return list(map(np.asarray, self._evaluator(*arrays)))


_traced = lru_cache(MOST_TRACED)(_TracedCall)


@lru_cache(MOST_COMPILED)
def _executable(program: _TracedCall) -> Callable[..., Any]:
    """JAX frees an executable with the function that it was compiled for, so each gets a function of its own."""
    run = partial(core.jaxpr_as_fun(program.jaxpr))
    run.__name__ = program.name  # type: ignore[attr-defined]
    executable = jax.jit(run)
    if (task := _MEANWHILE.get()) is not None:
        with while_compiling(None), ThreadPoolExecutor(1) as worker:
            worker.submit(executable.lower(*program.kinds).compile)  # The call finds its result, or its error.
            task()
    return executable


def _kind(example: Any) -> Any:
    if type(example) is np.ndarray:
        return _numpy_kind(example.shape, jax.dtypes.canonicalize_dtype(example.dtype))
    return example if isinstance(example, jax.ShapeDtypeStruct) else jax.typeof(example)


@lru_cache(1024)
def _numpy_kind(shape: tuple[int, ...], dtype: Any) -> Any:
    return jax.typeof(np.broadcast_to(np.zeros((), dtype), shape))  # This is slow beside a small function.


def _as_numpy(array: jax.Array) -> Any:
    return np.asarray(array) if isinstance(array.dtype, np.dtype) else array


def _as_jax(array: np.ndarray, kind: Any) -> jax.Array:
    # A copy, since JAX may adopt the memory, which may be that of an argument.
    return jax.device_put(array.item() if kind.weak_type and not kind.shape else array.copy())
