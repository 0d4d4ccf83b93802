"""What a wave that is known at all times must offer to guide paths."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import ScalarLike
from bohmjax._model.domain import Domain
from bohmjax._support.checks import Reals
from bohmjax._support.struct import Struct

Coordinates: TypeAlias = Sequence[Float[Array, " lanes"]]  # One array an axis.
Parts: TypeAlias = tuple[Float[Array, "c lanes"], Float[Array, "c lanes"]]  # Real and imaginary.


class Guide(Struct):
    """A wave that is read at many places and times at once. It is in real pairs, since XLA vectorises no others."""

    def _parts(self, x: Coordinates, t: Float[Array, " lanes"]) -> Parts:
        """ψ, for its flow. It may lack a positive factor that has no derivative, and may go on past a wall."""
        raise NotImplementedError

    def _true_parts(self, x: Coordinates, t: Float[Array, " lanes"]) -> Parts:
        """ψ itself."""
        return self._parts(x, t)

    def _momentum(self, x: Coordinates, t: Float[Array, " lanes"]) -> Float[Array, "d lanes"]:
        """Im ψ†∇ψ / ψ†ψ. One reverse pass gives it in any dimension."""
        parts, pull = jax.vjp(lambda x: self._parts(x, t), x)
        (real, imag), weight = at_unit_size(parts)
        return jnp.stack(*pull(barrier((-imag, real)))) * weight  # So it is NaN wherever ψ is zero or NaN.

    def _point_shape(self) -> tuple[int, ...] | None:
        """That of one point, if the wave knows it."""
        return None

    def _mass(self) -> Any:
        """That for which it solves the Schrödinger equation, if the wave knows it."""
        return None

    def _domain(self) -> Domain:
        return None

    def _span(self) -> Any:
        """The first and the last time at which it is known, or None."""
        return None

    def _windows(self) -> Any:
        """`(d, 2)`, which hold the wave at all times, or None if it must be sought."""
        return None

    def _rougher(self) -> "Guide | None":
        """For a wave that is interpolated: the same by a lower order, whose paths show what that costs."""
        return None


def at_unit_size(psi: Parts) -> tuple[Parts, Float[Array, "1 lanes"]]:
    """A multiple u of ψ, and the weight w with which w u†Aψ = ψ†Aψ / ψ†ψ. |ψ|² would underflow far sooner than ψ."""
    scale = 1 / lax.stop_gradient(reduce(jnp.maximum, abs(psi[0]) + abs(psi[1])))[None]
    real, imag = psi[0] * scale, psi[1] * scale
    return (real, imag), scale / reduce(jnp.add, real**2 + imag**2)[None]


def value_of(guide: Guide, x: Reals, t: ScalarLike) -> Complex[Array, " *c"]:
    """At one point. In 1D, x may be any array of points."""
    x, shape = jnp.asarray(x, jnp.result_type(x, float)), guide._point_shape()
    if shape and x.shape != shape:
        raise ValueError(f"this wave takes one point of shape {shape}, not {x.shape}: use jax.vmap for many")
    places = x[:, None] if shape else x.reshape(1, -1)
    times = jnp.broadcast_to(jnp.asarray(t, x.dtype), places.shape[1:])
    psi = lax.complex(*_compiled_parts(guide, list(places), times)).T
    return psi.reshape(x.shape[len(shape or ()) :] + psi.shape[1:] * (psi.shape[1] > 1))


_compiled_parts = jax.jit(lambda guide, x, t: guide._true_parts(x, t))


def pair_product(a: Any, b: Any) -> tuple[Any, Any]:
    """The product of two complex numbers that are pairs."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]
