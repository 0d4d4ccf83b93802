"""An edge that continues the tail of ψ as a Gaussian plus one exponential. docs/boundary.md says why that works."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Complex, Float

from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import PerPoint, Scalar, ScalarLike
from bohmjax._numerics.fits.carrier import bell_weights, check_carrier, end_carrier
from bohmjax._numerics.fits.edge import Derivatives, Edge, PerRow
from bohmjax._numerics.fits.least_squares import usable
from bohmjax._numerics.fits.newton import newton_series, newton_terms
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.spectral.phasor import cos_and_sin
from bohmjax._support import checks
from bohmjax.boundary._edges import not_negative

ROWS, TERMS = 3, 4
ORDER = 6  # Of the highest difference that is read. A seventh magnifies ripples more than it gains.
FACTORIALS = np.array([24, 120, 720])  # They turn the last three divided differences into derivatives.
CARRIER = bell_weights(14, 6.0)  # It has to span a fringe: over nine gaps the paper's wave is four times less accurate.
PULL, RIPPLE = 3.0, 0.01  # The rate, in 1 / gap², is about the most that a stable step allows. The size is in log ψ.
LEAST_DIFFERENCE = 1e-9  # A smaller difference may be the error of the steps, and following it would feed it.
ROUNDINGS = 100  # So may one this near the rounding of the values: a sixth difference sums 64 of them.

# Two divided differences as functions of one node, and their slopes.
Remainders: TypeAlias = tuple[Complex[Array, "2 rows"], Complex[Array, "2 rows"]]


class Continuation(Edge):
    weights: Float[ArrayLike, "rows terms"]
    carrier: Float[ArrayLike, " gaps"]
    bend: ScalarLike
    rough: ScalarLike
    caution: ScalarLike

    def derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint, t: Scalar) -> Derivatives:
        a, b = end_carrier(x, logR, S, usable(jnp.asarray(self.carrier, x.dtype))[: len(x) - 1])
        d, log_psi = x[: ORDER + 1] - x[0], lax.complex(logR, S)[: ORDER + 1]
        rest = barrier(log_psi - log_psi[0] - d * (a + b / 2 * d))

        # What is interpolated goes from log u, where the carrier leaves little, to the amplitude u itself.
        left_over = squared(rest).sum()
        share = barrier(left_over / (left_over + jnp.asarray(self.bend, x.dtype) ** 2))
        u = barrier(jnp.exp(rest.real) * lax.complex(*cos_and_sin(rest.imag)))
        values = barrier(rest + share * (u - 1 - rest))

        per_gap = ORDER / d[ORDER]
        noise = noise_in(logR, S)
        slope, curvature = barrier(self._continued(barrier(d * per_gap), values, noise, a.real / per_gap))

        # The chain rule, back from those values to log u.
        inverse = _complex_inverse(1 + share * (u[:ROWS] - 1))
        slope = slope * inverse
        curvature = (curvature - share * u[:ROWS] * slope**2) * inverse
        return a + b * d[:ROWS] + slope * per_gap, b + curvature * per_gap**2

    def _continued(
        self, nodes: Float[Array, " k"], values: Complex[Array, " k"], noise: Scalar, steepness: Scalar
    ) -> Derivatives:
        """The slope and curvature of Newton's series, with the terms that it lacks predicted. Lengths are in gaps."""
        terms = barrier(newton_terms(nodes, values))
        differences = terms[4:] * FACTORIALS.astype(nodes.dtype)
        at, (fourth, fifth, _) = nodes[:ROWS], differences
        values, slopes = (factor * terms[5:, None] for factor in self._remainders(at, differences, noise))
        short = jnp.stack([values[0], slopes[0]])
        long = jnp.stack([terms[5] + (at - nodes[5]) * values[1], values[1] + (at - nodes[5]) * slopes[1]])

        # The sixth difference is left out in a rough tail, and the fifth too where both are noise.
        size = squared(fourth) + squared(fifth)
        with_noise, roughness = size + noise**2, 1 + size / jnp.asarray(self.rough, nodes.dtype) ** 2
        above_noise, smooth = barrier((size / with_noise, size / (with_noise * roughness)))
        value, slope = barrier(above_noise * (short + smooth * (long - short)))
        # Spread over the rows beforehand, so that reverse mode sums over those once and not for each term.
        known, places = (jnp.broadcast_to(each[:5, None], (5, ROWS)) for each in (terms, nodes))
        _, slope, curvature = newton_series([*places, at], [*known, value, slope], at)

        # In a steep tail a large ripple would make the last point cross, so that is pulled toward its neighbours.
        pull = PULL * steepness**4 / (1 + steepness**4) * size / (size + RIPPLE**2)
        return slope, curvature - jnp.where(np.arange(ROWS) == 0, 2j * barrier(pull * fifth), 0)

    def _remainders(self, at: PerRow, differences: Complex[Array, " 3"], noise: Scalar) -> Remainders:
        """By what factor the fifth and the sixth divided difference change when their inmost node moves to `at`.

        That holds for an exponential with these fourth, fifth and sixth `differences`.
        """
        # One gap outward, the lower difference grows by the factor 1 + growth.
        inner, highest = differences[:-1] + differences[1:], differences[1:]
        scale = squared(inner) + jnp.asarray(self.caution, at.dtype) * squared(highest) + noise**2
        growth = -highest * inner.conj() * (1 / scale)
        # A wave that runs inward is not continued: the edge would be its source.
        growth = barrier(lax.complex(growth.real, jnp.maximum(growth.imag, 0)))[:, None]

        # The mean of the nodes moves outward by `power` gaps. This is the series of (1 + growth)^power.
        order = np.array([[5], [6]], at.dtype)
        power = (order - at[None]) * (1 / (order + 1))
        w = usable(jnp.asarray(self.weights, at.dtype)).T[:, None]
        factor = 1 + power * growth * (w[0] + w[1] * (power - 1) / 2 * growth)
        slope = growth * (w[2] + w[3] * (power - 0.5) * growth) * (-1 / (order + 1))
        return factor, slope

    def rows(self, half_width: int) -> int:
        return ROWS

    def reach(self) -> int:
        return max(jnp.size(self.carrier), ORDER) + 1

    def fewest_points(self) -> int:
        return ORDER + 1  # On a short grid the carrier takes the gaps that there are.


