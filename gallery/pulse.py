"""Gradient descent shapes a pulse that lifts a Morse oscillator to its second excited level."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

well, until, steps = bj.potentials.morse(6.0, 0.3), 40.0, 200
_, levels = bj.eigenstates(bj.System(well), np.linspace(-5, 15, 64), 4)
waves = np.array([np.exp(level.logR + 1j * level.S) for level in levels]) * np.sqrt(20 / 63)
frequencies = np.linspace(0.7, 1.1, 5)


def force(weights, t):
    return jnp.sin(np.pi * t / until) ** 2 * (weights @ jnp.cos(frequencies * (t - until / 2)))


def populations(state, t):
    return jnp.abs(waves.conj() @ jnp.exp(state.logR + 1j * state.S)) ** 2 * (20 / 63)


def missed(weights):
    system = bj.System(lambda x, t: well(x) - force(weights, t) * x)
    method = bj.methods.split_operator()
    solution = bj.simulate(levels[0], system, dt=until / steps, steps=steps, method=method, record=populations)
    return 1 - solution.records[-1, 2], solution


descend = jax.jit(jax.value_and_grad(missed, has_aux=True))


def value_and_slope(weights):
    (value, _), slope = descend(weights)
    return value, slope


best = minimize(value_and_slope, np.full(5, 0.05), jac=True, method="L-BFGS-B", options={"maxiter": 40}).x
(value, solution), _ = descend(best)
assert bj.diagnose(solution).trusted and value < 0.05

t = np.linspace(0, until, steps + 1)
figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(t, jax.vmap(force, (None, 0))(best, t), color="black")
top.set(ylabel="force")
bottom.plot(t, solution.records, label=[f"level {n}" for n in range(4)])
bottom.set(xlabel="$t$", ylabel="population")
bottom.legend(frameon=False)
figure.savefig("pulse.png")
