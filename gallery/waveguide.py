"""Arrival times in a waveguide. With the spin across it they have a latest one, although the flux goes on.

See Das and Dürr, Sci. Rep. 9, 2242 (2019).
The second axis across the guide separates and changes no arrival, so this is the plane of the other two.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

DETECTOR, UNTIL = 3.0, 12.0
DOMAIN = (None, bj.domains.walls(0, np.inf))


def trapped(x):
    return x[1] * jnp.exp(-(x @ x) / 2)


figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
latest = {}
for ax, (name, spin) in zip(axes, {"along": (0, 1, 0), "across": (0, 0, 1)}.items(), strict=True):
    guide = bj.System(lambda x: x[0] ** 2 / 2, domain=DOMAIN, spin=spin)
    solution = bj.solve(trapped, guide, until=UNTIL, near=(0, 1), accuracy=3e-2, tracers=400)
    latest[name] = bj.observe.arrival_times(solution, DETECTOR, axis=1).max()
    bj.plot.arrivals(solution, DETECTOR, ax, axis=1)
    ax.set(title=f"Spin {name} the guide", yscale="log", ylim=(1e-3, 1))
axes[1].annotate("the last arrival", (latest["across"], 0.006), (8, 0.1), arrowprops={"arrowstyle": "->"})
assert latest["across"] < UNTIL < latest["along"]
figure.savefig("waveguide.png")
