"""The physical system: a potential, a mass and a domain."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Inexact

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import PerPoint, PointsLike, ScalarLike, Values
from bohmjax._model import domain
from bohmjax._model.timing import call_of
from bohmjax._support import checks
from bohmjax._support.as_written import trace_as_written
from bohmjax._support.compiled import compiled
from bohmjax._support.pointwise import PointFunction
from bohmjax._support.struct import Struct, static
from bohmjax._support.tracing import Traced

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
        vector_potential: `A(x)` or `A(x, t)`, real and shaped as a point, with the charge folded in.
            Then H = Σ (p − A)² / 2m + V, and v = (∇S − A) / m.
        spin: adds the spin's own current to the flow in 2D and 3D, and leaves ψ alone. True is for a wave of two
            components. A unit vector `(3,)` is for one component whose spin is fixed. A Zeeman term belongs in V.

    >>> system = bj.System(lambda x, t: x**2 / 2 - x * jnp.sin(t), mass=2.0)
    >>> system.potential_at([1.0, 2.0], 0.0).tolist()
    [0.5, 2.0]
    >>> ring = bj.System(domain=bj.domains.periodic(0, 2 * np.pi), vector_potential=lambda x: 0.2)
    >>> bj.eigenstates(ring, np.linspace(0, 2 * np.pi, 16, endpoint=False), 2)[0].round(6).tolist()
    [0.02, 0.32]
    """

    potential: Callable[..., Any] | None = None
    mass: Any = 1.0
    domain: Any = None
    vector_potential: Callable[..., Any] | None = None
    spin: Any = None

    def __post_init__(self) -> None:
        if self.potential is not None and not callable(self.potential):
            raise TypeError(
                f"potential must be a function V(x) or V(x, t), or None, not {self.potential!r:.80}: "
                "for a table of values use potentials.tabulated"
            )
        if self.vector_potential is not None and not callable(self.vector_potential):
            raise TypeError(
                f"vector_potential must be a function A(x) or A(x, t), not {self.vector_potential!r:.80}: "
                "for a constant one write lambda x: A"
            )
        for name in (name for function in _functions(self) for name in call_of(function).doubtful):
            warnings.warn(
                f"the potential's parameter {name} gets the time. If it is the time, name it t. "
                f"If not, bind it: lambda x: potential(x, {name}=...) or functools.partial(potential, {name}=...)",
                stacklevel=3,
            )
        if callable(self.mass):
            raise TypeError(f"mass must be a number, or one per axis: {_CONSTANT_MASS}")
        self._set(
            mass=checks.positive("mass", self.mass),
            domain=domain.checked_domain(self.domain),
            spin=_checked_spin(self.spin),
        )
        if self.mass.ndim > 1:
            raise ValueError(f"mass must be a number or one per axis, not shape {self.mass.shape}")

    def potential_at(self, x: PointsLike, t: ScalarLike) -> Inexact[Array, " n *matrix"]:
        """V at the points `x`, `(n,)` or `(n, d)`, and the time `t`: `(n,)` or `(n, c, c)`, in their precision."""
        x = checks.real("x", x)
        is_read = isinstance(self.potential, Struct | None)
        system = self if is_read else as_traced(self, x, t, or_in_python=checks.is_eager(x, t))
        if checks.is_traced((x, t)):
            return _potential_values(system, x, t)
        V = system.potential
        return jax.device_put(V.at(x, t)) if isinstance(V, InPython) else _known_values(system, x, t)


def _functions(system: System) -> list[Callable[..., Any]]:
    return [function for function in (system.potential, system.vector_potential) if function is not None]


def has_fields(system: System) -> bool:
    return system.vector_potential is not None or system.spin is not None


def _checked_spin(spin: Any) -> Any:
    """None, a single true value, or a unit vector."""
    if spin is None or spin is False:
        return None
    if spin is True or (getattr(spin, "dtype", None) == np.bool_ and not spin.ndim):
        return np.True_ if checks.is_traced(spin) or spin else None
    vector = checks.finite("spin", spin)
    known = checks.known(vector)
    if vector.shape != (3,) or (known is not None and abs(np.linalg.norm(known) - 1) > 1e-5):
        raise ValueError(f"spin must be True, or a unit vector of shape (3,) such as (0, 0, 1), not {spin!r:.80}")
    return vector


