"""The observables of a state that carries a train, in the terms of `observe`."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from bohmjax._fitting.low_rank import squared
from bohmjax._jax import host
from bohmjax._model.trains.train import Cloud, Train, TrainState, flow_at
from bohmjax._support.shapes import PerPoint


@host.jit
def wave_at(train: Train, x: Cloud) -> Complex[Array, " m *c"]:
    """Zero outside the windows."""
    flow = flow_at(train, x)
    reach = train.gaps[None] / 2
    inside = jnp.all((x >= train.windows[None, :, 0] - reach) & (x <= train.windows[None, :, 1] + reach), 1)
    psi = jnp.where(inside[:, None], jnp.exp(flow.logR) * jnp.exp(1j * flow.S), 0)
    return psi if train.components else psi[:, 0]


def log_volumes(state: TrainState) -> PerPoint:
    """The volume that each trajectory stands for, in a sum over them."""
    log_density = jax.nn.logsumexp(2 * state.logR.reshape(len(state.x), -1), 1)
    log_norm = jnp.log(squared(state.train.cores[0]).sum()) + 2 * state.train.log_scale
    return log_norm + jnp.log(state.survival / state.survival.sum()) - log_density


@host.jit
def quantum_potential(train: Train, x: Cloud, mass: Float[Array, " d"]) -> PerPoint:
    """−Σ (∂² log R + (∂ log R)²) / 2m, for the whole density."""

    def along(direction: Array) -> PerPoint:
        slope, bend = jax.jvp(lambda x: flow_at(train, x).slope.real, (x,), (jnp.tile(direction, (len(x), 1)),))
        return -jnp.sum((bend + slope**2) * (direction / (2 * mass))[None], 1)

    return jax.lax.map(along, jnp.eye(x.shape[1], dtype=x.dtype)).sum(0)
