"""Problems for the `wavepacket` package to solve too. It is an independent fixed-grid solver."""

import itertools

import jax.numpy as jnp
import numpy as np
import wavepacket as wp
from solving import packet

import bohmjax as bj


def tully(x):
    """His single avoided crossing: J. Chem. Phys. 93, 1061 (1990)."""
    level, mixing = 0.01 * jnp.sign(x) * (1 - jnp.exp(-1.6 * jnp.abs(x))), 0.005 * jnp.exp(-(x**2))
    return jnp.array([[level, mixing], [mixing, -level]])


# The points, the start, V, the mass and the time.
PROBLEMS = {
    "absorber": (
        np.linspace(-30, 30, 256),
        lambda x: packet(x, 0, 2, 3),
        bj.potentials.absorber(-15, 15, 10, 4),
        1,
        8.0,
    ),
    "components": (np.linspace(-18, 18, 384), lambda x: jnp.array([packet(x, -6, 1, 10), 0]), tully, 2000, 2400.0),
}


def _hamiltonian(x, table, mass):
    line = wp.grid.PlaneWaveDof(x[0], 2 * x[-1] - x[-2], len(x))
    grid = wp.grid.Grid(line if table.ndim == 1 else [line, wp.grid.ChannelDof(2)])

    def potential(values):
        return wp.operator.Potential1D(grid, 0, lambda _: values)

    kinetic = wp.operator.CartesianKineticEnergy(grid, 0, mass)
    if table.ndim == 1:
        return kinetic + potential(table)
    first, second = (potential(table[:, i, i]) * wp.operator.Channel(grid, i) for i in (0, 1))
    return kinetic + first + second + potential(table[:, 0, 1]) * wp.operator.Coupling(grid, 0, 1)


def evolved(x, psi, table, mass, until, tolerance):
    """By Chebyshev's series where V is real, as the package advises, and otherwise by its ODE solver."""
    hamiltonian = _hamiltonian(x, table, mass)
    equation = wp.expression.SchroedingerEquation(hamiltonian)
    if np.iscomplexobj(table):
        solver = wp.solver.OdeSolver(equation, until, rtol=tolerance, atol=tolerance / 100)
    else:
        reach = 2 * np.abs(table).max()
        solver = wp.solver.ChebychevSolver(equation, until, (-reach, reach + (np.pi / (x[1] - x[0])) ** 2 / (2 * mass)))
    return solver.step(wp.grid.State(hamiltonian.grid, psi + 0j), 0.0).data


def levels(x, table, count):
    return np.array([level for level, _ in itertools.islice(wp.diagonalize(_hamiltonian(x, table, 1.0)), count)])
