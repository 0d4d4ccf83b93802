"""Families beyond `study.packets`: one packet in an anharmonic potential, and long runs with a given margin."""

import numpy as np

import bohmjax as bj


def morse_slope(draw):
    return bj.potentials.morse(draw(1, 2), draw(0.04, 0.08))


def bump_or_dip(draw):
    return bj.potentials.eckart(draw(-0.3, 0.15), draw(4, 8), draw(-3, 3))


def anharmonic(potential, count, seed, points=52, dt=0.005):
    """Cropped problems to t = 5, each in a new `potential(draw)`."""
    draw, problems = np.random.default_rng(seed).uniform, []
    for _ in range(count):
        system, width = bj.System(potential(draw)), draw(1.3, 1.6)
        wave, fft = bj.exact.free_gaussians(draw(-1, 1), width, draw(-0.5, 0.5)), bj.methods.split_operator()
        truth = bj.simulate(bj.init(wave, np.linspace(-30, 35, 256)), system, dt=0.02, steps=250, method=fft)
        x = np.linspace(*bj.grids.window(wave, draw(0.1, 0.3)), points)
        problems.append(bj.study.Problem(bj.init(wave, x), bj.observe.wave(truth.final), dt, round(5 / dt), system))
    return problems


def with_margin(margin, count, seed, time=30.0, dt=0.0075):
    """Two and three free packets in turn, on 52 points that end `margin` past the outer centres."""
    draw, problems = np.random.default_rng(seed).uniform, []
    for i in range(count):
        used, centres = np.arange(3) < 2 + i % 2, np.cumsum(draw(4, 6, 3)) - 8
        wave = bj.exact.harmonic(centres, draw(1.3, 1.6), np.zeros(3), used * draw(0.6, 1, 3), omega=0)
        x, free = np.linspace(centres[0] - margin, centres[used][-1] + margin, 52), bj.potentials.harmonic(0)
        problems.append(bj.study.Problem(bj.init(wave, x), wave.at(time), dt, round(time / dt), bj.System(free)))
    return problems
