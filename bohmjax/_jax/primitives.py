"""JAX's primitives in NumPy, with XLA's results at the edges. Only subnormal numbers differ: XLA reads them as zero.

A rule takes an equation and its parameters, does what depends on shapes alone, and returns a function of the operands.
"""

import contextlib
import importlib
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax

from bohmjax._jax import indexing
from bohmjax._jax.jaxprs import opened

Rule = Callable[..., Callable[..., Any]]
RULES: dict[str, Rule] = {}


def registered(function: Rule) -> Rule:
    RULES[function.__name__.removeprefix("_")] = function
    return function


def is_numeric(kind: Any) -> bool:
    return isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "biufc"


def is_covered(eqn: Any) -> bool:
    """Whether a rule gives what XLA gives for this equation."""
    if eqn.primitive.name == "reduce":
        body, _ = opened(eqn.params["jaxpr"])
        sums = zip(body.invars, body.invars[len(body.outvars) :], body.outvars, strict=False)
        if [(e.primitive.name, *e.invars, *e.outvars) for e in body.eqns] != [("add", *each) for each in sums]:
            return False
    if eqn.primitive.name == "reduce_window_max":
        is_dilated = max(*eqn.params["base_dilation"], *eqn.params["window_dilation"]) > 1
        if is_dilated or np.min(eqn.params["padding"]) < 0 or _result(eqn).dtype.kind != "f":
            return False
    kinds = (atom.aval for atom in (*eqn.invars, *eqn.outvars))
    return eqn.primitive.name in RULES and all(map(is_numeric, kinds)) and eqn.params.get("out_dtype") is None


def _operand(eqn: Any) -> Any:
    return eqn.invars[0].aval


def _result(eqn: Any) -> Any:
    return eqn.outvars[0].aval


def _special(name: str) -> Rule:
    """SciPy is slow to import, so it waits until it is needed."""
    return lambda eqn, **_: getattr(importlib.import_module("scipy.special"), name)


def _wide(dtype: np.dtype) -> np.dtype:
    """To sum in. NumPy may add term after term, and in single precision a long sum then comes out low."""
    return np.promote_types(dtype, float) if dtype.kind in "fc" else dtype


def _reduction(ufunc: np.ufunc) -> Rule:
    def make(eqn: Any, axes: Any, **_: Any) -> Callable[..., Any]:
        dtype = _result(eqn).dtype
        return lambda x: ufunc.reduce(x, tuple(axes), _wide(dtype)).astype(dtype)

    return make


def _cumulative(ufunc: np.ufunc) -> Rule:
    def make(eqn: Any, axis: int, reverse: bool) -> Callable[..., Any]:
        order = (slice(None),) * axis + (slice(None, None, -1 if reverse else 1),)
        return lambda x: ufunc.accumulate(x[order], axis, _wide(x.dtype))[order].astype(x.dtype)

    return make


def _extremum_index(find: Callable[..., Any]) -> Rule:
    return lambda eqn, axes, index_dtype: lambda x: find(x, axes[0]).astype(index_dtype)


def _complex(real: Any, imag: Any) -> Any:
    z = np.empty(np.broadcast(real, imag).shape, np.result_type(real, np.complex64))
    z.real, z.imag = real, imag  # 1j * inf has a real part of NaN.
    return z


