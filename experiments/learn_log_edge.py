"""Remake what `boundary.learned()` is in the log form.

python experiments/learn_log_edge.py bohmjax/boundary/learned_log.npz
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from families import anharmonic, bump_or_dip

import bohmjax as bj
from bohmjax import study

jax.config.update("jax_enable_x64", True)
SEED, POINTS, DEGREE = 0, 10, 4
APART = np.arange(POINTS)[None] - np.arange(3)[:, None]
# The quartic best resolves a minimum that reaches the end, but a large ripple grows under it.
FALLBACK = bj.boundary.switch(bj.boundary.window(5, 4), bj.boundary.window(4, 3), 0.2)


def build(p):
    """A quartic under a smooth kernel with free offsets, pulled toward a Gaussian tail while there is one."""
    log_weights = p["offsets"] - (APART * jnp.exp(-p["log_width"])) ** 2 / 2
    edge = bj.boundary.weighted(jnp.exp(log_weights), DEGREE, penalties=jnp.exp(3 * p["log_penalties"]))
    return bj.boundary.switch(edge, FALLBACK)


def roughness(problem, method):
    """log₁₀ of the ripple in the outer gaps over a run. Unlike the error, it rises before an edge fails."""
    options = {"dt": problem.dt, "steps": problem.steps, "save_every": problem.steps // 16, "method": method}
    ripple = jnp.diff(jnp.log(jnp.diff(bj.simulate(problem.state, problem.system, **options).states.x)), 4)
    return jnp.log10(1e-3 + jnp.mean(ripple[:, :5] ** 2 + ripple[:, -5:] ** 2))


def loss(problem, method):
    return roughness(problem, method) if problem.steps > 1000 else study.log_error(problem, method)


def hardest(problems, count):
    """The problems that trouble a plain edge most."""
    method, batch = (
        bj.methods.bohmian(boundary=bj.boundary.window(5, 3), form="log"),
        jax.tree.map(lambda *a: np.stack(a), *problems),
    )
    return [problems[i] for i in np.argsort(-bj.sweep(lambda problem: roughness(problem, method), batch))[:count]]


def main(path):
    short = [
        *study.packets(112, SEED, points=(40, 60), dt=0.0125),
        *study.packets(16, SEED + 1, grid="wide", points=(60,), dt=0.0125),
        *anharmonic(bump_or_dip, 24, SEED + 4, dt=0.0125),
    ]
    long = hardest(study.packets(384, SEED + 2, points=(52,), time=15.0), 128)
    held_out = study.packets(12, SEED + 3, points=(60,), dt=0.0125)
    parameters = {
        "offsets": np.zeros((3, POINTS)),
        "log_width": np.log(2.5),
        "log_penalties": np.log([[1e-4, 1e-3]] * 3) / 3,
    }
    # Accuracy comes first: the gradients of long runs are noisy, and would keep a fresh edge from finding it.
    for problems, steps, rate in ((short, 150, 0.1), (short + long, 100, 0.07)):
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps, 0.05))
        options = {"steps": steps, "held_out": held_out, "batch_size": 12, "seed": SEED, "loss": loss}
        result = study.train(problems, build, parameters, optimizer, method=bj.methods.bohmian(form="log"), **options)
        parameters = result.parameters
        print(result)
    bj.boundary.save(path, result.edge)


if __name__ == "__main__":
    main(*sys.argv[1:])