def vector_potential_at(system: System, x: Any, t: Any) -> Array:
    """A at the points `x`, as rows `(n, d)`. It is zero if there is none."""
    if system.vector_potential is None:
        return jnp.zeros((len(x), math.prod(x.shape[1:])), x.dtype)
    values = jax.vmap(partial(_vector_at_point, system.vector_potential, t=t), -1)(jnp.asarray(x).T)
    return values.astype(x.dtype).reshape(len(x), -1)


def finite_vector_potential(system: System, x: Any, t: Any) -> Array:
    """The same at the points of a wave, one of which may lie on a line of flux."""
    values = vector_potential_at(system, x, t)
    return jnp.where(jnp.isfinite(values), values, 0)


def _vector_at_point(function: Callable[..., Any], x: Array, t: Any) -> Array:
    value = checks.call_traced("the vector potential", partial(call_of(function).apply, function), x, t)
    if value.size != x.size or value.ndim > 1:
        wanted = f"shape {x.shape}, with an entry for each axis," if x.ndim else "one number"
        raise ValueError(f"the vector potential must return {wanted} for one point, but returned shape {value.shape}")
    if jnp.iscomplexobj(value):
        raise ValueError("the vector potential must be real: to absorb, give V a negative imaginary part")
    return value.reshape(x.shape)


def _potential_values(system: System, x: Any, t: Any) -> Array:
    if system.potential is None:
        return jnp.zeros(len(x), x.dtype)
    # With the points last a sum over the axes vectorises, and is seven times as fast in 2D.
    values = jax.vmap(partial(_at_point, system.potential, t=t), -1)(jnp.asarray(x).T)
    return values.astype(jnp.result_type(x.dtype, 1j) if jnp.iscomplexobj(values) else x.dtype)


_known_values = compiled(_potential_values)


def _at_point(potential: Callable[..., Any], x: Array, t: Any) -> Array:
    return checks.call_for_components("the potential", partial(call_of(potential).apply, potential), 2, x, t)


def as_points(x: Any) -> Any:
    """Rows `(m, d)` as a user's function takes them, which in 1D is as numbers."""
    return x[:, 0] if x.shape[1] == 1 else x


def value_type(system: System, x: Any) -> Any:
    """The shape and dtype of V at one of the points `x`."""
    if isinstance(system.potential, _StaticPotential | _DrivenPotential):
        return system.potential.traced.shapes
    if isinstance(system.potential, Formula | None):
        return jax.ShapeDtypeStruct((), x.dtype)
    point, time = jax.ShapeDtypeStruct(x.shape[1:], x.dtype), jax.ShapeDtypeStruct((), x.dtype)
    return jax.eval_shape(partial(_at_point, system.potential), point, time)


def may_absorb(system: System, x: Any) -> bool:
    """Whether V is complex. Only its values can tell whether it does absorb."""
    return value_type(system, x).dtype.kind == "c"


def diagonal(potential: Values) -> Inexact[Array, "n c"]:
    """What V does to each component by itself. A scalar V has one column."""
    return potential[:, None] if potential.ndim == 1 else potential.diagonal(axis1=1, axis2=2)


def lowest_surface(potential: Values) -> PerPoint:
    return diagonal(potential).real.min(1)


def expected(potential: Values, probability: Values) -> PerPoint:
    """Each point's part of ⟨V⟩, from its probability, or for components its matrix ψ̄ᵢψⱼ."""
    if potential.ndim == 1:
        return total(probability) * potential.real
    return jnp.sum(probability * potential, (1, 2)).real


def total(probability: Values) -> PerPoint:
    return probability if probability.ndim == 1 else diagonal(probability).real.sum(1)


def is_driven(system: System) -> bool:
    """Whether V or A takes the time."""
    return any(call_of(function).times for function in _functions(system))


class Formula(Struct):
    """A real, scalar potential whose numbers are all leaves, so that it need not be traced."""


