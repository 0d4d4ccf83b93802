"""Problems in many dimensions for `methods.tensor`, and how well it solves them. Name the parts to run."""

import jax
import jax.numpy as jnp
import numpy as np
from dimensions import chain_potential
from scipy.stats import ortho_group

import bohmjax as bj

CHAIN = bj.System(chain_potential)
WELL = bj.potentials.morse(12.5, 0.2)

HBAR = 0.6582119569  # eV fs
PYRAZINE_MODES = np.array([0.09357, 0.0740, 0.1273, 0.1568])  # eV
PYRAZINE_SLOPES = np.array([[0, -0.0964, 0.0470, 0.1594], [0, 0.1194, 0.2012, 0.0484]])
PYRAZINE_UPPER = np.array([0.3741, 0.1395, 0.4312, 0.1886])  # At 30, 60, 90 and 120 fs, by a split operator.


def packet(centre):
    """log ψ of the normalised ground state of unit oscillators, moved to `centre`."""
    return lambda x: -jnp.sum((x - centre) ** 2) / 2 - len(centre) * np.log(np.pi) / 4


def plucked(d):
    return packet(np.eye(d)[0])


def pyrazine_potential(q):
    levels, coupling = np.array([-0.46165, 0.46165]) + PYRAZINE_SLOPES @ q, 0.1825 * q[0]
    return PYRAZINE_MODES @ q**2 / 2 * np.eye(2) + jnp.array([[levels[0], coupling], [coupling, levels[1]]])


def pyrazine_start(q):
    return np.array([0.0, 1.0]) * jnp.exp(-q @ q / 2)


PYRAZINE = bj.System(pyrazine_potential, 1 / PYRAZINE_MODES)
HENON_HEILES = bj.System(lambda q: q @ q / 2 + 0.111803 * jnp.sum(q[:-1] ** 2 * q[1:] - q[1:] ** 3 / 3))


def rotated_wells(d, until):
    """Morse wells along rotated axes: the system, log ψ, and the means at the end from 1D runs."""
    rotation, starts = ortho_group.rvs(d, random_state=0), np.linspace(-0.5, 1, d)

    def mean_in_1d(start):
        state = bj.init(bj.exact.free_gaussians(start, 0.5**0.5), np.linspace(-8, 16, 128))
        run = bj.simulate(state, bj.System(WELL), dt=until / 1000, steps=1000, method=bj.methods.split_operator())
        return bj.observe.mean(run.final)

    return bj.System(lambda x: WELL(rotation @ x)), packet(starts @ rotation), jax.vmap(mean_in_1d)(starts) @ rotation
