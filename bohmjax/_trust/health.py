"""What a run measures about itself along the way, for `diagnose` to judge."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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


def _cells(x: Array, z: Array) -> tuple[Array, Array, Array, list[Array]]:
    """Two Gauss points in each gap: position, probability and |∇z|², from cubics through z = (logR, S).

    Also gives the divided differences of z. Arrays are stacked because compile time follows their number.
    """
    table = [z]
    for k in range(1, min(5, len(x) - 1) + 1):
        table.append((table[-1][:, 1:] - table[-1][:, :-1]) / (x[k:] - x[:-k])[None])
    gap = x[1:] - x[:-1]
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
    return x[None, :-1] + u[:, 0], probability, slope[:, 0] ** 2 + slope[:, 1] ** 2, table


def of_trajectories(state: State, start: State, system: System, t: Array) -> Health:
    """The health of 1D points that are trajectories and carry log ψ."""
    x, peak = state.x, start.logR.max()
    both = jnp.stack([jnp.stack([s.x, s.logR - peak, s.S]) for s in (state, start)])
    cells = jax.vmap(_cells)(both[:, 0], both[:, 1:])
    (at, probability, steepness, table), initial = jax.tree.map(lambda a: a[0], cells), cells[1][1]
    potential = system.potential_at(at.ravel(), t).reshape(at.shape)
    norm, energy, scale = energy_and_scale(probability, probability * steepness / (2 * mass_for(system, x)), potential)
    cell, initial = probability[0] + probability[1], initial[0] + initial[1]
    size = cell * (1 + state.logR[1:] ** 2 + state.S[1:] ** 2 + at[0] ** 2 * steepness[0])
    moved, size = sums(jnp.abs(cell - initial), size)

    order = len(table) - 1
    cubic, highest = (row[0] ** 2 + row[1] ** 2 for row in (table[3], table[order]))
    highest *= ((x[order:] - x[:-order]) / order) ** (2 * order)
    (unresolved,) = sums(highest * cell[order // 2 :][: len(highest)])

    # The wave past an end is taken to be Gaussian, so the error is its cubic term over one decay length.
    def ends(values: Array) -> Array:
        return jnp.stack([values[0], values[-1]])

    length = lax.rsqrt(ends(table[1][0]) ** 2 + jnp.abs(ends(table[2][0])) + (x[-1] - x[0]) ** -2)
    beyond = jnp.exp(2 * ends(table[0][0])) * length
    outside, missed = sums(beyond, beyond * length**6 * ends(cubic))
    return Health(
        norm=norm * jnp.exp(2 * peak),
        energy=energy,
        energy_scale=scale,
        energy_slack=10 * scale * (outside / norm) ** 0.75,
        unresolved=jnp.sqrt(unresolved / norm),
        ends=jnp.sqrt(missed / norm),
        misplaced=moved / norm,
        rounding=jnp.finfo(x.dtype).eps * jnp.sqrt(size / norm),
    )