SAME_NAME = """
    abs acos acosh asin asinh atan atan2 atanh cbrt ceil conj cos cosh exp exp2 expm1 floor imag log log1p log2
    nextafter real sign sin sinh sqrt square tan tanh
""".split()  # noqa: SIM905
PLAIN: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in SAME_NAME},
    # On scalars, operators are ten times as quick as ufuncs.
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "eq", "ne", "lt", "le", "gt", "ge")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
    "is_finite": np.isfinite,
    "complex": _complex,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "polynomial": lambda x, *terms: reduce(lambda total, a: total * x + a, terms[-2::-1], terms[-1] + np.zeros_like(x)),
    "lt_to": lambda x, y: (x < y) | (np.isnan(y) & ~np.isnan(x)),  # The order of a sort, with NaN last.
    "le_to": lambda x, y: (x <= y) | np.isnan(y),
    "shift_left": np.left_shift,
    "shift_right_arithmetic": lambda x, n: (x.astype(f"i{x.itemsize}") >> n.astype(f"i{x.itemsize}")).astype(x.dtype),
    "shift_right_logical": lambda x, n: (x.astype(f"u{x.itemsize}") >> n.astype(f"u{x.itemsize}")).astype(x.dtype),
}
RULES |= {name: lambda eqn, plain=plain, **_: plain for name, plain in PLAIN.items()}
RULES |= {name: _special(name) for name in ("erf", "erfc", "erfcx", "ndtr")}
RULES |= {"erf_inv": _special("erfinv"), "lgamma": _special("gammaln")}
RULES |= {"bessel_i0e": _special("i0e"), "bessel_i1e": _special("i1e")}
for _name, _ufunc in {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}.items():
    RULES |= {f"reduce_{_name}": _reduction(_ufunc), f"cum{_name}": _cumulative(_ufunc)}
RULES |= {"reduce_and": _reduction(np.bitwise_and), "reduce_or": _reduction(np.bitwise_or)}
RULES |= {"argmax": _extremum_index(np.argmax), "argmin": _extremum_index(np.argmin)}
RULES |= {
    "rem": lambda eqn: np.fmod if _result(eqn).dtype.kind == "f" else lambda x, y: np.where(y == 0, x, np.fmod(x, y)),
    "pow": lambda eqn: lambda x, y: np.power(x, y.astype(x.dtype)),
    "reshape": lambda eqn, new_sizes, dimensions, **_: (
        lambda x: (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)
    ),
    "squeeze": lambda eqn, **_: operator.methodcaller("reshape", _result(eqn).shape),
    "transpose": lambda eqn, permutation: operator.methodcaller("transpose", permutation),
    "rev": lambda eqn, dimensions: partial(np.flip, axis=dimensions),
    "concatenate": lambda eqn, dimension: lambda *parts: np.concatenate(parts, dimension),
    "stack": lambda eqn, axis: lambda *parts: np.stack(parts, axis),
    "unstack": lambda eqn, axis: lambda x: list(np.moveaxis(x, axis, 0)),
    "split": lambda eqn, sizes, axis: lambda x: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "tile": lambda eqn, reps: partial(np.tile, reps=reps),
    "empty": lambda eqn, shape, dtype, **_: partial(np.zeros, shape, dtype),
    "iota": lambda eqn, shape, dtype, dimension, **_: lambda: np.indices(shape, dtype)[dimension],
    "pure_callback": lambda eqn, callback, **_: callback,
    "platform_index": lambda eqn, platforms: lambda: np.int32([p is None or "cpu" in p for p in platforms].index(True)),
}


@registered
def _div(eqn: Any) -> Callable[..., Any]:
    if _result(eqn).dtype.kind in "fc":
        return operator.truediv
    return lambda x, y: np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)  # It rounds towards zero.


