"""Gradient descent shapes a pulse that lifts an anharmonic oscillator to its second excited level."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import bohmjax as bj

jax.config.update("jax_enable_x64", True)


def well(x):
    return x**2 / 2 + 0.1 * x**4


until, steps, x = 100.0, 1000, np.linspace(-4.5, 4.5, 40)
_, levels = bj.eigenstates(bj.System(well), x, 4)
waves = np.array([np.exp(level.logR + 1j * level.S) for level in levels])
frequencies = np.linspace(1.18, 1.4, 5)


def force(weights, t):
    amplitudes, phases = weights.reshape(2, -1)
    return 0.05 * jnp.sin(np.pi * t / until) ** 2 * (amplitudes @ jnp.cos(frequencies * (t - until / 2) - phases))


def populations(state, t):
    psi = jnp.exp(state.logR + 1j * state.S)
    return jnp.abs(waves.conj() @ psi * (x[1] - x[0])) ** 2


def missed(weights):
    system = bj.System(lambda x, t: well(x) - force(weights, t) * x)
    method = bj.methods.split_operator()
    solution = bj.simulate(levels[0], system, dt=until / steps, steps=steps, method=method, record=populations)
    return 1 - solution.records[-1, 2], solution


descend = jax.jit(jax.value_and_grad(missed, has_aux=True))


def value_and_slope(weights):
    (value, _), slope = descend(weights)
    return value, slope


best = minimize(value_and_slope, np.repeat([1.0, 0.0], 5), jac=True, method="L-BFGS-B", options={"maxiter": 15}).x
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
