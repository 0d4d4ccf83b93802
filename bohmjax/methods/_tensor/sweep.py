"""A step of a train: the projector splitting of Lubich, Oseledets and Vandereycken (2015), or one-site TDVP.

Each core in turn moves forward under H as the rest of the train sees it, and the bond after it moves back.
The step keeps the norm and the energy, is of second order, and is exact at full rank.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from bohmjax._jax.shapes import Scalar
from bohmjax._jax.sharding import alike
from bohmjax._numerics.linalg.low_rank import orthonormal
from bohmjax._numerics.linalg.products import contract
from bohmjax.methods._tensor.hamiltonian import Block, Core, Hamiltonian, Site, along_axis, grown
from bohmjax.methods._tensor.krylov import Vector, as_complex, as_parts, as_real, exponential
from bohmjax.methods._tensor.train import Cores, Train

Blocks = Complex[Array, "d k r r"]

# The outer two cores are mostly padding. From a rank of this many times the axes, cutting it off repays its compiling.
TRIMMED = 3


class _OnCore(NamedTuple):
    """H for one core, as real matrices. A core is `(n, r, 2, r)`, so either bond joins the 2 without a copy."""

    kinetic: Float[Array, "n n"]
    left: Float[Array, "n 2r 2r"]
    right: Float[Array, "2r 2r"]
    left_channels: Float[Array, "n rk2 2r"]
    right_channels: Float[Array, "k2r 2r"]


def _from_the_left(blocks: Complex[Array, "*n k r r"]) -> Float[Array, "*n rk2 2r"]:
    real = jnp.einsum("pq...kij->...ikpjq", as_real(blocks))
    return real.reshape(*blocks.shape[:-3], -1, 2 * blocks.shape[-1])


def _from_the_right(blocks: Complex[Array, "k r r"]) -> Float[Array, "k2r 2r"]:
    return jnp.einsum("pqkij->kqjpi", as_real(blocks)).reshape(-1, 2 * blocks.shape[-1])


def _apply_to_core(h: _OnCore, core: Vector) -> Vector:
    n, r = core.shape[:2]
    tall = core.reshape(n, 2 * r, -1)
    coupled = contract("xij,xjk->xik", h.left_channels, tall).reshape(n * r, -1)
    terms = (
        contract("xy,yk->xk", h.kinetic, core.reshape(n, -1)),
        contract("xij,xjk->xik", h.left, tall),
        contract("ij,jk->ik", core.reshape(n * r, -1), h.right),
        contract("ij,jk->ik", coupled, h.right_channels),
    )
    return sum((term.reshape(core.shape) for term in terms[1:]), terms[0].reshape(core.shape))


def _apply_to_bond(h: tuple[Array, Array], bond: Vector) -> Vector:
    r = len(bond)
    half = contract("ij,jk->ik", h[0], bond.reshape(2 * r, r))
    return contract("ij,jk->ik", half.reshape(r, -1), h[1]).reshape(bond.shape)


def _move_core(core: Core, left: Block, site: Site, right: Block, dt: Scalar, tolerance: Scalar) -> tuple[Core, Scalar]:
    lefts = dt * along_axis(left, site)
    h = _OnCore(
        kinetic=dt * site.kinetic,
        left=_from_the_left(lefts[:, :1]),
        right=_from_the_right(dt * right[:1]),
        left_channels=_from_the_left(lefts[:, 1:]),
        right_channels=_from_the_right(right[1:]),
    )
    moved, error = exponential(_apply_to_core, h, as_parts(core.swapaxes(0, 1)), tolerance)
    return as_complex(moved).swapaxes(0, 1), error


def _move_corner(
    before: int, after: int, core: Core, left: Block, site: Site, right: Block, dt: Scalar, tolerance: Scalar
) -> tuple[Core, Scalar]:
    """The same for a core that is padding beyond so many places of its two bonds."""
    left, right = left[:, :before, :before], right[:, :after, :after]
    moved, error = _move_core(core[:before, :, :after], left, site, right, dt, tolerance)
    return jnp.zeros_like(core).at[:before, :, :after].set(moved), error


def _move_bond(bond: Array, left: Block, right: Block, dt: Scalar, tolerance: Scalar) -> tuple[Array, Scalar]:
    identity = jnp.eye(len(bond), dtype=bond.dtype)[None]
    lefts, rights = jnp.concatenate([identity, left]), jnp.concatenate([right[:1], identity, right[1:]])
    moved, error = exponential(
        _apply_to_bond, (_from_the_left(dt * lefts), _from_the_right(rights)), as_parts(bond), tolerance
    )
    return as_complex(moved), error


class _HalfSweep(NamedTuple):
    """A train as one pass from left to right finds it. A pass back is the same pass on its mirror image."""

    cores: Cores
    ahead: Blocks  # For each axis, the block of those after it.
    first: Block
    sites: Site
    used: Bool[Array, "d+1 r"]


def _one_pass(now: _HalfSweep, components: int, dt: Scalar, tolerance: Scalar) -> tuple[_HalfSweep, Scalar]:
    """The mirror image of the train after dt, and a bound on the error of its exponentials."""
    d, r, n, _ = now.cores.shape
    shapes = [(r, r), (components, r), (r, components)] if r >= TRIMMED * d else [(r, r)]
    moves, kinds = [partial(_move_corner, *shape) for shape in shapes], np.array([1, *[0] * (d - 2), 2])

    @jax.checkpoint
    def visit(behind: tuple[Array, Block], here: Any) -> tuple[tuple[Array, Block], Any]:
        (bond, left), (core, right, site, used, kind, back) = behind, here
        core, core_error = lax.switch(
            kind, moves, contract("ij,jxk->ixk", bond, core), left, site, right, dt, tolerance
        )
        basis, bond = orthonormal(core.reshape(r * n, r), used)
        core = basis.reshape(r, n, r)
        onward = grown(left, site, core)
        bond, bond_error = _move_bond(bond, onward, right, back, tolerance)
        return (bond, onward), (core, left, core_error + bond_error)

    back = -dt * (np.arange(d) < d - 1).astype(dt.dtype)  # There is no bond after the last axis.
    first = alike((jnp.eye(r, dtype=now.cores.dtype), now.first), now, dt)
    sites = now.cores, now.ahead, now.sites, now.used[1:], kinds, back
    (bond, _), (cores, behind, errors) = lax.scan(visit, first, sites)
    cores = cores.at[-1].set(contract("ixj,jk->ixk", cores[-1], bond))
    terms = jax.tree.map(lambda part: part[::-1], now.sites.mirrored())
    return _HalfSweep(_reversed_cores(cores), behind[::-1], now.ahead[-1], terms, now.used[::-1]), errors.sum()


def _reversed_cores(cores: Cores) -> Cores:
    return cores[::-1].swapaxes(1, 3)


class Swept(NamedTuple):
    cores: Cores
    halfway: Cores  # Orthonormal from the left, so fit only for `flow_at`.
    blocks: Blocks
    error: Scalar  # A bound on what the exponentials missed.


def tdvp_step(
    train: Train, hamiltonian: Hamiltonian, blocks: Blocks, dt: Scalar, tolerance: Scalar, rank: Array
) -> Swept:
    """There and back. `blocks` are the train's `right_blocks`. Only `rank` directions of each bond stay in use."""

    def half(now: _HalfSweep, _: None) -> tuple[_HalfSweep, tuple[Cores, Scalar]]:
        now, error = _one_pass(now, train.components or 1, dt / 2, tolerance)
        return now, (now.cores, error)

    used = jnp.logical_and(train.used, np.arange(train.rank)[None] < jnp.maximum(rank, train.components or 1))
    first = _HalfSweep(train.cores, blocks, hamiltonian.first_block(train.rank), hamiltonian.sites, used)
    last, (cores, errors) = lax.scan(half, alike(first, dt), length=2)
    return Swept(last.cores, _reversed_cores(cores[0]), last.ahead, errors.sum())
