"""Speed and memory, as ratios measured in one run.

Name the parts to run: paper points gradient sweep methods dimensions diffrax. It needs the `benchmark` extra.
"""

import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import compiled_loop
import jax
import jax.numpy as jnp
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", bj.RunWarning)
WAVE = bj.exact.paper_wave()
START = bj.init(WAVE, np.linspace(-8, 8, 52))
ROWS = np.array(list(START))


def seconds(function):
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def race(*functions, rounds=41):
    """Warm times `(functions, rounds)`, taken in turns so that a busy machine slows all alike."""
    return np.array([[seconds(function) for function in functions] for _ in range(rounds + 1)])[1:].T


def warm(function, rounds=3):
    return np.median(race(function, rounds=rounds))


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
    default = partial(bj.simulate, START, dt=0.01, steps=5000)
    loop, *ours = race(baseline, paper_run, lambda: final(START), rounds=201)
    print(f"compiled loop: {np.median(loop) * 1e3:.1f} ms; NumPy: {seconds(numpy_run) / np.median(loop):.0f} loops")
    for name, times in zip(("eager, with checks and diagnosis", "under jit"), ours, strict=True):
        print(f"{name}: {np.median(times / loop):.2f} loops")
    print(f"bohmian(), eager: {warm(default) / np.median(loop):.0f} loops")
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
    subprocess.run([sys.executable, __file__, "long_gradient"], check=True)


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


def methods():
    import matplotlib.pyplot as plt

    barrier, packet = bj.System(bj.potentials.eckart()), bj.exact.free_gaussians(-8, 2, 1.6**0.5)
    truth = bj.simulate(
        bj.init(packet, np.linspace(-140, 140, 2048)), barrier, dt=0.004, steps=3000, method=bj.methods.split_operator()
    )
    cases = {
        "The paper's wave to $t = 50$": (
            WAVE,
            bj.System(),
            50,
            WAVE.at(50.0),
            {64: 50, 128: 75, 256: 120, 512: 170},
            [1] * 4,
        ),
        "The paper's wave to $t = 5000$": (
            WAVE,
            bj.System(),
            5000,
            WAVE.at(5000.0),
            {4096: 4500, 16384: 8000, 32768: 13000},
            [1] * 3,
        ),
        "Eckart barrier to $t = 12$": (
            packet,
            barrier,
            12,
            bj.observe.wave(truth.final),
            {128: 36, 256: 55, 512: 90},
            [60, 150, 600],
        ),
    }
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained", sharey=True)
    for ax, (title, (wave, system, end, exact, boxes, steps)) in zip(axes, cases.items(), strict=True):
        narrow, wide = bj.grids.window(wave, 4e-2), bj.grids.window(wave)
        runs = {
            "paper": [(np.linspace(*narrow, n), 1, tolerance) for n, tolerance in ((26, 1e-3), (52, 1e-4))],
            "bohmian": [(np.linspace(*narrow, n), 1, tolerance) for n, tolerance in ((26, 1e-4), (52, 1e-6))],
            "carried": [
                (np.linspace(*wide, n), 1, tolerance) for n, tolerance in ((32, 1e-3), (64, 1e-6), (256, 1e-8))
            ],
            "split_operator": [
                (np.linspace(-b, b, n), k, None) for (n, b), k in zip(boxes.items(), steps, strict=True)
            ],
        }
        for name, settings in runs.items():
            measured = []
            for x, count, tolerance in settings:
                method = getattr(bj.methods, name)(*([2] if name == "split_operator" and count < 600 else []))
                run = partial(_timed_run, bj.init(wave, x), system, method, end / count, tolerance, count)
                final, ok = run()
                if ok:
                    measured.append((warm(run) * 1e3, float(bj.l2_error(final, exact))))
            print(title, name, *(f"{error:.0e} in {ms:.2g} ms;" for ms, error in measured), flush=True)
            ax.loglog(*np.reshape(measured, (-1, 2)).T, "o-", label=name)
        ax.set(title=title, xlabel="warm time (ms)")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("$L^2$ error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "methods.png", dpi=110)


@partial(jax.jit, static_argnums=5)
def _timed_run(state, system, method, dt, tolerance, steps):
    solution = bj.simulate(state, system, dt=dt, steps=steps, method=method, tolerance=tolerance)
    return solution.final, solution.ok


def dimensions():
    def cost(name, x, method):
        state = bj.init(lambda x: -jnp.sum(x**2) / 2, x, log=True)
        arguments = state, bj.System(bj.potentials.morse(12.5, 0.2)), method, 0.001, None
        compiled = _timed_run.lower(*arguments, 4).compile()
        size = compiled.memory_analysis().temp_size_in_bytes
        print(
            f"{name}: {warm(partial(compiled, *arguments), 1) / 4 * 1e3:.3g} ms a step, {size / 1e6:.0f} MB", flush=True
        )

    for d, n in ((2, 4096), (4, 4096), (12, 4096), (30, 4096), (4, 40960), (30, 40960)):
        cost(f"scattered, d = {d}, n = {n}", bj.grids.gaussian(np.zeros(d), 0.5**0.5, n), bj.methods.scattered())
    for n in (4096, 40960):
        cost(
            f"local fits, d = 2, n = {n}",
            bj.grids.gaussian([0, 0], 0.5**0.5, n),
            bj.methods.scattered(2, neighbours=24),
        )
    for d in (2, 4, 5):
        cost(f"split operator, 20^{d} points", bj.grids.lattice([(-5, 5)] * d, 20), bj.methods.split_operator(2))


def diffrax():
    """Why `tolerance=` has a controller of its own: the same ODE through diffrax."""
    import diffrax as dx

    method, system, state = bj.methods.carried(), bj.System(), bj.init(WAVE, np.linspace(-12, 12, 128))

    def theirs(state):
        start = method.variables(state, system, 0.0, None)
        term, controller = dx.ODETerm(lambda t, y, _: method.rate(y, system, t)), dx.PIDController(1e-7, 1e-7)
        end = dx.diffeqsolve(term, dx.Tsit5(), 0, 50, 1e-3, start, stepsize_controller=controller, max_steps=2**16).ys
        return method.state((jax.tree.map(lambda rows: rows[-1], end), None), system)

    def ours(state):
        return bj.simulate(state, dt=50, steps=1, tolerance=1e-7, method=method).final

    for name, function in (("ours", ours), ("diffrax Tsit5", theirs)):
        run = partial(jax.jit(function), state)
        first = seconds(run)
        error = bj.l2_error(run(), WAVE.at(50.0))
        print(f"{name}: first call {first:.1f} s, warm {warm(run, 7) * 1e3:.0f} ms, error {error:.0e}")


if __name__ == "__main__":
    print("JAX", jax.__version__, "on", jax.devices()[0].device_kind)
    for part in sys.argv[1:] or ("paper", "points", "gradient", "sweep", "methods", "dimensions", "diffrax"):
        globals()[part]()
