"""Accuracy in many dimensions. Name the parts to run: chain oscillators rotated reactions local."""

import resource
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group

import bohmjax as bj

FFT = bj.methods.split_operator
# At t = 3.14, from the 64⁴ split-operator run published with BohmianFlow (Lei Wang, 2026).
CHAIN_MEANS = np.array([-0.42808436, 0.08325845, 0.32405280, 0.23875347])
CHAIN_WIDTHS = np.array([0.65009879, 0.77685282, 0.83603952, 0.77727030])


def chain_potential(x):
    return bj.potentials.morse(12.5, 0.2)(x) + 0.3 * jnp.sum(x[1:] * x[:-1])


def chain_errors(x, method, steps):
    """The errors in the means and in the widths of the 4D Morse chain, and the seconds with compilation."""
    began, wave = time.perf_counter(), bj.exact.free_gaussians([[1, 0, 0, 0]], 0.5**0.5)
    state = bj.init(wave.log, x, log=True)
    final = bj.simulate(state, bj.System(chain_potential), dt=3.14 / steps, steps=steps, method=method).final
    errors = (abs(bj.observe.mean(final) - CHAIN_MEANS).max(), abs(bj.observe.width(final) - CHAIN_WIDTHS).max())
    return *map(float, errors), time.perf_counter() - began


def chain():
    points = bj.grids.gaussian([1, 0, 0, 0], 0.5**0.5, 4096)
    runs = {f"scattered({k}), 4096 points": (points, bj.methods.scattered(k), 80) for k in (3, 4, 5)}
    runs |= {f"split operator, {n}^4": (bj.grids.lattice([(-4.5, 6)] * 4, n), FFT(2), 80) for n in (16, 20)}
    for name, run in runs.items():
        print("{}: means {:.1e}, widths {:.1e}, {:.1f} s".format(name, *chain_errors(*run)))


def oscillator_error(d, points, steps=100):
    """Coupled oscillators with a mass for each particle, against the exact Gaussian at t = 2."""
    generator, mass = np.random.default_rng(0), np.repeat(np.linspace(1, 2, d // 3), 3)
    stiffness = 1.5 * np.eye(d) - 0.4 * (np.eye(d, k=3) + np.eye(d, k=-3))
    centre, widths = generator.normal(size=d), generator.uniform(0.6, 0.8, d)
    wave = bj.exact.coupled_oscillators(stiffness, centre, widths, generator.normal(size=d), mass=mass)
    system = bj.System(lambda x: x @ stiffness @ x / 2, mass)
    state = bj.init(wave.log, bj.grids.gaussian(centre, widths, points), system, log=True)
    solution = bj.simulate(state, system, dt=2 / steps, steps=steps, method=bj.methods.scattered(2))
    return float(bj.l2_error(solution.final, wave.at(2.0, log=True), log=True))


def oscillators():
    print(f"30 dimensions, 2048 points: L2 error {oscillator_error(30, 2048):.1e}")


def rotated_error(d, points, degree):
    """Morse wells along rotated axes, against 1D references: the largest error in a mean up to t = 3.14."""
    rotation, starts = ortho_group.rvs(d, random_state=0), np.linspace(-0.5, 1, d)
    well, options = bj.potentials.morse(12.5, 0.2), {"dt": 3.14 / 60, "steps": 60, "save_every": 6}

    def means_in_1d(start):
        state = bj.init(bj.exact.free_gaussians(start, 0.5**0.5), np.linspace(-8, 16, 128))
        return jax.vmap(bj.observe.mean)(bj.simulate(state, bj.System(well), method=FFT(), **options).states)

    wave = bj.exact.free_gaussians([starts @ rotation], 0.5**0.5)
    state = bj.init(wave.log, bj.grids.gaussian(starts @ rotation, 0.5**0.5, points), log=True)
    run = bj.simulate(state, bj.System(lambda x: well(rotation @ x)), method=bj.methods.scattered(degree), **options)
    return float(abs(run.states.x.mean(1) - jax.vmap(means_in_1d)(starts).T @ rotation).max()) if run.ok else np.inf


def rotated():
    began, error = time.perf_counter(), rotated_error(12, 8192, 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"12 dimensions, degree 3: means {error:.1e}, {time.perf_counter() - began:.0f} s, {peak:.1f} GB")


def transmissions(bend, momentum):
    """The reaction's transmission by `carried()` and by the reference."""

    def potential(x):
        return 0.00625 / jnp.cosh(2 * x[0]) ** 2 + 0.0053 * (x[1] + bend * (x[0] ** 2 - 1)) ** 2

    system, wave = (bj.System(potential, 2000), bj.exact.free_gaussians([[-1, 0]], 0.25, [momentum, 0], mass=2000))
    small, large = (bj.grids.lattice([(-3, 1), (-2, 2)], 128), bj.grids.lattice([(-10, 12), (-12, 4)], [384, 256]))
    runs = (
        bj.simulate(bj.init(wave, small, system), system, dt=1500, steps=1, tolerance=1e-6),
        bj.simulate(bj.init(wave, large, system), system, dt=2.5, steps=600, method=FFT(2)),
    )
    return [float(bj.observe.probability_past(run.final, 0)) for run in runs]


def reactions():
    for bend, momentum in ((0, 3), (0, 4), (0.4, 3), (0.4, 4)):
        print("c = {}, p = {}: carried {:.5f}, reference {:.5f}".format(bend, momentum, *transmissions(bend, momentum)))


def anharmonic_wave(x):
    return -jnp.sum(x**2) / 2 + (0.1 + 0.1j) * jnp.sin(1.5 * x[0] + x[1])


def local_errors(method, sizes, time=0.05):
    """The L² error in a 2D anharmonic well, for each number of points."""
    system = bj.System(lambda x: jnp.sum(x**2) / 2 + 0.05 * (x[0] * x[1]) ** 2)
    fine = bj.init(anharmonic_wave, bj.grids.lattice([(-8, 8)] * 2, 96), log=True)
    truth = bj.observe.wave(bj.simulate(fine, system, dt=time / 100, steps=100, method=FFT()).final)
    for n in sizes:
        x = bj.grids.sample(anharmonic_wave, bj.grids.gaussian([0, 0], 0.7, n), log=True)
        steps = 40 if method.neighbours is None else round(time * n / 3)  # A local fit needs dt ∝ gap².
        solution = bj.simulate(
            bj.init(anharmonic_wave, x, log=True), system, dt=time / steps, steps=steps, method=method
        )
        differences = abs(np.exp(solution.final.logR + 1j * solution.final.S) / truth(solution.final.x) - 1)
        yield (
            (float(np.median(differences)), float(bj.l2_error(solution.final, truth)))
            if solution.ok
            else (np.inf, np.inf)
        )


def local():
    for degree, neighbours in ((2, 24), (4, 60), (4, None)):
        method = bj.methods.scattered(degree, neighbours=neighbours)
        for duration, sizes in ((0.05, (256, 1024, 4096)), (1.0, (1024,))):
            errors = (f"{median:.1e} ({l2:.1e})" for median, l2 in local_errors(method, sizes, duration))
            print(f"degree {degree}, neighbours {neighbours}, t = {duration}, n = {sizes}: median (L2)", *errors)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", bj.RunWarning)
    for part in (rotated, chain, oscillators, reactions, local):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
