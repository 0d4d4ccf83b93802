"""Factors of a matrix whose derivatives stay finite when its rank is lower than its shape allows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact, Int

from bohmjax._numerics.linalg.products import contract, squared, unit

# Directions weaker than this power of the rounding error do not turn. A turn divides by the direction's weight,
# so near the rounding error it magnifies noise at every step.
WEAKEST = 0.5


@jax.custom_jvp
def moving_basis(matrix: Inexact[Array, "m k"], basis: Inexact[Array, "m r"]) -> Inexact[Array, "m r"]:
    """The orthonormal `basis` of the matrix's columns, with a derivative that turns it as they turn.

    It leaves out rotations within the basis, which make the derivative of a QR or an SVD infinite.
    So it serves any result that does not depend on the choice of basis.
    """
    return basis


@moving_basis.defjvp
def _moving_basis_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    matrix, change = primals[0], tangents[0]
    basis = moving_basis(*primals)
    weights = contract("mr,mk->rk", basis.conj(), matrix)
    inverse = jnp.linalg.pinv(weights, rtol=float(jnp.finfo(matrix.dtype).eps) ** WEAKEST)
    outside = change - contract("mr,rk->mk", basis, contract("mr,mk->rk", basis.conj(), change))
    return basis, contract("mk,kr->mr", outside, inverse)


def orthonormal(matrix: Inexact[Array, "m r"], used: Bool[Array | np.ndarray, " r"]) -> tuple[Array, Array]:
    """Q and R with QR = matrix, and zeros in the columns of Q that are not `used`.

    If the matrix is padded with rows of zeros at its end, so is Q: Householder's reflections never reach them.
    """
    basis = moving_basis(matrix, jnp.where(used[None], jnp.linalg.qr(lax.stop_gradient(matrix))[0], 0))
    return basis, contract("mr,mk->rk", basis.conj(), matrix)


class Skeleton(NamedTuple):
    """matrix ≈ shares @ matrix[rows]. The columns of `shares` past the matrix's own rank are zero."""

    rows: Int[Array, " rank"]
    shares: Inexact[Array, "m rank"]
    sizes: Float[Array, " rank"]  # Of what was still unexplained, weighted, before each row was taken.


def skeleton(
    matrix: Inexact[Array, "m k"], weights: Float[Array, " m"], rank: int, noise: Float[Array, ""]
) -> Skeleton:
    """The rows that best span the others, found greedily. What is left below `noise`, once weighted, is ignored."""

    def take_largest(rest: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        sizes = squared(rest).sum(1)
        row = jnp.argmax(sizes)
        found = sizes[row] > noise**2
        direction = jnp.where(found, unit(rest[row]), 0)
        rest -= contract("mk,k->m", rest, direction.conj())[:, None] * direction[None]
        return rest, (row, direction, found, jnp.where(found, jnp.sqrt(sizes.sum()), 0))

    weighted = lax.stop_gradient(weights[:, None] * matrix)
    _, (rows, directions, found, sizes) = lax.scan(take_largest, weighted, length=rank)
    # Near the noise, rounding tilts a direction toward the others.
    directions = jnp.where(found[None], jnp.linalg.qr(directions.conj().T)[0], 0)
    along = contract("mk,kr->mr", matrix, directions)
    pivots = jnp.where(found[:, None], along[rows], jnp.eye(rank, dtype=along.dtype))
    return Skeleton(rows, jnp.linalg.solve(pivots.T, along.T).T, sizes)
