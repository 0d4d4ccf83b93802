"""The physical system: a potential, a mass and a domain."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Inexact

from bohmjax._jax import host
from bohmjax._model import domain, pointwise
from bohmjax._model.timing import call_of
from bohmjax._support import checks
from bohmjax._support.shapes import PerPoint, PointsLike, ScalarLike
from bohmjax._support.struct import Struct
from bohmjax._support.tracing import Traced, trace, trace_alike

_CONSTANT_MASS = "bohmjax does not solve problems whose mass varies with position"


class System(Struct):
    """A potential, a mass and a domain, in units with ħ = 1.

    Args:
        potential: `potential(x)` or `potential(x, t)` for one point, where `x` is a number in 1D and
            has shape `(d,)` otherwise. None is a free particle. A parameter named `t` or `time` gets
            the time, wherever it stands. A negative imaginary part absorbs. For a wave of c components
            it may return a matrix `(c, c)`, Hermitian but for what its diagonal absorbs.
        mass: a positive number, or one per axis with shape `(d,)`.
        domain: `domains.walls` or `domains.periodic`, or a tuple with one an axis. None leaves an axis open.

    >>> system = bj.System(lambda x, t: x**2 / 2 - x * jnp.sin(t), mass=2.0)
    >>> system.potential_at([1.0, 2.0], 0.0).tolist()
    [0.5, 2.0]
    """

    potential: Callable[..., Any] | None = None
    mass: Any = 1.0
    domain: Any = None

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
        if callable(self.mass):
            raise TypeError(f"mass must be a number, or one per axis: {_CONSTANT_MASS}")
        self._set(mass=checks.positive("mass", self.mass), domain=domain.checked(self.domain))
        if self.mass.ndim > 1:
            raise ValueError(f"mass must be a number or one per axis, not shape {self.mass.shape}")

    def potential_at(self, x: PointsLike, t: ScalarLike) -> Inexact[Array, " n *matrix"]:
        """V at the points `x`, `(n,)` or `(n, d)`, and the time `t`: `(n,)` or `(n, c, c)`, in their precision."""
        x = checks.real("x", x)
        if not host.is_eager(x, t):
            return _values(self, x, t)
        return _known_values(as_traced(self, x, or_in_python=True), x, t)


def _values(system: System, x: Any, t: Any) -> Array:
    if system.potential is None:
        return jnp.zeros(len(x), x.dtype)
    # With the points last a sum over the axes vectorises, and is seven times as fast in 2D.
    values = jax.vmap(partial(_at_point, system.potential, t=t), -1)(jnp.asarray(x).T)
    return values.astype(jnp.result_type(x.dtype, 1j) if jnp.iscomplexobj(values) else x.dtype)


_known_values = host.jit(_values)


def _at_point(potential: Callable[..., Any], x: Array, t: Any) -> Array:
    return checks.call_for_components("the potential", partial(call_of(potential).apply, potential), 2, x, t)


_on_host = host.jit(_values, numpy=True)


def values_on_host(system: System, x: np.ndarray, t: float, dtype: np.dtype) -> Any:
    """V at known points in double precision, though it is computed in `dtype`."""
    values = _on_host(system, x.astype(dtype, copy=False), dtype.type(t))
    return values.astype(np.result_type(values, float), copy=False)


def values_anywhere(system: System, x: np.ndarray, t: float, dtype: np.dtype) -> Any:
    """The same at any number of rows `(m, d)`."""
    if is_in_python(system):
        return values_on_host(system, as_points(x), t, dtype)
    return host.in_batches(lambda batch: values_on_host(system, batch, t, dtype), as_points(x))


def as_points(x: Any) -> Any:
    """Rows `(m, d)` as a user's function takes them, which in 1D is as numbers."""
    return x[:, 0] if x.shape[1] == 1 else x


