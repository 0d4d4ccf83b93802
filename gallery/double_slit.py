"""Bohmian trajectories from two slits. None crosses the line between them."""

import jax
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

slits = bj.exact.free_gaussians([[0, 3], [0, -3]], 0.7, [[2, 0], [2, 0]], 0.5**0.5)
heights = bj.grids.quantiles(bj.exact.free_gaussians([3, -3], 0.7), 40)
solution = bj.solve(slits, until=6.0, near=[0, 0], tracers=np.stack([0 * heights, heights], 1))

assert bj.l2_error(solution.final, slits.at(6.0)) < 1e-4
assert (np.sign(solution.tracers[-1, :, 1]) == np.sign(heights)).all()
bj.plot.trajectories(solution).figure.savefig("double_slit.png")
