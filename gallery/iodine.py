"""An iodine molecule vibrates, spreads round its orbit, and revives. Atomic units."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import bohmjax as bj
from bohmjax.units import ps

jax.config.update("jax_enable_x64", True)

depth, decay, mass = 0.02, 0.98, 115666
omega = decay * np.sqrt(2 * depth / mass)
revival = 2 * np.pi * mass / decay**2  # When the anharmonic phases of all levels agree again.

molecule, packet = bj.System(bj.potentials.morse(depth, decay), mass), bj.exact.free_gaussians(-0.2, 0.09)
start = bj.init(packet, np.linspace(-1.2, 2.4, 192), molecule)
t = np.linspace(0, 1.2 * revival, 3001)
solution = bj.simulate(
    start,
    molecule,
    dt=t[1],
    steps=3000,
    tolerance=1e-7,
    method=bj.methods.split_operator(),
    record=lambda state, t: bj.observe.overlap(start, state),
)
energies, intensity = bj.observe.spectrum(t, solution.records)

quanta = omega * (np.arange(20) + 0.5)
levels = quanta - quanta**2 / (4 * depth)
assert np.abs(levels - energies[intensity.argmax()]).min() < 1e-3 * omega
assert np.abs(solution.records[np.abs(t - revival) < 2 * np.pi / omega]).max() > 0.95

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(t / ps, np.abs(solution.records), linewidth=0.6)
left.set(xlabel="$t$ (ps)", ylabel=r"$|\langle\psi(0)|\psi(t)\rangle|$")
bj.plot.spectrum(energies, intensity, right).set_xlabel("$E$ (hartree)")
figure.savefig("iodine.png")
