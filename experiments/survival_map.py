"""Survival time and error of the paper's scheme over stencil width, degree and dt.

python experiments/survival_map.py docs/images/survival.png
"""

import sys
from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import bohmjax as bj

jax.config.update("jax_enable_x64", True)
END, DTS = 20.0, np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.04])
FITS = [(h, degree) for h in (2, 3, 4, 5) for degree in range(2, 2 * h + 1, 2)]
wave = bj.exact.paper_wave()
start = bj.init(wave, np.linspace(-8, 8, 52))


def outcome(method, dt):
    # All members take the same number of steps, and are read at their own rows.
    solution = bj.simulate(start, dt=dt, steps=20_000, save_every=25, method=method)
    early = jax.tree.map(lambda rows: rows[(3 / (25 * dt)).round().astype(int)], solution.states)
    return solution.t[-1].clip(max=END), bj.l2_error(early, wave.at(3.0))


survival, error = np.stack([bj.sweep(partial(outcome, bj.methods.paper(*fit)), DTS) for fit in FITS], 1)
error = np.where(survival >= 3, error, np.nan)
figure, axes = plt.subplots(1, 2, figsize=(11, 6), layout="constrained", sharey=True)
panels = (
    (survival, "Time of the first crossing (20 is none)", "{:.3g}", {"cmap": "Blues", "vmin": 0, "vmax": 45}),
    (error, "$L^2$ error at $t = 3$ (blank: crossed before)", "{:.0e}", {"cmap": "Oranges", "norm": LogNorm(1e-4, 30)}),
)
for ax, (values, title, form, colours) in zip(axes, panels, strict=True):
    ax.imshow(values, aspect="auto", **colours)
    for i, j in np.argwhere(np.isfinite(values)):
        ax.text(j, i, form.format(values[i, j]), ha="center", va="center", fontsize=9)
    ax.set_xticks(range(len(DTS)), DTS)
    ax.set(title=title, xlabel="dt")
labels = [f"{2 * h + 1} points, degree {k}{' (interpolates)' if k == 2 * h else ''}" for h, k in FITS]
axes[0].set_yticks(range(len(FITS)), labels)
figure.savefig(sys.argv[1], dpi=110)
