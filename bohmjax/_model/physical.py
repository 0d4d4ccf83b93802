"""Whether a potential fits a wave and conserves or absorbs its probability."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import Flag, Points, Scalar, Values
from bohmjax._model.system import System, diagonal, value_type

ROUNDINGS = 100  # Of the largest entry of V at a point. Less is no fault.


class Flaws(NamedTuple):
    """For each point."""

    not_hermitian: Array  # Off its diagonal the matrix is not Hermitian.
    creates: Array
    absorbs: Array


def flaws_of(values: Values, dtype: Any) -> Flaws:
    """Of values that were computed in `dtype`."""
    matrix = values[:, None, None] if values.ndim == 1 else values
    rounding = ROUNDINGS * np.finfo(dtype).eps * abs(matrix).max((1, 2))
    mismatch = abs(namespace(values).triu(matrix - matrix.conj().swapaxes(1, 2), 1)).max((1, 2))
    gain = diagonal(values).imag
    return Flaws(mismatch > rounding, gain.max(1) > rounding, gain.min(1) < -rounding)


def is_plain(system: System, x: Any) -> bool:
    kind = value_type(system, x)
    return not kind.shape and kind.dtype.kind != "c"


def is_physical(system: System, x: Points, t: Scalar, backward: Flag) -> Flag:
    """What `check_physical` asks of the values, as a traced boolean."""
    if is_plain(system, x):
        return jnp.ones((), bool)
    flaws = flaws_of(lax.stop_gradient(system.potential_at(x, t)), x.dtype)
    return ~jnp.any(flaws.not_hermitian | flaws.creates | (backward & flaws.absorbs))


def check_matrix_size(system: System, x: Any, components: int) -> None:
    if (matrix := value_type(system, x).shape) and matrix[0] != components:
        raise ValueError(
            f"the potential is a {matrix[0]} × {matrix[0]} matrix, but the number of components of the wave is "
            f"{components}: make psi0 return shape ({matrix[0]},), with zeros for the empty ones"
        )
