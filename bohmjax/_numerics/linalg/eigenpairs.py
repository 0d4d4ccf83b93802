"""The lowest eigenpairs of a Hermitian operator, with derivatives that stay finite where two of them meet."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Float, Inexact

from bohmjax._jax.shapes import Scalar
from bohmjax._numerics.linalg.products import dot

Vector = Inexact[Array, " size"]
Vectors = Inexact[Array, "count size"]

DENSE = 600  # Up to this size the whole matrix is faster.
SPARES = 4  # Further vectors in the search, so that the last wanted one converges even beside a close neighbour.
MOST_ROUNDS = 1000
RESIDUAL = 0.6  # A search ends at this power of the rounding. An eigenvalue's error goes as its square.
SAME = 0.5  # Eigenvalues that differ by less than this power of the rounding are one.


class Hermitian:
    """A pytree, whose eigenvalues are not far below zero."""

    def applied(self, vector: Vector) -> Vector:
        raise NotImplementedError

    def preconditioned(self, vector: Vector, scale: Scalar) -> Vector:
        """A positive operator that is roughly the inverse of this one plus `scale`."""
        raise NotImplementedError


class _Iterate(NamedTuple):
    values: Float[Array, " count"]
    vectors: Vectors
    residuals: Vectors
    last_move: Vectors
    rounds: Array


def _is_dense(size: int, count: int) -> bool:
    return size <= max(DENSE, 8 * (count + SPARES))


def workspace(size: int, count: int) -> int:
    """About how many numbers a search holds at once."""
    return size * (8 * size if _is_dense(size, count) else 40 * (count + SPARES))


def _scale(values: Array) -> Scalar:
    return jnp.abs(values).max()


def _residual_sizes(values: Array, residuals: Vectors) -> Float[Array, " count"]:
    return jnp.linalg.norm(residuals, axis=1) / (_scale(values) * jnp.finfo(values.dtype).eps ** RESIDUAL)


def _lobpcg(operator: Hermitian, size: int, dtype: Any, count: int) -> tuple[Array, Vectors]:
    """Knyazev's LOBPCG. JAX's own takes no preconditioner, without which a fine lattice needs thousands of rounds."""
    block = count + SPARES

    def within(span: Vectors, rounds: Array) -> _Iterate:
        basis = jnp.linalg.qr(span.T)[0].T
        images = jax.vmap(operator.applied)(basis)
        values, mixes = jnp.linalg.eigh(dot(basis.conj(), images.T))
        values, mixes = values[:block], mixes[:, :block].T
        vectors = dot(mixes, basis)
        residuals = dot(mixes, images) - values[:, None] * vectors
        return _Iterate(values, vectors, residuals, dot(mixes[:, block:], basis[block:]), rounds + 1)

    def going(search: _Iterate) -> Array:
        worst = _residual_sizes(search.values, search.residuals)[:count].max()
        return (search.rounds == 0) | ((search.rounds < MOST_ROUNDS) & (worst > 1))

    def improved(search: _Iterate) -> _Iterate:
        downhill = jax.vmap(operator.preconditioned, (0, None))(search.residuals, _scale(search.values))
        return within(jnp.concatenate([search.vectors, downhill, search.last_move]), search.rounds)

    noise = jax.random.normal(jax.random.key(0), (3, block, size), dtype)
    values = jnp.sum(noise[0].conj() * jax.vmap(operator.applied)(noise[0]), 1).real / size
    found = lax.while_loop(going, improved, _Iterate(values, noise[0], noise[1], noise[2], jnp.int32(0)))
    return found.values, found.vectors


@partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def lowest_eigenpairs(operator: Hermitian, size: int, dtype: Any, count: int) -> tuple[Array, Vectors, Array]:
    """Ascending values, unit vectors whose largest entry is positive, and numbers that are above one if it failed."""
    if _is_dense(size, count):
        values, columns = jnp.linalg.eigh(jax.vmap(operator.applied, out_axes=1)(jnp.eye(size, dtype=dtype)))
        values, vectors, failed = values[:count], columns.T[:count], jnp.zeros_like(values[:count])
    else:
        values, vectors = _lobpcg(operator, size, dtype, count)
        residuals = jax.vmap(operator.applied)(vectors) - values[:, None] * vectors
        failed = _residual_sizes(values, residuals)[:count] * jnp.finfo(values.dtype).eps ** (RESIDUAL / 2)
        values, vectors = values[:count], vectors[:count]
    # The tilt decides between the equal peaks of an odd state, where rounding would.
    tilted = jnp.abs(vectors) * np.linspace(1, 1.01, size, dtype=values.dtype)[None]
    peak = jnp.take_along_axis(vectors, tilted.argmax(1, keepdims=True), 1)
    return values, vectors * (peak.conj() / jnp.abs(peak)), failed


@lowest_eigenpairs.defjvp
def _perturbed(size: int, dtype: Any, count: int, primals: tuple[Any], tangents: tuple[Any]) -> Any:
    """First-order perturbation theory: by its sum among the vectors found, and by a linear solve beyond them."""
    (operator,) = primals
    values, vectors, failed = lowest_eigenpairs(operator, size, dtype, count)
    _, pushed = jax.jvp(lambda operator: jax.vmap(operator.applied)(vectors), primals, tangents)
    couplings, gaps = dot(pushed, vectors.conj().T), values[:, None] - values[None]
    closest = _scale(values) * jnp.finfo(values.dtype).eps ** SAME
    apart = jnp.abs(gaps) > closest
    among = dot(jnp.where(apart, couplings / jnp.where(apart, gaps, 1), 0), vectors)

    def beyond(vector: Vector) -> Vector:
        return vector - dot(dot(vectors.conj(), vector), vectors)

    def response(value: Scalar, push: Vector) -> Vector:
        def shifted(vector: Vector) -> Vector:  # Positive: the vectors found are lifted out of the way.
            outer = beyond(vector)
            return beyond(operator.applied(outer) - value * outer) + _scale(values) * (vector - outer)

        def solve(matrix: Any, right: Vector) -> Vector:
            preconditioned = partial(operator.preconditioned, scale=_scale(values))
            tolerance = float(jnp.finfo(values.dtype).eps) ** RESIDUAL
            found = cg(matrix, right, M=preconditioned, tol=tolerance, maxiter=MOST_ROUNDS)[0]
            has_converged = jnp.linalg.norm(matrix(found) - right) <= tolerance**0.5 * jnp.linalg.norm(right)
            return jnp.where(has_converged, found, jnp.nan)

        # JAX cannot transpose `cg` by itself, whose first guess seems to depend on the tangent.
        return lax.custom_linear_solve(shifted, -beyond(push), solve, transpose_solve=solve)

    changes = couplings.diagonal().real, among + jax.vmap(response)(values, pushed), jnp.zeros_like(failed)
    return (values, vectors, failed), changes
