"""Hold `diagnose` against the true error, over varied runs of every method, good and bad."""

import warnings
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

import bohmjax as bj

STEPS = 1500
METHODS = {
    "paper": (bj.methods.paper, 52),
    "least squares": (lambda: bj.methods.paper(4), 52),
    "bohmian": (bj.methods.bohmian, 52),
    "carried": (bj.methods.carried, 64),
    "split operator": (bj.methods.split_operator, 128),
}


def judged(name, solution, system, psi):
    final = solution.final
    error = bj.l2_error(final, psi) / jnp.sqrt(bj.observe.norm(jax.tree.map(lambda a: a[0], solution.states)))
    return name, float(error), bj.diagnose(solution, system)


def packets(generator, each):
    """One to three packets, from gentle overlaps to collisions, on windows from cropped to wide."""
    draw = generator.uniform
    for name, (method, points) in METHODS.items():
        on_lattice = name in ("carried", "split operator")
        for _ in range(each):
            count, width, omega = generator.integers(1, 4), draw(0.8, 1.6), draw(0.05, 0.6) * (draw() < 0.4)
            centres = np.where(np.arange(3) < count, (np.arange(3) - (count - 1) / 2) * width * draw(1.5, 4), 0)
            momenta = draw(-1, 1, 3) * (2.5 if on_lattice else 0.3 * (draw() < 0.5))
            wave = bj.exact.harmonic(centres, width, momenta, (np.arange(3) < count) * draw(0.4, 1, 3), omega=omega)
            reach = centres.max() + width * (draw(3, 12) if on_lattice else draw(1.5, 5.5))
            system, time = bj.System(bj.potentials.harmonic(omega)), np.exp(draw(np.log(0.3), np.log(60)))
            state = bj.init(wave, np.linspace(-reach, reach, points), system)
            solution = bj.simulate(state, system, dt=time / STEPS, steps=STEPS, method=method())
            yield judged(name, solution, system, wave.at(solution.t[-1]))


def barriers(generator, count):
    draw = generator.uniform
    for _ in range(count):
        system = bj.System(bj.potentials.eckart(draw(0.05, 2), draw(0.4, 2)))
        wave, time = (bj.exact.free_gaussians(-draw(4, 7), 1.0, draw(0.5, 2.5)), np.exp(draw(np.log(0.3), np.log(8))))
        fine = bj.init(wave, np.linspace(-70, 70, 1024))
        for name, cut in (("carried", 1e-7), ("bohmian", 1e-2)):
            method, points = METHODS[name]
            state = bj.init(wave, np.linspace(*bj.grids.window(wave, cut), points))
            solution = bj.simulate(state, system, dt=time / STEPS, steps=STEPS, method=method())
            step = max(solution.t[-1], 1e-12) / 500
            truth = bj.simulate(fine, system, dt=step, steps=500, method=bj.methods.split_operator())
            yield judged(name, solution, system, bj.observe.wave(truth.final))


def clouds(generator, count):
    for _ in range(count):
        decay, time = np.exp(generator.uniform(np.log(0.003), np.log(0.5))), generator.uniform(0.5, 5)
        system = bj.System(bj.potentials.morse(0.5 / decay**2, decay))
        wave = bj.exact.free_gaussians([[1.0, -0.5]], 0.7)
        state = bj.init(wave.log, bj.grids.gaussian([1.0, -0.5], 0.7, 512), log=True)
        solution = bj.simulate(state, system, dt=time / 100, steps=100, method=bj.methods.scattered())
        fine = bj.init(wave, bj.grids.lattice([(-8, 14)] * 2, 96))
        truth = bj.simulate(fine, system, dt=solution.t[-1] / 200, steps=200, method=bj.methods.split_operator())
        yield judged("scattered", solution, system, bj.observe.wave(truth.final))


def runs(seed, scale=1):
    generator = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bj.RunWarning)
        return [*packets(generator, 18 * scale), *barriers(generator, 6 * scale), *clouds(generator, 8 * scale)]


def main():
    jax.config.update("jax_enable_x64", True)
    results = runs(seed=1, scale=2)
    bands = Counter((np.digitize(error, [1e-4, 0.05]), report.trusted) for _, error, report in results)
    for band, label in enumerate(("below 1e-4", "1e-4 to 0.05", "above 0.05")):
        print(f"error {label}: {bands[band, True]} trusted, {bands[band, False]} doubted")
    print(f"largest trusted error: {max(error for _, error, report in results if report.trusted):.2g}")
    finished = [error for _, error, report in results if not report.trusted and "stopped" not in str(report)]
    print(f"smallest doubted error of a finished run: {min(finished):.2g}")


if __name__ == "__main__":
    main()
