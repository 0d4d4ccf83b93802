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

from bohmjax._jax.autodiff import if_wanted, recomputed, repeat_while
from bohmjax._jax.shapes import Scalar
from bohmjax._jax.sharding import alike
from bohmjax._numerics.linalg.matrix_exponential import matrix_exponential
from bohmjax._numerics.linalg.products import contract

Vector: TypeAlias = Float[Array, "... 2 k"]
Apply: TypeAlias = Callable[[Any, Vector], Vector]

MOST_TERMS = 32  # Enough for phases that span about 30 radians. More would only slow derivatives, which take them all.
MOST_PIECES = 4  # Into which a CPU cuts a time that is too long for those terms,
DERIVATIVE_PIECES = 16  # and for a derivative, which may have parts that turn faster than any of the vector.
WEAKEST_LINK = 0.1  # In a recurrence of fixed length, which must go on when v lies in a small invariant subspace.
LOST = 1e-3  # Past this bound on its error, a derivative is NaN.


def as_parts(z: Complex[Array, "... k"]) -> Vector:
    return jnp.stack([z.real, z.imag], -2)


def as_complex(vector: Vector) -> Complex[Array, "... k"]:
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


def _next_term(product: Vector, now: _Recurrence, count: Array, weakest: float) -> tuple[_Recurrence, Scalar]:
    rest = product - now.link * now.behind
    level = _inner(now.current, rest)
    rest -= level * now.current
    link = jnp.maximum(jnp.sqrt(_inner(rest, rest)), weakest)
    return _Recurrence(now.current, rest * (1 / link), link, now.error * link / count.astype(link.dtype)), level


def _first_term(vector: Vector) -> tuple[Scalar, _Recurrence]:
    size = jnp.sqrt(_inner(vector, vector))
    first = vector / jnp.where(size > 0, size, 1)
    return size, alike(_Recurrence(jnp.zeros_like(first), first, jnp.zeros_like(size), jnp.ones_like(size)))


def _times(weight: Float[Array, " 2"], vector: Vector) -> Vector:
    """The product with a complex number."""
    return weight[0] * vector + weight[1] * jnp.stack([-vector[..., 1, :], vector[..., 0, :]], -2)


def _share(error: Scalar, terms: Any, tolerance: Scalar, least: Scalar) -> tuple[Scalar, Scalar]:
    """The largest share of the time, from `least` to 1, that meets the tolerance; and the error then."""
    share = jnp.where(error > tolerance, jnp.maximum((tolerance / error) ** (1 / terms), least), 1)
    return lax.stop_gradient((share, error * share**terms))


def _converged_piece(
    apply: Apply, operator: Any, vector: Vector, tolerance: Scalar, least: Scalar
) -> tuple[Vector, Scalar, Scalar]:
    """exp(−i share B) vector, its error, and the share. It takes only the terms that it needs."""
    size, first = _first_term(vector)
    tiny = float(jnp.finfo(size.dtype).tiny) ** 0.5

    def unfinished(loop: Any) -> Array:
        count, now, *_ = loop
        return (count < MOST_TERMS) & (now.error > tolerance)

    def extend(loop: Any) -> Any:
        count, now, vectors, entries = loop
        following, level = _next_term(apply(operator, now.current), now, count + 1, tiny)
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
    share, error = _share(last.error, count.astype(size.dtype), tolerance, least)
    turns = jnp.stack([jnp.cos(share * phases), -jnp.sin(share * phases)])
    weights = contract("jk,pk->jp", modes, size * modes[:1] * turns)
    nothing = jnp.zeros_like(last.current)
    moved = lax.fori_loop(0, count, lambda j, total: total + _times(weights[j], vectors[j]), nothing)
    return moved, error, share


