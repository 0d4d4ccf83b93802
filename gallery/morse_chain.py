"""Thirty coupled Morse wells. The first is plucked, and the pluck travels down the chain."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

well, pluck = bj.potentials.morse(12.5, 0.2), np.eye(30)[0]
chain = bj.System(lambda x: well(x) + 0.3 * x[1:] @ x[:-1])
method = bj.methods.tensor([(-5.5, 8)] * 30, points=24, rank=8, potential_rank=1)
state = method.init(lambda x: -jnp.sum((x - pluck) ** 2) / 2, chain, trajectories=16, log=True)
solution = bj.simulate(state, chain, dt=0.1, steps=100, save_every=2, method=method)

means = jax.lax.map(bj.observe.mean, solution.states)
assert np.allclose(means[-1, :6], [-0.13965, 0.05189, 0.51748, 0.04241, -0.07372, 0.09882], atol=2e-3)  # At rank 12.

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
shades = left.pcolormesh(solution.t, np.arange(1, 31), means.T, cmap="RdBu_r", vmin=-1, vmax=1)
left.set(xlabel="$t$", ylabel="well")
figure.colorbar(shades, label=r"$\langle x \rangle$")
bj.plot.marginal(solution, right, axis=0)
figure.savefig("morse_chain.png")
