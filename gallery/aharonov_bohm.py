"""Two packets pass either side of a thin solenoid. They feel no force, and yet its flux shifts their fringes."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

CENTRES, RADIUS = np.array([[-4.0, 6.0], [-4.0, -6.0]]), 0.7
packets = bj.exact.free_gaussians(CENTRES, 1.0, [[4.0, -1.5], [4.0, 1.5]])
starts = (CENTRES[:, None] + np.linspace(-1.5, 1.5, 9)[:, None] * np.array([0, 1])).reshape(-1, 2)


def past_a_solenoid(flux):
    def vector_potential(x):
        squared = x @ x + 1e-30
        enclosed = -flux * jnp.expm1(-squared / RADIUS**2)
        return enclosed / (2 * np.pi * squared) * jnp.array([-x[1], x[0]])

    def start(x):  # Its phase makes up for A, so that the packets set out alike at any flux.
        return packets(x, 0.0) * jnp.exp(1j * flux / (2 * np.pi) * jnp.arctan2(-x[1], -x[0]))

    system = bj.System(vector_potential=vector_potential)
    return bj.solve(start, system, until=4.0, near=CENTRES, accuracy=2e-3, tracers=starts)


figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharex=True, sharey=True, layout="constrained")
on_axis = []
for ax, flux, title in zip(axes, (0.0, np.pi), ("No flux", "Half a quantum of flux"), strict=True):
    solution = past_a_solenoid(flux)
    on_axis.append(abs(bj.observe.wave(solution.final)([[12.0, 0.0]])[0]))
    bj.plot.trajectories(solution, ax=ax)
    ax.add_patch(plt.Circle((0, 0), RADIUS, color="white"))
    ax.annotate("solenoid", (-1, 0), color="white", ha="right", va="center")
    ax.set(title=title, xlim=(-7, 18), ylim=(-9, 9), aspect="equal")
assert on_axis[1] < 0.02 * on_axis[0]  # The bright fringe in the middle has turned dark.
figure.savefig("aharonov_bohm.png")
