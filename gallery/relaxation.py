"""Quantum relaxation: particles that start out of equilibrium in a box come to be distributed as |ψ|²."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

modes = [(i, j) for i in range(1, 5) for j in range(1, 5)]
wave = bj.exact.box(modes, np.exp(1j * np.random.default_rng(42).uniform(0, 2 * np.pi, 16)) / 4, 0.0, np.pi)
starts = bj.grids.product([bj.exact.box([1], [1.0], 0.0, np.pi)] * 2, 4096, near=1.0).clip(0.01, np.pi - 0.01)

# A few paths are too chaotic to be right one by one, which does no harm to a count. Under jit they do not warn.
paths = jax.jit(lambda x: bj.trajectories(wave, x, until=4 * np.pi, steps=16, accuracy=0.03))(starts)
H = bj.observe.relaxation(paths, wave, [(0, np.pi)] * 2, cells=16)
assert paths.ok.mean() > 0.99 and H[-1] < H[0] / 5

figure, (*squares, right) = plt.subplots(1, 4, figsize=(13, 3.5), layout="constrained")
points = bj.grids.lattice([(0, np.pi)] * 2, 128)
density = abs(jax.vmap(jax.vmap(wave))(points)) ** 2  # After 4π the wave is the same again.
squares[0].imshow(density.T, origin="lower", extent=(0, np.pi, 0, np.pi), cmap="Greys")
squares[0].set(title=r"$|\psi|^2$ at $t = 0$ and at $4\pi$", ylabel="$x_2$")
for ax, row, time in ((squares[1], 0, "0"), (squares[2], -1, r"4\pi")):
    ax.scatter(*paths.x[row].T, s=2, color="black", linewidths=0)
    ax.set_title(f"particles at $t = {time}$")
for ax in squares:
    ax.set(xlim=(0, np.pi), ylim=(0, np.pi), aspect="equal", xlabel="$x_1$")
right.plot(paths.t, H, "o-", markersize=3)
right.set(xlabel="$t$", ylabel="$H$", ylim=(0, None))
figure.savefig("relaxation.png")
