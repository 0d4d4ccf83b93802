"""The physical system: a potential and a mass."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._model.timing import call_of
from bohmjax._support import checks
from bohmjax._support.shapes import PerPoint, PointsLike, ScalarLike
from bohmjax._support.struct import Struct
from bohmjax._support.tracing import Traced, trace_alike


class System(Struct):
    """A potential and a mass, in units with ħ = 1.

    Args:
        potential: `potential(x)` or `potential(x, t)` for one point, where `x` is a number in 1D and
            has shape `(d,)` otherwise. None is a free particle. A parameter named `t` or `time` gets
            the time, wherever it stands.
        mass: a positive number, or one per axis with shape `(d,)`.
    """

    potential: Callable[..., Any] | None = None
    mass: Any = 1.0

    def __post_init__(self) -> None:
        if self.potential is not None and not callable(self.potential):
            raise TypeError(
                f"potential must be a function V(x) or V(x, t), or None, not {self.potential!r:.80}: "
                "for a table of values use potentials.tabulated"
            )
        for name in () if self.potential is None else call_of(self.potential).doubtful:
            warnings.warn(
                f"the potential's parameter {name} gets the time. If it is the time, name it t. "
                f"If not, bind it: lambda x: potential(x, {name}=...) or functools.partial(potential, {name}=...)",
                stacklevel=3,
            )
        self._set(mass=checks.positive("mass", self.mass))
        if self.mass.ndim > 1:
            raise ValueError(f"mass must be a number or one per axis, not shape {self.mass.shape}")

    def potential_at(self, x: PointsLike, t: ScalarLike) -> PerPoint:
        """V at the points `x`, `(n,)` or `(n, d)`, and the time `t`. It has shape `(n,)` and their dtype."""
        x = jnp.asarray(checks.real("x", x))
        if self.potential is None:
            return jnp.zeros(len(x), x.dtype)
        values = jax.vmap(partial(_at_point, self.potential, t=t))(x)
        if jnp.iscomplexobj(values):
            raise TypeError("the potential must be real: trajectories cannot follow an absorbing potential")
        return values.astype(x.dtype)


def _at_point(potential: Callable[..., Any], x: Array, t: Any) -> Array:
    return checks.call_at_point("the potential", partial(call_of(potential).apply, potential), x, t)


def is_driven(system: System) -> bool:
    """Whether the potential takes the time."""
    return system.potential is not None and bool(call_of(system.potential).times)


class _Static(Struct):
    traced: Traced

    def __call__(self, x: Any) -> Array:
        return _evaluate(self.traced, x, 0)


class _Driven(Struct):
    traced: Traced

    def __call__(self, x: Any, t: Any) -> Array:
        return _evaluate(self.traced, x, t)


def _evaluate(traced: Traced, x: Any, t: Any) -> Array:
    point = traced.parameters[0].aval
    if jnp.ndim(x) > point.ndim:
        return jax.vmap(lambda one: _evaluate(traced, one, t))(x)
    return traced(jnp.asarray(x, point.dtype), jnp.asarray(t, point.dtype))


def as_traced(system: System, x: Any, *inputs: Any) -> System:
    """The system with its potential traced now, for points like `x` in a run with these other `inputs`."""
    potential = system.potential
    if potential is None or isinstance(potential, Struct):  # Those of `potentials` have their numbers as leaves.
        return system
    arguments = np.zeros(x.shape[1:], x.dtype), np.zeros((), x.dtype)
    traced = trace_alike(partial(_at_point, potential), arguments, x, system.mass, inputs)
    return dataclasses.replace(system, potential=(_Driven if traced.reads(1) else _Static)(traced))


def check_system(system: System, x: Any) -> None:
    checks.instance("system", system, System, "System(potential, mass)")
    if system.mass.size != 1 and system.mass.shape != x.shape[1:]:
        raise ValueError(
            f"mass has {system.mass.size} entries for points of shape {x.shape}: give one, or one per axis"
        )


def mass_for(system: System, x: Any) -> Array:
    """The mass in the shape of one of the points `x` and in their dtype."""
    check_system(system, x)
    return jnp.broadcast_to(jnp.asarray(system.mass, x.dtype).squeeze(), x.shape[1:])


FREE = System()
