"""Train an edge: gradient descent on the L² error learns to continue the tails past a cropped grid."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

problems, unseen = (bj.study.packets(n, seed, points=(40,), time=4.0, dt=0.02) for n, seed in ((4, 0), (7, 1)))


def edge(log_weights):
    return bj.boundary.continuation(jnp.exp(log_weights))


start = np.full((3, 4), -2.0)  # Little more than a plain stencil.
training = bj.study.train(problems, edge, start, optax.adam(0.15, b1=0.6), steps=20)
before, after = (bj.study.errors(unseen, each) for each in (edge(start), training.edge))
assert np.median(after / before) < 0.5

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(training.loss, ".-")
left.set(xlabel="update", xticks=range(0, 21, 5), title="Trained on four problems")
left.set_ylabel(r"mean $\log_{10}$ error (a lost run scores 2 to 3)")
for name, errors, colour in (("before", before, "C1"), ("after", after, "C0")):
    right.semilogy(errors, "o", color=colour, label=name)
    if (lost := np.flatnonzero(np.isinf(errors))).size:
        right.semilogy(lost, np.ones(lost.size), "x", color=colour, label=f"lost {name}")
right.set(xlabel="problem", ylabel="$L^2$ error", title="Scored on seven others")
right.legend()
plt.savefig("edge.png")
