"""V, A or ψ as one real function of a point and a time, in which to look for jumps."""

import jax
import jax.numpy as jnp
from jax import Array

from bohmjax._jax.shapes import Points, Scalar
from bohmjax._jax.switches import Branching, switches
from bohmjax._model.system import System, as_points, vector_potential_at
from bohmjax._numerics.jumps import Function
from bohmjax._numerics.sequences import evenly_mixed


def signal_of(values: Array) -> Scalar:
    """One real number that jumps if any of these values does."""
    parts = jnp.concatenate([jnp.ravel(values.real), jnp.ravel(values.imag)])
    return jnp.sum(parts * (1 + evenly_mixed(len(parts), 1)[:, 0]).astype(parts.dtype))


def potential_signal(system: System) -> Function:
    return lambda x, t: signal_of(system.potential_at(as_points(x[None]), t))


def vector_signal(system: System) -> Function:
    return lambda x, t: signal_of(vector_potential_at(system, as_points(x[None]), t))


def system_signal(system: System) -> Function:
    return lambda x, t: potential_signal(system)(x, t) + vector_signal(system)(x, t)


def switches_of(function: Function, x: Points) -> list[Branching]:
    """Only what they read, for a function of points like these."""
    found: list[Branching] = []
    point, time = jax.ShapeDtypeStruct((x.size // len(x),), x.dtype), jax.ShapeDtypeStruct((), x.dtype)
    jax.eval_shape(lambda x, t: found.extend(switches(function, x, t)), point, time)
    return found
