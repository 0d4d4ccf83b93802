"""What can be read off a train exactly, in one sweep."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._jax.shapes import PerAxis, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._model.system import System
from bohmjax._numerics.linalg.products import contract, squared
from bohmjax._numerics.quadrature import gauss_rule
from bohmjax.methods._tensor import derivative, hamiltonian, sinc
from bohmjax.methods._tensor.train import Train, draw, even_shares

RIM = 16  # One part in this many of the points, or of the wave numbers, is each end of an axis.
ENERGY_CHANNELS = 16  # Enough for most potentials that a train can run.
ENERGY_DRAWS = 256  # For what those channels miss.


class Densities(NamedTuple):
    """Reduced density matrices, each of trace one."""

    axes: Complex[Array, "d n n"]  # Of each axis.
    bonds: Complex[Array, "d r r"]  # Of the axes from each one on, in their basis.

    @property
    def probabilities(self) -> Float[Array, "d n"]:
        return jnp.diagonal(self.axes, axis1=1, axis2=2).real


def _cores_of_norm_one(train: Train) -> Complex[Array, "d r n r"]:
    cores = jnp.asarray(train.cores)
    return cores.at[0].multiply(lax.rsqrt(squared(cores[0]).sum()))


def densities(train: Train) -> Densities:
    def rightward(bond: Array, core: Array) -> tuple[Array, Densities]:
        weighted = contract("ij,ixk->jxk", bond, core)
        return contract("jxk,jxl->kl", weighted, core.conj()), Densities(
            contract("jxk,jyk->xy", weighted, core.conj()), bond
        )

    cores = _cores_of_norm_one(train)
    return lax.scan(rightward, alike(jnp.eye(train.rank, dtype=cores.dtype), train), cores)[1]


def squared_norm(train: Train) -> Scalar:
    return squared(train.cores[0]).sum() * jnp.exp(2 * train.log_scale)


def component_shares(train: Train) -> Float[Array, " c"]:
    return squared(_cores_of_norm_one(train)[0, : train.components or 1]).sum((1, 2))


@jax.jit
def means_and_widths(train: Train, found: Densities | None = None) -> tuple[PerAxis, PerAxis]:
    """The mean and the width of each axis."""
    probabilities = (densities(train) if found is None else found).probabilities
    mean = jnp.sum(probabilities * train.axes, 1)
    return mean, jnp.sqrt(jnp.sum(probabilities * (train.axes - mean[:, None]) ** 2, 1))


def rims(found: Densities) -> tuple[Float[Array, "d 2"], PerAxis]:
    """For each axis, the probability at the low and the high end of its window, and in its fastest waves."""
    n = found.axes.shape[-1]
    count = max(n // RIM, 1)
    ends = jnp.stack([found.probabilities[:, :count].sum(1), found.probabilities[:, -count:].sum(1)], 1)
    numbers = np.pi + 2 * np.pi / n * (np.arange(2 * count) - count + 0.5)
    waves = np.exp(1j * numbers[:, None] * np.arange(n)[None]).astype(found.axes.dtype) / n**0.5
    fastest = contract("xy,dxy->d", waves.conj().T @ waves, found.axes).real
    return jnp.maximum(ends, 0), jnp.maximum(fastest, 0)


def density_at(train: Train, axis: int, x: Float[Array, " m"]) -> Float[Array, " m"]:
    """The marginal density of one axis, of integral one."""
    values, _ = sinc.basis((x - train.windows[axis, 0]) / train.gaps[axis], train.points)
    return contract("xm,xy,ym->m", values, densities(train).axes[axis].real, values) / train.gaps[axis]


@partial(jax.jit, static_argnames="axis")
def momentum_flux(train: Train, position: Scalar, axis: int) -> Scalar:
    """The mass times the probability current through a plane."""
    values, slopes = sinc.basis((position - train.windows[axis, :1]) / train.gaps[axis], train.points)
    return (
        squared_norm(train)
        * contract("xm,xy,ym->", slopes, densities(train).axes[axis].imag, values)
        / train.gaps[axis] ** 2
    )


@partial(jax.jit, static_argnames="axis")
def share_past(train: Train, position: Scalar, axis: int) -> Scalar:
    x, volume = gauss_rule(jnp.maximum(train.axes[axis], position))
    return jnp.sum(volume * density_at(train, axis, x[:, 0]))


@partial(jax.jit, static_argnames=("first", "second", "fineness"))
def pair_density(train: Train, first: int, second: int, fineness: int) -> tuple[Array, Array, Float[Array, "f f"]]:
    """Fine points on two axes, first < second, and the marginal density of the pair on them."""
    u, refine = sinc.refinement(train.points, fineness)
    cores, gaps = _cores_of_norm_one(train), train.gaps
    near, far = (contract("fx,ixj->ifj", refine.astype(cores.dtype), cores[axis]) for axis in (first, second))
    bonds = contract("ij,ifk,jfl->fkl", densities(train).bonds[first], near, near.conj())
    for core in cores[first + 1 : second]:
        bonds = contract("fij,ixk,jxl->fkl", bonds, core, core.conj())
    values = contract("fij,igk,jgk->fg", bonds, far, far.conj()).real / (gaps[first] * gaps[second])
    return train.windows[first, 0] + gaps[first] * u, train.windows[second, 0] + gaps[second] * u, values


@jax.jit
def inner_product(train: Train, other: Train) -> Complex[Array, ""]:
    """⟨train|other⟩. The lattices and the ranks may differ, since two sinc functions overlap in a sinc."""
    wider = jnp.maximum(train.gaps, other.gaps)[:, None, None]
    apart = train.axes[:, :, None] - other.axes[:, None]
    meeting = jnp.sinc(apart / wider) * jnp.sqrt(train.gaps * other.gaps)[:, None, None] / wider

    def rightward(left: Array, site: tuple[Array, Array, Array]) -> tuple[Array, None]:
        bra, meet, ket = site
        ket = contract("xy,iyl->ixl", meet.astype(ket.dtype), contract("ij,jyl->iyl", left, ket))
        return contract("ixk,ixl->kl", bra.conj(), ket), None

    first = alike(jnp.eye(train.rank, other.rank, dtype=train.cores.dtype), train, other)
    last, _ = lax.scan(rightward, first, (train.cores, meeting, other.cores))
    return last[0, 0] * jnp.exp(train.log_scale + other.log_scale)


@jax.jit
def expected_energy(train: Train, system: System, t: Scalar) -> Scalar:
    """⟨H⟩. If V has too many channels, the mean level of what they miss is sampled."""
    captured = derivative.differentiable_capture(system, train, t, ENERGY_CHANNELS)
    held = hamiltonian.expectation(captured, train, hamiltonian.right_blocks(captured, train)[1][0])
    shares = even_shares(ENERGY_DRAWS, len(train.windows) + 1, seed=0).astype(train.windows.dtype)
    x, c = draw(train, jnp.asarray(shares)), train.components or 1
    missed = hamiltonian.matrices_at(system, x, t, c) - hamiltonian.captured_at(captured, train, x)
    return held.real + jnp.trace(missed, axis1=1, axis2=2).real.mean() / c
