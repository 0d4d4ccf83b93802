"""The resonances of a double barrier, from one `vmap` over the distance between its two halves."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)
HEIGHT, THICKNESS, MOMENTUM, WIDTH = 4.0, 0.4, 2.0, 8.0


def ask(distance, like=None):
    system = bj.System(lambda x: jnp.where(abs(abs(x) - (distance + THICKNESS) / 2) < THICKNESS / 2, HEIGHT, 0.0))
    packet = bj.exact.free_gaussians(-50.0, WIDTH, MOMENTUM)
    return bj.solve(packet, system, until=65.0, near=-50.0, accuracy=1e-2, steps=1, like=like)


def transmission(distance):
    solution = ask(distance, plan)
    return bj.observe.probability_past(solution.final, 0.0), bj.diagnose(solution).trusted


def exact(distance):
    """Two barriers make a Fabry–Pérot cavity. This is its transmission, averaged over the packet's momenta."""
    k = MOMENTUM + np.linspace(-4, 4, 200) / (2 * WIDTH)
    q = np.sqrt(2 * HEIGHT - k**2)
    one = np.cosh(q * THICKNESS) + 0.5j * (q / k - k / q) * np.sinh(q * THICKNESS)
    each = 1 / (1 + 4 * (abs(one) ** 4 - abs(one) ** 2) * np.cos(k * distance - np.angle(one)) ** 2)
    return np.average(each, weights=np.exp(-2 * (WIDTH * (k - MOMENTUM)) ** 2))


plan, distances = [ask(0.3), ask(4.5)], np.linspace(0.3, 4.5, 43)
shares, trusted = jax.jit(jax.vmap(transmission))(distances)
assert trusted.all() and np.allclose(shares, list(map(exact, distances)), atol=3e-3)

fine = np.linspace(0.3, 4.5, 400)
plt.plot(fine, list(map(exact, fine)), color="silver", linewidth=4, label="exact")
plt.plot(distances, shares, "o", markersize=4, label="bohmjax")
plt.gca().set(xlabel="distance between the barriers", ylabel="transmission", ylim=(0, 1.1))
plt.legend(frameon=False, ncols=2)
plt.savefig("resonances.png")
