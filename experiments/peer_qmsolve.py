"""A cyclotron period by the Crank–Nicolson solver of `qmsolve`, which is its method for a magnetic field."""

import numpy as np
import qmsolve


def cyclotron_error(points, steps, extent):
    """The L² distance from −ψ(0)."""
    shrink = (points - 1) / points  # Its derivatives take a gap of extent / points, and its positions do not.

    def magnetic(particle):
        x, y = shrink * particle.x, shrink * particle.y
        return (y @ particle.px - x @ particle.py) / 2 + (x @ x + y @ y) / 8

    def start(particle):
        x, y = shrink * particle.x, shrink * particle.y
        return np.exp(-((x - 1) ** 2 + y**2) / 2 + 1j * y) / np.pi**0.5

    hamiltonian = qmsolve.Hamiltonian(qmsolve.SingleParticle(), magnetic, points, extent, 2, "matrix")
    simulation = qmsolve.TimeSimulation(hamiltonian, "crank-nicolson")
    simulation.run(start, total_time=2 * np.pi, dt=2 * np.pi / steps)
    return np.linalg.norm(simulation.Ψ[-1] + simulation.Ψ[0]) * hamiltonian.dx
