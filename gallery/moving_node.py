"""An ordered and a chaotic path round a moving node, in the wave of Efthymiopoulos and Contopoulos (2006)."""

import jax
import matplotlib.pyplot as plt

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

wave = bj.exact.oscillator([(0, 0), (1, 0), (1, 1)], [1.0, 0.5**0.5, 0.5], omega=[1.0, 0.5**0.5])
paths = bj.trajectories(wave, [[1.2, 1.4], [-1.0, 0.1]], until=300.0, steps=12000, accuracy=1e-3, lyapunov=True)
assert paths.ok.all() and paths.lyapunov[1] > 3 * abs(paths.lyapunov[0])

ax = bj.plot.trajectories(paths, shade=False)
for line, kind, exponent in zip(ax.lines, ("ordered", "chaotic"), paths.lyapunov, strict=True):
    line.set(linewidth=0.4, label=f"{kind}: exponent {exponent:.3f}")
ax.legend(frameon=False, loc="lower right")
plt.savefig("moving_node.png")
