"""Whether an absorber reflects. A copy of the wave, its shadow, runs under a stronger one, and the two are compared."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from bohmjax._model.system import System, diagonal
from bohmjax._support.shapes import Scalar
from bohmjax.methods._tensor import measures
from bohmjax.methods._tensor.hamiltonian import Hamiltonian, along_lines
from bohmjax.methods._tensor.train import Cores, Train

CLEAR = 1e-6  # Of its strength. Where an absorber is weaker than this, the wave is meant to be right.


class OuterAbsorber(NamedTuple):
    """The part of an absorber that only grows toward an end: it stands for empty space, where any other is physics."""

    strength: Float[Array, "d n"]

    @property
    def stronger(self) -> Float[Array, "d n"]:
        """Twice as strong, and one point wider."""
        return 2 * lax.reduce_window(self.strength, -np.inf, lax.max, (1, 3), (1, 1), "SAME")

    @property
    def ends(self) -> Bool[Array, "d 2"]:
        return self.strength[:, np.array([0, -1])] > 0


def outer_absorber(system: System, train: Train, t: Scalar) -> OuterAbsorber:
    potential = along_lines(system, train.axes, train.windows.mean(1), t, train.components or 1)
    strength = lax.stop_gradient(-jax.vmap(diagonal)(potential).imag.min(2))
    rising = jnp.maximum(lax.cummin(strength, 1), lax.cummin(strength, 1, reverse=True))
    return OuterAbsorber(rising - strength.min(1, keepdims=True))


def under_stronger(hamiltonian: Hamiltonian, absorber: OuterAbsorber) -> Hamiltonian:
    potential = hamiltonian.sites.potential.astype(hamiltonian.first.dtype)
    potential = potential.at[:, 0, :, 0].add(-1j * (absorber.stronger - absorber.strength))
    return hamiltonian._replace(sites=hamiltonian.sites._replace(potential=potential))


def reflected(train: Train, shadow: Cores, absorber: OuterAbsorber) -> Scalar:
    """The distance between the wave and its shadow where neither is absorbed, relative to the start."""
    clear = (absorber.stronger <= CLEAR * absorber.stronger.max())[:, None, :, None]
    own, other = jnp.where(clear, train.cores, 0), jnp.where(clear, shadow, 0)

    def overlap(pair: Array) -> Scalar:
        return measures.overlap(*(dataclasses.replace(train, cores=cores, log_scale=0) for cores in pair)).real

    products = lax.map(overlap, jnp.array([[own, own], [other, other], [own, other]]))
    return jnp.sqrt(jnp.maximum(products[0] + products[1] - 2 * products[2], 0))
