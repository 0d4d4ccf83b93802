"""Remake the weights of `boundary.network()`. An interrupted run goes on from its checkpoint.

python experiments/learn_network.py bohmjax/boundary/network.npz
"""

import sys
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import warmup_cosine_decay_schedule as cosine
from scipy import fft
from soap import soap

import bohmjax as bj
from bohmjax import study
from bohmjax.study._levels import SineSeries, in_levels

SEED, SINES = 0, 896
PACKETS, POTENTIALS = (250, (44, 60)), (900, (64,))  # Steps and points. Three compiled programs serve all problems.
STABLE = 0.5  # A dt in units of m·gap², two thirds of the limit. Nearer the limit, RK4 itself damps the ripples.
TIMES, FINE = 25, 8191  # At which the true trajectories are found.
WORST = 1e-2


def three_packets(count, seed):
    return [problem for problem in study.packets(16 * count, seed) if np.all(problem.wave.amplitudes)][:count]


FAMILIES = {
    "packets": (study.packets, PACKETS),
    "wide packets": (partial(study.packets, grid="wide"), PACKETS),
    "Morse wells": (study.wells, POTENTIALS),
    "double wells": (partial(study.wells, shape="double"), POTENTIALS),
    "barriers": (study.barriers, POTENTIALS),
    "ramps": (partial(study.barriers, shape="ramp"), POTENTIALS),
    "three packets": (three_packets, PACKETS),
}


class Stage(NamedTuple):
    counts: tuple[int, ...]  # Of the problems from each family.
    held_out: tuple[int, ...]
    updates: int
    batch: int
    rate: optax.Schedule
    longest_gradient: float  # Of one log error, past which it is cut. That of a well is about 3, and of packets 30.
    noises: tuple[int, int] = -10, -6  # Powers of ten, in logR. On clean waves alone an edge lets ripples grow.
    short_share: float = 0.6  # Of the packets, that end at t = 5. The others go on for up to five times as long.


# Wells need large changes of the weights, and packets fine ones. So the wells come first.
STAGES = (
    Stage((600, 120, 630, 60, 75, 15, 0), (10, 2, 10, 1, 1, 0, 0), 440, 12, cosine(0, 0.006, 20, 800, 2e-4), 4),
    Stage((130, 40, 200, 30, 40, 0, 560), (3, 1, 6, 0, 1, 0, 12), 380, 16, cosine(0, 0.003, 20, 380, 1e-4), 12),
    Stage(
        (40, 15, 50, 0, 8, 0, 420),
        (2, 0, 3, 0, 0, 0, 14),
        200,
        16,
        cosine(0, 0.003, 10, 200, 1e-4),
        20,
        (-12, -9),
        0.92,
    ),
)


def chosen_potential(is_chosen, potentials, x):
    return sum(jnp.where(flag, potential(x), 0) for flag, potential in zip(is_chosen, potentials, strict=True))


def on_fine_points(series):
    """ψ, by a sine transform."""
    return fft.dst(np.pad(series.terms, (0, FINE - len(series.terms))), 1) / 2


def last_stretch(problem, system, steps, points, stage, draw):
    """As much of the end of a problem as so many stable steps cover, from the true wave on the true trajectories."""
    wave, x, until = problem.wave, np.asarray(problem.state.x), float(problem.dt * problem.steps)
    if isinstance(wave, bj.exact.Wave):
        wave, until = (
            in_levels(wave, problem.system, (-64, 64), 320),
            until * (1 if draw() < stage.short_share else draw(1, 5)),
        )
    else:  # Also grids that are cropped or wide, and runs that are short or long.
        x, until = x.mean() + (x - x.mean()) * (1 if draw() < 0.65 else draw(0.6, 1.2)), until * draw(0.8, 1.05)
    times, fine = (
        np.linspace(0, until, TIMES),
        wave.start.low + np.arange(1, FINE + 1) * np.pi / wave.start.k[0] / (FINE + 1),
    )
    waves = [on_fine_points(wave.at(t)) for t in times]
    to_the_left = [np.cumsum(abs(psi) ** 2) - abs(psi) ** 2 / 2 for psi in waves]
    shares = np.interp(np.linspace(x[0], x[-1], points), fine, to_the_left[0])
    paths = np.array([np.interp(shares, each, fine) for each in to_the_left])
    longest_dt = STABLE * float(system.mass) * np.minimum.accumulate(np.diff(paths).min(1)[::-1])[::-1] ** 2
    first = min(np.argmax(until - times <= steps * longest_dt), TIMES - 2)

    x, start, end = paths[first], wave.at(times[first]), wave.at(until)
    angles = np.outer(x - start.low, start.k)
    psi, slope = np.sin(angles) @ start.terms, np.cos(angles) @ (start.k * start.terms)
    near = np.interp(x, fine, np.unwrap(np.angle(waves[first])))
    S = near + np.angle(psi * np.exp(-1j * near))
    logR = np.log(abs(psi)) + 10 ** draw(*stage.noises) * draw(-1, 1, points)
    reference = SineSeries(float(end.low), *(np.pad(each, (0, SINES - len(each))) for each in (end.k, end.terms)))
    state = bj.State(x, (slope / psi).imag / float(system.mass), logR, S)
    return study.Problem(state, reference, (until - times[first]) / steps, steps, system)


def stretches(stage, counts, seed):
    draw = np.random.default_rng(seed).uniform
    examples = [family(1, 0)[0].system.potential for family, _ in FAMILIES.values()]
    for index, (family, (steps, sizes)) in enumerate(FAMILIES.values()):
        for number in range(counts[index]):
            for problem in family(1, [seed, index, number]):
                potentials = (*examples[:index], problem.system.potential, *examples[index + 1 :])
                potential = jax.tree_util.Partial(chosen_potential, np.arange(len(examples)) == index, potentials)
                system = bj.System(potential, problem.system.mass)
                with suppress(ValueError):  # A few have a node by then, and are refused.
                    yield last_stretch(problem, system, steps, sizes[number % len(sizes)], stage, draw)


def finishing(problems):
    """Those that `learned()` gets roughly right. The gradient of a run that all but crashes is noise."""
    problems = list(problems)
    errors = study.errors(problems, bj.boundary.learned())
    return [problem for problem, error in zip(problems, errors, strict=True) if error < WORST]


def trained(edge, stage, seed, checkpoint):
    def loss(problem, method):
        return study.log_error(problem, method) / stage.longest_gradient

    problems = finishing(stretches(stage, stage.counts, seed))
    held_out = finishing(stretches(stage, stage.held_out, seed + 1))
    options = {"steps": stage.updates, "held_out": held_out, "batch_size": stage.batch, "checkpoint": checkpoint}
    result = study.train(problems, lambda edge: edge, edge, soap(stage.rate), loss=loss, **options)
    print(result)
    return result.edge


def main(path):
    jax.config.update("jax_enable_x64", True)
    edge = bj.boundary.network(SEED)
    for index, stage in enumerate(STAGES):
        edge = trained(edge, stage, SEED + 2 * index, f"{path}.checkpoint{index}")
    bj.boundary.save(path, edge)


if __name__ == "__main__":
    main(*sys.argv[1:])