def _whole_piece(
    apply: Apply, operator: Any, vector: Vector, tolerance: Scalar, least: Scalar, for_derivative: bool = True
) -> tuple[Vector, Scalar, Scalar]:
    """The same with every term: a polynomial in B with constant coefficients, whose derivative is as tame as exp's."""
    size, first = _first_term(vector)

    def extend(now: _Recurrence, count: Any) -> tuple[_Recurrence, Any]:
        following, level = _next_term(apply(operator, now.current), now, count, WEAKEST_LINK)
        return following, (now.current, level, now.link)

    last, (vectors, levels, links) = lax.scan(extend, alike(first, operator), np.arange(1, MOST_TERMS + 1))
    # A derivative may lie anywhere in the spectrum, whose width the largest link shows.
    anywhere = jnp.prod(links.max() / np.arange(1, MOST_TERMS + 1, dtype=size.dtype))
    share, error = _share(anywhere if for_derivative else last.error, MOST_TERMS, tolerance, least)
    # Unlike `eigh`, Taylor's series gets even the tiniest weights right, and a derivative magnifies those.
    centre, one = (levels.max() + levels.min()) / 2, np.eye(MOST_TERMS, dtype=size.dtype)
    matrix = jnp.diag(levels - centre) + jnp.diag(links[1:], 1) + jnp.diag(links[1:], -1)
    weights = matrix_exponential(-1j * share * matrix, one, partial(contract, "ij,jk->ik"))[:, 0]
    return jax.vmap(_times)(as_parts(size * jnp.exp(-1j * share * centre) * weights).T, vectors).sum(0), error, share


class _Remainder(NamedTuple):
    vector: Vector
    error: Scalar
    rest: Scalar  # The share of the time that is left,
    pieces: Scalar  # and the pieces that it may take.


def _whole_time(operator: Any, vector: Vector, pieces: int) -> _Remainder:
    zero = jnp.zeros((), vector.dtype)
    return alike(_Remainder(vector, zero, zero + 1, zero + pieces), operator)


def _after_piece(
    piece: Callable[..., Any], apply: Apply, operator: Any, tolerance: Scalar, way: _Remainder
) -> _Remainder:
    moved, error, share = piece(lambda b, v: way.rest * apply(b, v), operator, way.vector, tolerance, 1 / way.pieces)
    return _Remainder(moved, way.error + error, way.rest * (1 - share), jnp.maximum(way.pieces - 1, 1))


def _goes_on(way: _Remainder) -> Array:
    return way.rest > 0


def _until_converged(apply: Apply, operator: Any, vector: Vector, tolerance: Scalar) -> tuple[Vector, Scalar]:
    onward = partial(_after_piece, _converged_piece, apply, operator, tolerance)
    return lax.while_loop(_goes_on, onward, _whole_time(operator, vector, MOST_PIECES))[:2]


def _in_whole_pieces(apply: Apply, operator: Any, vector: Vector, tolerance: Scalar) -> tuple[Vector, Scalar]:
    onward = partial(if_wanted, _goes_on, recomputed(partial(_after_piece, _whole_piece, apply, operator, tolerance)))
    return repeat_while(_goes_on, onward, [DERIVATIVE_PIECES], _whole_time(operator, vector, DERIVATIVE_PIECES))[:2]


def _in_one_piece(for_derivative: bool, *arguments: Any) -> tuple[Vector, Scalar]:
    apply, operator, vector, tolerance = arguments
    return _whole_piece(apply, operator, vector, tolerance, jnp.ones_like(tolerance), for_derivative)[:2]


def _by_platform(for_derivative: bool, apply: Apply, *arguments: Any) -> tuple[Vector, Scalar]:
    on_cpu = partial(_in_whole_pieces if for_derivative else _until_converged, apply)
    return lax.platform_dependent(*arguments, cpu=on_cpu, default=partial(_in_one_piece, for_derivative, apply))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def exponential(apply: Apply, operator: Any, vector: Vector, tolerance: Scalar) -> tuple[Vector, Scalar]:
    """exp(−iB) vector, where B v is `apply(operator, v)`; and a bound on its relative error.

    A CPU stops at the tolerance. An accelerator takes every term once, since each test would make it wait for the host.
    """
    return _by_platform(False, apply, operator, vector, tolerance)


@exponential.defjvp
def _exponential_jvp(apply: Apply, primals: Any, tangents: Any) -> Any:
    # Terms that the vector does not need, its derivative may.
    (moved, error), (change, _) = jax.jvp(partial(_by_platform, True, apply), primals, tangents)
    return (moved, error), (change * jnp.where(error < LOST, 1, jnp.nan), jnp.zeros_like(error))
