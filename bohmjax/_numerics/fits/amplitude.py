"""Derivatives of log ψ from a fit to its amplitude over a local Gaussian. docs/method.md derives it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Complex, Float, Int

from bohmjax._jax.autodiff import with_slope
from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import PerPoint, ScalarLike
from bohmjax._jax.sharding import alike
from bohmjax._numerics.fits import stencils
from bohmjax._numerics.fits.carrier import Carrier, bell_weights, check_carrier, local_carriers
from bohmjax._numerics.fits.edge import OUTER_ROWS, Curves, Derivatives, Edge, outer_derivatives
from bohmjax._numerics.fits.least_squares import fit_polynomial, usable
from bohmjax._numerics.fits.local import Fit, at_both_ends, fitted_sides, nearest_point, samples
from bohmjax._numerics.fits.stencils import PerNeighbour, totals
from bohmjax._numerics.spectral.phasor import cos_and_sin
from bohmjax._support import checks

HALF_WIDTH = 8  # Six is ten times less accurate in a fringe. Ten is twice as accurate, and takes a third longer.
CARRIER = bell_weights(16, 6.0)  # It spans a fringe or two, and so averages them out. Widths from 6 to 9 differ little.
LARGEST_LOG = 40  # Of an amplitude. Only a node comes near it, and it must not overflow float32 there.
DAMPING = 0.3  # Enough to stop the ripples of a steep tail. Twice as much starts to cost accuracy.


class Amplitudes(NamedTuple):
    """u = ψ / carrier on each stencil, scaled to one at its centre. All is zero outside the stencil."""

    carrier: Carrier
    offset: PerNeighbour
    inverse: PerNeighbour  # Of the offset.
    weights: PerNeighbour  # With which the neighbours predict the centre.
    real: PerNeighbour  # Of u − 1.
    imag: PerNeighbour

    def centres(self, index: Int[Array, " m"]) -> Int[Array, " m"]:
        """The stencils that interpolate near these points. The outer ones are too narrow for it."""
        neighbours, points = self.offset.shape
        outer = min(neighbours // 2, OUTER_ROWS, (points - 1) // 2)
        return jnp.clip(index, outer, points - 1 - outer)

    def misfit(self) -> PerPoint:
        """By what share of ψ its neighbours fail to predict each point."""
        misfit = jnp.hypot(*totals(self.weights * self.real, self.weights * self.imag))
        return misfit[self.centres(jnp.arange(len(misfit)))]

    def curves(self, x: PerPoint, logR: PerPoint, S: PerPoint, at: Float[Array, " *at"]) -> Curves:
        """logR + iS with its slope and curvature at any positions, from the nearest stencil."""
        centre = self.centres(nearest_point(x, at.ravel()))
        d = at.ravel() - x[centre]
        (value, slope), (_, curvature) = with_slope(partial(with_slope, partial(self.log_at, centre)), d)
        value += lax.complex(logR, S)[centre]
        return value.reshape(at.shape), slope.reshape(at.shape), curvature.reshape(at.shape)

    def log_at(self, centre: Int[Array, " m"], d: Float[Array, " m"]) -> Complex[Array, " m"]:
        """log ψ at the offset d from each centre, less its value there, from the polynomial through that stencil."""
        terms = lax.complex(self.real, self.imag) * (self.weights * self.inverse)

        # Lagrange's formula, u − 1 = d Σ_k terms_k ∏_(m ≠ k) (1 − d / offset_m), one neighbour at a time.
        def include(sums: tuple[Array, Array], neighbour: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (series, product), (term, inverse) = sums, neighbour
            factor = 1 - d * inverse[centre]
            return (series * factor + term[centre] * product, product * factor), None

        empty = alike((jnp.zeros(d.shape, terms.dtype), d), terms, centre)
        (series, _), _ = lax.scan(include, empty, (terms, self.inverse))
        a, b = (lax.complex(*part)[centre] for part in self.carrier)
        return d * (a + b / 2 * d) + jnp.log(1 + series)


def amplitudes(
    x: PerPoint, logR: PerPoint, S: PerPoint, half_width: int = HALF_WIDTH, weights: Float[ArrayLike, " gaps"] = CARRIER
) -> Amplitudes:
    carrier = local_carriers(x, jnp.stack([logR, S]), usable(jnp.asarray(weights, x.dtype)))
    (a_logR, a_S), (b_logR, b_S) = (part[:, None] for part in carrier)
    d, d_logR, d_S = jax.vmap(partial(stencils.differences, half_width=half_width))(jnp.stack([x, logR, S]))
    # As one long row these vectorise with nothing left over, which halves their time.
    log_size = barrier(jnp.minimum(d_logR - d * (a_logR + b_logR / 2 * d), LARGEST_LOG).ravel())
    angle = barrier((d_S - d * (a_S + b_S / 2 * d)).ravel())
    size, (cos, sin) = barrier(jnp.exp(log_size)), cos_and_sin(angle)
    real, imag = barrier((size * cos - 1, size * sin))
    inverse = barrier(stencils.reciprocal(d))
    return Amplitudes(
        carrier, d, inverse, stencils.centre_weights(d, inverse), real.reshape(d.shape), imag.reshape(d.shape)
    )


class AmplitudeFit(Fit):
    """A `Fit` whose polynomials go through the amplitude. Its stencils narrow toward the ends.

    Real values are taken for a logR, with no phase.
    """

    carrier: Float[ArrayLike, " gaps"] = ()  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self._check_interior()
        checks.instance("boundary", self.boundary, Edge, "boundary.window(5, 2)")
        self._set(carrier=check_carrier(self.carrier))

    def amplitudes(self, x: PerPoint, logR: PerPoint, S: PerPoint) -> Amplitudes:
        return amplitudes(x, logR, S, self.half_width, self.carrier)

    def wave_derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint, t: ScalarLike = 0.0) -> Derivatives:
        """The slope and the curvature of logR + iS at the points, for a run that goes forward in time."""
        u = self.amplitudes(x, logR, S)
        u_x, u_xx, misfit = _centre_derivatives(u)
        if self.degree < 2 * self.half_width < len(x):
            u_x, u_xx = self._least_squares(u, u_x, u_xx)
        a, b = (lax.complex(*part) for part in u.carrier)
        slope, curvature = a + u_x, b + u_xx - u_x**2

        # A ripple grows as it runs down a steep tail. This pulls it toward what the neighbours predict.
        steepness, gaps = a.real**2, -u.offset[0] * u.offset[1]
        curvature -= 2j * DAMPING * misfit * (steepness / (1 + steepness * gaps))

        left, right, rows = self._edges(len(x))
        at_end = partial(outer_derivatives, t=jnp.asarray(t, x.dtype), rows=rows)
        first, last = at_both_ends(at_end, left, right, rows, x, logR, S)
        return (
            jnp.concatenate([first[0], slope[rows:-rows], last[0][::-1]]),
            jnp.concatenate([first[1], curvature[rows:-rows], last[1][::-1]]),
        )

    def derivatives(self, x: Float[ArrayLike, " n"], y: Float[ArrayLike, " n"]) -> tuple[PerPoint, PerPoint]:
        x, y = samples(x, y)
        slope, curvature = self.wave_derivatives(x, y, jnp.zeros_like(y))
        return slope.real, curvature.real

    def evaluate(self, x: Float[ArrayLike, " n"], y: Float[ArrayLike, " n"], at: Float[ArrayLike, " *at"]) -> Curves:
        x, y = samples(x, y)
        wave, at = (x, y, jnp.zeros_like(y)), jnp.asarray(checks.real("at", at), x.dtype)
        value, slope, curvature = self.amplitudes(*wave).curves(*wave, at)
        return value.real, slope.real, curvature.real

    def _edges(self, points: int) -> tuple[Edge, Edge, int]:
        assert self.boundary is not None
        return fitted_sides(self.boundary, points, min(self.half_width, OUTER_ROWS))

    def _least_squares(self, u: Amplitudes, u_x: Complex[Array, " n"], u_xx: Complex[Array, " n"]) -> Derivatives:
        """u′ and u″ with those of the whole stencils fitted. The narrowed ones go on interpolating."""

        def fit(offset: Float[Array, " k"], values: Float[Array, " k"]) -> tuple[Array, Array]:
            offset, centre = _in_order(offset), jnp.zeros((), offset.dtype)
            return fit_polynomial(offset, _in_order(values), self._weights_at(offset), self.degree, centre)[1:]

        whole = slice(self.half_width, -self.half_width)
        parts = jnp.stack([u.real, u.imag])[..., whole]
        slope, curvature = jax.vmap(jax.vmap(fit, 1), (None, 0))(u.offset[:, whole], parts)
        return u_x.at[whole].set(lax.complex(*slope)), u_xx.at[whole].set(lax.complex(*curvature))


def _centre_derivatives(u: Amplitudes) -> tuple[Complex[Array, " n"], Complex[Array, " n"], Complex[Array, " n"]]:
    """u′ and u″ at the centres, by Lagrange's formula, and the misfit there."""
    real, imag, inverse = u.weights * u.real, u.weights * u.imag, u.inverse
    # (u − 1) / d is a polynomial through the neighbours alone. At the centre it is u′, and its slope u″/2.
    *parts, inverses = totals(*(part * f for f in (1, inverse, inverse**2) for part in (real, imag)), inverse)
    misfit, slope, bend = map(lax.complex, parts[::2], parts[1::2])
    return slope, 2 * (bend - slope * inverses), misfit


def _in_order(neighbours: Float[Array, " k"]) -> Float[Array, " k+1"]:
    """From left to right, with a zero for the centre."""
    return jnp.concatenate([neighbours[1::2][::-1], jnp.zeros_like(neighbours[:1]), neighbours[::2]])
