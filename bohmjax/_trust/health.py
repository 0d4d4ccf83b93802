"""What a run measures about itself along the way, for `diagnose` to judge."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.shapes import PerNode, Scalar
from bohmjax._model.state import State
from bohmjax._model.system import System, mass_for
from bohmjax._numerics.sums import sums


class Health(NamedTuple):
    """What `Method.health` measures of one state, each a number. Build it with keywords.

    The last four estimate relative errors in ψ. They are zero at best, or if they do not apply.

    Attributes:
        norm: ∫|ψ|², times any constant.
        energy: ⟨H⟩ / norm.
        energy_scale: the kinetic energy plus the spread of V, which a drift is compared with.
        energy_slack: the drift that sampling, or flow past the ends, can cause in a right run.
        unresolved: structure finer than the points.
        ends: what the treatment of the ends misses.
        misplaced: how far the density of the points has left R².
        rounding: what one rounding of the state does.
    """

    norm: Array
    energy: Array
    energy_scale: Array
    energy_slack: Array
    unresolved: Array
    ends: Array
    misplaced: Array
    rounding: Array


def energy_and_scale(probability: Array, kinetic: Array, potential: Array) -> tuple[Array, Array, Array]:
    """The norm, ⟨H⟩ and its scale, from the probability, kinetic energy and potential at each point."""
    origin = potential.ravel()[potential.size // 2]
    norm, kinetic, first = sums(probability, kinetic, probability * (potential - origin))
    (second,) = sums(probability * (potential - origin - first / norm) ** 2)
    return norm, (kinetic + first) / norm + origin, kinetic / norm + jnp.sqrt(second / norm)


class Cells(NamedTuple):
    """ψ at the Gauss points of each gap between trajectories. The start's peak is a density of one."""

    x: PerNode
    probability: PerNode
    steepness: PerNode  # |∇ log ψ|².
    first_probability: PerNode  # At the start of the run.
    unresolved: Scalar  # The probability, weighted by the square of the share of ψ that the points miss.


def _divided(x: Array, z: Array, order: int) -> list[Array]:
    """The divided differences of each row of z, from the values to this order."""
    table = [z]
    for k in range(1, order + 1):
        table.append((table[-1][:, 1:] - table[-1][:, :-1]) / (x[k:] - x[:-k])[None])
    return table


def _by_cubics(x: Array, z: Array) -> tuple[PerNode, PerNode, PerNode, Array]:
    """Two Gauss points in each gap: position, probability and |∇z|², from cubics through z = (logR, S).

    Also gives the highest divided differences of z. Arrays are stacked because compile time follows their number.
    """
    table, gap = _divided(x, z, min(5, len(x) - 1)), x[1:] - x[:-1]
    # The cubic of a gap uses one more point on each side; the outer gaps get a quadratic.
    first, second, third = (
        table[1],
        jnp.concatenate([table[2][:, :1], table[2]], 1),
        jnp.pad(table[3], ((0, 0), (1, 1))),
    )
    gap, behind = gap[None, None], jnp.concatenate([gap[:1], gap[:-1]])[None, None]
    u = np.array([0.5 - 12**-0.5, 0.5 + 12**-0.5], x.dtype)[:, None, None] * gap
    bend = second[None] + third[None] * (u + behind)
    logR = (z[None, :, :-1] + u * (first[None] + (u - gap) * bend))[:, 0]
    slope = first[None] + (2 * u - gap) * bend + u * (u - gap) * third[None]
    probability = jnp.exp(2 * logR) * gap[0] / 2
    return (x[None, :-1] + u[:, 0]).T, probability.T, (slope[:, 0] ** 2 + slope[:, 1] ** 2).T, table[-1]


def cubic_cells(state: State, start: State) -> Cells:
    """From cubics through logR and S."""
    x, both = state.x, jnp.stack([jnp.stack([s.x, s.logR - start.logR.max(), s.S]) for s in (state, start)])
    at, probability, steepness, highest = jax.vmap(_by_cubics)(both[:, 0], both[:, 1:])
    order, cell = len(x) - highest.shape[-1], probability[0, :, 0] + probability[0, :, 1]
    missed = (highest[0, 0] ** 2 + highest[0, 1] ** 2) * ((x[order:] - x[:-order]) / order) ** (2 * order)
    (unresolved,) = sums(missed * cell[order // 2 :][: len(missed)])
    return Cells(at[0], probability[0], steepness[0], probability[1], unresolved)


def _past_ends(state: State, peak: Scalar) -> tuple[Scalar, ...]:
    """The probability past the ends, and the square of what is missed there.

    The wave past an end is taken to be Gaussian, so the error is its cubic term over one decay length.
    """
    wave = jnp.stack([state.x, state.logR - peak, state.S])
    ends = jnp.stack([wave[:, :4], wave[:, :-5:-1]])
    value, slope, bend, cubic = (row[..., 0].T for row in jax.vmap(_divided, (0, 0, None))(ends[:, 0], ends[:, 1:], 3))
    length = lax.rsqrt(slope[0] ** 2 + jnp.abs(bend[0]) + (state.x[-1] - state.x[0]) ** -2)
    beyond = jnp.exp(2 * value[0]) * length
    return sums(beyond, beyond * length**6 * (cubic[0] ** 2 + cubic[1] ** 2))


def of_trajectories(state: State, start: State, cells: Cells, system: System, t: Array) -> Health:
    """The health of 1D points that are trajectories and carry log ψ."""
    (at, probability, steepness, first_probability, unresolved), peak = cells, start.logR.max()
    kinetic = probability * steepness / (2 * mass_for(system, state.x))
    norm, energy, scale = energy_and_scale(probability, kinetic, system.potential_at(at.ravel(), t).reshape(at.shape))
    sizes = probability * ((1 + state.logR**2 + state.S**2)[1:, None] + at**2 * steepness)
    moved, size = sums(jnp.abs(reduce(jnp.add, (probability - first_probability).T)), reduce(jnp.add, sizes.T))
    outside, missed = _past_ends(state, peak)
    return Health(
        norm=norm * jnp.exp(2 * peak),
        energy=energy,
        energy_scale=scale,
        energy_slack=10 * scale * (outside / norm) ** 0.75,
        unresolved=jnp.sqrt(unresolved / norm),
        ends=jnp.sqrt(missed / norm),
        misplaced=moved / norm,
        rounding=jnp.finfo(at.dtype).eps * jnp.sqrt(size / norm),
    )
