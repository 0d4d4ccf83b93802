"""A Hamiltonian as a tensor train, with V found from its values by cross interpolation.

Across any cut between axes, H = H_left + H_right + Σ_a f_a(left) g_a(right). Only the last sum needs
interpolating, and its number of terms, the *channels*, is 1 for a chain with bilinear couplings.
"""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Inexact

from bohmjax._jax.shapes import Rows, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._model.system import System, mass_for
from bohmjax._numerics.linalg.low_rank import skeleton
from bohmjax._numerics.linalg.products import contract, squared, unit
from bohmjax._numerics.sequences import normal_quantiles
from bohmjax.methods._tensor import sinc
from bohmjax.methods._tensor.train import Train, axes_of, even_shares

Core: TypeAlias = Complex[Array, "r n r"]
Block: TypeAlias = Complex[Array, "k r r"]
"""All the axes to one side of a cut, in the basis that the wave has there: their own H, then each channel."""

SPREADS = 0.07, 0.25  # Of the points at which V is read, in lengths of the window: from a wave's bulk to its tails.
BULK = 1 / 7  # The fit is best within about this share of the window from its middle,
END_WEIGHT = 1e-3  # and gives the ends this weight.
OFF_CENTRE = 0.02  # The anchor avoids the middle of the windows, where a symmetric V may be singular.
ROUNDINGS = 30  # A coupling that is within this many roundings of V is not there.


class Site(NamedTuple):
    """One axis's part of H, or with a leading axis every one's.

    `potential[s, :, b]` joins channel s on its left to channel b on its right. Index 0 stands for no coupling.
    """

    kinetic: Float[Array, "*d n n"]
    potential: Float[Array, "*d k n k"]

    def mirrored(self) -> "Site":
        return Site(self.kinetic, self.potential.swapaxes(-1, -3))


class Hamiltonian(NamedTuple):
    first: Complex[Array, "k c c"]  # The block of the components, which stand before the first axis.
    sites: Site

    def first_block(self, rank: int) -> Block:
        padding = rank - self.first.shape[-1]
        return jnp.pad(self.first, ((0, 0), (0, padding), (0, padding)))


def matrices_at(system: System, x: Rows, t: Scalar, components: int) -> Inexact[Array, "m c c"]:
    values = system.potential_at(x, t)
    return values if values.ndim == 3 else values[:, None, None] * np.eye(components, dtype=x.dtype)[None]


def along_lines(
    system: System, lines: Float[Array, "d m"], through: Float[Array, " d"], t: Scalar, components: int
) -> Inexact[Array, "d m c c"]:
    """V along each axis, on the lines through one point."""
    d = len(lines)
    x = jnp.where(np.eye(d, dtype=bool)[:, None], lines[..., None], through[None, None])
    return matrices_at(system, x.reshape(-1, d), t, components).reshape(*lines.shape, components, components)


class _Pivots(NamedTuple):
    """Where the channels of a cut read V. The first is the anchor, which gives H_right."""

    x: Float[Array, "k d"]  # Only the axes before the cut count.
    entry: Float[Array, "k e"]  # Which mix of the real numbers in V.
    weight: Float[Array, " k"]  # The size of the function that each multiplies.


def _places(windows: Array, channels: int) -> tuple[Rows, Float[np.ndarray, " m"]]:
    """The anchor and then the points that stand for the axes after a cut; and the weights of the latter."""
    count = 3 * channels + 16
    spreads = np.geomspace(*SPREADS, count)
    offsets = np.clip(spreads[:, None] * normal_quantiles(even_shares(count, len(windows), seed=0)), -0.5, 0.5)
    offsets = np.concatenate([OFF_CENTRE * (even_shares(len(windows), 1, seed=0).T - 0.5), offsets])
    places = windows.mean(1)[None] + jnp.diff(windows).T * offsets.astype(windows.dtype)
    return places, ((spreads[0] / spreads) ** 3 / count**0.5).astype(windows.dtype)


