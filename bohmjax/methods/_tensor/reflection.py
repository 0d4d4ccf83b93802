"""The copy of a train that tests its absorber. The absorber is read along each axis, through the windows' middle."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from bohmjax._jax.shapes import Scalar
from bohmjax._model.system import System
from bohmjax._trust.reflection import extra_strength, is_clear, outer_absorber
from bohmjax.methods._tensor import measures
from bohmjax.methods._tensor.hamiltonian import Hamiltonian, along_lines
from bohmjax.methods._tensor.train import Cores, Train


def _on_lines(system: System, train: Train, t: Scalar) -> Float[Array, "d n"]:
    values = along_lines(system, train.axes, train.windows.mean(1), t, train.components or 1)
    return outer_absorber(values.reshape(-1, *values.shape[2:]), values.shape[:2], [1])


def absorbing_ends(system: System, train: Train, t: Scalar) -> Bool[Array, "d 2"]:
    return _on_lines(system, train, t)[:, :: train.points - 1] > 0


def under_stronger(hamiltonian: Hamiltonian, system: System, train: Train, t: Scalar) -> Hamiltonian:
    potential = hamiltonian.sites.potential.astype(hamiltonian.first.dtype)
    potential = potential.at[:, 0, :, 0].add(-1j * extra_strength(_on_lines(system, train, t), [1]))
    return hamiltonian._replace(sites=hamiltonian.sites._replace(potential=potential))


def distance_to_copy(copy: Cores, system: System, train: Train, t: Scalar) -> Scalar:
    """Where neither is absorbed, and relative to the start."""
    clear = is_clear(extra_strength(_on_lines(system, train, t), [1]))[:, None, :, None]
    own, other = jnp.where(clear, train.cores, 0), jnp.where(clear, copy, 0)

    def overlap(pair: Array) -> Scalar:
        return measures.inner_product(*(dataclasses.replace(train, cores=cores, log_scale=0) for cores in pair)).real

    products = lax.map(overlap, jnp.array([[own, own], [other, other], [own, other]]))
    return jnp.sqrt(jnp.maximum(products[0] + products[1] - 2 * products[2], 0))
