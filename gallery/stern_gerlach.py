"""Stern and Gerlach: where a particle starts decides its spin."""

import jax
import jax.numpy as jnp
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

spinor, packet = jnp.array([0.6, 0.8]), bj.exact.free_gaussians(0.0, 1.0)
magnet = bj.System(lambda z: -z * jnp.array([[1.0, 0.0], [0.0, -1.0]]))
solution = bj.solve(lambda z: spinor * packet(z), magnet, until=4.0, tracers=50)

quantiles = (np.arange(50) + 0.5) / 50
assert ((solution.tracers[-1] > 0) == (quantiles > 0.8**2)).all()
ax = bj.plot.trajectories(solution, system=bj.System())  # Each spin has its own V, so none is drawn.
ax.figure.savefig("stern_gerlach.png")
