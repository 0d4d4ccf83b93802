"""Polynomials in many dimensions, fitted to scattered points."""

import itertools
import math
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

dot = partial(jnp.matmul, precision="highest")  # GPUs and TPUs default to fewer bits.


BUDGET = 700  # Basis functions that the automatic limit on coupling allows.


def basis_size(dimensions: int, limits: tuple[int, ...]) -> int:
    """The number of monomials, if those of degree k hold at most `limits[k − 1]` axes."""
    return 1 + sum(
        math.comb(dimensions, axes) * math.comb(degree - 1, axes - 1)
        for degree, limit in enumerate(limits, 1)
        for axes in range(1, min(limit, degree) + 1)
    )


def coupling_limits(dimensions: int, degree: int, coupling: int | None) -> tuple[int, ...]:
    """The most axes in a term of each degree. All quadratics stay, so that Gaussians are exact.

    With no `coupling` given, the lower degrees are coupled as fully as the budget allows.
    """
    limits: tuple[int, ...] = (1, min(2, dimensions))
    for k in range(3, degree + 1):
        most = min(k if limits[-1] == k - 1 else limits[-1], dimensions, coupling or k)
        while coupling is None and most > 1 and basis_size(dimensions, (*limits, most)) > BUDGET:
            most -= 1
        limits = (*limits, most)
    return limits


class Basis(NamedTuple):
    """Products of Hermite polynomials, which are orthonormal for Gaussian points, by rising degree.

    Attributes:
        factors: `(coupling, size)` rows of the table of 1D polynomials whose product is each function.
        raised, scale: `(d, lower)`. ∂/∂u_a of function `raised[a, k]` is `scale[a, k]` times function k.
            `lower` counts the functions below the top degree.
    """

    degree: int
    factors: np.ndarray
    raised: np.ndarray
    scale: np.ndarray

    def __call__(self, u: Array) -> Array:
        """Every function at the points `u` of shape `(d, n)`, as `(size, n)`."""
        table = [jnp.ones_like(u), u]
        for k in range(1, self.degree):
            table.append((u * table[k] - math.sqrt(k) * table[k - 1]) * (k + 1) ** -0.5)
        rows = jnp.concatenate(table)
        return math.prod((rows[factor] for factor in self.factors[1:]), start=rows[self.factors[0]])

    def gradient(self, coefficients: Array) -> Array:
        """Coefficients `(..., size)` to those of the gradient, `(..., d, lower)`. Far cheaper than at each point."""
        padded = jnp.zeros((*coefficients.shape[:-1], self.factors.shape[1]), coefficients.dtype)
        picked = padded.at[..., : coefficients.shape[-1]].set(coefficients)[..., self.raised]
        return picked * jnp.broadcast_to(self.scale.astype(picked.dtype), picked.shape)


@cache
def hermite_basis(dimensions: int, limits: tuple[int, ...]) -> Basis:
    degree = len(limits)
    terms = [()] + [
        tuple(zip(axes, np.diff((0, *cuts, total)).tolist(), strict=True))
        for total, limit in enumerate(limits, 1)
        for count in range(1, limit + 1)
        for cuts in itertools.combinations(range(1, total), count - 1)
        for axes in itertools.combinations(range(dimensions), count)
    ]
    place = {term: k for k, term in enumerate(terms)}
    factors = np.zeros((max(limits), len(terms)), np.int32)
    lower = basis_size(dimensions, limits[:-1])
    raised, scale = np.zeros((dimensions, lower), np.int32), np.zeros((dimensions, lower))
    for k, term in enumerate(terms):
        for slot, (axis, power) in enumerate(term):
            factors[slot, k] = power * dimensions + axis
            reduced = place[tuple((a, p - (a == axis)) for a, p in term if p > (a == axis))]
            raised[axis, reduced], scale[axis, reduced] = k, math.sqrt(power)
    return Basis(degree, factors, raised, scale)


def whiten(x: Array, mix: bool) -> tuple[Array, Array]:
    """The mean of the points `(n, d)`, and the matrix W that gives u = W (x − mean) unit spread.

    `mix` removes the correlations too. A basis that limits coupling must keep the axes apart.
    """
    mean = x.mean(0)
    offsets = x - mean[None]
    if not mix:
        return mean, jnp.diag(jax.lax.rsqrt(jnp.mean(offsets**2, 0)))
    factor = jnp.linalg.cholesky(dot(offsets.T, offsets) / len(x))
    return mean, solve_triangular(factor, jnp.eye(len(mean), dtype=x.dtype), lower=True)


class Polynomials(NamedTuple):
    """Several fields fitted on one basis."""

    basis: Basis
    mean: Array
    whitening: Array
    coefficients: Array
    independence: Array  # The least share of a basis function that the others do not span at the points.

    def design(self, x: Array) -> Array:
        return self.basis(dot(self.whitening, (x - self.mean[None]).T))

    def values(self, design: Array) -> Array:
        """`(fields, n)`."""
        return dot(self.coefficients, design)

    def derivatives(self, design: Array, metric: Array) -> tuple[Array, Array]:
        """Gradients `(fields, n, d)`, and Σ_a metric_a ∂²/∂x_a² as `(fields, n)`."""
        fields, (d, lower) = len(self.coefficients), self.basis.raised.shape
        gradient = dot(self.whitening.T[None], self.basis.gradient(self.coefficients))
        second = self.basis.gradient(gradient)
        laplacian = jnp.sum(second * (metric[:, None] * self.whitening.T)[None, :, :, None], (1, 2))
        rows = jnp.concatenate([gradient, laplacian[:, None]], 1).reshape(-1, lower)
        values = dot(rows, design[:lower]).reshape(fields, d + 1, -1)
        return values[:, :d].swapaxes(1, 2), values[:, d]


def regress(
    x: Array, values: Array, limits: tuple[int, ...], weights: Array | None = None
) -> tuple[Polynomials, Array]:
    """The least-squares fit of `values` `(fields, n)` at the points `(n, d)`, and its design matrix.

    This is `least_squares` by the normal equations, whose matrix products suit large bases.
    """
    d = x.shape[1]
    fully_coupled = all(limit == min(k, d) for k, limit in enumerate(limits, 1))
    fit = Polynomials(hermite_basis(d, limits), *whiten(x, fully_coupled), values, values)
    design = fit.design(x)
    weighted = design if weights is None else design * weights[None]
    normal, offset = dot(weighted, design.T), values.mean(1)
    factor = jnp.linalg.cholesky(normal)
    coefficients = cho_solve((factor, True), dot(weighted, (values - offset[:, None]).T)).T.at[:, 0].add(offset)
    independence = jax.lax.stop_gradient(jnp.min(jnp.diag(factor) ** 2 / jnp.diag(normal)))
    return fit._replace(coefficients=coefficients, independence=independence), design
