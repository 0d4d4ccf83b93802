"""A sweep, a training and a sharded run, for `test_parallel` to compare across layouts.

Arguments: the output file, and for two processes the port and this one's rank.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental.multihost_utils import process_allgather

import bohmjax as bj

jax.config.update("jax_enable_x64", True)
if sys.argv[2:]:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[3]), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

problems = bj.study.packets(3, points=(16,), time=0.1)


method = bj.methods.paper(1, 2, boundary=bj.boundary.window(4, 2))


def member(dt):
    return bj.simulate(problems[0].state, dt=dt, steps=5, method=method).final.x


swept = bj.sweep(member, np.linspace(0.01, 0.02, 7))
training = bj.study.train(
    problems, lambda p: bj.boundary.kernel(jnp.exp(p), points=5), 0.5, optax.sgd(0.1), steps=2, method=method
)
cloud = bj.init(lambda x: -x @ x / 2, bj.grids.gaussian([0, 0], 0.5**0.5, 256), log=True)
run = bj.simulate(bj.shard(cloud), bj.System(bj.potentials.morse(50, 0.1)), dt=0.02, steps=10)
assert run.final.x.addressable_shards[0].data.shape == (256 // jax.device_count(), 2)
np.savez(
    sys.argv[1],
    swept=swept,
    trained=training.parameters,
    loss=training.loss,
    x=process_allgather(run.final.x, tiled=True),
)
