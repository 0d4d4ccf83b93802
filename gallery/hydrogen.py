"""The electron of hydrogen: on circles in the state 2p₊, and on rosettes when that is mixed with 1s."""

import jax
import matplotlib.pyplot as plt

import bohmjax as bj

jax.config.update("jax_enable_x64", True)

starts, figure = (
    [[2.0, 0.0, -2.0], [3.0, 0.0, 0.5], [2.0, 0.0, 3.0]],
    plt.figure(figsize=(10, 4.5), layout="constrained"),
)
for place, (title, share) in enumerate([("$2p_+$", 0.0), ("$2p_+$ with $1s$", 0.35)], 1):
    wave = bj.exact.hydrogen([(2, 1, 1), (1, 0, 0)], [1.0, share])
    paths = bj.trajectories(wave, starts, until=200.0, steps=2000)
    assert bj.diagnose(paths).trusted
    bj.plot.trajectories(paths, figure.add_subplot(1, 2, place, projection="3d")).set_title(title)
figure.savefig("hydrogen.png")
