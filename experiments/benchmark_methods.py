"""The parts of the benchmark that compare methods."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from timing import warm

import bohmjax as bj

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", bj.RunWarning)
WAVE = bj.exact.paper_wave()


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
            [20, 40, 80],
        ),
    }
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained", sharey=True)
    for ax, (title, (wave, system, end, exact, boxes, steps)) in zip(axes, cases.items(), strict=True):
        narrow, usual, wide = bj.grids.window(wave, 4e-2), bj.grids.window(wave, 1e-4), bj.grids.window(wave)
        runs = {
            "paper": [(np.linspace(*narrow, n), 1, tolerance) for n, tolerance in ((26, 1e-3), (52, 1e-4))],
            "bohmian": [(np.linspace(*usual, 52), 1, tolerance) for tolerance in (1e-5, 3e-8)],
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
                method = getattr(bj.methods, name)()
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
    figure.savefig("methods.png", dpi=110)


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


PARTS = [methods, dimensions]