def noise_in(logR: PerPoint, S: PerPoint) -> Scalar:
    """The size below which a difference of the outer values is not to be followed."""
    size = lax.stop_gradient(1 + jnp.abs(logR[0]) + jnp.abs(S[0]))
    return LEAST_DIFFERENCE + ROUNDINGS * jnp.finfo(logR.dtype).eps * size


def _complex_inverse(z: Complex[Array, " *shape"]) -> Complex[Array, " *shape"]:
    return z.conj() * (1 / squared(z))  # XLA's complex division is slow.


def continuation(
    weights: Float[ArrayLike, "rows terms"] | None = None,
    carrier: Float[ArrayLike, " gaps"] | None = None,
    *,
    bend: ScalarLike = 0.003,
    rough: ScalarLike = 0.03,
    caution: ScalarLike = 0.05,
) -> Edge:
    """For the amplitude form: a one-sided stencil over a Gaussian carrier, which continues the tail's exponential.

    It measures how the highest differences of the outer seven points grow from one point to the next, and
    predicts from that the terms that a polynomial lacks. It is exact for a Gaussian whatever the
    arguments, and differentiable in all of them.

    Args:
        weights: `(3, 4)`, not negative: for each outer point, factors on the four terms of the prediction.
            None is ones, their values for an exponential. Zeros leave the plain stencil.
        carrier: `(gaps,)`, the weights of the outer gaps in the fit of the carrier. None is a bell over 14.
        bend: past this distance of log ψ from the carrier, the amplitude is interpolated and not its logarithm.
        rough: past this size of the differences, the sixth is left out.
        caution: how strongly a large rate of growth is distrusted.

    >>> edge = bj.boundary.continuation(np.zeros((3, 4)))
    >>> method = bj.methods.bohmian(boundary=edge)
    """
    weights = checks.finite("weights", np.ones((ROWS, TERMS)) if weights is None else weights)
    if weights.shape != (ROWS, TERMS):
        raise ValueError(f"weights must have shape {(ROWS, TERMS)}, a row for each outer point, not {weights.shape}")
    carrier = check_carrier(CARRIER if carrier is None else carrier)
    given = {"bend": bend, "rough": rough, "caution": caution}
    scales = {name: checks.scalar(name, checks.positive(name, value)) for name, value in given.items()}
    return Continuation(not_negative("weights", weights), carrier, **scales)
