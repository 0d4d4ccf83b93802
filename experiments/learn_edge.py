"""Remake what `boundary.learned()` is in the amplitude form.

python experiments/learn_edge.py bohmjax/boundary/learned_amplitude.npz
"""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from families import anharmonic, bump_or_dip

import bohmjax as bj
from bohmjax import study

SEED, UPDATES, BATCH = 0, 120, 8
STEPS = 640  # In every run, so that they share a compiled program.
NOISE = 1e-7


def build(logarithms):
    return bj.boundary.continuation(**jax.tree.map(jnp.exp, logarithms))


def packets(count, seed, time, **options):
    return study.packets(count, seed, points=(52,), time=time, dt=time / STEPS, **options)


def disturbed(problems, seed):
    """Trained on clean waves alone, an edge gives up its hold on ripples."""
    generator = np.random.default_rng(seed)
    for problem in problems:
        logR = problem.state.logR + NOISE * generator.normal(size=problem.state.logR.shape)
        yield dataclasses.replace(problem, state=dataclasses.replace(problem.state, logR=logR))


def main(path):
    jax.config.update("jax_enable_x64", True)
    problems = [
        *packets(32, SEED, 5.0),
        *packets(32, SEED + 1, 9.0),
        *packets(32, SEED + 2, 14.0, grid="wide", most_packets=2),
        *disturbed(packets(24, SEED + 3, 5.0), SEED),
        *anharmonic(bump_or_dip, 16, SEED + 4, dt=5 / STEPS),
    ]
    held_out = [*packets(6, SEED + 5, 5.0), *packets(4, SEED + 6, 14.0, grid="wide", most_packets=2)]
    start = jax.tree.map(np.log, vars(bj.boundary.continuation()))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.06, UPDATES, 0.05))
    options = {"steps": UPDATES, "held_out": held_out, "batch_size": BATCH, "seed": SEED}
    result = study.train(problems, build, start, optimizer, **options)
    print(result, result.edge, sep="\n")
    bj.boundary.save(path, result.edge)


if __name__ == "__main__":
    main(*sys.argv[1:])
