"""The wave on a set of points."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import singledispatch, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from bohmjax._numerics.linalg.products import squared
from bohmjax._support import checks
from bohmjax._support.struct import Struct, static

START_LIMIT = 1e-2  # The share of the probability in fringes between the points that ends trust.


class Fields(NamedTuple):
    """What a state keeps of a system with a vector potential or a spin, so that it knows its own current."""

    phase_velocity: Any  # ∇S / m.
    vector_potential: Any  # `(n, d)`, or None.
    spin: Any  # As `System.spin`, or None.
    mass: Any  # `(d,)`.


class State(Struct):
    """The wave ψ = exp(logR + iS) on moving points: an immutable pytree of four arrays.

    It unpacks as `x, v, logR, S = state`, and `dataclasses.replace` makes a changed copy.

    Attributes:
        x: positions, `(n,)` and ascending in 1D, `(n, d)` otherwise.
        v: Bohmian velocities ∇S / m, in the shape of `x`. With components, the whole current over the whole density.
        logR: log |ψ|, `(n,)`, or `(n, c)` for c components. It is −inf at a node.
        S: the phase, in the shape of `logR`.
        lattice: points per axis, if `(n, d)` points are the rows of an even grid. It is found
            from `x` when that is known. Points that are no lattice are taken to be distributed as |ψ|².
        ends: "open", "walls" or "periodic" for each axis, if the points span a domain.
        fields: None, unless the system has a vector potential or a spin. Then `v` includes their share of the flow,
            and this holds what `observe.flux` needs to know of them.
    """

    x: Any
    v: Any
    logR: Any
    S: Any
    lattice: tuple[int, ...] | None = static(default=None)
    ends: tuple[str, ...] | None = static(default=None)
    fields: Any = None
    _failed_start: Any = dataclasses.field(default=(), init=False, repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        self._set(**{name: checks.real(name, getattr(self, name)) for name in ("x", "v", "logR", "S")})
        if self.lattice is None and self.x.ndim == 2 and self.logR.shape[:1] == self.x.shape[:1]:
            self._set(lattice=find_lattice(self.x))

    def __iter__(self) -> Iterator[Array]:
        return iter((self.x, self.v, self.logR, self.S))


def as_stored(arrays: list[Any], lattice: Any, ends: Any, fields: Fields | None) -> State:
    """Built as JAX builds pytrees, since the constructor would round to the precision that JAX is set to."""
    blank = State(0.0, 0.0, 0.0, 0.0, lattice, ends, fields)
    return jax.tree.unflatten(jax.tree.structure(blank), arrays + jax.tree.leaves(fields))


def without_fields(state: State) -> State:
    """The same wave with v = ∇S / m."""
    return state if state.fields is None else dataclasses.replace(state, v=state.fields.phase_velocity, fields=None)


def with_doubts(state: State, doubts: dict[str, Any]) -> State:
    """Note what `init` saw of ψ between the points.

    Programs count on a state's four leaves, so this cannot be a fifth. Doubts that are known to end trust are a static
    field. Any others last until JAX rebuilds the state, as long as a tracer may.
    """
    ends_trust = not checks.is_traced(doubts) and doubts.get("start", 0) > START_LIMIT
    static_doubts = tuple((name, float(value)) for name, value in doubts.items()) if ends_trust else ()
    state._set(_doubts=doubts, _failed_start=static_doubts)
    return state


def doubts_about(state: State) -> dict[str, Any]:
    return vars(state).get("_doubts") or dict(state._failed_start)


def find_lattice(x: Any) -> tuple[int, ...] | None:
    """Points per axis, if the known points `x` are an even, ascending grid with the last axis running fastest."""
    points = checks.known(x)
    if points is None or points.shape[1] < 2:
        return None
    axes = [np.unique(column) for column in points.T]
    shape = tuple(map(len, axes))
    if math.prod(shape) != len(points) or min(shape) < 2:
        return None
    if any(np.ptp(np.diff(axis)) > 1e-2 * (axis[1] - axis[0]) for axis in axes):
        return None
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    return shape if np.array_equal(grid.reshape(points.shape), points) else None


def is_cloud(state: State) -> bool:
    return state.x.ndim == 2 and state.lattice is None


class Cloud:
    """A mark, and not a state. A version that is registered for it serves scattered points."""


def by_kind(function: Callable[..., Any]) -> Any:
    """As `functools.singledispatch` on the first argument, which is a state.

    It calls the version for the state's exact class if there is one, and else for scattered points that of `Cloud`.
    """
    versions = singledispatch(function)

    @wraps(function)
    def call(state: State, *arguments: Any, **keywords: Any) -> Any:
        kind = Cloud if is_cloud(state) and type(state) not in versions.registry else type(state)
        return versions.dispatch(kind)(state, *arguments, **keywords)

    call.register = versions.register  # type: ignore[attr-defined]
    return call


def check_shapes(state: State) -> None:
    """Refuse anything but one state whose arrays agree."""
    checks.instance("state", state, State, "init(psi0, x) or solution.final")
    x, v, logR, S = (jnp.shape(array) for array in state)
    if len(x) not in (1, 2) or v != x or logR[:1] != x[:1] or len(logR) > 2 or logR != S or _is_history(state):
        raise ValueError(
            f"one state has x and v of shape (n,) or (n, d), and logR and S of shape (n,) or (n, c), but these "
            f"have shapes {x}, {v}, {logR} and {S}: for a batch or a history of states use jax.vmap"
        )


def _is_history(state: State) -> bool:
    """Rows of 1D states have the shapes of one wave with as many components as axes, but no lattice."""
    is_plain = not hasattr(state, "train")
    return is_plain and state.lattice is None and state.x.ndim == 2 and state.logR.shape == state.x.shape


def has_components(state: State) -> bool:
    return state.logR.ndim == 2


def log_amplitude(state: State) -> Array:
    """log |ψ| over all components, `(n,)`. It is for choices and measurements, and has no derivative."""
    logR = lax.stop_gradient(state.logR)
    return logsumexp(2 * logR, axis=1) / 2 if has_components(state) else logR


def at_unit_scale(state: State) -> State:
    """The same wave with a peak of one, whose square can neither underflow nor overflow."""
    scaled = copy.copy(state)
    scaled._set(logR=state.logR - lax.stop_gradient(state.logR).max())
    return scaled


def phase_slips(x: Array, momentum: Array, S: Array) -> Array:
    """How far each step in S between 1D neighbours is from what ∇S predicts: near ±π across a node."""
    return S[1:] - S[:-1] - (x[1:] - x[:-1]) * (momentum[1:] + momentum[:-1]) / 2


def velocity_at_odds(state: State, mass: Any) -> Any:
    """Whether m·v is far from ∇S for most of a 1D wave or a lattice, as when v was made for another mass.

    A mild difference passes, so that one state can be run with several masses. Takes NumPy arrays too.
    """
    if has_components(state):  # Then v is no one phase's slope.
        return np.False_
    shape, odd = state.lattice or state.x.shape, False
    x, momentum = (a.reshape(*shape, -1) for a in (state.x, state.v * mass.reshape(*(1,) * (state.v.ndim - 1), -1)))
    logR, S = state.logR.reshape(shape) - state.logR.max(), state.S.reshape(shape)
    for axis in range(len(shape)):
        x_a, momentum_a, logR_a, S_a = (a.swapaxes(0, axis) for a in (x[..., axis], momentum[..., axis], logR, S))
        turn, slip = abs(S_a[1:] - S_a[:-1]), abs(phase_slips(x_a, momentum_a, S_a))
        predicted = abs((x_a[1:] - x_a[:-1]) * (momentum_a[1:] + momentum_a[:-1]) / 2)
        far = (slip > 4) | ((slip > 0.01) & ((turn > 20 * predicted) | (predicted > 20 * turn)))
        weight = math.e ** (logR_a[1:] + logR_a[:-1])
        odd |= (weight * far).sum() > 0.75 * weight.sum()
    return odd


def polar(psi: Array, gradient: Array) -> tuple[Array, Array, Array]:
    """(m·v, logR, S) from ψ, `(n,)` or `(n, c)`, and ∇ψ with a last axis of d or without it."""
    if psi.ndim == 1:
        return _polar_of_one(psi, gradient)
    size = lax.stop_gradient(jnp.abs(psi))
    # exp(−inf) has no derivative, so a component that is zero is kept as one whose square underflows.
    faintest = float(jnp.finfo(size.dtype).tiny) ** 0.65
    _, logR, S = _polar_of_one(psi + jnp.where(size < faintest, 2 * faintest, 0), jnp.zeros_like(psi))

    largest = size.max(1, keepdims=True)
    node = largest < faintest
    scale = 1 / jnp.where(node, 1, largest)
    unit = jnp.where(node, 1, psi * scale)
    spread = (..., *[None] * (gradient.ndim - 2))
    current = jnp.sum((unit.conj()[spread] * gradient * scale[spread]).imag, 1)
    return current / jnp.sum(squared(unit), 1)[spread], logR, S


def _polar_of_one(psi: Array, gradient: Array) -> tuple[Array, Array, Array]:
    """At a node they are (0, −inf, 0), with finite derivatives."""
    size = lax.stop_gradient(jnp.abs(psi))
    node = size < jnp.finfo(size.dtype).tiny ** 0.95
    size = jnp.where(node, 1, size)
    # Dividing by |ψ| first keeps |ψ|², which underflows far sooner, out of the derivatives.
    unit = jnp.where(node, 1, psi * (1 / size))
    column = (..., *[None] * (gradient.ndim - psi.ndim))
    momentum = jnp.where(node[column], 0, (gradient * (1 / size)[column] / unit[column]).imag)
    return momentum, jnp.where(node, -jnp.inf, jnp.log(jnp.abs(unit)) + jnp.log(size)), jnp.angle(unit)
