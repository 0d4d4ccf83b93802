"""Wyatt's test of quantum trajectory methods: a packet as heavy as a proton meets an Eckart barrier."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

packet, barrier = bj.exact.free_gaussians(2.0, 0.25, 12.0), bj.System(bj.potentials.eckart(0.036, 2.5, 7.0), 2000.0)
state = bj.init(packet, np.linspace(*bj.grids.window(packet, 1e-2), 64), barrier)
solution = bj.simulate(state, barrier, dt=25.0, steps=100, save_every=1, tolerance=1e-6)

truth = bj.solve(packet, barrier, until=2500.0, accuracy=1e-5, steps=1).final
assert bj.diagnose(solution).trusted and bj.l2_error(solution.final, bj.observe.wave(truth)) < 5e-3

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
bj.plot.trajectories(solution, left, shade=False)
bj.plot.density(solution, right, exact=lambda x, t: bj.observe.wave(truth)(x))
figure.savefig("wyatt.png")
