"""From a wave function to a state."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._model.state import State, find_lattice, phase_slips, polar
from bohmjax._model.system import FREE, System, mass_for
from bohmjax._support import checks


def init(psi0: Callable[..., Any], x: Any, system: System = FREE, *, log: bool = False) -> State:
    """Sample a wave on points. ψ is not renormalised, and it may have nodes.

    Args:
        psi0: `psi0(x)` for one point, real or complex, traceable by JAX.
        x: `(n,)` ascending points in 1D. In d dimensions, `(n, d)` points distributed as |ψ|², or a
            lattice from `grids.lattice`, whose points become rows with the last axis running fastest.
            Their dtype is the run's.
        system: gives the mass, which turns ∇S into a velocity.
        log: `psi0` returns log ψ. Use this in many dimensions, where ψ underflows and a phase cannot
            be unwrapped.

    Returns:
        A `State`, with v by automatic differentiation and S unwrapped.
    """
    x, lattice = _points(x)
    mass = mass_for(system, x)
    points = jnp.asarray(x)

    def value(point: Array) -> Array:
        return checks.call_at_point("psi0", psi0, point).astype(jnp.result_type(x.dtype, 1j))

    gradient, psi = jax.vmap(jax.jacfwd(lambda point: (value(point),) * 2, has_aux=True))(points)
    v, logR, S = _fields(points, psi, gradient, mass, log)
    state = State(points, v, logR, S, lattice)
    _check_wave(state)
    return state


@partial(jax.jit, static_argnums=4)
def _fields(x: Array, psi: Array, gradient: Array, mass: Array, log: bool) -> tuple[Array, Array, Array]:
    momentum, logR, S = (gradient.imag, psi.real, psi.imag) if log else polar(psi, gradient)
    return momentum / mass[None], logR, S if log and x.ndim > 1 else _unwrap(x, momentum, S)


def _points(x: Any) -> tuple[Any, tuple[int, ...] | None]:
    x = checks.finite("x", x)
    if x.dtype.itemsize < 4:
        raise TypeError(f"x is {x.dtype}, which is too coarse for derivatives: use float32 or float64")
    if x.ndim == 0 or x.size < 2 or (x.ndim > 2 and x.shape[-1] != x.ndim - 1):
        raise ValueError(f"x must be at least two points, of shape (n,), (n, d) or (n_1, ..., n_d, d), not {x.shape}")
    if x.ndim == 1:
        checks.ascending("x", x)
        return x, None
    points = x.reshape(-1, x.shape[-1])
    if (values := checks.known(points)) is None:
        return points, x.shape[:-1] if x.ndim > 2 else None
    ordered = values[np.lexsort(values.T[::-1])]
    lattice = find_lattice(ordered)
    return (points, None) if lattice is None else (ordered, lattice)


def _unwrap(x: Array, momentum: Array, S: Array) -> Array:
    """Add the turns that ∇S calls for, so that the phase may turn by more than π between points."""
    if x.ndim == 1:
        turns = jnp.cumsum(jnp.round(phase_slips(x, momentum, S) / (2 * jnp.pi)))
        return S - 2 * jnp.pi * jnp.concatenate([jnp.zeros_like(S[:1]), turns])
    # With no neighbours to follow, predict S along the line from the most central point.
    centre = jnp.argmin(jnp.sum((x - x.mean(0, keepdims=True)) ** 2 / x.var(0, keepdims=True), 1))
    predicted = S[centre] + jnp.sum((x - x[centre][None]) * (momentum + momentum[centre][None]), 1) / 2
    return S - 2 * jnp.pi * jnp.round((S - predicted) / (2 * jnp.pi))


def _check_wave(state: State) -> None:
    x, v, logR = (checks.known(array) for array in (state.x, state.v, state.logR))
    if x is None or v is None or logR is None:
        return
    for name, bad in (("psi0", ~(logR < np.inf)), ("the gradient of psi0", ~np.isfinite(v))):
        if bad.any():
            raise ValueError(f"{name} is not finite at x = {x[np.argwhere(bad)[0, 0]]}: mend it, or move the points")
    if np.isneginf(logR).all():
        raise ValueError("psi0 is zero at every point: move the points to the wave, or pass log ψ with log=True")
