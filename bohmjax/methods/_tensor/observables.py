"""The observables of a state that carries a train. Importing this registers them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from bohmjax._jax.shapes import PerAxis, PerPoint, Rows, Scalar, ScalarLike
from bohmjax._model import continuum, observables, passage
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._numerics.linalg.products import squared
from bohmjax.methods._tensor import measures, start
from bohmjax.methods._tensor.train import TrainState, flow_at

observables.norm.register(TrainState, lambda state: measures.squared_norm(state.train))
observables.mean_and_width.register(TrainState, lambda state: measures.means_and_widths(state.train))
observables.populations.register(TrainState, lambda state: measures.component_shares(state.train))


@observables.probability_past.register(TrainState)
def _train_share_past(state: TrainState, position: Scalar, axis: int) -> Scalar:
    return measures.share_past(state.train, position, axis)


@observables.flux.register(TrainState)
def _train_flux(state: TrainState, position: Scalar, axis: int) -> Scalar:
    return measures.momentum_flux(state.train, position, axis) / state.mass[axis]


@observables.energy.register(TrainState)
def _train_energy(state: TrainState, system: System, t: ScalarLike) -> Scalar:
    if system.vector_potential is not None:
        raise ValueError("a tensor train cannot serve a vector potential: use a lattice, in up to three dimensions")
    return measures.expected_energy(state.train, system, jnp.asarray(t, state.x.dtype))


@observables.overlap.register(TrainState)
def _train_overlap(state: TrainState, other: State) -> Complex[Array, ""]:
    if isinstance(other, TrainState):
        return measures.inner_product(state.train, other.train)
    if other.lattice is not None:  # Its sum has no sampling error.
        return observables.overlap(other, state).conj()
    return observables.overlap.__wrapped__(state, other)


@observables.overlap_with.register(TrainState)
def _train_overlap_with(state: TrainState, target: Any) -> Complex[Array, ""]:
    """The target is made a train too, of a somewhat higher rank."""
    own = state.train
    crossed = start.cross_interpolate(
        start.StartFunction(target, False), own.windows, own.points, own.rank, own.components
    )
    return measures.inner_product(own, crossed)


@observables.values_at.register(TrainState)
def _train_values(state: TrainState, x: Rows) -> Complex[Array, " m *c"]:
    """Zero outside the windows."""
    train = state.train
    flow, reach = flow_at(train, x), train.gaps[None] / 2
    inside = jnp.all((x >= train.windows[None, :, 0] - reach) & (x <= train.windows[None, :, 1] + reach), 1)
    psi = jnp.where(inside[:, None], jnp.exp(flow.logR) * jnp.exp(1j * flow.S), 0)
    return psi if train.components else psi[:, 0]


@observables.quantum_potential.register(TrainState)
def _train_quantum_potential(state: TrainState, mass: PerAxis) -> PerPoint:
    """−Σ (∂² log R + (∂ log R)²) / 2m, for the whole density."""
    train, x = state.train, state.x

    def along(direction: Array) -> PerPoint:
        slope, bend = jax.jvp(lambda x: flow_at(train, x).slope.real, (x,), (jnp.tile(direction, (len(x), 1)),))
        return -jnp.sum((bend + slope**2) * (direction / (2 * mass))[None], 1)

    return jax.lax.map(along, jnp.eye(x.shape[1], dtype=x.dtype)).sum(0)


@passage.density_and_current.register(TrainState)
def _train_current(state: TrainState, x: Rows, axis: int) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """In units of the density, which may underflow."""
    return jnp.ones_like(x[:, 0]), flow_at(state.train, x).slope[:, axis].imag / state.mass[axis]


@continuum.log_volumes.register(TrainState)
def _train_log_volumes(state: TrainState) -> PerPoint:
    log_density = jax.nn.logsumexp(2 * state.logR.reshape(len(state.x), -1), 1)
    log_norm = jnp.log(squared(state.train.cores[0]).sum()) + 2 * state.train.log_scale
    return log_norm + jnp.log(state.survival / state.survival.sum()) - log_density
