"""exp(−iB) v by Lanczos's recurrence, for an operator B that is Hermitian or absorbs.

Vectors are real arrays `(..., 2, k)` whose last axis but one holds the real and the imaginary part,
because XLA multiplies real matrices twice as fast as complex ones.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._fitting.low_rank import contract
from bohmjax._support.shapes import Scalar
from bohmjax._support.sharding import alike

Vector: TypeAlias = Float[Array, "... 2 k"]
Apply: TypeAlias = Callable[[Any, Vector], Vector]

MOST_TERMS = 32  # Enough for phases that span about 30 radians. More would only slow derivatives, which take them all.
MOST_PIECES = 4  # Into which a CPU cuts a time that is too long for those terms.
WEAKEST_LINK = 0.1  # In a recurrence of fixed length, which must go on when v lies in a small invariant subspace.
SLICES, TAYLOR_TERMS = 32, 14  # Each slice turns a phase by about a radian at most.


def split(z: Complex[Array, "... k"]) -> Vector:
    return jnp.stack([z.real, z.imag], -2)


def joined(vector: Vector) -> Complex[Array, "... k"]:
    return lax.complex(vector[..., 0, :], vector[..., 1, :])


def as_real(matrix: Complex[Array, "..."]) -> Float[Array, "2 2 ..."]:
    """Each entry as the 2 × 2 real matrix that multiplies (real, imaginary) as it does."""
    return jnp.stack([jnp.stack([matrix.real, -matrix.imag]), jnp.stack([matrix.imag, matrix.real])])


class _Recurrence(NamedTuple):
    """B v_j = link_j v_(j−1) + level_j v_j + link_(j+1) v_(j+1). That holds even if the v_j are not orthogonal."""

    behind: Vector
    current: Vector
    link: Scalar
    error: Scalar  # Π link_j / j, which bounds what the later terms add (Jawecki, Auzinger and Koch, 2020).


def _inner(a: Vector, b: Vector) -> Scalar:
    return lax.stop_gradient(jnp.vdot(a, b, precision="highest"))


def _advance(product: Vector, now: _Recurrence, count: Array, weakest: float) -> tuple[_Recurrence, Scalar]:
    rest = product - now.link * now.behind
    level = _inner(now.current, rest)
    rest -= level * now.current
    link = jnp.maximum(jnp.sqrt(_inner(rest, rest)), weakest)
    return _Recurrence(now.current, rest * (1 / link), link, now.error * link / count.astype(link.dtype)), level


def _begin(vector: Vector) -> tuple[Scalar, _Recurrence]:
    size = jnp.sqrt(_inner(vector, vector))
    first = vector / jnp.where(size > 0, size, 1)
    return size, alike(_Recurrence(jnp.zeros_like(first), first, jnp.zeros_like(size), jnp.ones_like(size)))


def _times(weight: Float[Array, " 2"], vector: Vector) -> Vector:
    """The product with a complex number."""
    return weight[0] * vector + weight[1] * jnp.stack([-vector[..., 1, :], vector[..., 0, :]], -2)


def _piece(
    apply: Apply, operator: Any, vector: Vector, tolerance: Scalar, least: Scalar
) -> tuple[Vector, Scalar, Scalar]:
    """exp(−i share B) vector, its error, and the share: the largest from `least` to 1 that meets the tolerance."""
    size, first = _begin(vector)
    tiny = float(jnp.finfo(size.dtype).tiny) ** 0.5

    def unfinished(loop: Any) -> Array:
        count, now, *_ = loop
        return (count < MOST_TERMS) & (now.error > tolerance)

    def extend(loop: Any) -> Any:
        count, now, vectors, entries = loop
        following, level = _advance(apply(operator, now.current), now, count + 1, tiny)
        vectors = lax.dynamic_update_index_in_dim(vectors, now.current, count, 0)
        return (
            count + 1,
            following,
            vectors,
            lax.dynamic_update_index_in_dim(entries, jnp.stack([level, now.link]), count, 0),
        )

    blank = jnp.zeros((MOST_TERMS, *vector.shape), size.dtype), jnp.zeros((MOST_TERMS, 2), size.dtype)
    count, last, vectors, entries = lax.while_loop(unfinished, extend, alike((jnp.int32(0), first, *blank), operator))
    levels, links = entries.T
    phases, modes = jnp.linalg.eigh(jnp.diag(levels) + jnp.diag(links[1:], -1), symmetrize_input=False)
    terms = count.astype(size.dtype)
    share = jnp.where(last.error > tolerance, jnp.maximum((tolerance / last.error) ** (1 / terms), least), 1)
    turns = jnp.stack([jnp.cos(share * phases), -jnp.sin(share * phases)])
    weights = contract("jk,pk->jp", modes, size * modes[:1] * turns)
    nothing = jnp.zeros_like(last.current)
    moved = lax.fori_loop(0, count, lambda j, total: total + _times(weights[j], vectors[j]), nothing)
    return moved, last.error * share**terms, share


def _until_converged(apply: Apply, operator: Any, vector: Vector, tolerance: Scalar) -> tuple[Vector, Scalar]:
    def onward(loop: Any) -> Any:
        vector, error, rest, pieces = loop
        moved, missed, share = _piece(lambda b, v: rest * apply(b, v), operator, vector, tolerance, 1 / pieces)
        return moved, error + missed, rest * (1 - share), pieces - 1

    zero = jnp.zeros((), vector.dtype)
    first = alike((vector, zero, zero + 1, zero + MOST_PIECES), operator)
    return lax.while_loop(lambda loop: loop[2] > 0, onward, first)[:2]


def _first_column(levels: Float[Array, " terms"], links: Float[Array, " terms"]) -> Complex[Array, " terms"]:
    """Of exp(−iT) for the tridiagonal T. Unlike `eigh`, Taylor's series gets even its tiniest entries right."""
    centre = (levels.max() + levels.min()) / 2
    shifted, links = levels - centre, links[1:]

    def term(k: Array, partial_sum: Array, start: Array) -> Array:
        product = (
            shifted * partial_sum + jnp.pad(links * partial_sum[1:], (0, 1)) + jnp.pad(links * partial_sum[:-1], (1, 0))
        )
        return start - 1j * product / (SLICES * (TAYLOR_TERMS - k)).astype(levels.dtype)

    def one_slice(_: Array, column: Array) -> Array:
        return lax.fori_loop(0, TAYLOR_TERMS, partial(term, start=column), column)

    return lax.fori_loop(0, SLICES, one_slice, jnp.exp(-1j * centre) * np.eye(len(levels), dtype=levels.dtype)[0])


