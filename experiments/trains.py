"""Problems in many dimensions for `methods.tensor`, and how well it solves them. Name the parts to run.

`henon_heiles` needs HENON_HEILES to name the file hehe_split_step_fourier_acorr_dim_4_xmax_25_ng_64_dt_0.01.npz
of github.com/schraderSimon/Rothe-Henon_Heiles.
"""

import os
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from dimensions import CHAIN_MEANS, CHAIN_WIDTHS, chain_potential
from scipy.stats import ortho_group

import bohmjax as bj

CHAIN = bj.System(chain_potential)
WELL = bj.potentials.morse(12.5, 0.2)

HBAR = 0.6582119569  # eV fs
PYRAZINE_MODES = np.array([0.09357, 0.0740, 0.1273, 0.1568])  # eV
PYRAZINE_SLOPES = np.array([[0, -0.0964, 0.0470, 0.1594], [0, 0.1194, 0.2012, 0.0484]])
PYRAZINE_UPPER = np.array([0.3741, 0.1395, 0.4312, 0.1886])  # At 30, 60, 90 and 120 fs, by a split operator.


def packet(centre):
    """log ψ of the normalised ground state of unit oscillators, moved to `centre`."""
    return lambda x: -jnp.sum((x - centre) ** 2) / 2 - len(centre) * np.log(np.pi) / 4


def plucked(d):
    return packet(np.eye(d)[0])


def pyrazine_potential(q):
    levels, coupling = np.array([-0.46165, 0.46165]) + PYRAZINE_SLOPES @ q, 0.1825 * q[0]
    return PYRAZINE_MODES @ q**2 / 2 * np.eye(2) + jnp.array([[levels[0], coupling], [coupling, levels[1]]])


def pyrazine_start(q):
    return np.array([0.0, 1.0]) * jnp.exp(-q @ q / 2)


PYRAZINE = bj.System(pyrazine_potential, 1 / PYRAZINE_MODES)
HENON_HEILES = bj.System(lambda q: q @ q / 2 + 0.111803 * jnp.sum(q[:-1] ** 2 * q[1:] - q[1:] ** 3 / 3))


def rotated_wells(d, until):
    """Morse wells along rotated axes: the system, log ψ, and the means at the end from 1D runs."""
    rotation, starts = ortho_group.rvs(d, random_state=0), np.linspace(-0.5, 1, d)

    def mean_in_1d(start):
        state = bj.init(bj.exact.free_gaussians(start, 0.5**0.5), np.linspace(-8, 16, 128))
        run = bj.simulate(state, bj.System(WELL), dt=until / 1000, steps=1000, method=bj.methods.split_operator())
        return bj.observe.mean(run.final)

    return bj.System(lambda x: WELL(rotation @ x)), packet(starts @ rotation), jax.vmap(mean_in_1d)(starts) @ rotation


def solved(name, *arguments, **options):
    """`solve`, and a line on what it chose and what that cost."""
    began, cpu = time.perf_counter(), time.process_time()
    solution = bj.solve(*arguments, **options)
    train, report = solution.final.train, bj.diagnose(solution)
    print(
        f"{name}: rank {train.rank}, {train.points} points, estimate {solution.estimate:.1e}, "
        f"{time.perf_counter() - began:.0f} s ({time.process_time() - cpu:.0f} s of CPU)",
        "trusted" if report.trusted else report,
        sep="; ",
    )
    return solution


def miss(name, found, expected):
    print(f"  {name} within {np.abs(found - expected).max():.1e}", flush=True)


def chain_4d():
    for accuracy in (None, 1e-4):
        final = solved("4D chain", plucked(4), CHAIN, until=3.14, near=np.zeros(4), log=True, accuracy=accuracy).final
        miss("means", bj.observe.mean(final), CHAIN_MEANS)
        miss("widths", bj.observe.width(final), CHAIN_WIDTHS)


def chain_30d():
    final = solved("30D chain", plucked(30), CHAIN, until=10.0, near=np.zeros(30), log=True).final
    train = final.train
    method = bj.methods.tensor(train.windows, train.points, 2 * train.rank, potential_rank=1, local_tolerance=1e-7)
    state = method.init(plucked(30), CHAIN, trajectories=2, log=True)
    finer = bj.simulate(state, CHAIN, dt=0.1, steps=100, method=method).final
    miss("means, against twice the rank,", bj.observe.mean(final), bj.observe.mean(finer))


def chain_100d():
    final = solved("100D chain", plucked(100), CHAIN, until=10.0, near=np.zeros(100), log=True).final
    print("  first means", bj.observe.mean(final)[:6])


def pyrazine():
    options = {"until": 120 / HBAR, "near": np.zeros(4), "steps": 120, "record": lambda s, t: bj.observe.populations(s)}
    miss("populations", solved("Pyrazine", pyrazine_start, PYRAZINE, **options).records[30::30, 1], PYRAZINE_UPPER)


def henon_heiles():
    """V has no floor and a part escapes, which `solve` would follow with far wider windows."""
    with np.load(os.environ["HENON_HEILES"]) as published:
        expected = np.interp(np.linspace(0, 14, 141), published["t_grid"], np.abs(published["acorr"]))
    cpu, method = time.process_time(), bj.methods.tensor([(-9, 11)] * 4, 48, 32, potential_rank=1, local_tolerance=1e-6)
    start = method.init(packet(np.full(4, 2.0)), HENON_HEILES, trajectories=16, log=True)
    solution = bj.simulate(
        start, HENON_HEILES, dt=0.1, steps=140, method=method, record=lambda state, t: bj.observe.overlap(start, state)
    )
    print(f"Hénon–Heiles: {bj.diagnose(solution)}", f"{time.process_time() - cpu:.0f} s of CPU", sep="\n")
    miss("|autocorrelation|", np.abs(solution.records), expected)


def rotated():
    system, start, means = rotated_wells(6, 10.0)
    options = {"until": 10.0, "near": np.zeros(6), "log": True, "tracers": 1000}
    for accuracy in (None, 1e-3):
        solution = solved("Six rotated wells", start, system, accuracy=accuracy, **options)
        mean, width, x = bj.observe.mean(solution.final), bj.observe.width(solution.final), solution.tracers[-1]
        miss("means", mean, means)
        error = width / len(x) ** 0.5
        miss("the trajectories' means, in standard errors,", x.mean(0) / error, mean / error)
        miss("their widths, in standard errors,", x.std(0) / error * 2**0.5, width / error * 2**0.5)


def too_hard():
    """Each must end soon, and name its cause."""
    waves = np.random.default_rng(0).normal(size=(60, 10))
    rough = bj.System(lambda x: x @ x / 2 + jnp.sum(jnp.cos(waves @ x)) / 10)
    solved("A V of high rank", plucked(10), rough, until=5.0, near=np.zeros(10), log=True)
    strong = bj.System(lambda x: jnp.sum(x**2 / 2) + jnp.sum(x[1:] ** 2 * x[:-1] ** 2) / 4)
    solved("Strong entanglement", packet(np.full(12, 1.5)), strong, until=20.0, near=np.zeros(12), log=True)
    try:
        bj.methods.tensor([(-5, 5)] * 100, 64, 5000)
    except ValueError as error:
        print("Too large:", error)


PARTS = {part.__name__: part for part in (chain_4d, chain_30d, chain_100d, pyrazine, henon_heiles, rotated, too_hard)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", bj.RunWarning)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
