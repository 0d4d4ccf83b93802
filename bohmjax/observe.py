"""Observables of one `State`. All work under `jit` and `grad`; use `jax.vmap` over `solution.states`.

ψ need not be normalised. `norm`, `overlap` and `wave` keep its scale, and the rest divide it out.
Scattered points are taken to be distributed as |ψ|². A lattice that was not recognised as one gives NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Complex, Float, Num, Real

from bohmjax._fitting import lattice
from bohmjax._fitting.quadrature import gauss_rule
from bohmjax._model import continuum, frames
from bohmjax._model.state import State, check_shapes, is_cloud
from bohmjax._model.system import System, is_driven, mass_for
from bohmjax._support import checks
from bohmjax._support.autodiff import safe_sqrt
from bohmjax._support.shapes import PerPoint, Scalar, ScalarLike

__all__ = ["energy", "mean", "norm", "overlap", "probability_past", "quantum_potential", "wave", "width"]


class _Quadrature(NamedTuple):
    """A rule with ∫|ψ|² = Σ |amplitude|². Roots are kept because a volume itself may overflow."""

    x: Float[Array, " m *d"]
    root_volume: Float[Array, " m"]
    amplitude: Complex[Array, " m"]  # ψ · root_volume


def _quadrature(state: State) -> _Quadrature:
    check_shapes(state)
    if state.x.ndim == 1:
        x, volume = gauss_rule(state.x)
        root_volume = jnp.sqrt(volume)
        return _Quadrature(x[:, 0], root_volume, root_volume * continuum.sample(state, x).psi)
    log_root_volume = continuum.log_volumes(state) / 2
    amplitude = jnp.exp(log_root_volume + state.logR) * jnp.exp(1j * state.S)
    return _Quadrature(state.x, jnp.exp(log_root_volume), amplitude)


def _square(z: Complex[Array, " *shape"]) -> Float[Array, " *shape"]:
    """|z|², which unlike `abs` has a derivative at zero."""
    return z.real**2 + z.imag**2


def _probabilities(state: State) -> tuple[Float[Array, " m *d"], Float[Array, " m"]]:
    """Positions, and the share of the probability that each stands for."""
    check_shapes(state)
    if is_cloud(state):
        equal_shares = jnp.full_like(state.logR, 1 / len(state.x))
        return state.x, equal_shares + continuum.misread(state)
    rule = _quadrature(state)
    weight = _square(rule.amplitude)
    return rule.x, weight / weight.sum()


def _average(probability: Float[Array, " m"], values: Float[Array, " m *d"]) -> Float[Array, " *d"]:
    return jnp.sum(lattice.along(probability, 0, values.ndim) * values, axis=0)


def _as_rows(x: Float[Array, " m *d"]) -> Float[Array, "m d"]:
    return x.reshape(len(x), -1)


def norm(state: State) -> Scalar:
    """∫|ψ|², a number. For scattered points it is an estimate, exact for a Gaussian."""
    return _square(_quadrature(state).amplitude).sum()


def mean(state: State) -> Float[Array, " *d"]:
    """⟨x⟩: a number in 1D, `(d,)` otherwise."""
    x, probability = _probabilities(state)
    return _average(probability, x)


def width(state: State) -> Float[Array, " *d"]:
    """The standard deviation of x: a number in 1D, `(d,)` otherwise."""
    x, probability = _probabilities(state)
    offset = x - _average(probability, x)[None]
    return jnp.sqrt(_average(probability, offset**2))


def energy(state: State, system: System, t: ScalarLike | None = None) -> Scalar:
    """⟨H⟩, a number. A driven potential needs the time `t`."""
    check_shapes(state)
    mass = mass_for(system, state.x).reshape(1, -1)
    if t is None and is_driven(system):
        raise TypeError("the potential depends on time: give energy the state's t, such as solution.t[-1]")
    x, probability = _probabilities(state)
    sample = continuum.sample(state, _as_rows(x))
    # Each position's part of ⟨p²⟩ = ∫|∇ψ|² / ∫|ψ|². Only a cloud, which has no nodes, may divide by ψ.
    if is_cloud(state):
        p_squared = probability[:, None] * _square(sample.slope / sample.psi[:, None])
    else:
        root_volume = _quadrature(state).root_volume
        p_squared = _square(root_volume[:, None] * sample.slope) / _square(root_volume * sample.psi).sum()
    kinetic = jnp.sum(p_squared / (2 * mass))
    potential = _average(probability, system.potential_at(x, 0.0 if t is None else t))
    return kinetic + potential


def quantum_potential(state: State, system: System) -> PerPoint:
    """Q = −∇²R / (2mR) at the state's points, `(n,)`. It is NaN at a node, and noise where ψ is."""
    check_shapes(state)
    mass = mass_for(system, state.x).reshape(1, -1)
    sample = continuum.sample(state, _as_rows(state.x))
    psi = sample.psi[:, None]
    momentum = (sample.slope / psi).imag
    bend = (sample.curvature / psi).real + momentum**2  # R″/R = Re(ψ″/ψ) + S′²
    return -jnp.sum(bend / (2 * mass), axis=1)