def _of_fixed_length(apply: Apply, operator: Any, vector: Vector, tolerance: Scalar) -> tuple[Vector, Scalar]:
    """A polynomial in B whose coefficients are constants, so that its derivative is as tame as the exponential's."""
    size, first = _begin(vector)

    def extend(now: _Recurrence, count: Any) -> tuple[_Recurrence, Any]:
        following, level = _advance(apply(operator, now.current), now, count, WEAKEST_LINK)
        return following, (now.current, level, now.link)

    last, (vectors, levels, links) = lax.scan(extend, alike(first, operator), np.arange(1, MOST_TERMS + 1))
    return jax.vmap(_times)(split(size * _first_column(levels, links)).T, vectors).sum(0), last.error


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def exponential(apply: Apply, operator: Any, vector: Vector, tolerance: Scalar) -> tuple[Vector, Scalar]:
    """exp(−iB) vector, where B v is `apply(operator, v)`; and a bound on its relative error.

    A CPU stops at the tolerance. An accelerator takes every term, since each test would make it wait for the host.
    """
    return lax.platform_dependent(
        operator, vector, tolerance, cpu=partial(_until_converged, apply), default=partial(_of_fixed_length, apply)
    )


@exponential.defjvp
def _exponential_jvp(apply: Apply, primals: Any, tangents: Any) -> Any:
    # Terms that the vector does not need, its derivative may.
    return jax.jvp(partial(_of_fixed_length, apply), primals, tangents)
