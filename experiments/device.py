"""Checks each method on the device that JAX finds against the CPU, and times the main uses there.

Run it from a checkout: `python experiments/device.py`. With no accelerator the checks compare two CPU devices.
"""

import os
import sys
from functools import partial
from pathlib import Path

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
sys.path.insert(0, str(Path(__file__).parents[1]))  # The package need not be installed.

import jax
import jax.numpy as jnp
import numpy as np
from paths import as_the_ground_state, relaxing_wave
from replaying import square_barrier, transmission
from timing import seconds

import bohmjax as bj

DEVICE, CPU = jax.devices()[0], jax.devices("cpu")[-1]
jax.config.update("jax_enable_x64", DEVICE.platform != "tpu")
AGREEMENT = 1e-7 if jax.config.jax_enable_x64 else 1e-2  # Of the final wave, over its peak.
WAVE = bj.exact.paper_wave()
WELL = bj.System(lambda x: jnp.sum(x**2 / 2 + 0.02 * x**4) + 0.2 * x[0] * x[1])


def log_packet(x):
    return -jnp.sum((x - 0.5) ** 2) / 2


def on_a_line(method):
    return bj.simulate(bj.init(WAVE, np.linspace(-8, 8, 52)), dt=0.01, steps=200, method=method)


def in_the_well(points, method):
    return bj.simulate(bj.init(log_packet, points, log=True), WELL, dt=0.05, steps=10, method=method)


def as_a_train(method):
    return bj.simulate(method.init(log_packet, WELL, trajectories=64, log=True), WELL, dt=0.05, steps=10, method=method)


LATTICE = bj.grids.lattice([(-7, 7)] * 2, 64)
RUNS = {
    "paper": lambda: on_a_line(bj.methods.paper()),
    "bohmian": lambda: on_a_line(bj.methods.bohmian()),
    "split_operator": lambda: in_the_well(LATTICE, bj.methods.split_operator()),
    "chebyshev": lambda: in_the_well(LATTICE, bj.methods.chebyshev()),
    "carried": lambda: in_the_well(LATTICE, bj.methods.carried()),
    "scattered": lambda: in_the_well(bj.grids.gaussian([0.5] * 4, 0.5**0.5, 1024), bj.methods.scattered(4)),
    "tensor": lambda: as_a_train(bj.methods.tensor([(-6, 6)] * 4, 24, 6, potential_rank=1)),
}


def final_wave(run, device):
    with jax.default_device(device):
        solution = run()
    assert solution.ok and solution.final.logR.devices() == {device}
    return np.exp(np.asarray(solution.final.logR) + 1j * np.asarray(solution.final.S))


def agrees(name):
    ours, theirs = (final_wave(RUNS[name], device) for device in (DEVICE, CPU))
    difference = abs(ours - theirs).max() / abs(theirs).max()
    print(f"| {name} | {difference:.0e} |", flush=True)
    return difference < AGREEMENT


def paths_agree():
    def ends(device):
        with jax.default_device(device):
            return jax.device_get(bj.trajectories(relaxing_wave(), as_the_ground_state(64), until=0.3, steps=1))

    ours, theirs = ends(DEVICE), ends(CPU)
    difference = np.linalg.norm(ours.x[-1] - theirs.x[-1], axis=1)
    print(f"| trajectories | {np.median(difference):.0e} |", flush=True)
    return ours.ok.mean() > 0.9 and (difference <= 2 * ours.accuracy)[ours.ok & theirs.ok].all()


def uses():
    start = bj.init(WAVE, np.linspace(-8, 8, 52))

    def paper_error(dt):
        return bj.l2_error(bj.simulate(start, dt=dt, steps=5000, method=bj.methods.paper()).final, WAVE.at(5000 * dt))

    def edge_error(edge):
        final = bj.simulate(start, dt=0.01, steps=1000, method=bj.methods.bohmian(boundary=edge)).final
        return bj.l2_error(final, WAVE.at(10.0))

    def solved(dimensions, until):
        return bj.solve(log_packet, WELL, until=until, near=np.zeros(dimensions), log=True, progress=False)

    plan = [square_barrier(0.5), square_barrier(2.0)]
    slopes = jax.jit(jax.vmap(jax.grad(lambda width: transmission(square_barrier(width, plan)))))
    return {
        "A sweep of 1,024 runs of the paper": partial(
            bj.sweep, paper_error, np.linspace(0.005, 0.01, 1024), progress=False
        ),
        "A gradient in the edge": partial(jax.jit(jax.grad(edge_error)), bj.boundary.learned()),
        "Gradients of 8 replays of a square barrier": partial(slopes, np.linspace(0.5, 2.0, 8)),
        "16,384 paths in a box": partial(
            bj.trajectories, relaxing_wave(), as_the_ground_state(2**14), until=4 * np.pi, steps=1, accuracy=1e-2
        ),
        "`solve` in 2D": partial(solved, 2, 6.0),
        "`solve` in 3D": partial(solved, 3, 2.0),
    }


if __name__ == "__main__":
    print(f"{DEVICE.device_kind}, JAX {jax.__version__}, {jnp.zeros(1).dtype}")
    print("| Method | Difference from the CPU |")
    failed = [name for name in RUNS if not agrees(name)] + ["trajectories"] * (not paths_agree())
    print("| Work | First call, s | Warm, s |")
    for name, use in uses().items():
        print(f"| {name} | {seconds(use):.2f} | {seconds(use):.3f} |", flush=True)
    sys.exit(f"these differ from the CPU: {failed}" if failed else 0)
