"""A wave as a tensor train: its values, its flow, and points drawn from it."""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from bohmjax._jax.shapes import PerAxis, Rows
from bohmjax._jax.sharding import alike
from bohmjax._model.state import State
from bohmjax._numerics.linalg.products import contract, squared
from bohmjax._support.struct import Struct, static
from bohmjax.methods._tensor import sinc

Windows: TypeAlias = Float[Array, "d 2"]
Cores: TypeAlias = Complex[Array, "d r n r"]

AT_ONCE = 128  # Points in one pass, so that their matrices stay in a CPU's cache.


class Train(Struct):
    """ψ_c(x) = exp(log_scale) [M_1(x_1) ⋯ M_d(x_d)]_(c, 0), where M_k is core k in the orthonormal sinc basis.

    Every core is padded with zeros to one shape, so that a sweep is a `scan`. All but the first are
    orthonormal from the right, so the first holds the norm.

    Attributes:
        cores: `(d, rank, points, rank)`.
        windows: the first and the last point of each axis, `(d, 2)`.
        log_scale: kept apart because a norm in a hundred dimensions may overflow.
        misfit: the relative error in ψ from what cross interpolation has missed so far, of the start and of V.
        components: how many, or None for a wave that is one number.
    """

    cores: Any
    windows: Any
    log_scale: Any
    misfit: Any
    components: int | None = static(default=None)

    @property
    def points(self) -> int:
        return self.cores.shape[-2]

    @property
    def rank(self) -> int:
        return self.cores.shape[-1]

    @property
    def gaps(self) -> PerAxis:
        return gaps_of(self.windows, self.points)

    @property
    def axes(self) -> Float[Array, "d n"]:
        return axes_of(self.windows, self.points)

    @property
    def used(self) -> Bool[np.ndarray, "d+1 r"]:
        return used_in_bonds(self.cores.shape[-4], self.points, self.rank, self.components or 1)


class TrainState(State):
    """Bohmian trajectories, and the `train` that holds the whole wave. S is not unwrapped.

    Attributes:
        survival: `(n,)`, the share of each trajectory's probability that no absorber has taken.
        mass: `(d,)`, which turns the train's momenta into velocities anywhere.
        shadow: with an absorber, the cores of a copy under a stronger one. They differ by what is reflected.
    """

    train: Any = None
    survival: Any = None
    mass: Any = None
    shadow: Any = None

    def __post_init__(self) -> None:
        """Trajectories are no lattice, wherever they happen to lie."""


def gaps_of(windows: Windows, points: int) -> PerAxis:
    return (windows[:, 1] - windows[:, 0]) / (points - 1)


def axes_of(windows: Windows, points: int) -> Float[Array, "d n"]:
    return windows[:, :1] + gaps_of(windows, points)[:, None] * np.arange(points, dtype=windows.dtype)[None]


def full_ranks(d: int, points: int, components: int) -> list[int]:
    """The ranks that hold any wave: before the first axis, between each two, and after the last."""
    return [min(components * points**k, points ** (d - k)) if k else components for k in range(d + 1)]


def used_in_bonds(d: int, points: int, rank: int, components: int) -> Bool[np.ndarray, "d+1 r"]:
    """Which places of each bond are not padding."""
    return np.arange(rank)[None] < np.array([min(full, rank) for full in full_ranks(d, points, components)])[:, None]


class Flow(NamedTuple):
    """A wave at m points. At a node it is (0, −inf, 0), with finite derivatives."""

    slope: Complex[Array, "m d"]  # ψ†∇ψ / ψ†ψ, whose imaginary part is the momentum.
    logR: Float[Array, "m c"]
    S: Float[Array, "m c"]


