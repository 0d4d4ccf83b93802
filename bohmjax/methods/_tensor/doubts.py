"""What a run on a train measures about itself."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.shapes import PerPoint, Rows, Scalar
from bohmjax._model.system import System, mass_for
from bohmjax._numerics.linalg.products import contract, squared
from bohmjax._numerics.sequences import GOLDEN, evenly_mixed
from bohmjax.methods._tensor import measures, sinc
from bohmjax.methods._tensor.hamiltonian import Hamiltonian, along_lines, captured_at, matrices_at
from bohmjax.methods._tensor.measures import Densities
from bohmjax.methods._tensor.paths import Paths
from bohmjax.methods._tensor.train import Train, draw, even_shares, full_ranks

DRAWS = 32  # Fresh points at each step, so a run of a hundred steps sees a part that holds a thousandth.
FINENESS = 4  # Places in each gap at which V is read.
WEAKEST = 8  # One part in this many of a bond's directions stands for those that were cut off.
SIGMAS = 5.5  # Sampling error goes this far less than once in a thousand runs of a hundred axes.
FEWEST = 16  # Trajectories whose means are close enough to normal for that.


def fresh_points(train: Train, count: Array) -> Rows:
    """Points of the lattice where the wave is, and others for each `count`."""
    columns, dtype = len(train.windows) + 1, train.windows.dtype
    shift = (evenly_mixed(2, columns)[1:] - 0.5).astype(dtype) * count.astype(dtype)
    return draw(train, (even_shares(DRAWS, columns, seed=0).astype(dtype) + shift) % 1)


def uncaptured(hamiltonian: Hamiltonian, train: Train, system: System, x: Rows, t: Scalar) -> Scalar:
    """The mean square of what the captured V misses at these points."""
    c = train.components or 1
    return squared(matrices_at(system, x, t, c) - captured_at(hamiltonian, train, x)).sum((1, 2)).mean() / c


def lost_to_rank(train: Train, found: Densities) -> Scalar:
    """Half the amplitude in the weakest directions of the worst bond. One that can hold any wave loses nothing."""
    full = np.array(full_ranks(len(train.windows), train.points, train.components or 1)[1:-1], float)
    weights = jnp.linalg.eigvalsh(found.bonds[1:])[:, : max(train.rank // WEAKEST, 1)].sum(1)
    return jnp.sqrt(jnp.max(jnp.where(full > train.rank, weights, 0), initial=0)) / 2


def between_points(train: Train, found: Densities, system: System, t: Scalar, count: Array) -> Scalar:
    """The most that the mean of V along an axis changes when it is read between the lattice's points."""
    d, n, c, dtype = len(train.windows), train.points, train.components or 1, train.windows.dtype
    shift = (count.astype(dtype) + 1) * GOLDEN % 1
    fine = (np.arange((n - 1) * FINENESS, dtype=dtype) + shift) / FINENESS
    u = jnp.concatenate([np.arange(n, dtype=dtype), fine])
    values, _ = sinc.basis(u, n)
    weights = contract("xm,dxy,ym->dm", values, found.axes.real, values)
    ends = np.pad(np.ones(n - 2), 1, constant_values=0.5).astype(dtype)  # Both sums then span the same length.
    on, between = weights[:, :n] * ends[None], weights[:, n:]
    difference = jnp.concatenate([on / on.sum(1, keepdims=True), -between / between.sum(1, keepdims=True)], 1)
    likeliest = jnp.take_along_axis(train.axes, jnp.argmax(found.probabilities, 1)[:, None], 1)[:, 0]
    lines = train.windows[:, :1] + train.gaps[:, None] * u[None]
    potential = along_lines(system, lines, likeliest, t, c).reshape(d, len(u), -1)
    # What the ends hold is another doubt, so V counts from its value there.
    taper = (jnp.sin(np.pi * u / (n - 1)) ** 2)[None, :, None]
    level = jnp.sum(found.probabilities[..., None] * potential[:, :n], 1, keepdims=True)
    return jnp.abs(jnp.sum(difference[..., None] * taper * (potential - level), 1)).max()


def missed_in_time(ensemble: Paths, system: System, t: Scalar, dt: Scalar) -> Scalar:
    """The error in ψ from holding a driven V at its value in the middle of a step: dt V″dt²/24 and [H, V′] dt³/12."""
    c, slope = ensemble.flow.logR.shape[1], ensemble.flow.slope
    times = t + dt * np.array([0, 0.5, 1], dt.dtype)

    def potentials(x: Rows) -> Array:
        return jax.vmap(lambda t: matrices_at(system, x, t, c))(times)

    values, rates = jax.jvp(
        potentials, (ensemble.x,), ((slope.real + slope.imag) / mass_for(system, ensemble.x)[None],)
    )
    change = values[2] - values[0]
    turning = (
        rates[2] - rates[0] + contract("mab,mbc->mac", values[1], change) - contract("mab,mbc->mac", change, values[1])
    )
    errors = jnp.abs(dt * (values[0] - 2 * values[1] + values[2]) / 6) + jnp.abs(dt**2 * turning / 12)
    return jnp.mean(ensemble.survival * errors.max((1, 2)))


def misplaced(train: Train, found: Densities, x: Rows, survival: PerPoint) -> Scalar:
    """How far the trajectories' means and widths are from the wave's, beyond sampling error."""
    mean, width = measures.means_and_widths(train, found)
    middles, refine = (array.astype(x.dtype) for array in sinc.refinement(train.points, FINENESS))
    chances = contract("fx,dxy,fy->df", refine, found.axes.real, refine) / FINENESS

    def tests(x: Float[Array, "d m"]) -> Float[Array, "2 d m"]:
        bounded = jnp.clip((x - mean[:, None]) / width[:, None], -2, 2)  # So that one far point cannot decide.
        return jnp.stack([bounded, bounded**2])

    on_wave = tests(train.windows[:, :1] + train.gaps[:, None] * middles[None])
    expected = jnp.sum(chances[None] * on_wave, -1)
    variance = jnp.sum(chances[None] * (on_wave - expected[..., None]) ** 2, -1)
    shares = survival / survival.sum()
    count = 1 / jnp.sum(shares**2)
    excess = jnp.abs(contract("m,tdm->td", shares, tests(x.T)) - expected) - SIGMAS * jnp.sqrt(variance / count)
    return jnp.where(count >= FEWEST, jnp.maximum(excess.max(), 0), 0)
