"""Observables of one `State`. All work under `jit` and `grad`; use `jax.vmap` over `solution.states`.

ψ need not be normalised. `norm`, `overlap` and `wave` keep its scale, and the rest divide it out.
Scattered points are taken to be distributed as |ψ|². A lattice that was not recognised as one gives NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bohmjax._fitting import lattice
from bohmjax._fitting.quadrature import gauss_rule
from bohmjax._model import continuum, frames
from bohmjax._model.state import State, check_shapes, is_cloud
from bohmjax._model.system import System, is_driven, mass_for
from bohmjax._support import checks
from bohmjax._support.autodiff import safe_sqrt

__all__ = ["energy", "mean", "norm", "overlap", "probability_past", "quantum_potential", "wave", "width"]


def _quadrature(state: State) -> tuple[Array, Array, Array]:
    """Positions in the shape of `state.x`, the square root of each one's volume, and ψ times that."""
    check_shapes(state)
    if state.x.ndim == 1:
        x, weights = gauss_rule(state.x)
        return x[:, 0], jnp.sqrt(weights), jnp.sqrt(weights) * continuum.sample(state, x).psi
    half = continuum.log_volumes(state) / 2
    return state.x, jnp.exp(half), jnp.exp(half + state.logR) * jnp.exp(1j * state.S)


