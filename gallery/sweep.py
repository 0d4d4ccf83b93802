"""A sweep over the height of a barrier, against the exact transmission."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

packet = bj.exact.free_gaussians(-14.0, 2.0, 1.5)
state = bj.init(packet, np.linspace(*bj.grids.window(packet), 512))


def transmission(height):
    system = bj.System(bj.potentials.eckart(height))
    solution = bj.simulate(state, system, dt=35.0, steps=1, tolerance=1e-6, method=bj.methods.carried())
    return bj.observe.probability_past(solution.final, 0.0), bj.diagnose(solution).trusted


def exact(height):
    """Eckart's formula, averaged over the packet's momenta."""
    k = np.linspace(0, 3, 300)
    passing = np.sinh(np.pi * k) ** 2
    each = passing / (passing + np.cosh(np.pi * np.sqrt(8 * height - 1) / 2) ** 2)
    return np.average(each, weights=np.exp(-8 * (k - 1.5) ** 2))


heights = np.linspace(0.2, 3, 12)
shares, trusted = bj.sweep(transmission, heights)
assert trusted.all() and np.allclose(shares, list(map(exact, heights)), atol=1e-3)

fine = np.linspace(0.2, 3, 100)
plt.plot(fine, list(map(exact, fine)), color="silver", linewidth=4, label="exact")
plt.plot(heights, shares, "o", label="bohmjax")
plt.gca().set(xlabel="height of the barrier", ylabel="transmission")
plt.legend(frameon=False)
plt.savefig("sweep.png")
