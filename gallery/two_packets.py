"""The paper's run done right: its 52 trajectories, through interference to t = 50."""

import jax
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

wave = bj.exact.paper_wave()
state = bj.init(wave, np.linspace(-12, 12, 52))
solution = bj.simulate(state, dt=0.25, steps=200, save_every=2, tolerance=1e-8, method=bj.methods.bohmian())

assert bj.l2_error(solution.final, wave.at(50.0)) < 1e-6
bj.plot.trajectories(solution, shade=False).figure.savefig("two_packets.png")
