"""Spread one run's points over devices."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bohmjax._jax.shapes import Points
from bohmjax._model.state import State, check_shapes


def shard(state: State) -> State:
    """The same state with its points split over all devices, for the global fit of `methods.scattered`.

    `simulate` then runs on all of them, and they exchange only the normal equations. Under
    `jax.distributed` every process passes the same whole state.
    """
    check_shapes(state)
    if len(state.x) % jax.device_count():
        raise ValueError(f"{len(state.x)} points do not split evenly over {jax.device_count()} devices: use a multiple")
    mesh = Mesh(np.array(jax.devices()), "points")
    sharding = NamedSharding(mesh, PartitionSpec("points"))

    def split(array: Points) -> Points:
        whole = np.asarray(array)
        return jax.make_array_from_callback(whole.shape, sharding, lambda rows: whole[rows])

    return jax.tree.map(split, state)
