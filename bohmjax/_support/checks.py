"""Checks on arguments. Each looks at a value only when it is known, so all work under `jit`."""

import numbers
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jaxtyping import ArrayLike, Num, Real

from bohmjax._support import memory

# What a user may give before it is checked: a number, an array, or lists of them.
Reals: TypeAlias = Real[ArrayLike, "..."] | Sequence["Reals"]
Numbers: TypeAlias = Num[ArrayLike, "..."] | Sequence["Numbers"]

SURELY_FITS = 2**28  # Bytes. JAX itself takes about as much, and asking for the limit costs time.
with jax.core.eval_context():
    _NO_TRANSFORM = core.get_opaque_trace_state()


class TooLargeError(ValueError):
    """Work that is sound, but does not fit in memory."""


# The checks take `Any` because anything may be passed. They return it where the array may be NumPy's or JAX's.
def is_traced(tree: Any) -> bool:
    if isinstance(tree, np.ndarray | float | int):
        return False
    leaves = [tree] if hasattr(tree, "aval") else jax.tree.leaves(tree)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def is_eager(*trees: Any) -> bool:
    """Whether no transform or mesh is at work, and these values are known and on one device each."""
    if core.get_opaque_trace_state() != _NO_TRANSFORM or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, Array)]
    return not is_traced(arrays) and all(array.sharding.num_devices == 1 for array in arrays)


def known(value: Any) -> np.ndarray | None:
    """The value on the host, or None while it is traced or spread over several processes."""
    if isinstance(value, np.ndarray):
        return value
    if is_traced(value):
        return None
    is_here = getattr(value, "is_fully_replicated", True) or value.is_fully_addressable
    return np.asarray(value) if is_here else None


def on_host(value: Any) -> Any:
    """The value on the host if it is known, and otherwise as it is."""
    values = known(value)
    return value if values is None else values


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number that shapes the compiled program."""
    if type(value) is int and value >= minimum:
        return value
    if is_traced(value):
        raise TypeError(f"{name} sets the size of the program and cannot be traced: pass a Python integer")
    number = value.item() if isinstance(value, np.ndarray | Array) and value.ndim == 0 else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not float(number).is_integer() or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(number)  # type: ignore[call-overload]


def is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def seed(value: Any) -> Any:
    """A seed that NumPy takes. A JAX key gives a number drawn with it, and anything of NumPy's stays as it is."""
    if is_traced(value):
        raise TypeError("seed is used on the host and cannot be traced: make the points outside jit and vmap")
    if not isinstance(value, Array):
        return value
    if is_key(value) or (value.shape, value.dtype) == ((2,), np.uint32):
        with jax.core.eval_context():
            return (
                int(jax.random.bits(scalar("seed", value) if value.dtype != np.uint32 else value, (), np.uint32)) // 2
            )
    return value.tolist()


def real(name: str, value: Any) -> Any:
    """A floating-point array. Known values stay known inside `jit`, so that later checks see them."""
    if hasattr(value, "aval") and value.dtype.kind == "f":  # A JAX array; `isinstance` is slow for those.
        return value
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a real number or a rectangular array of them, not {value!r:.80}")
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if array.dtype.kind == "f" else float)
    return array if array.dtype == dtype else array.astype(dtype)


def finite(name: str, value: Any) -> Any:
    array = real(name, value)
    values = known(array)
    if values is not None and not np.isfinite(values).all():
        place = f" at index {np.argwhere(~np.isfinite(values))[0].tolist()}" if values.ndim else ""
        raise ValueError(f"{name} must be finite, but has {values[~np.isfinite(values)][0]}{place}")
    return array


def positive(name: str, value: Any) -> Any:
    array = real(name, value)
    values = known(array)
    if values is not None and not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"{name} must be positive and finite, not {values}")
    return array


def nonzero(name: str, value: Any) -> Any:
    array = real(name, value)
    values = known(array)
    if values is not None and not (np.isfinite(values) & (values != 0)).all():
        raise ValueError(f"{name} must be positive and finite, or negative to run backward, not {values}")
    return array


def scalar(name: str, array: Any) -> Any:
    if array.ndim:
        raise ValueError(f"{name} must be one number, not shape {array.shape}: use vmap or sweep for several")
    return array


