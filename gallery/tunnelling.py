"""Which trajectories tunnel, and when they reach a detector behind the barrier."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

packet, barrier = bj.exact.free_gaussians(-10.0, 2.0, 1.3), bj.System(bj.potentials.eckart(1.0))
solution = bj.solve(packet, barrier, until=25.0, accuracy=1e-4, tracers=200)

# Trajectories never cross, so those that arrive are the foremost, and as many as the wave says.
arrived = np.isfinite(bj.observe.arrival_times(solution, 6.0))
assert (np.diff(arrived.astype(int)) >= 0).all()
assert abs(arrived.mean() - bj.observe.probability_past(solution.final, 6.0)) < 1 / 200

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
bj.plot.trajectories(solution, left, shade=False).axhline(6.0, color="black", linestyle=":")
bj.plot.arrivals(solution, 6.0, right)
figure.savefig("tunnelling.png")
