"""optax finds a path along which an optical tweezer moves an atom quickly, and leaves it at rest."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import bohmjax as bj

jax.config.update("jax_enable_x64", True)
DISTANCE, UNTIL, WAVES = 5.0, 5.0, np.arange(1, 5)


def tweezer(x):
    return -20 * jnp.exp(-(x**2) / 40)


def path(weights, t):
    return DISTANCE * jnp.sin(np.pi * t / (2 * UNTIL)) ** 2 + weights @ jnp.sin(WAVES * np.pi * t / UNTIL)


ground = bj.exact.free_gaussians(0.0, 0.5**0.5)  # Near its bottom the tweezer has a frequency of one.


def ask(weights, like=None):
    system = bj.System(lambda x, t: tweezer(x - path(weights, t)))
    return bj.solve(ground, system, until=UNTIL, accuracy=1e-4, steps=50, like=like)


def infidelity(weights):
    solution = ask(weights, plan)
    return 1 - abs(bj.observe.overlap(solution.final, lambda x: ground(x - DISTANCE))) ** 2, solution


weights, optimizer = np.zeros(len(WAVES)), optax.adam(0.05, b1=0.6)
plan = [ask(weights), ask(np.array([0.0, 1.0, 0, 0.5]))]  # The second leaves room for a bolder path.
descend, memory, tried = jax.jit(jax.value_and_grad(infidelity, has_aux=True)), optimizer.init(weights), []
for _ in range(25):
    (value, solution), slope = descend(weights)
    tried.append((value, weights, solution))
    change, memory = optimizer.update(slope, memory)
    weights = np.asarray(optax.apply_updates(weights, change))
best = min(tried, key=lambda each: each[0])
assert bj.diagnose(best[2]).trusted and best[0] < 0.02

figure, axes = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
for ax, name, (value, weights, solution) in zip(axes, ("first path", "best path"), (tried[0], best), strict=True):
    ax.plot(solution.t, jax.vmap(path, (None, 0))(weights, solution.t), "--", color="black", label="tweezer")
    ax.plot(solution.t, jax.vmap(bj.observe.mean)(solution.states), label="atom")
    ax.set(xlabel="$t$", title=f"{name}: fidelity {1 - value:.3f}")
axes[0].set(ylabel="position")
axes[0].legend(frameon=False)
figure.savefig("tweezer.png")
