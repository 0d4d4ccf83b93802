"""Spread one run's points over devices."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bohmjax._model.state import State, check_shapes


def shard(state: State) -> State:
    """The same state with its points split over all devices, for the global fit of `methods.scattered`.

    `simulate` then runs on all of them, and they exchange only the normal equations. Under
    `jax.distributed` every process passes the same whole state.
    """
    check_shapes(state)
    if len(state.x) % jax.device_count():
        raise ValueError(f"{len(state.x)} points do not split evenly over {jax.device_count()} devices: use a multiple")
    split = NamedSharding(Mesh(np.array(jax.devices()), "points"), PartitionSpec("points"))
    return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, split, np.asarray(a).__getitem__), state)
