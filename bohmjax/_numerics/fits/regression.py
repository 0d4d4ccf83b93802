"""Polynomials in many dimensions, fitted to scattered points."""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float, Int

from bohmjax._jax.shapes import PerAxis, PerPoint, Scalar
from bohmjax._numerics.linalg.products import dot

BUDGET = 700  # Basis functions that the automatic limit on coupling allows. A fit's cost goes as their square.

Design: TypeAlias = Float[Array, "size n"]  # Each basis function at each point.
Term: TypeAlias = tuple[tuple[int, int], ...]  # The (axis, power) of each factor of a basis function.


def basis_size(dimensions: int, limits: tuple[int, ...]) -> int:
    """The number of monomials, if those of degree k hold at most `limits[k − 1]` axes."""
    size = 1
    for degree, limit in enumerate(limits, 1):
        for axes in range(1, min(limit, degree) + 1):
            choices_of_axes = math.comb(dimensions, axes)
            choices_of_powers = math.comb(degree - 1, axes - 1)
            size += choices_of_axes * choices_of_powers
    return size


def coupling_limits(dimensions: int, degree: int, coupling: int | None) -> tuple[int, ...]:
    """The most axes in a term of each degree. All quadratics stay, so that Gaussians are exact.

    With no `coupling` given, the lower degrees are coupled as fully as the budget allows.
    """
    limits: tuple[int, ...] = (1, min(2, dimensions))
    for k in range(3, degree + 1):
        # A term's derivatives must be in the basis, so once a degree is limited the higher ones are too.
        below_is_full = limits[-1] == k - 1
        most = min(k if below_is_full else limits[-1], dimensions, coupling or k)
        while coupling is None and most > 1 and basis_size(dimensions, (*limits, most)) > BUDGET:
            most -= 1
        limits = (*limits, most)
    return limits


class HermiteBasis(NamedTuple):
    """Products of Hermite polynomials, which are orthonormal for Gaussian points, by rising degree.

    Attributes:
        factors: the rows of the table of 1D polynomials whose product is each function.
        raised, scale: ∂/∂u_a of function `raised[a, k]` is `scale[a, k]` times function k.
            `lower` counts the functions below the top degree.
    """

    degree: int
    factors: Int[np.ndarray, "coupling size"]
    raised: Int[np.ndarray, "d lower"]
    scale: Float[np.ndarray, "d lower"]

    def __call__(self, u: Float[Array, "d n"]) -> Design:
        h = [jnp.ones_like(u), u]
        for k in range(1, self.degree):
            # √(k + 1) h_{k+1} = u h_k − √k h_{k−1}
            h.append((u * h[k] - math.sqrt(k) * h[k - 1]) * (k + 1) ** -0.5)
        table = jnp.concatenate(h)  # Row power·d + axis.
        first, *others = (table[rows] for rows in self.factors)
        return math.prod(others, start=first)

    def gradient(self, coefficients: Float[Array, "*fields terms"]) -> Float[Array, "*fields d lower"]:
        """The coefficients of the gradient, from the leading ones of a polynomial. Far cheaper than at each point."""
        *fields, terms = coefficients.shape
        size = self.factors.shape[1]
        padded = jnp.zeros((*fields, size), coefficients.dtype).at[..., :terms].set(coefficients)
        picked = padded[..., self.raised]
        return picked * jnp.broadcast_to(self.scale.astype(picked.dtype), picked.shape)


def _terms(dimensions: int, limits: tuple[int, ...]) -> Iterator[Term]:
    yield ()
    for degree, limit in enumerate(limits, 1):
        for count in range(1, limit + 1):
            # Cutting the degree into `count` pieces gives the powers.
            for cuts in itertools.combinations(range(1, degree), count - 1):
                powers = np.diff((0, *cuts, degree)).tolist()
                for axes in itertools.combinations(range(dimensions), count):
                    yield tuple(zip(axes, powers, strict=True))


def _lowered(term: Term, axis: int) -> Term:
    """The term with one power less along an axis."""
    factors = [(a, power - 1 if a == axis else power) for a, power in term]
    return tuple((a, power) for a, power in factors if power > 0)


