"""Derivatives of log ψ from a fit to its amplitude over a local Gaussian. docs/method.md derives it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Complex, Float, Int

from bohmjax._jax.autodiff import with_slope
from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import PerPoint, ScalarLike
from bohmjax._jax.sharding import alike
from bohmjax._numerics.fits import stencils
from bohmjax._numerics.fits.carrier import Carrier, bell_weights, check_carrier, local_carriers
from bohmjax._numerics.fits.edge import OUTER_ROWS, Correction, Curves, Derivatives, Edge, outer_derivatives
from bohmjax._numerics.fits.least_squares import fit_polynomial, usable
from bohmjax._numerics.fits.local import Fit, at_both_ends, fitted_sides, samples
from bohmjax._numerics.fits.stencils import PerNeighbour, totals
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.spectral.phasor import cos_and_sin
from bohmjax._support import checks
from bohmjax._support.struct import static

HALF_WIDTH = 8  # Six is ten times less accurate in a fringe. Ten is twice as accurate, and takes a third longer.
CARRIER = bell_weights(16, 6.0)  # It spans a fringe or two, and so averages them out. Widths from 6 to 9 differ little.
LARGEST_LOG = 40  # Of an amplitude. Only a node comes near it, and it must not overflow float32 there.
DAMPING = 0.3  # Enough to stop the ripples of a steep tail. Twice as much starts to cost accuracy.
LOG_HALF_WIDTH = 4  # In the blended form. Three is less accurate on a ramp, and five where a barrier tears a gap open.
AGAINST_LOG = 2  # On its squared misfit. Where neither fit is good, a node is near, and only the amplitude passes it.
LOG_HARM = 0.1  # Over barriers and ramps, the error of a run is about this share of the misfit of log u.
ROUNDINGS = 1000  # Misfits this near the rounding are noise, and the amplitude's fit is kept.


class Interpolants(NamedTuple):
    """A complex function on each stencil, which is zero at its centre. All is zero outside the stencil."""

    offset: PerNeighbour
    inverse: PerNeighbour  # Of the offset.
    weights: PerNeighbour  # With which the neighbours predict the centre.
    real: PerNeighbour
    imag: PerNeighbour

    def at_centres(self) -> tuple[Complex[Array, " n"], Complex[Array, " n"], Complex[Array, " n"]]:
        """The slope and the curvature, by Lagrange's formula, and the value that the neighbours alone predict."""
        real, imag, inverse = self.weights * self.real, self.weights * self.imag, self.inverse
        # Divided by the offset d, it is a polynomial through the neighbours alone, with the value f′ and slope f″/2.
        *parts, inverses = totals(*(part * f for f in (1, inverse, inverse**2) for part in (real, imag)), inverse)
        misfit, slope, bend = map(lax.complex, parts[::2], parts[1::2])
        return slope, 2 * (bend - slope * inverses), misfit

    def misfit(self) -> PerPoint:
        return jnp.hypot(*totals(self.weights * self.real, self.weights * self.imag))

    def at(self, centre: Int[Array, " m"], d: Float[Array, " m"]) -> Complex[Array, " m"]:
        """The value at the offset d from each centre."""
        terms = lax.complex(self.real, self.imag) * (self.weights * self.inverse)

        # Lagrange's formula, f = d Σ_k terms_k ∏_(m ≠ k) (1 − d / offset_m), one neighbour at a time.
        def include(sums: tuple[Array, Array], neighbour: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (series, product), (term, inverse) = sums, neighbour
            factor = 1 - d * inverse[centre]
            return (series * factor + term[centre] * product, product * factor), None

        empty = alike((jnp.zeros(d.shape, terms.dtype), d), terms, centre)
        (series, _), _ = lax.scan(include, empty, (terms, self.inverse))
        return series


class Amplitudes(NamedTuple):
    """u = ψ / carrier on each stencil, scaled to one at its centre."""

    carrier: Carrier
    u: Interpolants  # Through u − 1.
    log_u: Interpolants | None  # On the nearest neighbours, for the blended form.

    def _inner(self, per_point: Any) -> Any:
        """With the entry of the nearest inner stencil for each outer one, which is too narrow to interpolate."""
        neighbours, points = self.u.offset.shape
        outer = min(neighbours // 2, OUTER_ROWS, (points - 1) // 2)
        return per_point[np.clip(np.arange(points, dtype=np.int32), outer, points - 1 - outer)]

    def for_gaps(self) -> Int[Array, " gaps"]:
        """The stencil that interpolates in each gap: the better of those at its two ends."""
        centre, misfit = self._inner(np.arange(self.u.offset.shape[1], dtype=np.int32)), self.misfit()
        return jnp.where(misfit[:-1] <= misfit[1:], centre[:-1], centre[1:])

    def misfit(self) -> PerPoint:
        """By what share of ψ its neighbours fail to predict each point. That of log u counts by the harm it does."""
        misfit = self.u.misfit()
        if self.log_u is not None:
            # Where the flow tears a gap open, the phase bends by many radians across it and Q hardly matters.
            bend = jnp.abs(self.carrier.curvature[1] * self.u.offset[0] * self.u.offset[1])
            misfit = jnp.where(self._takes_u(), misfit, LOG_HARM * self.log_u.misfit()) / (1 + bend)
        return self._inner(misfit)

    def curves(self, x: PerPoint, logR: PerPoint, S: PerPoint, at: Float[Array, " *at"]) -> Curves:
        """logR + iS with its slope and curvature at any positions."""
        centre = self.for_gaps()[jnp.searchsorted(x[1:-1], at.ravel())]
        d = at.ravel() - x[centre]
        (value, slope), (_, curvature) = with_slope(partial(with_slope, partial(self.log_at, centre)), d)
        value += lax.complex(logR, S)[centre]
        return value.reshape(at.shape), slope.reshape(at.shape), curvature.reshape(at.shape)

    def log_at(self, centre: Int[Array, " m"], d: Float[Array, " m"]) -> Complex[Array, " m"]:
        """log ψ at the offset d from each centre, less its value there, from the polynomial through that stencil."""
        log_u = jnp.log(1 + self.u.at(centre, d))
        if self.log_u is not None:  # One or the other, since the two may differ by whole turns of the phase.
            log_u = jnp.where(self._takes_u()[centre], log_u, self.log_u.at(centre, d))
        a, b = (lax.complex(*part)[centre] for part in self.carrier)
        return d * (a + b / 2 * d) + log_u

    def _takes_u(self) -> Bool[Array, " n"]:
        u, log_u = lax.stop_gradient((self.u, self.log_u or self.u))
        return u.misfit() <= log_u.misfit()


def amplitudes(
    x: PerPoint,
    logR: PerPoint,
    S: PerPoint,
    half_width: int = HALF_WIDTH,
    weights: Float[ArrayLike, " gaps"] = CARRIER,
    blends: bool = False,
) -> Amplitudes:
    carrier = local_carriers(x, jnp.stack([logR, S]), usable(jnp.asarray(weights, x.dtype)))
    (a_logR, a_S), (b_logR, b_S) = (part[:, None] for part in carrier)
    d, d_logR, d_S = jax.vmap(partial(stencils.differences, half_width=half_width))(jnp.stack([x, logR, S]))
    # As one long row these vectorise with nothing left over, which halves their time.
    log_size = barrier(jnp.minimum(d_logR - d * (a_logR + b_logR / 2 * d), LARGEST_LOG).ravel())
    angle = barrier((d_S - d * (a_S + b_S / 2 * d)).ravel())
    size, (cos, sin) = barrier(jnp.exp(log_size)), cos_and_sin(angle)
    inverse = barrier(stencils.reciprocal(d))

    def through(values: tuple[Array, Array], half_width: int) -> Interpolants:
        offset, reciprocal, real, imag = (each.reshape(d.shape)[: 2 * half_width] for each in (d, inverse, *values))
        return Interpolants(offset, reciprocal, stencils.centre_weights(offset, reciprocal), real, imag)

    u = through(barrier((size * cos - 1, size * sin)), half_width)
    return Amplitudes(carrier, u, through((log_size, angle), LOG_HALF_WIDTH) if blends else None)


def _shares(of_u: Complex[Array, " n"], of_log_u: Complex[Array, " n"]) -> tuple[PerPoint, PerPoint]:
    """Of the two fits, from their misfits. Each goes as the inverse fourth power, as in a WENO scheme.

    With the square, a wild fit would still count, for its error grows as its misfit does.
    """
    u_error = squared(of_u)
    log_error = AGAINST_LOG * squared(of_log_u) + (ROUNDINGS * jnp.finfo(u_error.dtype).eps) ** 2
    per_error = barrier(1 / (u_error + log_error))
    u_share, log_share = (log_error * per_error) ** 2, (u_error * per_error) ** 2
    per_share = 1 / (u_share + log_share)
    return barrier((u_share * per_share, log_share * per_share))


class AmplitudeFit(Fit):
    """A `Fit` whose polynomials go through the amplitude. Its stencils narrow toward the ends.

    Real values are taken for a logR, with no phase.
    """

    carrier: Float[ArrayLike, " gaps"] = ()  # type: ignore[assignment]
    blends: bool = static(default=False)  # Whether log ψ is fitted too, and taken where it is the smoother.

    def __post_init__(self) -> None:
        self._check_interior()
        checks.instance("boundary", self.boundary, Edge, "boundary.window(5, 2)")
        self._set(carrier=check_carrier(self.carrier))

    def amplitudes(self, x: PerPoint, logR: PerPoint, S: PerPoint) -> Amplitudes:
        return amplitudes(x, logR, S, self.half_width, self.carrier, self.blends)

    def interior_derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint) -> Derivatives:
        """As `wave_derivatives`, from the centred stencils alone. They mean nothing at the two end points."""
        carrier, u, log_u = self.amplitudes(x, logR, S)
        u_x, u_xx, misfit = u.at_centres()
        if self.degree < 2 * self.half_width < len(x):
            u_x, u_xx = self._least_squares(u, u_x, u_xx)
        found = u_x, u_xx - u_x**2, misfit
        if log_u is not None:
            by_log = log_u.at_centres()
            u_share, log_share = _shares(misfit, by_log[2])
            found = jax.tree.map(lambda one, other: u_share * one + log_share * other, found, by_log)
        (a, b), (slope, curvature, misfit) = (lax.complex(*part) for part in carrier), found

        # A ripple grows as it runs down a steep tail. This pulls it toward what the neighbours predict.
        steepness, gaps = a.real**2, -u.offset[0] * u.offset[1]
        return a + slope, b + curvature - 2j * DAMPING * misfit * (steepness / (1 + steepness * gaps))

    def wave_derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint, t: ScalarLike = 0.0) -> Derivatives:
        """The slope and the curvature of logR + iS at the points, for a run that goes forward in time."""
        slope, curvature = self.interior_derivatives(x, logR, S)
        (left, right, rows), t = self._edges(len(x)), jnp.asarray(t, x.dtype)

        def at_end(edge: Edge, x: PerPoint, logR: PerPoint, S: PerPoint, slope: Array, curvature: Array) -> Derivatives:
            if isinstance(edge, Correction):
                return edge.corrected(x, logR, S, slope, curvature, t)
            return outer_derivatives(edge, x, logR, S, t, rows)

        first, last = at_both_ends(at_end, left, right, rows, x, logR, S, slope, curvature)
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

    def _least_squares(self, u: Interpolants, u_x: Complex[Array, " n"], u_xx: Complex[Array, " n"]) -> Derivatives:
        """u′ and u″ with those of the whole stencils fitted. The narrowed ones go on interpolating."""

        def fit(offset: Float[Array, " k"], values: Float[Array, " k"]) -> tuple[Array, Array]:
            offset, centre = _in_order(offset), jnp.zeros((), offset.dtype)
            return fit_polynomial(offset, _in_order(values), self._weights_at(offset), self.degree, centre)[1:]

        whole = slice(self.half_width, -self.half_width)
        parts = jnp.stack([u.real, u.imag])[..., whole]
        slope, curvature = jax.vmap(jax.vmap(fit, 1), (None, 0))(u.offset[:, whole], parts)
        return u_x.at[whole].set(lax.complex(*slope)), u_xx.at[whole].set(lax.complex(*curvature))


def _in_order(neighbours: Float[Array, " k"]) -> Float[Array, " k+1"]:
    """From left to right, with a zero for the centre."""
    return jnp.concatenate([neighbours[1::2][::-1], jnp.zeros_like(neighbours[:1]), neighbours[::2]])