def _square(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _probabilities(state: State) -> tuple[Array, Array]:
    check_shapes(state)
    if is_cloud(state):
        return state.x, jnp.full_like(state.logR, 1 / len(state.x)) + continuum.misread(state)
    x, _, amplitude = _quadrature(state)
    return x, _square(amplitude) / _square(amplitude).sum()


def _average(probability: Array, values: Array) -> Array:
    return jnp.sum(lattice.along(probability, 0, values.ndim) * values, 0)


def norm(state: State) -> Array:
    """∫|ψ|², a number. For scattered points it is an estimate, exact for a Gaussian."""
    return _square(_quadrature(state)[2]).sum()


def mean(state: State) -> Array:
    """⟨x⟩: a number in 1D, `(d,)` otherwise."""
    x, probability = _probabilities(state)
    return _average(probability, x)


def width(state: State) -> Array:
    """The standard deviation of x: a number in 1D, `(d,)` otherwise."""
    x, probability = _probabilities(state)
    return jnp.sqrt(_average(probability, (x - _average(probability, x)[None]) ** 2))


def energy(state: State, system: System, t: Any = None) -> Array:
    """⟨H⟩, a number. A driven potential needs the time `t`."""
    check_shapes(state)
    mass = mass_for(system, state.x).reshape(1, -1)
    if t is None and is_driven(system):
        raise TypeError("the potential depends on time: give energy the state's t, such as solution.t[-1]")
    x, probability = _probabilities(state)
    sample = continuum.sample(state, x.reshape(len(x), -1))
    if is_cloud(state):
        steepness = probability[:, None] * _square(sample.slope / sample.psi[:, None])
    else:
        root = _quadrature(state)[1]
        steepness = _square(root[:, None] * sample.slope) / _square(root * sample.psi).sum()
    return jnp.sum(steepness / (2 * mass)) + _average(probability, system.potential_at(x, t))


def quantum_potential(state: State, system: System) -> Array:
    """Q = −∇²R / (2mR) at the state's points, `(n,)`. It is NaN at a node, and noise where ψ is."""
    check_shapes(state)
    mass = mass_for(system, state.x).reshape(1, -1)
    psi, slope, curvature = continuum.sample(state, state.x.reshape(len(state.x), -1))
    return -jnp.sum(((curvature / psi[:, None]).real + (slope / psi[:, None]).imag ** 2) / (2 * mass), 1)


def probability_past(state: State, position: Any, axis: int = 0) -> Array:
    """The share of the probability at x > `position` along one axis: a transmission. A number."""
    check_shapes(state)
    if checks.count("axis", axis, minimum=0) >= state.x[0].size:
        raise ValueError(f"axis {axis} is out of range for points of shape {state.x.shape}")
    position = jnp.asarray(checks.scalar("position", checks.real("position", position)), state.x.dtype)
    if is_cloud(state):
        past = state.x[:, axis] - position
        # A count has no slope, so the derivative is that of a smoothed count.
        smooth = jax.nn.sigmoid(past * (4 * len(past) ** 0.2 / lax.stop_gradient(past.std())))
        return jnp.mean(smooth - lax.stop_gradient(smooth) + (past > 0).astype(past.dtype)) + continuum.misread(state)
    if state.lattice is None:
        x, weights = gauss_rule(jnp.maximum(state.x, position))
        return jnp.sum(weights * _square(continuum.sample(state, x).psi)) / norm(state)
    # Only the one axis needs interpolation; along the others the lattice's own sum is exact.
    frame, envelope, _ = continuum.smoothest_envelope(state)
    indices = jnp.arange(state.lattice[axis], dtype=position.dtype)
    cut = ((position - frame.centre[axis]) / frame.half_width[axis] + 1) / 2 * indices[-1]
    at, weights = gauss_rule(jnp.maximum(indices, cut))
    values = lattice.resample(envelope, at[:, 0], axis, frames.reach(state.lattice))
    return jnp.sum(weights * lattice.marginal(_square(values), axis)) / _square(envelope).sum() + continuum.misread(
        state
    )


def overlap(state: State, other: State) -> Array:
    """⟨state|other⟩, a complex number, summed over the points of `state`."""
    check_shapes(other)
    if other.x.shape[1:] != state.x.shape[1:]:
        raise ValueError(
            f"the states differ in dimension: their points have shapes {state.x.shape} and {other.x.shape}"
        )
    x, root, amplitude = _quadrature(state)
    return jnp.sum(amplitude.conj() * root * _wave_at(other, x))


def _wave_at(state: State, x: Any) -> Array:
    x, point_shape = checks.real("x", x), state.x.shape[1:]
    if x.shape[x.ndim - len(point_shape) :] != point_shape:
        raise ValueError(
            f"positions for a state in {point_shape[0]} dimensions need that last axis, not shape {x.shape}"
        )
    flat = x.astype(state.x.dtype).reshape(-1, state.x[0].size)
    return continuum.sample(state, flat).psi.reshape(x.shape[: x.ndim - len(point_shape)])


def wave(state: State) -> Callable[[Any], Array]:
    """ψ as a function of any positions, `(...)` in 1D and `(..., d)` otherwise. It is a pytree.

    It is zero outside a 1D grid or a lattice. Give it to `l2_error` to compare two runs, or to `init`
    to move a wave to other points.
    """
    check_shapes(state)
    return jax.tree_util.Partial(_wave_at, state)


def l2_error(state: State, psi: Callable[..., Any], *, log: bool = False) -> Array:
    """The L² distance from a state to the wave `psi`, a number. Its gradient is finite at zero error.

    It sums over the state's own points: by the trapezoid rule in 1D and on a lattice, and as an
    average over scattered points. What `psi` has beyond them is not counted.

    Args:
        state: one `State`.
        psi: `psi(x)` for one point.
        log: `psi` returns log ψ.
    """
    check_shapes(state)
    return _distance(state, jax.vmap(partial(checks.call_at_point, "psi", psi))(jnp.asarray(state.x)), log)


@partial(jax.jit, static_argnums=2)
def _distance(state: State, values: Array, log: bool) -> Array:
    values, half = values.astype(jnp.result_type(state.x.dtype, 1j)), continuum.log_volumes(state) / 2
    own = jnp.exp(state.logR + half) * jnp.exp(1j * state.S)
    return safe_sqrt(_square(own - (jnp.exp(values + half) if log else values * jnp.exp(half))).sum())
