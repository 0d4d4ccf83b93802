"""Bohmian trajectories in the flow of a train. They follow the wave, and do not act on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._jax.autodiff import select
from bohmjax._jax.shapes import PerPoint, Rows, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._model.system import System, mass_for
from bohmjax._numerics.linalg.products import contract, unit
from bohmjax._numerics.rk4 import rk4_step
from bohmjax.methods._tensor.hamiltonian import matrices_at
from bohmjax.methods._tensor.train import Flow, Train, flow_at

GONE = 1e-6  # A trajectory stops once an absorber has left this little of it, since the flow there is noise.


class Paths(NamedTuple):
    x: Rows
    flow: Flow
    survival: PerPoint
    errors: PerPoint  # An estimate of each one's error so far, in half lengths of the window.


def first_paths(train: Train, x: Rows, survival: PerPoint) -> Paths:
    return Paths(x, flow_at(train, x), survival, jnp.zeros_like(survival))


def directions(flow: Flow) -> Complex[Array, "m c"]:
    """ψ over its size at each point."""
    peak = lax.stop_gradient(flow.logR).max(1, keepdims=True)
    return jax.vmap(unit)(jnp.exp(flow.logR - jnp.where(peak > -jnp.inf, peak, 0)) * jnp.exp(1j * flow.S))


def _losses(system: System, x: Rows, flow: Flow, t: Scalar) -> PerPoint | None:
    """The rate at which an absorber takes probability at each point."""
    potential = matrices_at(system, x, t, flow.logR.shape[1])
    if not jnp.iscomplexobj(potential):
        return None
    psi = directions(flow)
    return -2 * contract("ma,mab,mb->m", psi.conj(), potential, psi).imag


def paths_after_step(ensemble: Paths, halfway: Train, end: Train, system: System, t: Scalar, dt: Scalar) -> Paths:
    """After a step in which the wave became `halfway` and then `end`."""
    mass, fastest = mass_for(system, ensemble.x)[None], np.pi / end.gaps[None]
    low, high = end.windows.T[:, None]
    moving = (ensemble.survival > GONE)[:, None]

    def velocity(flow: Flow) -> Rows:
        # Beside a node the flow is faster than any wave on the lattice, but only for a moment.
        return jnp.where(moving, jnp.clip(flow.slope.imag, -fastest, fastest) / mass, 0)

    def rate(x: Rows, share: Scalar) -> tuple[Rows, tuple[Rows, Flow]]:
        x = jnp.clip(x, jnp.minimum(low, ensemble.x), jnp.maximum(high, ensemble.x))
        flow = flow_at(select(share < 1, halfway, end), x)
        return velocity(flow), (x, flow)

    places, flows = rk4_step(rate, alike(ensemble.x, end), dt, velocity(ensemble.flow)).notes
    x, flow = jax.tree.map(lambda stages: stages[-1], (places, flows))
    speeds = jnp.concatenate([velocity(ensemble.flow)[None], jax.vmap(velocity)(flows)])
    survival = ensemble.survival
    before, after = _losses(system, ensemble.x, ensemble.flow, t), _losses(system, x, flow, t + dt)
    if before is not None and after is not None:
        survival *= jnp.exp(-dt * jnp.where(moving[:, 0], before + after, 0) / 2)
    error = _step_errors(lax.stop_gradient(dt * speeds / ((high - low)[None] / 2)))
    return Paths(x, flow, survival, ensemble.errors + lax.stop_gradient(survival) * error)


def culled(ensemble: Paths, first: int, t: Scalar, dt: Scalar) -> Paths:
    """From the `first` on, trajectories are tracers: each is absorbed whole, by chance, or not at all."""
    chances = ensemble.survival[first:]
    key = jax.random.fold_in(jax.random.key(0), jnp.round(t / dt).astype(jnp.int32))
    spared = jax.random.uniform(key, chances.shape, chances.dtype) < chances
    return ensemble._replace(survival=ensemble.survival.at[first:].set(spared.astype(chances.dtype)))


def _step_errors(moves: Float[Array, "5 m d"]) -> PerPoint:
    """The error of a step: from how the flow varies in space, and from how Simpson's rule sums it in time."""
    in_space = jnp.abs(moves[3] - moves[4]).max(1) / 6
    bend = jnp.abs(moves[0] - moves[1] - moves[2] + moves[4]).max(1)
    size = jnp.abs(moves).max((0, 2))
    return in_space + bend**2 / (180 * jnp.where(size > 0, size, 1))
