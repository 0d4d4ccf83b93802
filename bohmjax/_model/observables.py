"""What `observe` computes. A kind of state that holds its wave in another way registers its own versions."""

from functools import singledispatch

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._model import continuum, passage
from bohmjax._model.integrals import as_rows, edges_of, marginal_past, probabilities, quadrature
from bohmjax._model.state import State, has_components, is_cloud
from bohmjax._model.system import System, expected, mass_for, vector_potential_at
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.quadrature import gauss_rule
from bohmjax._numerics.spectral import lattice
from bohmjax._support.shapes import PerAxis, PerPoint, Rows, Scalar, ScalarLike


def _average(probability: Float[Array, " m"], values: Float[Array, " m *d"]) -> Float[Array, " *d"]:
    return jnp.sum(lattice.along(probability, 0, values.ndim) * values, axis=0)


@singledispatch
def norm(state: State) -> Scalar:
    return squared(quadrature(state).amplitude).sum()


@singledispatch
def mean_and_width(state: State) -> tuple[Float[Array, " *d"], Float[Array, " *d"]]:
    def moments(x: Array, probability: Array) -> tuple[Array, Array]:
        centre = _average(probability, x)
        return centre, jnp.sqrt(_average(probability, (x - centre[None]) ** 2))

    if state.lattice is None or state.ends is None:
        return moments(*probabilities(state))
    # x is not periodic, so on a bounded axis the lattice's own sum is not exact.
    by_axis = [moments(*marginal_past(state, axis, -jnp.inf)) for axis in range(len(state.lattice))]
    centre, spread = (jnp.stack(values) + continuum.misread(state) for values in zip(*by_axis, strict=True))
    return centre, spread


@singledispatch
def populations(state: State) -> Float[Array, " c"]:
    each = squared(quadrature(state).amplitude).sum(0)
    return each / each.sum()


@singledispatch
def energy(state: State, system: System, t: ScalarLike) -> Scalar:
    mass = mass_for(system, state.x).reshape(1, -1)
    x, probability = probabilities(state)
    sample = continuum.sample(state, as_rows(x))
    if system.vector_potential is not None:
        A = vector_potential_at(system, x, t).reshape(len(x), *[1] * (sample.psi.ndim - 1), -1)
        sample = sample._replace(slope=sample.slope - 1j * jnp.where(jnp.isfinite(A), A, 0) * sample.psi[..., None])
    # Each position's part of ⟨p²⟩ = ∫|∇ψ|² / ∫|ψ|². Only a cloud, which has no nodes, may divide by ψ.
    if is_cloud(state):
        p_squared = probability[:, None] * squared(sample.slope / sample.psi[:, None])
    else:
        _, root_volume, amplitude = quadrature(state)
        amplitude, root_volume = (values / jnp.sqrt(squared(amplitude).sum()) for values in (amplitude, root_volume))
        p_squared = squared(root_volume[:, None, None] * sample.slope.reshape(*amplitude.shape, -1)).sum(1)
        if has_components(state):
            probability = amplitude.conj()[:, :, None] * amplitude[:, None]
    kinetic = jnp.sum(p_squared / (2 * mass))
    return kinetic + expected(system.potential_at(x, t), probability).sum()


@singledispatch
def quantum_potential(state: State, mass: PerAxis) -> PerPoint:
    sample = continuum.sample(state, as_rows(state.x))
    psi = as_rows(sample.psi)[:, :, None]
    size = lax.stop_gradient(jnp.abs(psi).max(1, keepdims=True))  # |ψ|² would underflow far sooner than ψ.
    psi, slope, curvature = (values.reshape(*psi.shape[:2], -1) / size for values in sample)
    density = squared(psi).sum(1)
    growth = jnp.sum((psi.conj() * slope).real, 1) / density  # R′/R
    bend = jnp.sum((psi.conj() * curvature).real + squared(slope), 1) / density - growth**2  # R″/R
    return -jnp.sum(bend / (2 * mass[None]), axis=1)


@singledispatch
def probability_past(state: State, position: Scalar, axis: int) -> Scalar:
    if is_cloud(state):
        return _share_positive(state.x[:, axis] - position) + continuum.misread(state)
    if state.lattice is not None:
        return marginal_past(state, axis, position)[1].sum() + continuum.misread(state)
    # The gaps before the position shrink to nothing, so the shapes do not depend on it.
    x, volume = gauss_rule(jnp.maximum(edges_of(state.x, state.ends, 0), position))
    density = squared(as_rows(continuum.sample(state, x).psi)).sum(1)
    return jnp.sum(volume * density) / norm(state)


def _share_positive(values: PerPoint) -> Scalar:
    """A count has no slope, so the derivative is that of a smoothed count."""
    count = (values > 0).astype(values.dtype)
    # The step rises over σ / n^(1/5), the usual bandwidth of a density estimate. A sigmoid's own slope is 1/4.
    steepness = 4 * len(values) ** 0.2 / lax.stop_gradient(values.std())
    smooth = jax.nn.sigmoid(values * steepness)
    return jnp.mean(smooth - lax.stop_gradient(smooth) + count)


@singledispatch
def flux(state: State, position: Scalar, axis: int) -> Scalar:
    if is_cloud(state):
        raise ValueError("scattered points cover no plane: use a lattice, or the change in probability_past")
    return passage.flux(state, position, axis)


@singledispatch
def values_at(state: State, x: Rows) -> Complex[Array, " m *c"]:
    return continuum.sample(state, x).psi


@singledispatch
def overlap(state: State, other: State) -> Complex[Array, ""]:
    rule = quadrature(state)
    return jnp.sum(rule.amplitude.conj() * rule.root_volume[:, None] * as_rows(values_at(other, as_rows(rule.x))))
