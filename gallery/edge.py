"""Train an edge: gradient descent on the L² error tunes the fit at the ends of a cropped grid."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

problems, unseen = (bj.study.packets(4, points=(40,), time=4.0, seed=seed) for seed in (0, 1))


def edge(log_weights):
    return bj.boundary.weighted(jnp.exp(log_weights), 3)


training = bj.study.train(problems, edge, jnp.zeros((3, 9)), optax.adam(0.3), steps=30, held_out=unseen)
assert training.held_out[-1] < training.held_out[0] - 0.3

plt.plot(training.loss, label="trained on")
plt.plot(training.held_out, label="held out")
plt.gca().set(xlabel="update", ylabel="mean log of the $L^2$ error")
plt.legend(frameon=False)
plt.savefig("edge.png")
