"""Remake the edge that ships as `boundary.learned()`.

python experiments/learn_edge.py bohmjax/boundary/learned.npz
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import bohmjax as bj
from bohmjax import study

SEED, STEPS, POINTS, DEGREE = 0, 120, 10, 4
APART = np.arange(POINTS)[None] - np.arange(3)[:, None]


def build(p):
    """A quartic under a smooth kernel with free offsets, pulled toward a Gaussian tail."""
    log_weights = p["offsets"] - (APART * jnp.exp(-p["log_width"])) ** 2 / 2
    return bj.boundary.weighted(jnp.exp(log_weights), DEGREE, penalties=jnp.exp(3 * p["log_penalties"]))


def main(path):
    jax.config.update("jax_enable_x64", True)
    problems = [
        *study.packets(96, SEED, points=(40, 60)),
        *study.packets(24, SEED + 1, grid="wide", points=(60,)),
        *study.packets(12, SEED + 2, points=(52,), time=15.0),  # Long runs keep the edge stable.
    ]
    start = {
        "offsets": np.zeros((3, POINTS)),
        "log_width": np.log(2.5),
        "log_penalties": np.log([[1e-3, 1e-2]] * 3) / 3,
    }
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS, 0.05))
    held_out = study.packets(12, SEED + 3, points=(60,))
    result = study.train(problems, build, start, optimizer, steps=STEPS, held_out=held_out, batch_size=12, seed=SEED)
    print("held-out log10 error:", result.held_out[::10].round(2))
    bj.boundary.save(path, result.edge)


if __name__ == "__main__":
    main(*sys.argv[1:])