@cache
def hermite_basis(dimensions: int, limits: tuple[int, ...]) -> HermiteBasis:
    place = {term: k for k, term in enumerate(_terms(dimensions, limits))}
    lower = basis_size(dimensions, limits[:-1])
    factors = np.zeros((max(limits), len(place)), np.int32)  # Row 0 is the constant 1, for the unused slots.
    raised = np.zeros((dimensions, lower), np.int32)
    scale = np.zeros((dimensions, lower))
    for term, k in place.items():
        for slot, (axis, power) in enumerate(term):
            factors[slot, k] = power * dimensions + axis
            # h_k′ = √k h_{k−1}
            derivative = place[_lowered(term, axis)]
            raised[axis, derivative] = k
            scale[axis, derivative] = math.sqrt(power)
    return HermiteBasis(len(limits), factors, raised, scale)


def whiten(x: Float[Array, "n d"], mix: bool) -> tuple[PerAxis, Float[Array, "d d"]]:
    """The mean of the points, and the matrix W that gives u = W (x − mean) unit spread.

    `mix` removes the correlations too. A basis that limits coupling must keep the axes apart.
    """
    mean = x.mean(axis=0)
    offsets = x - mean[None]
    if not mix:
        variance = jnp.mean(offsets**2, axis=0)
        return mean, jnp.diag(lax.rsqrt(variance))
    covariance = dot(offsets.T, offsets) / len(x)
    factor = jnp.linalg.cholesky(covariance)
    return mean, solve_triangular(factor, jnp.eye(len(mean), dtype=x.dtype), lower=True)


class Polynomials(NamedTuple):
    """Several fields fitted on one basis."""

    basis: HermiteBasis
    mean: PerAxis
    whitening: Float[Array, "d d"]
    coefficients: Float[Array, "fields size"]
    independence: Scalar  # The least share of a basis function that the others do not span at the points.

    def design(self, x: Float[Array, "n d"]) -> Design:
        return self.basis(_whitened(x, self.mean, self.whitening))

    def values(self, design: Design) -> Float[Array, "fields n"]:
        return dot(self.coefficients, design)

    def derivatives(
        self, design: Design, metric: PerAxis
    ) -> tuple[Float[Array, "fields n d"], Float[Array, "fields n"]]:
        """The gradients, and the Laplacians Σ_a metric_a ∂²/∂x_a²."""
        d, lower = self.basis.raised.shape
        chain = self.whitening.T  # ∂/∂x_a = Σ_b chain[a, b] ∂/∂u_b
        gradient = dot(chain[None], self.basis.gradient(self.coefficients))
        mixed = self.basis.gradient(gradient)  # ∂²/∂x_a ∂u_b
        weight = metric[:, None] * chain
        laplacian = jnp.sum(mixed * weight[None, :, :, None], axis=(1, 2))

        def at_points(coefficients: Float[Array, "fields k lower"]) -> Float[Array, "fields k n"]:
            values = dot(coefficients.reshape(-1, lower), design[:lower])
            return values.reshape(*coefficients.shape[:2], -1)

        both = at_points(jnp.concatenate([gradient, laplacian[:, None]], axis=1))  # One pass over the design.
        return both[:, :d].swapaxes(1, 2), both[:, d]


def _whitened(x: Float[Array, "n d"], mean: PerAxis, whitening: Float[Array, "d d"]) -> Float[Array, "d n"]:
    return dot(whitening, (x - mean[None]).T)


def regress(
    x: Float[Array, "n d"], values: Float[Array, "fields n"], limits: tuple[int, ...], weights: PerPoint | None = None
) -> tuple[Polynomials, Design]:
    """The least-squares fit of `values` at the points, and its design matrix.

    This is `least_squares` by the normal equations, whose matrix products suit large bases.
    """
    d = x.shape[1]
    basis = hermite_basis(d, limits)
    fully_coupled = all(limit == min(k, d) for k, limit in enumerate(limits, 1))
    mean, whitening = whiten(x, mix=fully_coupled)
    design = basis(_whitened(x, mean, whitening))
    weighted = design if weights is None else design * weights[None]

    level = values.mean(axis=1)  # Fitted apart, so that a large phase costs the derivatives no digits.
    normal = dot(weighted, design.T)
    projections = dot(weighted, (values - level[:, None]).T)
    factor = jnp.linalg.cholesky(normal)
    coefficients = cho_solve((factor, True), projections).T
    coefficients = coefficients.at[:, 0].add(level)

    independence = lax.stop_gradient(jnp.min(jnp.diag(factor) ** 2 / jnp.diag(normal)))
    return Polynomials(basis, mean, whitening, coefficients, independence), design
