"""What `observe` computes. A kind of state that holds its wave in another way registers its own versions."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._jax.shapes import PerAxis, PerPoint, Rows, Scalar, ScalarLike
from bohmjax._model import continuum, passage
from bohmjax._model.integrals import Quadrature, as_rows, edges_of, marginal_past, nodes_of, probabilities, quadrature
from bohmjax._model.state import State, by_kind, has_components
from bohmjax._model.system import System, expected, finite_vector_potential, mass_for
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.quadrature import gauss_rule
from bohmjax._numerics.spectral import lattice


def _average(probability: Float[Array, " m"], values: Float[Array, " m *d"]) -> Float[Array, " *d"]:
    return jnp.sum(lattice.along(probability, 0, values.ndim) * values, axis=0)


@by_kind
def norm(state: State) -> Scalar:
    return squared(quadrature(state).amplitude).sum()


@by_kind
def mean_and_width(state: State) -> tuple[Float[Array, " *d"], Float[Array, " *d"]]:
    def moments(x: Array, probability: Array) -> tuple[Array, Array]:
        centre = _average(probability, x)
        return centre, jnp.sqrt(_average(probability, (x - centre[None]) ** 2))

    if state.lattice is None or state.ends is None:
        return moments(*probabilities(state))
    # x is not periodic, so on a bounded axis the lattice's own sum is not exact.
    by_axis = [moments(*marginal_past(state, axis, -jnp.inf)) for axis in range(len(state.lattice))]
    centre, spread = (jnp.stack(values) + continuum.nan_unless_lattice(state) for values in zip(*by_axis, strict=True))
    return centre, spread


@by_kind
def populations(state: State) -> Float[Array, " c"]:
    each = squared(quadrature(state).amplitude).sum(0)
    return each / each.sum()


@by_kind
def energy(state: State, system: System, t: ScalarLike) -> Scalar:
    x, root_volume = nodes_of(state)
    sample = continuum.sample(state, as_rows(x), order=1)
    psi = as_rows(sample.psi)
    slope = sample.slope.reshape(*psi.shape, -1)
    if system.vector_potential is not None:
        slope -= 1j * finite_vector_potential(system, x, t)[:, None] * psi[..., None]
    amplitude = root_volume[:, None] * psi if x.ndim == 1 else quadrature(state).amplitude  # Exactly zero in a wall.
    amplitude, root_volume = (values / jnp.sqrt(squared(amplitude).sum()) for values in (amplitude, root_volume))
    kinetic = squared(root_volume[:, None, None] * slope) / (2 * mass_for(system, state.x).reshape(1, 1, -1))
    probability = (
        amplitude.conj()[:, :, None] * amplitude[:, None] if has_components(state) else squared(amplitude[:, 0])
    )
    return kinetic.sum() + expected(system.potential_at(x, t), probability).sum()


@by_kind
def quantum_potential(state: State, mass: PerAxis) -> PerPoint:
    sample = continuum.sample(state, as_rows(state.x), order=2)
    psi = as_rows(sample.psi)[:, :, None]
    size = lax.stop_gradient(jnp.abs(psi).max(1, keepdims=True))  # |ψ|² would underflow far sooner than ψ.
    psi, slope, curvature = (values.reshape(*psi.shape[:2], -1) / size for values in sample)
    density = squared(psi).sum(1)
    growth = jnp.sum((psi.conj() * slope).real, 1) / density  # R′/R
    bend = jnp.sum((psi.conj() * curvature).real + squared(slope), 1) / density - growth**2  # R″/R
    return -jnp.sum(bend / (2 * mass[None]), axis=1)


@by_kind
def probability_past(state: State, position: Scalar, axis: int) -> Scalar:
    if state.lattice is not None:
        return marginal_past(state, axis, position)[1].sum() + continuum.nan_unless_lattice(state)
    # The gaps before the position shrink to nothing, so the shapes do not depend on it.
    x, volume = gauss_rule(jnp.maximum(edges_of(state.x, state.ends, 0), position))
    density = squared(as_rows(continuum.sample(state, x).psi)).sum(1)
    return jnp.sum(volume * density) / norm(state)


@by_kind
def flux(state: State, position: Scalar, axis: int) -> Scalar:
    return passage.flux_on_lattice(state, position, axis)


@by_kind
def values_at(state: State, x: Rows) -> Complex[Array, " m *c"]:
    return continuum.sample(state, x).psi


@by_kind
def overlap(state: State, other: State) -> Complex[Array, ""]:
    rule = quadrature(state)
    return jnp.sum(rule.amplitude.conj() * rule.root_volume[:, None] * as_rows(values_at(other, as_rows(rule.x))))


@by_kind
def overlap_with(state: State, target: Callable[[Array], Array]) -> Complex[Array, ""]:
    return summed_with(quadrature(state), target)


def summed_with(rule: Quadrature, target: Callable[[Array], Array]) -> Complex[Array, ""]:
    return jnp.sum(rule.amplitude.conj() * rule.root_volume[:, None] * as_rows(jax.vmap(target)(rule.x)))
