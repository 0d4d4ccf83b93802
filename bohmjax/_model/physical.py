"""Whether a potential fits a wave and conserves or absorbs its probability."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax import host
from bohmjax._model.state import State
from bohmjax._model.system import System, diagonal, value_type
from bohmjax._support import checks
from bohmjax._support.shapes import Flag, Points, Scalar

ROUNDINGS = 100  # Of the largest entry of V at a point. Less is no fault.


class Flaws(NamedTuple):
    """For each point."""

    not_hermitian: Array  # Off its diagonal the matrix is not Hermitian.
    creates: Array
    absorbs: Array


@host.jit
def _flaws(system: System, x: Points, t: Scalar) -> Flaws:
    values = lax.stop_gradient(system.potential_at(x, t))
    matrix = values[:, None, None] if values.ndim == 1 else values
    rounding = ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(matrix).max((1, 2))
    mismatch = jnp.abs(jnp.triu(matrix - matrix.conj().swapaxes(1, 2), 1)).max((1, 2))
    gain = diagonal(values).imag
    return Flaws(mismatch > rounding, gain.max(1) > rounding, gain.min(1) < -rounding)


def _is_plain(system: System, x: Any) -> bool:
    kind = value_type(system, x)
    return not kind.shape and kind.dtype.kind != "c"


def absorbs(system: System, x: Any, t: Any) -> bool:
    """Whether V absorbs at any of these known points."""
    return not _is_plain(system, x) and bool(np.asarray(_flaws(system, x, t).absorbs).any())


def is_physical(system: System, x: Points, t: Scalar, backward: Flag) -> Flag:
    """What `check_physical` asks of the values, as a traced boolean."""
    if _is_plain(system, x):
        return jnp.ones((), bool)
    flaws = _flaws(system, x, t)
    return ~jnp.any(flaws.not_hermitian | flaws.creates | (backward & flaws.absorbs))


def check_matrix_size(system: System, x: Any, components: int) -> None:
    if (matrix := value_type(system, x).shape) and matrix[0] != components:
        raise ValueError(
            f"the potential is a {matrix[0]} × {matrix[0]} matrix, but the number of components of the wave is "
            f"{components}: make psi0 return shape ({matrix[0]},), with zeros for the empty ones"
        )


def check_physical(system: System, state: State, t: Any, dt: Any) -> None:
    """Refuse a V that is wrong at the start. One that goes wrong later shows as a drift in the norm."""
    if _is_plain(system, state.x):
        return
    check_matrix_size(system, state.x, math.prod(state.logR.shape[1:]))
    if checks.is_traced((system, state.x, t, dt)):
        return
    with jax.ensure_compile_time_eval():
        flaws = jax.tree.map(np.asarray, _flaws(system, state.x, t))
    for places, fault, cure in (
        (flaws.not_hermitian, "is not Hermitian", "make V[j, i] the conjugate of V[i, j]"),
        (flaws.creates, "creates probability", "it must be real, or have a negative imaginary part to absorb"),
        (
            flaws.absorbs & (np.asarray(dt) < 0),
            "absorbs, which cannot run backward,",
            "use a positive dt, or a real potential",
        ),
    ):
        if places.any():
            raise ValueError(f"the potential {fault} at x = {np.asarray(state.x)[np.argmax(places)]}: {cure}")