def capture(system: System, train: Train, t: Scalar, channels: int) -> Hamiltonian:
    """H on the train's lattice, in one sweep. It is exact if V needs no more channels than these."""
    return capture_with_sizes(system, train, t, channels)[0]


def capture_with_sizes(system: System, train: Train, t: Scalar, channels: int) -> tuple[Hamiltonian, Array]:
    """Also `(d + 1, channels)`: for each cut, about how much of V is missed without each channel."""
    windows, n, c = train.windows, train.points, train.components or 1
    d, dtype = len(windows), windows.dtype
    places, place_weights = _places(windows, channels)
    anchor = places[0]
    line_weights = unit(jnp.asarray(np.exp(-((np.linspace(-0.5, 0.5, n) / BULK) ** 2) / 4) + END_WEIGHT, dtype))
    noise = ROUNDINGS * jnp.finfo(dtype).eps

    def entries(x: Array) -> Array:
        values = matrices_at(system, x.reshape(-1, d), t, c).reshape(*x.shape[:-1], c * c)
        return jnp.concatenate([values.real, values.imag], -1) if jnp.iscomplexobj(values) else values

    at_places = entries(places)
    identity = np.pad(np.eye(c, dtype=dtype).ravel(), (0, at_places.shape[-1] - c * c))
    mean_level = identity / c

    def with_anchor(pivots: _Pivots) -> _Pivots:
        first = _Pivots(anchor, jnp.asarray(mean_level), jnp.ones((), dtype))
        return _Pivots(*(jnp.concatenate([one[None], rest]) for one, rest in zip(first, pivots, strict=True)))

    def sweep(pivots: _Pivots, site: Any) -> tuple[_Pivots, Any]:
        axis, line = site
        index, extended = np.arange(d)[None, None, None], jnp.append(line, anchor[axis])
        after = jnp.where(index == axis, extended[None, :, None, None], places[None, None])
        values = entries(jnp.where(index < axis, pivots.x[:, None, None], after))
        values = jnp.sum(values * pivots.entry[:, None, None], -1)  # (pivot, x, place), with the anchor last in x.
        shared = contract("ke,e->k", pivots.entry, identity)[:, None, None]  # How much of H_right each pivot sees.
        alone = values[:, :-1, :1] - values[:, -1:, :1]
        right = values[:1, -1:, 1:] - values[:1, -1:, :1]
        coupling = (values[:, :-1, 1:] - values[:, :-1, :1] - shared * right) * place_weights[None, None]
        weights = pivots.weight[:, None] * line_weights[None]
        size = jnp.sqrt(squared(weights[..., None] * values[:, :-1, 1:] * place_weights[None, None]).sum())
        rows, shares, sizes = skeleton(coupling.reshape(weights.size, -1), weights.ravel(), channels, noise * size)
        core = jnp.concatenate([alone, shares.reshape(-1, n, channels)], -1)
        core = jnp.concatenate([core[:1], core[1:] - shared[1:] * core[:1]])
        x = jnp.where(index[0, 0] == axis, line[rows % n, None], pivots.x[rows // n])
        weight = jnp.sqrt(squared(weights.reshape(-1, 1) * lax.stop_gradient(shares)).sum(0))
        return with_anchor(_Pivots(x, pivots.entry[rows // n], weight)), (core, sizes)

    # Before the first axis, the rows to choose from are the entries of V.
    changes = (at_places[1:] - at_places[:1]).T * place_weights[None]
    coupling = changes - identity[:, None] * contract("e,em->m", mean_level, changes)[None]
    size = jnp.sqrt(squared(at_places[1:] * place_weights[:, None]).sum())
    if len(identity) == 1:
        rows, shares, first_sizes = (
            jnp.zeros(channels, int),
            jnp.zeros((1, channels), dtype),
            jnp.zeros(channels, dtype),
        )
    else:
        rows, shares, first_sizes = skeleton(coupling, jnp.ones(len(identity), dtype), channels, noise * size)
    weight = jnp.sqrt(squared(lax.stop_gradient(shares)).sum(0))
    pivots = with_anchor(_Pivots(jnp.tile(anchor, (channels, 1)), jnp.eye(len(identity), dtype=dtype)[rows], weight))
    _, (potential, sizes) = lax.scan(sweep, alike(pivots, system, t), (np.arange(d), axes_of(windows, n)))

    first = jnp.concatenate([at_places[:1], shares.T]).reshape(channels + 1, -1, c, c)
    first = lax.complex(first[:, 0], first[:, 1:].sum(1))
    stiffness = 1 / (2 * mass_for(system, places) * train.gaps**2)
    kinetic = stiffness[:, None, None] * sinc.bending(n).astype(dtype)[None]
    return Hamiltonian(first, Site(kinetic, potential)), jnp.concatenate([first_sizes[None], sizes])


def captured_at(hamiltonian: Hamiltonian, train: Train, x: Rows) -> Complex[Array, "m c c"]:
    """The captured V at points of the lattice."""
    index = jnp.round((x.T - train.windows[:, :1]) / train.gaps[:, None]).astype(jnp.int32)

    def leftward(right: Array, site: tuple[Array, Array]) -> tuple[Array, None]:
        core, index = site
        onward = jnp.sum(core[:, index] * right.at[:, 0].set(1)[None], 2).T
        return onward.at[:, 0].add(right[:, 0]), None

    nothing = alike(jnp.zeros((len(x), len(hamiltonian.first)), hamiltonian.sites.potential.dtype), hamiltonian, x)
    right, _ = lax.scan(leftward, nothing, (hamiltonian.sites.potential, index), reverse=True)
    coupled = contract("mk,kab->mab", right.at[:, 0].set(1).astype(hamiltonian.first.dtype), hamiltonian.first)
    return coupled + right[:, :1, None] * np.eye(coupled.shape[-1], dtype=x.dtype)[None]


def along_axis(block: Block, site: Site) -> Complex[Array, "n k r r"]:
    """The block with one more axis, at each of its points, less that axis's kinetic energy."""
    identity = jnp.eye(block.shape[-1], dtype=block.dtype)
    joined = contract("sxb,sij->xbij", site.potential.astype(block.dtype), block.at[0].set(identity))
    return joined.at[:, 0].add(block[None, 0])


def applied_to_core(block: Block, site: Site, core: Core) -> Complex[Array, "k r n r"]:
    """H and each channel of the block with one more axis, applied to the left of a core."""
    products = contract("xbij,jxl->bixl", along_axis(block, site), core)
    return products.at[0].add(contract("xy,iyl->ixl", site.kinetic.astype(core.dtype), core))


def grown(block: Block, site: Site, core: Core) -> Block:
    """The block with one more axis, in the basis of a core that is orthonormal from the left."""
    return contract("ixk,bixl->bkl", core.conj(), applied_to_core(block, site, core))


def right_blocks(hamiltonian: Hamiltonian, train: Train) -> tuple[Block, Complex[Array, "d k r r"]]:
    """The block of all the axes, and for each axis the block of those after it."""

    def leftward(block: Block, site: tuple[Site, Core]) -> tuple[Block, Block]:
        return grown(block, *site), block

    nothing = alike(jnp.zeros_like(hamiltonian.first_block(train.rank)), hamiltonian, train)
    return lax.scan(leftward, nothing, (hamiltonian.sites.mirrored(), train.cores.swapaxes(1, 3)), reverse=True)


def expectation(hamiltonian: Hamiltonian, train: Train, after_first: Block) -> Complex[Array, ""]:
    """⟨H⟩, given the block of the axes after the first."""
    core = train.cores[0]
    site = Site(*(part[0] for part in hamiltonian.sites))
    left = grown(hamiltonian.first_block(train.rank), site, core)
    density = contract("ixk,ixl->kl", core.conj(), core)
    total = jnp.trace(left[0]) + jnp.sum(density * after_first[0]) + jnp.sum(left[1:] * after_first[1:])
    return total / jnp.trace(density).real
