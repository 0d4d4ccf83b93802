"""From a wave function to a train: cross interpolation, then rounding to a rank with room to grow."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from bohmjax._jax.shapes import Rows, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._numerics.linalg.low_rank import moving_basis, orthonormal, skeleton
from bohmjax._numerics.linalg.products import contract, squared, unit
from bohmjax._numerics.sequences import normal_quantiles
from bohmjax.methods._tensor.hamiltonian import Block, Core, Hamiltonian, Site, applied_to_core, grown
from bohmjax.methods._tensor.train import Flow, Train, Windows, draw, even_shares

SPARE_RANK = 8  # Cross interpolation is not the best fit of its rank, so it gets more and is then rounded.
PASSES = 3  # The first reads ψ all over the windows, and each later one where the one before found it.
SPREADS = 0.01, 0.3  # Of the points of the first pass, in lengths of the window.
POWERS = 1.0, 0.5, 0.25  # Of |ψ|², as which later passes spread their points. The low ones keep a faint part in view.
ROUNDINGS = 1e3  # What is within this many roundings of ψ is noise: an exponential magnifies that of its argument.
GENERATIONS = 3  # How many times H is applied in search of the directions that the wave will take,
FADING = 0.03  # and how much less each time counts.


class StartFunction(NamedTuple):
    """A wave function, as ψ or as log ψ."""

    function: Callable[[Array], Array]
    log: bool

    def __call__(self, x: Float[Array, "*m d"]) -> tuple[Complex[Array, "*m c"], Float[Array, "*m c"]]:
        """ψ = first · exp(second), where the first is zero or of size one and holds all of the derivative."""
        values = jax.vmap(self.function)(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], -1)
        level = lax.stop_gradient(values.real if self.log else jnp.log(jnp.abs(values)))
        zero = level < (-jnp.finfo(x.dtype).max if self.log else 0.9 * np.log(jnp.finfo(x.dtype).tiny))
        shift = jnp.where(zero, 0, level)
        turn = jnp.exp(jnp.where(zero, 0, values) - shift) if self.log else values * jnp.exp(-shift)
        return jnp.where(zero, 0, turn), jnp.where(zero, -jnp.inf, level)


class _Left(NamedTuple):
    """The axes before a cut: ψ(left, right) ≈ Σ basis_i(left) factor_ia ψ(pivot_a, right) exp(log_scale)."""

    x: Float[Array, "r d"]
    component: Int[Array, " r"]
    factor: Complex[Array, "r r"]
    log_scale: Scalar


Crossed: TypeAlias = Train  # Its cores are orthonormal from the left, and the last holds the norm.


def _cross(start: StartFunction, blank: Train, places: Rows) -> Crossed:
    """One sweep, in which `places` stand for the axes after each cut."""
    (d, rank, n, _), dtype = blank.cores.shape, places.dtype
    index, everything = np.arange(d)[None, None, None], np.ones(rank, bool)

    def sweep(left: _Left, site: Any) -> tuple[_Left, Any]:
        axis, line = site
        after = jnp.where(index == axis, line[None, :, None, None], places[None, None])
        turn, level = (
            jnp.take_along_axis(part, left.component[:, None, None, None], -1).reshape(rank * n, -1)
            for part in start(jnp.where(index < axis, left.x[:, None, None], after))
        )
        weights = jnp.repeat(jnp.sqrt(squared(lax.stop_gradient(left.factor)).sum(0)), n)
        level = jnp.where(weights[:, None] > 0, level, -jnp.inf)
        # Each column is scaled to one, since ψ at two places may differ by hundreds of decades.
        peak = jnp.max(level + jnp.log(weights)[:, None], 0)
        values = turn * jnp.exp(level - jnp.where(peak > -jnp.inf, peak, 0)[None])
        rows, shares, _ = skeleton(values, weights, rank, jnp.asarray(ROUNDINGS * jnp.finfo(dtype).eps))
        product = contract("ia,axb->ixb", left.factor, shares.reshape(rank, n, rank))
        core, factor = orthonormal(product.reshape(rank * n, rank), everything)
        size = lax.stop_gradient(jnp.sqrt(squared(factor).sum()))
        size = jnp.where(size == 0, 1, size)
        x = jnp.where(index[0, 0] == axis, line[rows % n, None], left.x[rows // n])
        onward = _Left(x, left.component[rows // n], factor / size, left.log_scale + jnp.log(size))
        return onward, (core.reshape(rank, n, rank), values[rows, 0], peak[0])

    components = blank.components or 1
    factor = jnp.diag(jnp.asarray(np.arange(rank) < components, blank.cores.dtype))
    first = _Left(jnp.zeros((rank, d), dtype), jnp.arange(rank) % components, factor, jnp.zeros((), dtype))
    last, (cores, at_pivots, peaks) = lax.scan(sweep, alike(first, blank, places), (np.arange(d), blank.axes))
    closed = contract("ixa,ab,b->ix", cores[-1], last.factor, at_pivots[-1])
    cores = cores.at[-1].set(jnp.pad(closed[..., None], ((0, 0), (0, 0), (0, rank - 1))))
    return dataclasses.replace(blank, cores=cores, log_scale=last.log_scale + peaks[-1] + jnp.log(blank.gaps).sum() / 2)


def _weight_first(train: Crossed) -> Train:
    rank, n = train.rank, train.points

    def leftward(factor: Array, core: Core) -> tuple[Array, Core]:
        basis, factor = orthonormal(contract("ixa,ka->kxi", core, factor).reshape(rank * n, rank), np.ones(rank, bool))
        return factor, basis.reshape(rank, n, rank).swapaxes(0, 2)

    factor, cores = lax.scan(leftward, alike(jnp.eye(rank, dtype=train.cores.dtype), train), train.cores, reverse=True)
    return dataclasses.replace(train, cores=cores.at[0].set(contract("ki,kxj->ixj", factor, cores[0])))


def cross_interpolate(
    start: StartFunction, windows: Windows, points: int, rank: int, components: int | None
) -> Crossed:
    d, dtype, rank = len(windows), windows.dtype, rank + SPARE_RANK
    zero = jnp.zeros((), dtype)
    blank = Train(jnp.zeros((d, rank, points, rank), jnp.result_type(dtype, 1j)), windows, zero, zero, components)
    count = 2 * rank + 16
    offsets = np.geomspace(*SPREADS, count)[:, None] * normal_quantiles(even_shares(count, d, seed=0))
    places = windows.mean(1)[None] + jnp.diff(windows).T * np.clip(offsets, -0.5, 0.5).astype(dtype)
    powers = jnp.asarray(np.resize(POWERS, count), dtype)

    def one_pass(loop: tuple[Rows, Crossed], shares: Any) -> tuple[tuple[Rows, Crossed], None]:
        train = _cross(start, blank, loop[0])
        return (draw(_weight_first(lax.stop_gradient(train)), shares, powers=powers), train), None

    shares = np.stack([even_shares(count, d + 1, seed) for seed in range(PASSES)]).astype(dtype)
    return lax.scan(one_pass, alike((places, blank)), shares)[0][1]


def _leading(columns: Complex[Array, "m k"], rank: int) -> tuple[Complex[Array, "m r"], Float[Array, " r"]]:
    basis, sizes, _ = jnp.linalg.svd(columns, full_matrices=False)
    return basis[:, :rank], sizes[:rank]


def _likely_directions(block: Block, site: Site, columns: Complex[Array, "m k"]) -> Complex[Array, "m r"]:
    """Where H will take these states of the block with one more axis, each direction weighted by how soon."""
    rank, n = block.shape[-1], len(site.kinetic)
    position = np.linspace(-1, 1, n, dtype=site.kinetic.dtype)[None, :, None]

    def generation(known: Array, _: None) -> tuple[Array, None]:
        core = known.reshape(rank, n, rank)
        moved = jnp.concatenate([applied_to_core(block, site, core), (position * core)[None]]).reshape(-1, *known.shape)
        moved -= contract("mk,bmk->b", known.conj(), moved)[:, None, None] * known[None]
        # Couplings come first, since only they entangle. Powers of x fill what H does not reach.
        parts = [known[None], FADING * unit(moved[1:-1]), FADING / 3 * unit(moved[:1]), FADING / 10 * unit(moved[-1:])]
        basis, sizes = _leading(jnp.concatenate(parts).swapaxes(0, 1).reshape(len(known), -1), rank)
        return unit(basis * sizes[None]), None

    basis, sizes = _leading(columns, rank)
    return lax.scan(generation, unit(basis * sizes[None]), length=GENERATIONS)[0]


def rounded(crossed: Crossed, hamiltonian: Hamiltonian, rank: int) -> Train:
    """The best train of this rank, of norm one but for its scale. Its `misfit` is what was cut off.

    A sweep can only move the wave along directions that the train already has. So those that the start
    does not use are filled, at zero weight, with the ones into which H leads.
    """
    n, c = crossed.points, crossed.components or 1
    shape = dataclasses.replace(crossed, cores=crossed.cores[:, :rank, :, :rank])
    faint = float(jnp.finfo(crossed.windows.dtype).eps) ** 0.6  # Far above rounding, and far below any error.

    def leftward(right: tuple[Array, Block], site: Any) -> tuple[tuple[Array, Block], Any]:
        (factor, block), (core, terms, used) = right, site
        columns = contract("ixa,ka->kxi", core, factor).reshape(rank * n, -1)
        fixed = lax.stop_gradient(columns)
        basis, _ = _leading(jnp.concatenate([unit(fixed), faint * _likely_directions(block, terms, fixed)], 1), rank)
        basis = moving_basis(columns, orthonormal(basis, used)[0])
        factor = contract("mk,mi->ki", basis.conj(), columns)
        lost = squared(lax.stop_gradient(columns - contract("mk,ki->mi", basis, factor))).sum() / squared(fixed).sum()
        core = basis.reshape(rank, n, rank)
        return (factor, grown(block, terms, lax.stop_gradient(core))), (core.swapaxes(0, 2), lost)

    hamiltonian = lax.stop_gradient(hamiltonian)
    last = jnp.zeros((rank, crossed.rank), crossed.cores.dtype).at[0, 0].set(1)
    sites = crossed.cores, hamiltonian.sites.mirrored(), shape.used[:-1]
    nothing = jnp.zeros_like(hamiltonian.first_block(rank))
    (factor, _), (cores, lost) = lax.scan(leftward, alike((last, nothing), crossed, hamiltonian), sites, reverse=True)
    first = jnp.pad(contract("ki,kxj->ixj", factor[:, :c], cores[0]), ((0, rank - c), (0, 0), (0, 0)))
    log_scale = crossed.log_scale + jnp.log(squared(first).sum()) / 2
    return Train(cores.at[0].set(unit(first)), crossed.windows, log_scale, jnp.sqrt(lost.sum()), crossed.components)


def log_errors_at(flow: Flow, start: StartFunction, x: Rows) -> Float[Array, " m"]:
    """log |ψ − train|² at the points of a train's `flow`."""
    turn, level = start(x)
    peak = jnp.maximum(jnp.maximum(flow.logR, level).max(1, keepdims=True), -jnp.finfo(x.dtype).max)
    difference = turn * jnp.exp(level - peak) - jnp.exp(flow.logR - peak) * jnp.exp(1j * flow.S)
    return jnp.log(squared(difference).sum(1)) + 2 * peak[:, 0]