def instance(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, such as {example}, not {value!r:.80}")


def ascending(name: str, x: Real[ArrayLike, " n"]) -> None:
    values = known(x)
    if values is None or (values[1:] > values[:-1]).all():
        return
    gaps = np.diff(finite(name, values))
    if (gaps < 0).all():
        raise ValueError(f"{name} is in descending order: reverse it with {name}[::-1]")
    if (gaps == 0).any():
        place = values[np.argmax(gaps == 0)]
        raise ValueError(f"{name} has a repeated point at {place:g} (in {values.dtype}): keep one copy")
    raise ValueError(f"{name} is not sorted at index {np.argmax(gaps < 0) + 1}: put it in ascending order")


def fits_in_memory(what: str, size: float, cure: str, *, host: bool = False) -> None:
    """Refuse `size` bytes if that is more than the device has, or the host for NumPy's arrays."""
    if size <= SURELY_FITS:
        return
    available = memory.host_limit() if host else memory.device_limit()
    if size > available:
        raise TooLargeError(
            f"{what} would take {_gigabytes(size)} of memory, and there is {_gigabytes(available)}: {cure}"
        )


def _gigabytes(size: float) -> str:
    if size < 1e21:  # Past this, the digits are too many to read.
        return f"{size / 1e9:,.1f} GB"
    return f"{Decimal(size) / 10**9:.1e} GB"  # A Python integer may be too large for a float.


class UntraceableError(TypeError):
    """A user's function is not written in JAX."""


class WrongFormError(TypeError, ValueError):
    """A user's function is written for a whole grid, or for other arguments than it gets."""


# What Python, NumPy and JAX say when a function takes several arguments, or takes a number for an array.
_WRONG_FORM = re.compile(
    r"positional argument|len\(\)|0-d|[Tt]oo many indices|index to scalar|not (subscriptable|iterable)|unpack|"
    r"0-dimensional|tuple index out of range"
)
_RIGHT_FORM = (
    "it gets one point, and not the whole grid. In 1D that is a number, as in lambda x: jnp.exp(-x**2). Otherwise it "
    "has shape (d,), as in lambda x: jnp.exp(-x[0]**2 - x[1]**2). In solve, for several axes: give near=[0.0, 0.0]"
)


def call_explained(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function on traced arguments, and explain the usual reason that it fails."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of one point, not {function!r:.80}")
    try:
        with jax.default_matmul_precision("highest"):  # An accelerator's default keeps three digits.
            result = function(*arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise UntraceableError(
            f"JAX cannot trace {name}: write it with jax.numpy in place of numpy, scipy or math, "
            "and with jnp.where in place of `if`"
            + ". Or tabulate it with potentials.tabulated"
            * (name == "the potential")
        ) from error
    except (TypeError, IndexError) as error:
        if not (name.startswith(("psi", "the ")) and _WRONG_FORM.search(str(error))):
            raise
        raise WrongFormError(f"{name} cannot take its argument ({error}): {_RIGHT_FORM}") from error
    if result is None:
        raise TypeError(f"{name} returned None: it needs a return statement")
    if callable(result):
        raise TypeError(f"{name} returned a function: call it with its parameters first, as in potentials.eckart(1.0)")
    return result


def call_traced(name: str, function: Callable[..., Any], *arguments: Any) -> Array:
    """As `call_explained`, for a function that returns one array."""
    return jnp.asarray(call_explained(name, function, *arguments))


def call_at_point(name: str, function: Callable[..., Any], *arguments: Any) -> Num[Array, ""]:
    """As `call_traced`, for a function that must return one number."""
    value = call_traced(name, function, *arguments)
    if value.size != 1:
        raise ValueError(f"{name} must return one number for one point, but returned shape {value.shape}")
    return value.reshape(())


def call_for_components(name: str, function: Callable[..., Any], axes: int, *arguments: Any) -> Num[Array, "..."]:
    """As `call_at_point`, for a function that may also return this many axes of c components."""
    return as_components(name, call_traced(name, function, *arguments), axes)


def as_components(name: str, value: Any, axes: int) -> Any:
    if value.dtype.kind not in "biufcV":
        raise TypeError(f"{name} must return numbers, not {value!r:.80}")
    if value.size == 1:
        return value.reshape(())
    if value.shape != value.shape[:1] * axes or not value.size:
        raise ValueError(
            f"{name} must return one number for one point, or shape {'(c,)' if axes == 1 else '(c, c)'} "
            f"for a wave of c components, but returned shape {value.shape}"
        )
    return value
