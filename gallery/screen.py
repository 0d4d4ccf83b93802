"""A packet meets a hard screen with two slits. Each trajectory passes through one slit, or turns back."""

import jax
import jax.numpy as jnp
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)


def screen(x):
    return jnp.where((abs(x[0]) < 0.25) & (abs(abs(x[1]) - 1.5) > 0.5), jnp.inf, 0.0)


def packet(x):
    return jnp.exp(-((x[0] + 6) ** 2) / 4 - x[1] ** 2 / 16 + 4j * x[0])


heights = np.linspace(-2.6, 2.6, 40)
starts = np.stack([np.full(40, -5.5), heights], 1)
solution = bj.solve(packet, bj.System(screen), until=3.5, near=[-6, 0], accuracy=0.05, tracers=starts, save_every=2)
assert abs(bj.observe.probability_past(solution.final, 0.0) - 0.3165) < 0.005  # By finite differences.
assert (np.sign(solution.tracers[-1, :, 1]) == np.sign(heights)).all()

bj.plot.trajectories(solution).figure.savefig("screen.png")
