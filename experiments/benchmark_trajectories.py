"""The parts of the benchmark that time true trajectories in 1D."""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import compiled_loop
import jax
import jax.numpy as jnp
import numpy as np
from timing import race, seconds, warm

import bohmjax as bj

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", bj.RunWarning)
WAVE = bj.exact.paper_wave()
START = bj.init(WAVE, np.linspace(-8, 8, 52))
ROWS = np.array(list(START))


def baseline():
    return compiled_loop.run(ROWS, 0.01, 5000)


def paper_run(state=START, dt=0.01, steps=5000):
    return bj.simulate(state, dt=dt, steps=steps, method=bj.methods.paper())


def numpy_run():
    """The same scheme in vectorised NumPy."""
    x, v, logR, S = ROWS.copy()
    windows = np.arange(46)[:, None] + np.arange(7)

    def derivatives(y):
        c = np.linalg.solve((x[windows] - x[3:-3, None])[..., None] ** np.arange(7), y[windows][..., None])[..., 0]
        (a, b, _), (p, q, _) = np.polyfit(x[:14], y[:14], 2), np.polyfit(x[-15:], y[-15:], 2)
        return np.r_[2 * a * x[:3] + b, c[:, 1], 2 * p * x[-3:] + q], 2 * np.r_[[a] * 3, c[:, 2], [p] * 3]

    for _ in range(5000):
        slope, curvature = derivatives(logR)
        S, x = S + 0.005 * (v**2 + curvature + slope**2), x + 0.01 * v
        v, curvature = derivatives(S)
        logR = logR - 0.005 * curvature
    return np.array([x, v, logR, S])


def paper():
    first, final = seconds(paper_run), jax.jit(lambda state: paper_run(state).final)
    print(f"first call: {first:.1f} s; under jit, keeping only the final state: {seconds(lambda: final(START)):.1f} s")
    assert np.allclose(list(final(START)), baseline(), atol=1e-8) and np.allclose(numpy_run(), baseline(), atol=1e-6)
    loop, *ours = race(baseline, paper_run, lambda: final(START), rounds=201)
    print(f"compiled loop: {np.median(loop) * 1e3:.1f} ms; NumPy: {seconds(numpy_run) / np.median(loop):.0f} loops")
    for name, times in zip(("eager, with checks and diagnosis", "under jit"), ours, strict=True):
        print(f"{name}: {np.median(times / loop):.2f} loops")
    print(f"eager over jitted: {np.median(ours[0] / ours[1]):.2f}")
    target = bj.l2_error(final(START), WAVE.at(50.0))
    for n in (32, 48, 64, 96, 128):
        state = bj.init(WAVE, np.linspace(-55, 55, n))
        fft = jax.jit(
            lambda state, steps: (
                bj.simulate(state, dt=50 / steps, steps=steps, method=bj.methods.split_operator(2)).final
            ),
            static_argnums=1,
        )
        if bj.l2_error(fft(state, 1), WAVE.at(50.0)) < target:
            one, many = (warm(partial(fft, state, steps), 21) / np.median(loop) for steps in (1, 5000))
            print(f"split operator of equal accuracy, {n} points: {one:.3f} loops in one step, {many:.1f} in 5000")
            break


def amplitude():
    start = bj.init(WAVE, np.linspace(-12, 12, 52))

    def error(state):
        return bj.l2_error(bj.simulate(state, dt=50.0, steps=1, tolerance=3e-8).final, WAVE.at(50.0))

    forward, backward = jax.jit(error), jax.jit(jax.grad(error))
    assert forward(start) < 1e-5
    loop, run, slope = race(baseline, partial(forward, start), partial(backward, start), rounds=15)
    print(f"bohmian() to an error of {forward(start):.1e} at t = 50: {np.median(run / loop):.1f} loops")
    print(f"its gradient: {np.median(slope / run):.1f} runs")
    for n in (100, 1000, 10_000, 100_000):
        steps, state = 500_000 // n, wide_state(n)
        run = jax.jit(lambda state, steps=steps: bj.simulate(state, dt=0.01, steps=steps).final)
        print(f"{n} points: {warm(partial(run, state)) / (n * steps) * 1e9:.0f} ns a point and step")


def wide_state(n):
    """A Gaussian with the paper's gap between points, so that the paper's dt is stable."""
    return bj.init(lambda x: jnp.exp(-((x / (0.05 * n)) ** 2)), 0.3 * (np.arange(n) - n / 2))