@registered
def _integer_pow(eqn: Any, y: int) -> Callable[..., Any]:
    def power(x: Any, n: int) -> Any:
        """By squaring, which is far quicker than NumPy's power."""
        if n < 2:
            return x if n else np.ones_like(x)
        return x * power(x * x, n // 2) if n % 2 else power(x * x, n // 2)

    return partial(power, n=y) if y >= 0 else lambda x: 1 / power(x, -y)


@registered
def _round(eqn: Any, rounding_method: Any) -> Callable[..., Any]:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


@registered
def _select_n(eqn: Any) -> Callable[..., Any]:
    if len(eqn.invars) == 3:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


@registered
def _convert_element_type(eqn: Any, new_dtype: Any, **_: Any) -> Callable[..., Any]:
    def saturated(x: Any) -> Any:
        limits = np.iinfo(new_dtype)
        whole = np.where(x > limits.min, x, np.where(np.isnan(x), 0, limits.min)).astype(new_dtype)
        return np.where(x >= limits.max, new_dtype.type(limits.max), whole)

    if _operand(eqn).dtype.kind in "fc" and new_dtype.kind in "iu":
        return lambda x: saturated(x.real)
    return operator.methodcaller("astype", new_dtype) if new_dtype.kind == "c" else lambda x: x.real.astype(new_dtype)


@registered
def _bitcast_convert_type(eqn: Any, new_dtype: Any) -> Callable[..., Any]:
    return lambda x: np.ascontiguousarray(x).view(new_dtype).reshape(_result(eqn).shape)


RULES |= {
    name: getattr(indexing, name) for name in ("broadcast_in_dim", "pad", "dynamic_slice", "dynamic_update_slice")
}
RULES |= {
    "slice": indexing.static_slice,
    "gather": indexing.gather,
    "reduce_window_max": indexing.window_maximum,
    "scatter": partial(indexing.scatter, operator.setitem),
}
for _name, _ufunc in {"add": np.add, "mul": np.multiply, "max": np.maximum, "min": np.minimum}.items():
    RULES[f"scatter-{_name}"] = partial(indexing.scatter, _ufunc.at)


@registered
def _dot_general(eqn: Any, dimension_numbers: Any, **_: Any) -> Callable[..., Any]:
    result = _result(eqn)

    def as_matrices(atom: Any, summed: Any, batch: Any) -> Callable[..., Any]:
        free = [axis for axis in range(atom.aval.ndim) if axis not in (*summed, *batch)]
        shape = [math.prod(atom.aval.shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return lambda x: x.transpose((*batch, *free, *summed)).reshape(shape).astype(result.dtype, copy=False)

    left, right = map(as_matrices, eqn.invars, *dimension_numbers)
    return lambda x, y: (left(x) @ right(y).mT).reshape(result.shape)


@registered
def _fft(eqn: Any, fft_type: Any, fft_lengths: Any) -> Callable[..., Any]:
    transform = getattr(np.fft, lax.FftType(fft_type).name.lower() + "n")
    return partial(transform, s=fft_lengths, axes=range(-len(fft_lengths), 0))


@registered
def _reduce(eqn: Any, dimensions: Any, **_: Any) -> Callable[..., Any]:
    """Only several sums at once, as `is_covered` makes sure."""
    count = len(eqn.outvars)
    return lambda *xs: [x.sum(tuple(dimensions), x.dtype) + zero for x, zero in zip(xs, xs[count:], strict=False)]


@registered
def _sort(eqn: Any, dimension: int, num_keys: int, **_: Any) -> Callable[..., Any]:
    def sort(*arrays: Any) -> list[Any]:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(array, order, dimension) for array in arrays]

    return sort


@registered
def _top_k(eqn: Any, k: int, axis: int = -1, **_: Any) -> Callable[..., Any]:
    def top_k(x: Any) -> list[Any]:
        ascending = np.argsort(np.flip(x, axis), axis, stable=True)  # So the first of equals ends up in front.
        order = x.shape[axis] - 1 - np.flip(ascending, axis).take(range(k), axis)
        return [np.take_along_axis(x, order, axis), order.astype(np.int32)]

    return top_k


def _each_matrix(function: Callable[..., Any], *stacks: Any) -> Any:
    """NumPy raises where XLA gives NaN."""
    results = np.full_like(stacks[-1], np.nan)
    for index in np.ndindex(results.shape[:-2]):
        with contextlib.suppress(np.linalg.LinAlgError):
            results[index] = function(*(stack[index] for stack in stacks))
    return results


RULES["cholesky"] = lambda eqn: partial(_each_matrix, np.linalg.cholesky)


@registered
def _triangular_solve(eqn: Any, left_side: bool, lower: bool, transpose_a: bool, **others: bool) -> Callable[..., Any]:
    def solve(a: Any, b: Any) -> Any:
        a = (np.tril if lower else np.triu)(a.conj() if others["conjugate_a"] else a)
        a = np.where(np.eye(len(a), dtype=bool) & others["unit_diagonal"], 1, a.T if transpose_a else a)
        return np.linalg.solve(a, b) if left_side else np.linalg.solve(a.T, b.T).T

    return partial(_each_matrix, solve)