class _Zero(Formula):
    """Stands for no potential beside a vector potential, since such a particle is not free."""

    def __call__(self, x: Any) -> Array:
        return jnp.zeros((), x.dtype)


class _StaticPotential(Struct):
    traced: Traced

    def __call__(self, x: Any) -> Array:
        return _evaluate(self.traced, x, 0)


class _DrivenPotential(Struct):
    traced: Traced

    def __call__(self, x: Any, t: Any) -> Array:
        return _evaluate(self.traced, x, t)


def _evaluate(traced: Traced, x: Any, t: Any) -> Array:
    point = traced.parameters[0].aval
    if jnp.ndim(x) > point.ndim:
        return jax.vmap(lambda one: _evaluate(traced, one, t))(x)
    return traced(jnp.asarray(x, point.dtype), jnp.asarray(t, point.dtype))


class InPython(Struct):
    """A V or an A that is called in Python, which is slow in a compiled loop and has no derivative."""

    function: PointFunction = static()

    def __call__(self, x: Any) -> Array:
        return self.function.called_back(x)

    def at(self, x: Any, t: Any) -> np.ndarray:
        """At known points, and one time or one each."""
        return self.function.in_precision(x.dtype, np.asarray(x), *[t] * len(call_of(self).times))


class _DrivenInPython(InPython):
    def __call__(self, x: Any, t: Any) -> Array:  # type: ignore[override]
        return self.function.called_back(x, jnp.asarray(t, x.dtype))


def is_in_python(system: System) -> bool:
    return any(isinstance(function, InPython) for function in _functions(system))


def as_traced(system: System, x: Any, *inputs: Any, or_in_python: bool = False) -> System:
    """The system with V and A traced now, for points like `x` in a run with these other `inputs`."""
    V, A = system.potential, system.vector_potential
    if isinstance(V, Struct | None) and A is None:  # Those of `potentials` have their numbers as leaves.
        return system
    trace_for = partial(_traced_function, x, (system.mass, inputs), or_in_python and checks.is_eager(system.mass, x))
    V = V if isinstance(V, Struct) else _Zero() if V is None else trace_for(V, _at_point, "the potential", 2)
    A = A if isinstance(A, Struct | None) else trace_for(A, _vector_at_point, "the vector potential", 1)
    return dataclasses.replace(system, potential=V, vector_potential=A)


def _traced_function(
    x: Any, inputs: Any, or_in_python: bool, function: Any, at_point: Any, name: str, axes: int
) -> Any:
    arguments = np.zeros(x.shape[1:], x.dtype), np.zeros((), x.dtype)
    try:
        traced = trace_as_written(name, partial(at_point, function), arguments, x, inputs, strict=or_in_python)
        return (_DrivenPotential if traced.reads(1) else _StaticPotential)(traced)
    except Exception:  # Code that is not JAX's fails on a tracer in any way. A true fault shows again on a number.
        if not or_in_python:
            raise
    call, driven = partial(call_of(function).apply, function), bool(call_of(function).times)
    function = call if driven else partial(call, t=0.0)
    point = np.asarray(x)[len(x) // 2] if hasattr(x, "__array__") else arguments[0]
    return (_DrivenInPython if driven else InPython)(PointFunction(name, function, axes, point, *[0.0] * driven))


def check_system(system: System, x: Any) -> None:
    checks.instance("system", system, System, "System(potential, mass)")
    if system.mass.size != 1 and system.mass.shape != x.shape[1:]:
        raise ValueError(
            f"mass has {system.mass.size} entries for points of shape {x.shape}: give one, or one per axis; "
            + _CONSTANT_MASS
        )
    domain.intervals(system.domain, x.shape[1] if x.ndim > 1 else 1)
    if system.spin is not None and x.shape[1:] not in ((2,), (3,)):
        raise ValueError(f"a spin adds a current only in 2D and 3D, and not in {math.prod(x.shape[1:])}D: leave it out")


def mass_for(system: System, x: Any) -> Array:
    """The mass in the shape of one of the points `x` and in their dtype."""
    check_system(system, x)
    xp = namespace(system.mass)
    return xp.broadcast_to(xp.asarray(system.mass, x.dtype).squeeze(), x.shape[1:])


FREE = System()