def probability_past(state: State, position: ScalarLike, axis: int = 0) -> Scalar:
    """The share of the probability at x > `position` along one axis: a transmission. A number."""
    check_shapes(state)
    if checks.count("axis", axis, minimum=0) >= state.x[0].size:
        raise ValueError(f"axis {axis} is out of range for points of shape {state.x.shape}")
    position = checks.scalar("position", checks.real("position", position))
    position = jnp.asarray(position, state.x.dtype)
    if is_cloud(state):
        return _share_positive(state.x[:, axis] - position) + continuum.misread(state)
    if state.lattice is not None:
        return _share_of_lattice_past(state, position, axis) + continuum.misread(state)
    # The gaps before the position shrink to nothing, so the shapes do not depend on it.
    x, volume = gauss_rule(jnp.maximum(state.x, position))
    density = _square(continuum.sample(state, x).psi)
    return jnp.sum(volume * density) / norm(state)


def _share_positive(values: PerPoint) -> Scalar:
    """A count has no slope, so the derivative is that of a smoothed count."""
    count = (values > 0).astype(values.dtype)
    # The step rises over σ / n^(1/5), the usual bandwidth of a density estimate. A sigmoid's own slope is 1/4.
    steepness = 4 * len(values) ** 0.2 / lax.stop_gradient(values.std())
    smooth = jax.nn.sigmoid(values * steepness)
    return jnp.mean(smooth - lax.stop_gradient(smooth) + count)


def _share_of_lattice_past(state: State, position: Scalar, axis: int) -> Scalar:
    """Only the one axis needs interpolation; along the others the lattice's own sum is exact."""
    frame, envelope, _ = continuum.smoothest_envelope(state)
    indices = jnp.arange(envelope.shape[axis], dtype=position.dtype)
    xi = (position - frame.centre[axis]) / frame.half_width[axis]
    first_index = (xi + 1) / 2 * indices[-1]
    at, weights = gauss_rule(jnp.maximum(indices, first_index))
    values = lattice.resample(envelope, at[:, 0], axis, frames.reach(envelope.shape))
    density = lattice.marginal(_square(values), axis)
    return jnp.sum(weights * density) / _square(envelope).sum()


def overlap(state: State, other: State) -> Complex[Array, ""]:
    """⟨state|other⟩, a complex number, summed over the points of `state`."""
    check_shapes(other)
    if other.x.shape[1:] != state.x.shape[1:]:
        raise ValueError(
            f"the states differ in dimension: their points have shapes {state.x.shape} and {other.x.shape}"
        )
    rule = _quadrature(state)
    return jnp.sum(rule.amplitude.conj() * rule.root_volume * _wave_at(other, rule.x))


def _wave_at(state: State, x: Real[ArrayLike, "..."]) -> Complex[Array, "..."]:
    positions = checks.real("x", x)
    point_shape = state.x.shape[1:]
    leading = positions.ndim - len(point_shape)
    if positions.shape[leading:] != point_shape:
        raise ValueError(
            f"positions for a state in {point_shape[0]} dimensions need that last axis, not shape {positions.shape}"
        )
    rows = positions.astype(state.x.dtype).reshape(-1, state.x[0].size)
    return continuum.sample(state, rows).psi.reshape(positions.shape[:leading])


def wave(state: State) -> Callable[[Real[ArrayLike, "..."]], Complex[Array, "..."]]:
    """ψ as a function of any positions, `(...)` in 1D and `(..., d)` otherwise. It is a pytree.

    It is zero outside a 1D grid or a lattice. Give it to `l2_error` to compare two runs, or to `init`
    to move a wave to other points.
    """
    check_shapes(state)
    return jax.tree_util.Partial(_wave_at, state)


def l2_error(state: State, psi: Callable[..., Num[ArrayLike, ""]], *, log: bool = False) -> Scalar:
    """The L² distance from a state to the wave `psi`, a number. Its gradient is finite at zero error.

    It sums over the state's own points: by the trapezoid rule in 1D and on a lattice, and as an
    average over scattered points. What `psi` has beyond them is not counted.

    Args:
        state: one `State`.
        psi: `psi(x)` for one point.
        log: `psi` returns log ψ.
    """
    check_shapes(state)
    at_point = partial(checks.call_at_point, "psi", psi)
    return _distance(state, jax.vmap(at_point)(jnp.asarray(state.x)), log)


@partial(jax.jit, static_argnums=2)
def _distance(state: State, values: Num[Array, " n"], log: bool) -> Scalar:
    values = values.astype(jnp.result_type(state.x.dtype, 1j))
    log_root_volume = continuum.log_volumes(state) / 2
    own = jnp.exp(state.logR + log_root_volume) * jnp.exp(1j * state.S)
    other = jnp.exp(values + log_root_volume) if log else values * jnp.exp(log_root_volume)
    return safe_sqrt(_square(own - other).sum())