def _in_cache_blocks(function: Any, *arrays: Array) -> Any:
    """A function of rows, on a few at a time."""
    count = len(arrays[0])
    batches = -(-count // AT_ONCE)
    if batches == 1:
        return function(*arrays)
    index = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    results = lax.map(lambda rows: function(*rows), tuple(array[index] for array in arrays))
    return tuple(result.reshape(-1, *result.shape[2:])[:count] for result in results)


def _matrices(core: Float[Array, "2 r r n"], basis: Float[Array, "n m"]) -> Complex[Array, "r r m"]:
    return lax.complex(*contract("pijn,nm->pijm", core, basis))


def _rescaled(vectors: Complex[Array, "r m"]) -> tuple[Complex[Array, "r m"], Float[Array, " m"]]:
    size = lax.stop_gradient(jnp.sqrt(squared(vectors).sum(0)))
    size = jnp.where(size > 0, size, 1)
    return vectors * (1 / size)[None], size


def flow_at(train: Train, x: Rows) -> Flow:
    """One sweep from the right gives ψ, and one back its gradient. The cores need not be orthonormal."""
    cores = jnp.stack([train.cores.real, train.cores.imag], 1).swapaxes(-1, -2)

    def at(x: Rows) -> tuple[Array, Array, Array]:
        def leftward(right: Array, site: tuple[Array, Array]) -> tuple[Array, Any]:
            core, u = site
            values, slopes = sinc.basis(u, train.points)
            matrices = _matrices(core, values)
            onward, size = _rescaled(jnp.sum(matrices * right[None], 1))
            sloped = jnp.sum(_matrices(core, slopes) * right[None], 1) * (1 / size)[None]
            return onward, (matrices, sloped, size)

        def rightward(left: Array, site: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            matrices, sloped, size = site
            return jnp.sum(left[:, None] * matrices, 0) * (1 / size)[None], jnp.sum(left * sloped, 0)

        u = (x.T - train.windows[:, :1]) / train.gaps[:, None]
        last = alike(jnp.zeros((train.rank, len(x)), train.cores.dtype).at[0].set(1), train, x)
        psi, sites = lax.scan(leftward, last, (cores, u), reverse=True)
        _, slope = lax.scan(rightward, psi.conj(), sites)
        density = squared(psi).sum(0)
        slope = slope.T * (1 / (jnp.where(density > 0, density, 1)[:, None] * train.gaps[None]))
        return slope, psi[: train.components or 1].T, jnp.log(sites[-1]).sum(0)

    slope, psi, log_size = _in_cache_blocks(at, x)
    node = squared(psi) < jnp.finfo(x.dtype).tiny ** 0.5
    psi = jnp.where(node, 1, psi)
    logR = jnp.log(squared(psi)) / 2 + log_size[:, None] + train.log_scale - jnp.log(train.gaps).sum() / 2
    return Flow(slope, jnp.where(node, -jnp.inf, logR), jnp.angle(psi))


def _cell_of_share(weights: Float[Array, "m k"], shares: Float[Array, " m"]) -> tuple[Array, Float[Array, " m"]]:
    """For each row, the cell in which its running sum passes this share, and how far into the cell."""
    count = weights.shape[1]
    running = contract("mk,lk->ml", weights, np.tri(count, dtype=weights.dtype))  # Far faster than cumsum.
    goal = shares[:, None] * running[:, -1:]
    cell = jnp.minimum(jnp.sum(running <= goal, 1), count - 1)
    passed, weight = (jnp.take_along_axis(values, cell[:, None], 1)[:, 0] for values in (running, weights))
    return cell, jnp.clip(1 - (passed - goal[:, 0]) / jnp.where(weight > 0, weight, 1), 0, 1)


def draw(train: Train, shares: Float[Array, "m d+1"], fineness: int = 1, powers: Array | None = None) -> Rows:
    """Points distributed as |ψ|²: first a component, then each axis given those before it.

    Args:
        shares: numbers that are uniform between 0 and 1.
        fineness: 1 gives points of the lattice. More gives any points, from so many cells in each gap.
        powers: `(m,)`. Each chance is raised to this, so that a point with a power below 1 favours the tails.
    """
    train = lax.stop_gradient(train)
    middles, refine = (array.astype(shares.dtype) for array in sinc.refinement(train.points, fineness))

    def some(shares: Array, powers: Array | None = None) -> tuple[Rows]:
        def chosen(chances: Array, shares: Array) -> tuple[Array, Array]:
            return _cell_of_share(chances if powers is None else chances ** powers[:, None], shares)

        def onward(left: Array, site: tuple[Array, Array]) -> tuple[Array, Array]:
            core, shares = site
            amplitudes = contract("mi,ixj->mxj", left, core)
            if fineness > 1:
                amplitudes = contract("fx,mxj->mfj", refine.astype(core.dtype), amplitudes)
            cell, within = chosen(squared(amplitudes).sum(2), shares)
            left = _rescaled(jnp.take_along_axis(amplitudes, cell[:, None, None], 1)[:, 0].T)[0].T
            return left, jnp.asarray(middles)[cell] + ((within - 0.5) / fineness if fineness > 1 else 0)

        populations = jnp.tile(squared(train.cores[0]).sum((1, 2)), (len(shares), 1))
        first = jnp.eye(train.rank, dtype=train.cores.dtype)[chosen(populations, shares[:, -1])[0]]
        _, u = lax.scan(onward, first, (train.cores, shares[:, :-1].T))
        return ((train.windows[:, :1] + train.gaps[:, None] * u).T,)

    return _in_cache_blocks(some, *((shares,) if powers is None else (shares, powers)))[0]


def even_shares(count: int, columns: int, seed: int) -> Float[np.ndarray, "count columns"]:
    """Uniform random numbers of which each column has one in every `count`th of the range: a Latin hypercube."""
    generator = np.random.RandomState(seed)  # A frozen stream, so that a run can be repeated with any NumPy.
    return (generator.rand(count, columns).argsort(0) + generator.rand(count, columns)) / count