def points():
    for n in 10 ** np.arange(2, 7):
        steps = max(50, 10**7 // n)
        run = jax.jit(lambda state, steps=steps: paper_run(state, steps=steps))
        state = wide_state(n)
        assert run(state).ok
        print(f"{n} points: {warm(partial(run, state)) / (n * steps) * 1e9:.0f} ns a point and step")


def gradient():
    def loss(state):
        return bj.l2_error(paper_run(state).final, WAVE.at(50.0))

    def edge_loss(weights):
        method = bj.methods.paper(boundary=bj.boundary.weighted(weights, 2))
        return bj.l2_error(bj.simulate(START, dt=0.01, steps=5000, method=method).final, WAVE.at(50.0))

    for name, function, argument in (("the start", loss, START), ("edge weights", edge_loss, np.ones((3, 14)))):
        run, slope = race(*(partial(jax.jit(f), argument) for f in (function, jax.grad(function))), rounds=15)
        print(f"gradient with respect to {name}: {np.median(slope / run):.1f} runs")
    subprocess.run([sys.executable, __file__], check=True)  # A process of its own, for its peak memory.


def edge_gradient():
    """The L² error of `bohmian()` and its gradient in the default edge. A compile includes the tracing."""
    start, edge = bj.init(WAVE, np.linspace(-10, 10, 52)), bj.boundary.learned()
    for options in ({"dt": 0.01, "steps": 1000}, {"dt": 50.0, "steps": 1, "tolerance": 3e-8}):

        def error(edge, options=options):
            final = bj.simulate(start, method=bj.methods.bohmian(boundary=edge), **options).final
            return bj.l2_error(final, WAVE.at(options["dt"] * options["steps"]))

        def compiled(function):
            jax.clear_caches()
            return jax.jit(function).lower(edge).compile()

        both = error, jax.grad(error)
        first, second = race(*(lambda f=f: compiled(f) and 0 for f in both), rounds=2)
        run, slope = race(*(partial(compiled(f), edge) for f in both), rounds=15)
        print(f"{options}: the gradient takes {np.median(slope / run):.1f} runs", end=", ")
        print(f"and compiles in {second.mean():.0f} s, {second.sum() / first.sum():.1f} times the run's")


def edges():
    """Runs of the same fixed steps in a Morse well, and over a barrier."""
    learned, network = bj.boundary.learned(), bj.boundary.network()
    for name, (problem,) in (("Morse well", bj.study.wells(1, 1)), ("barrier", bj.study.barriers(1, 1))):

        def error(edge, form=None, problem=problem):
            return bj.study.log_error(problem, bj.methods.bohmian(boundary=edge, form=form))

        run, slope = jax.jit(error, static_argnums=1), jax.jit(jax.grad(error))
        calls = (
            partial(run, learned, "amplitude"),
            partial(run, learned),
            partial(run, network),
            partial(slope, network),
        )
        assert max(call() for call in calls[:3]) <= 1  # None stops early.
        times = race(*calls, rounds=9)
        blend, with_network, gradient = np.median(times[1:] / times[:-1], 1)
        print(f"{name}: a blended step takes {blend:.2f} of the amplitude form's", end=", ")
        print(f"one with network() {with_network:.2f} of that, and its gradient {gradient:.1f} runs")


def long_gradient():
    def loss(state):
        solution = paper_run(state, steps=100_000)
        return solution.final.x.std(), solution.ok

    slopes, ok = jax.jit(jax.grad(loss, has_aux=True))(wide_state(1000))
    assert ok and np.isfinite(slopes.logR).all()
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    print(f"gradient of 100,000 steps on 1,000 points: the process peaks at {int(peak.split()[1]) / 1e6:.2f} GB")


def sweep():
    def member(dt):
        return paper_run(dt=dt)

    loop, swept = race(
        lambda: [baseline() for _ in range(256)],
        lambda: bj.sweep(member, np.linspace(0.005, 0.01, 256), progress=False),
        rounds=7,
    )
    print(f"sweep of 256 runs: {np.median(swept / loop):.2f} loops a run")


PARTS = [paper, amplitude, points, gradient, edge_gradient, edges, sweep]

if __name__ == "__main__":
    long_gradient()