def value_type(system: System, x: Any) -> Any:
    """The shape and dtype of V at one of the points `x`."""
    if isinstance(system.potential, _Static | _Driven):
        return system.potential.traced.shapes
    if isinstance(system.potential, Formula | None):
        return jax.ShapeDtypeStruct((), x.dtype)
    point, time = jax.ShapeDtypeStruct(x.shape[1:], x.dtype), jax.ShapeDtypeStruct((), x.dtype)
    return jax.eval_shape(partial(_at_point, system.potential), point, time)


def may_absorb(system: System, x: Any) -> bool:
    """Whether V is complex. Only its values can tell whether it does absorb."""
    return value_type(system, x).dtype.kind == "c"


def diagonal(potential: Inexact[Array, " n *matrix"]) -> Inexact[Array, "n c"]:
    """What V does to each component by itself. A scalar V has one column."""
    return potential[:, None] if potential.ndim == 1 else potential.diagonal(axis1=1, axis2=2)


def expected(potential: Inexact[Array, " n *matrix"], probability: Inexact[Array, " n *matrix"]) -> PerPoint:
    """Each point's part of ⟨V⟩, from its probability, or for components its matrix ψ̄ᵢψⱼ."""
    if potential.ndim == 1:
        return total(probability) * potential.real
    return jnp.sum(probability * potential, (1, 2)).real


def total(probability: Inexact[Array, " n *matrix"]) -> PerPoint:
    return probability if probability.ndim == 1 else diagonal(probability).real.sum(1)


def is_driven(system: System) -> bool:
    """Whether the potential takes the time."""
    return system.potential is not None and bool(call_of(system.potential).times)


class Formula(Struct):
    """A real, scalar potential whose numbers are all leaves, so that it need not be traced."""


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


class _Untraceable:
    """Marks a potential that calls back into Python, which is slow in a compiled loop and has no derivative."""


class _StaticInPython(_Static, _Untraceable): ...


class _DrivenInPython(_Driven, _Untraceable): ...


def is_in_python(system: System) -> bool:
    return isinstance(system.potential, _Untraceable)


def as_traced(system: System, x: Any, *inputs: Any, or_in_python: bool = False) -> System:
    """The system with its potential traced now, for points like `x` in a run with these other `inputs`."""
    potential = system.potential
    if potential is None or isinstance(potential, Struct):  # Those of `potentials` have their numbers as leaves.
        return system
    arguments = np.zeros(x.shape[1:], x.dtype), np.zeros((), x.dtype)
    try:
        traced = trace_alike(partial(_at_point, potential), arguments, x, system.mass, inputs)
    except Exception:  # Code that is not JAX's fails on a tracer in any way. A true fault shows again on a number.
        if not (or_in_python and host.is_eager(system.mass, x)):
            raise
    else:
        return dataclasses.replace(system, potential=(_Driven if traced.reads(1) else _Static)(traced))
    call, driven = partial(call_of(potential).apply, potential), is_driven(system)
    function = call if driven else partial(call, t=0.0)
    point = np.asarray(x)[len(x) // 2] if hasattr(x, "__array__") else arguments[0]
    like = pointwise.first_value("the potential", function, 2, point, *[0.0] * driven)
    traced = trace(lambda x, t: pointwise.called_back(function, like, x, *[t] * driven), *arguments)
    return dataclasses.replace(system, potential=(_DrivenInPython if driven else _StaticInPython)(traced))


def check_system(system: System, x: Any) -> None:
    checks.instance("system", system, System, "System(potential, mass)")
    if system.mass.size != 1 and system.mass.shape != x.shape[1:]:
        raise ValueError(
            f"mass has {system.mass.size} entries for points of shape {x.shape}: give one, or one per axis; "
            + _CONSTANT_MASS
        )
    domain.intervals(system.domain, x.shape[1] if x.ndim > 1 else 1)


def mass_for(system: System, x: Any) -> Array:
    """The mass in the shape of one of the points `x` and in their dtype."""
    check_system(system, x)
    if host.is_eager(system.mass):
        return host.asarray(np.broadcast_to(np.asarray(system.mass, x.dtype).squeeze(), x.shape[1:]))
    return jnp.broadcast_to(jnp.asarray(system.mass, x.dtype).squeeze(), x.shape[1:])


FREE = System()
