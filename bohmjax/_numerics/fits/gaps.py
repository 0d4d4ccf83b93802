"""ψ at the Gauss points of every gap of a 1D grid, and how the probability is spread within a gap."""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int
from numpy.polynomial import legendre

from bohmjax._jax.autodiff import with_slope
from bohmjax._jax.shapes import PerNode, PerPoint, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._numerics.fits.amplitude import AmplitudeFit
from bohmjax._numerics.quadrature import gauss_nodes

HIGHEST_LOG = 10  # Above the peak. In a run that fails a polynomial soars, and must not overflow the other measures.
HALVINGS, NEWTON_STEPS = 16, 2  # They find a place to rounding. Derivatives pass through the last two alone.

PerPlace: TypeAlias = Float[Array, " m"]


class Gaps(NamedTuple):
    x: PerNode
    volume: PerNode
    logR: PerNode
    slope: Complex[Array, "gaps nodes"]  # Of logR + iS.
    misfit: PerPoint  # By what share of ψ its neighbours fail to predict each point.

    def probability(self, peak: Scalar) -> PerNode:
        """At each node, in units in which logR = `peak` is a density of one."""
        return self.volume * jnp.exp(2 * (self.logR - peak))

    def share_before(self, gap: Int[Array, " m"], place: PerPlace) -> PerPlace:
        """The share of each gap's probability that lies before a place in it, which goes from 0 to 1."""
        return _integral_to(self._cumulative()[gap], place)

    def place_of_share(self, gap: Int[Array, " m"], share: PerPlace) -> PerPlace:
        """The inverse of `share_before`."""
        coefficients = self._cumulative()[gap]

        def halve(place: PerPlace, stride: Scalar) -> tuple[PerPlace, None]:
            short = _integral_to(coefficients, place) < share
            return lax.stop_gradient(place + jnp.where(short, stride, -stride)), None

        strides = jnp.asarray(0.25 * 0.5 ** np.arange(HALVINGS), share.dtype)
        place, _ = lax.scan(halve, alike(jnp.full_like(share, 0.5), share, coefficients), strides)
        for _ in range(NEWTON_STEPS):
            reached, density = with_slope(partial(_integral_to, coefficients), place)
            # In an unresolved gap the polynomial need not rise, and the halvings' answer stands.
            rises = (density > 0) & (jnp.abs(share - reached) <= 2 * strides[-3] * density)
            place += jnp.where(rises, share - reached, 0) / jnp.where(rises, density, 1)
        return place

    def _cumulative(self) -> Float[Array, "gaps nodes+1"]:
        """In each gap, the integral of the polynomial through the density. It ends at one. Highest power first."""
        nodes, weights = legendre.leggauss(self.x.shape[1])
        integral = np.polynomial.polynomial.polyint(np.linalg.inv(np.vander(nodes, increasing=True)), lbnd=-1)[::-1]
        density = jnp.exp(2 * (self.logR - self.logR[:, :1]))
        density /= jnp.sum(density * weights.astype(density.dtype)[None], 1, keepdims=True)
        # Its mean goes in apart, so that the large entries of `integral` magnify only the rounding of the rest.
        even = np.pad([0.5, 0.5], (len(nodes) - 1, 0)).astype(density.dtype)
        return jnp.sum((density - 0.5)[:, None] * integral.astype(density.dtype)[None], 2) + even[None]


def _integral_to(coefficients: Float[Array, "m powers"], place: PerPlace) -> PerPlace:
    value = jnp.zeros_like(place)
    for coefficient in coefficients.T:
        value = value * (2 * place - 1) + coefficient
    return value


def in_gaps(fit: AmplitudeFit, x: PerPoint, logR: PerPoint, S: PerPoint, nodes: int) -> Gaps:
    (places, weights), gap = gauss_nodes(nodes, x.dtype), jnp.diff(x)[:, None]
    at = x[:-1, None] + gap * places[None]
    u = fit.amplitudes(x, logR, S)
    centre = jnp.repeat(u.for_gaps(), nodes)
    value, slope = with_slope(partial(u.log_at, centre), at.ravel() - x[centre])
    logR_at = jnp.minimum(logR[centre] + value.real, lax.stop_gradient(logR).max() + HIGHEST_LOG)
    return Gaps(at, gap * weights[None], logR_at.reshape(at.shape), slope.reshape(at.shape), u.misfit())


def each_in_gaps(fit: AmplitudeFit, waves: tuple[Float[Array, "3 n"], ...], nodes: int) -> list[Gaps]:
    """`in_gaps` for each (x, logR, S), in one batch, which compiles once."""
    batch = jax.vmap(partial(in_gaps, fit, nodes=nodes))(*jnp.stack(waves, 1))
    return [Gaps(*parts) for parts in zip(*batch, strict=True)]
