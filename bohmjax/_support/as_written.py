"""Tracing a user's function of one point, so that its program means what a call with numbers would."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._jax.jaxprs import is_program, opened
from bohmjax._support import checks
from bohmjax._support.tracing import PACKAGE, Traced, trace_alike

_JAX = str(Path(jax.__file__).parent) + os.sep
_TRACE_NUMBER, _NUMBERS = jax.make_user_context(), count()  # No cache of JAX's answers under a new number.
COMPARED = np.outer([-1, 1], np.geomspace(1e-3, 1e3, 128)).ravel()  # Places on the diagonal, for any usual units.


def trace_anew(function: Callable[..., Any], arguments: tuple[Any, ...], *inputs: Any) -> Traced:
    """As `trace_alike`. JAX keeps the trace of a function that is given to `cond` or `jit`, with its old globals."""
    traced = trace_alike(function, arguments, *inputs)
    if not _may_be_stale(traced.program.jaxpr):
        return traced
    with _TRACE_NUMBER(next(_NUMBERS)):
        return trace_alike(function, arguments, *inputs)


def _may_be_stale(jaxpr: Any) -> bool:
    for step in jaxpr.eqns:
        for inner in (opened(value)[0] for value in jax.tree.leaves(step.params) if is_program(value)):
            source = inner.debug_info.func_src_info or ""
            is_of_jax = _JAX in source and step.primitive.name in ("jit", "custom_jvp_call")
            if PACKAGE not in source and (not is_of_jax or _may_be_stale(inner)):
                return True
    return False


def trace_as_written(
    name: str, function: Callable[..., Any], arguments: tuple[Any, ...], *inputs: Any, strict: bool = False
) -> Traced:
    """As `trace_anew`, for a function whose first argument is a point.

    One that catches the error that a tracer raises in `math` or `if` may have been traced along its handler. It is
    refused if that gives other values, or if `strict`, which is for a caller that can call it in Python instead.
    """
    with _tracer_errors() as caught:
        traced = trace_anew(function, arguments, *inputs)
    if caught and (strict or not _matches_calls(traced, function, *arguments)):
        raise checks.UntraceableError(
            f"JAX cannot trace {name}, and its `except` hides that: write it with jax.numpy and without `try`"
        )
    return traced


def traced_start(psi0: Callable[..., Any], point: Any, *inputs: Any, name: str = "psi0") -> tuple[Traced, int | None]:
    """ψ for points like this one in a run with these other `inputs`, and its number of components."""

    def value(x: Array) -> Array:
        return checks.call_for_components(name, psi0, 1, x).astype(jnp.result_type(x.dtype, 1j))

    traced = trace_as_written(name, value, (np.zeros(point.shape, point.dtype),), point, inputs)
    return traced, traced.shapes.size if traced.shapes.ndim else None


@contextmanager
def _tracer_errors() -> Iterator[list[BaseException]]:
    """Those that are raised in the user's code, caught or not."""
    errors: list[BaseException] = []
    before = sys.gettrace()

    def on_event(frame: Any, event: str, details: Any) -> Any:
        if event == "exception" and isinstance(details[1], jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            errors.append(details[1])
        return None if frame.f_code.co_filename.startswith((_JAX, PACKAGE)) else on_event

    sys.settrace(on_event)
    try:
        yield errors
    finally:
        sys.settrace(before)


@jax.core.eval_context()
def _matches_calls(traced: Traced, function: Callable[..., Any], point: np.ndarray, *others: Any) -> bool:
    if checks.is_traced(traced):  # It reads a traced value, so it would fail on numbers in the same way.
        return True
    x = np.multiply.outer(COMPARED, np.ones_like(point)).astype(point.dtype)
    ours, theirs = jax.vmap(lambda each: traced(each, *others))(x), np.array([function(each, *others) for each in x])
    return np.allclose(ours, theirs, 1e-4, 1e-6 * np.median(abs(theirs)), equal_nan=True)
