"""Remake what `boundary.learned()` is in the amplitude form.

python experiments/learn_edge.py bohmjax/boundary/learned_amplitude.npz
"""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import bohmjax as bj
from bohmjax import study

SEED, UPDATES, BATCH = 0, 70, 6
STEPS = 500  # In every run, so that they share a compiled program.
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


def late(problems, begin, end):
    """Their last part, in which fringes reach the ends. The points start where true trajectories would be by then."""
    for problem in problems:
        (wave,), fine = problem.reference.args, np.linspace(-100, 100, 20_000)
        before, after = (np.cumsum(np.abs(jax.vmap(wave.at(t))(fine)) ** 2) for t in (0.0, begin))
        x = np.interp(np.interp(problem.state.x, fine, before), after, fine)
        state = bj.init(wave.at(begin), x, problem.system)
        yield study.Problem(state, wave.at(end), (end - begin) / STEPS, STEPS, problem.system)


def main(path):
    jax.config.update("jax_enable_x64", True)
    problems = [
        *packets(40, SEED, 5.0),
        *packets(16, SEED + 1, 8.0),
        *late(packets(64, SEED + 2, 5.0, grid="wide"), 12.0, 30.0),
        *disturbed(packets(16, SEED + 3, 5.0), SEED),
    ]
    held_out = [*packets(6, SEED + 4, 5.0), *late(packets(4, SEED + 5, 5.0, grid="wide"), 12.0, 30.0)]
    start = jax.tree.map(np.log, vars(bj.boundary.continuation()))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.08, UPDATES, 0.05))
    options = {"steps": UPDATES, "held_out": held_out, "batch_size": BATCH, "seed": SEED}
    result = study.train(problems, build, start, optimizer, method=bj.methods.bohmian(form="amplitude"), **options)
    print(result, result.edge, sep="\n")
    bj.boundary.save(path, result.edge)


if __name__ == "__main__":
    main(*sys.argv[1:])
