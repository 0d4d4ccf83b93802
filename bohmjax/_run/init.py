"""From a wave function to a state."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import PerAxis, PerPoint, Points, PointsLike, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._model import domain
from bohmjax._model.flow import with_fields
from bohmjax._model.lost import lost_in_start
from bohmjax._model.state import State, find_lattice, phase_slips, polar, with_doubts
from bohmjax._model.system import FREE, System, as_traced, has_fields, mass_for
from bohmjax._model.tabulated import from_values, one_a_point
from bohmjax._reading.search import values_of
from bohmjax._support import checks
from bohmjax._support.as_written import trace_as_written
from bohmjax._support.checks import Numbers
from bohmjax._support.compiled import BATCHES, compiled, in_batches
from bohmjax._support.pointwise import untraced_start
from bohmjax._support.tracing import Traced
from bohmjax._trust.start import lost_between_points
from bohmjax._trust.verdict import LIMITS

_from_values = compiled(from_values, ["log", "lattice", "ends"])
fields_added = compiled(with_fields)


def init(psi0: Callable[..., Any] | Numbers, x: PointsLike, system: System = FREE, *, log: bool = False) -> State:
    """Sample a wave on points. ψ is not renormalised, and it may have nodes.

    Args:
        psi0: `psi0(x)` for one point, real or complex: a number, or `(c,)` for c components. Or its values
            at `x`. A function that JAX cannot trace, such as a SciPy spline, is taken by its values.
        x: `(n,)` ascending points in 1D. In d dimensions, `(n, d)` points distributed as |ψ|², or a
            lattice from `grids.lattice`, whose points become rows with the last axis running fastest.
            Their dtype is the run's.
        system: gives the mass, which turns ∇S into a velocity, and the domain. A vector potential
            is read at t = 0.
        log: `psi0` returns log ψ. Use this in many dimensions, where ψ underflows and a phase cannot
            be unwrapped.

    Returns:
        A `State` with S unwrapped, and v by automatic differentiation or else by interpolation.

    >>> x = np.linspace(-8, 8, 64)
    >>> state = bj.init(np.exp(-(x**2) / 4 + 2j * x), x, bj.System(mass=4.0))
    >>> round(float(state.v[30]), 6)
    0.5
    """
    given = x
    x, lattice, order = checked_points(x)
    mass = mass_for(system, x)
    shape = x.shape if x.ndim == 1 else lattice
    ends = domain.ends_of(system.domain, math.prod(x.shape[1:]))
    if shape is not None:
        domain.check_spanned(system.domain, x, shape)

    def value(point: Array) -> Array:
        assert callable(psi0)
        return checks.call_for_components("psi0", psi0, 1, point).astype(jnp.result_type(x.dtype, 1j))

    def in_system(state: State) -> State:
        state = _checked_state(state)
        return (
            fields_added(state, as_traced(system, x, or_in_python=True), x.dtype.type(0))
            if has_fields(system)
            else state
        )

    def tabulated(values: Any) -> State:
        if shape is None and not log:
            raise ValueError("on scattered points the phase of values cannot be unwrapped: give log ψ, with log=True")
        return in_system(_from_values(values, x, mass, log, lattice, ends))

    if not callable(psi0):
        return tabulated(one_a_point(psi0, np.shape(given), len(x))[order])
    try:
        traced = trace_as_written("psi0", value, (np.zeros(x.shape[1:], x.dtype),), x, strict=not checks.is_traced(x))
    except Exception:  # Code that is not JAX's fails on a tracer in any way. A true fault shows again on a number.
        if checks.is_traced(x):
            raise
        traced = None
    if traced is None:
        known = np.asarray(x)
        return tabulated(one_a_point(untraced_start(psi0, known[len(x) // 2], log)(known), x.shape, len(x)))
    points = alike(jax.device_put(x), traced)
    v, logR, S, scale = _polar_at_points(traced, points, mass, log)
    if checks.is_traced(traced):
        logR = logR + lost_in_start(traced, points)
    state = in_system(State(points, v, logR, S, lattice, ends))
    if shape is None:  # A cloud has no gaps.
        return state
    if checks.is_eager(scale):
        with np.errstate(all="ignore"):
            logs_at = partial(in_batches, partial(_logs_of, traced, mass, log), size=len(x))
            # On few points, a program of its own would take far longer to compile than that one takes to run.
            values_at, are_logs = (logs_at, True) if len(x) <= BATCHES[0] else (values_of(traced), log)
            doubts = _doubts_between_points(values_at, np.asarray(x), jax.device_get(scale), are_logs, shape)
    else:
        doubts = jax.tree.map(checks.on_host, _doubts_in_program(traced, points, scale, log, shape))
    if (lost := checks.known(doubts.get("start", 0.0))) is not None and lost > LIMITS["start"]:
        warnings.warn(f"psi0 has fringes between the points: use about {doubts['points']:.0f} an axis", stacklevel=2)
    return with_doubts(state, doubts)


class _Scale(NamedTuple):
    peak: Scalar  # Of logR.
    steepness: PerAxis  # The RMS wave number of ψ.


@partial(compiled, static_argnames=["log"])
def _polar_at_points(psi0: Traced, x: Points, mass: Array, log: bool) -> tuple[Points, PerPoint, PerPoint, _Scale]:
    """v, logR and S at the points."""
    gradient, psi = jax.vmap(jax.jacfwd(lambda point: (psi0(point),) * 2, has_aux=True))(x)
    if psi.ndim == 2:
        momentum, logR, S = _polar_of_components(psi, gradient, x, log)
    else:
        momentum, logR, S = (gradient.imag, psi.real, psi.imag) if log else polar(psi, gradient)
        S = _unwrap(x, momentum, S) if x.ndim == 1 or not log else S
    return momentum / mass[None], logR, S, _scale_of(*lax.stop_gradient((gradient, logR)), log)


def _logs_of(psi0: Traced, mass: Array, log: bool, x: np.ndarray) -> np.ndarray:
    return np.asarray(_polar_at_points(psi0, jax.device_put(x), mass, log)[1])


def _polar_of_components(values: Array, slopes: Array, x: Points, log: bool) -> tuple[Points, Array, Array]:
    if log:
        values = jnp.exp(values)
        column = values.reshape(*values.shape, *[1] * (x.ndim - 1))
        slopes = jnp.where(column == 0, 0, slopes * column)
    momentum, logR, S = polar(values, slopes)
    own_momenta = jax.vmap(polar, 1, 1)(*lax.stop_gradient((values, slopes)))[0]
    return momentum, logR, jax.vmap(_unwrap, (None, 1, 1), 1)(x, own_momenta, S)


def _scale_of(gradient: Array, logR: PerPoint, log: bool) -> _Scale:
    peak = logR.max()
    amplitude = jnp.exp(logR - peak).reshape(-1, 1)
    slopes = jnp.abs(gradient).reshape(len(amplitude), -1) * (amplitude if log else jnp.exp(-peak))
    return _Scale(peak, jnp.sqrt(jnp.nansum(slopes**2, 0) / jnp.sum(amplitude**2)))


def _doubts_between_points(values_at: Any, x: Any, scale: _Scale, log: bool, shape: tuple[int, ...]) -> dict[str, Any]:
    xp = namespace(x)

    def density(places: Array) -> Array:
        values = values_at(places.reshape(-1, *x.shape[1:]))
        each = xp.exp(2 * (values.real - scale.peak)) if log else (abs(values) * xp.exp(-scale.peak)) ** 2
        return each.reshape(len(each), -1).sum(1)

    return lost_between_points(density, x, shape, scale.steepness)


@partial(compiled, static_argnames=["log", "shape"])
def _doubts_in_program(psi0: Traced, x: Points, scale: _Scale, log: bool, shape: tuple[int, ...]) -> dict[str, Any]:
    psi0, x = lax.stop_gradient((psi0, x))
    return _doubts_between_points(jax.vmap(psi0), x, scale, log, shape)


def checked_points(x: Any) -> tuple[Any, tuple[int, ...] | None, Any]:
    """The points as rows, their lattice if they are one, and the order in which they were taken."""
    x = checks.finite("x", x)
    if x.dtype.itemsize < 4:
        raise TypeError(f"x is {x.dtype}, which is too coarse for derivatives: use float32 or float64")
    if x.ndim == 0 or x.size < 2 or (x.ndim > 2 and x.shape[-1] != x.ndim - 1):
        raise ValueError(f"x must be at least two points, of shape (n,), (n, d) or (n_1, ..., n_d, d), not {x.shape}")
    if x.ndim == 1:
        checks.ascending("x", x)
        return x, None, ...
    points = x.reshape(-1, x.shape[-1])
    if (values := checks.known(points)) is None:
        return points, x.shape[:-1] if x.ndim > 2 else None, ...
    order = np.lexsort(values.T[::-1])
    lattice = find_lattice(values[order])
    return (points, None, ...) if lattice is None else (values[order], lattice, order)


def _unwrap(x: Array, momentum: Array, S: Array) -> Array:
    """Add the turns that ∇S calls for, so that the phase may turn by more than π between points."""
    if x.ndim == 1:
        turns = jnp.cumsum(jnp.round(phase_slips(x, momentum, S) / (2 * jnp.pi)))
        return S - 2 * jnp.pi * jnp.concatenate([jnp.zeros_like(S[:1]), turns])
    # With no neighbours to follow, predict S along the line from the most central point.
    centre = jnp.argmin(jnp.sum((x - x.mean(0, keepdims=True)) ** 2 / x.var(0, keepdims=True), 1))
    predicted = S[centre] + jnp.sum((x - x[centre][None]) * (momentum + momentum[centre][None]), 1) / 2
    return S - 2 * jnp.pi * jnp.round((S - predicted) / (2 * jnp.pi))


def _checked_state(state: State) -> State:
    x, v, logR = (checks.known(array) for array in (state.x, state.v, state.logR))
    if x is None or v is None or logR is None:
        return state
    for name, bad in (("psi0", ~(logR < np.inf)), ("the gradient of psi0", ~np.isfinite(v))):
        if bad.any():
            raise ValueError(f"{name} is not finite at x = {x[np.argwhere(bad)[0, 0]]}: mend it, or move the points")
    if (logR < (np.log(np.finfo(x.dtype).tiny) / 2 if logR.ndim == 2 else np.finfo(x.dtype).min)).all():
        raise ValueError("psi0 is zero at every point: move the points to the wave, or pass log ψ with log=True")
    return state
