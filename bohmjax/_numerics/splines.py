"""Interpolating splines of high degree on a product of axes: fitted by SciPy, and read in JAX."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.namespace import namespace


class Basis(NamedTuple):
    """The B-splines of one axis. Piece i is a sum over the coefficients from `first[i]` on."""

    breaks: Float[Array, " pieces-1"]
    sides: Float[Array, "pieces 2"]
    first: Array
    pieces: Float[Array, "pieces powers width"]  # Polynomials in the share of the way across, the highest power first.

    def weights(self, x: Float[Array, " lanes"]) -> tuple[Array, Float[Array, "lanes width"]]:
        """The first coefficient that counts at each x, and the weights from there on."""
        breaks, sides, first, pieces = map(jnp.asarray, self)
        piece = jnp.searchsorted(breaks.astype(x.dtype), x).astype(np.int32)
        start, end = sides[piece].astype(x.dtype).T
        share = ((x - start) / (end - start))[:, None]
        weights = jnp.zeros_like(share)
        for coefficients in pieces[piece].astype(x.dtype).swapaxes(0, 1):
            weights = weights * share + coefficients
        return first[piece], weights


def _piecewise(knots: np.ndarray, degree: int, width: int) -> Basis:
    """By the recurrence of Cox and de Boor, on polynomials. Padded to the shapes of a spline of degree `width − 1`."""
    count = len(knots) - degree - 1
    span = np.arange(degree, count)
    start, gap = knots[span, None], (knots[span + 1] - knots[span])[:, None]
    splines = np.zeros((len(span), width, 1))  # The lowest power first.
    splines[:, 0] = 1
    for k in range(1, degree + 1):
        left, right = (knots[span[:, None] + np.arange(k) + shift] for shift in (1 - k, 1))
        times_share = np.roll(splines, 1, 1) * (gap / (right - left))[:, None]
        rising = splines * ((start - left) / (right - left))[:, None] + times_share
        splines = np.pad(splines - rising, ((0, 0), (0, 0), (0, 1))) + np.pad(rising, ((0, 0), (0, 0), (1, 0)))
    first = np.minimum(span - degree, count - width)
    pieces = np.zeros((len(span), width, width))
    np.put_along_axis(pieces, ((span - degree - first)[:, None] + np.arange(degree + 1))[:, None], splines, 2)
    # A higher degree has fewer pieces. So that the shapes agree, the last is repeated where no x can reach it.
    kept = np.minimum(np.arange(count - 1), len(span) - 1)
    sides = knots[np.stack([span, span + 1], 1)][kept]
    inner = np.where(np.arange(1, count - 1) < len(span), sides[1:, 0], np.inf)
    return Basis(inner, sides, first[kept].astype(np.int32), pieces[kept, ::-1])  # type: ignore[arg-type]


class Splines(NamedTuple):
    bases: tuple[Basis, ...]
    coefficients: Float[Array, "*points fields"]

    def at(self, x: Sequence[Float[Array, " lanes"]]) -> Float[Array, "fields lanes"]:
        """Past an end it goes on as its last piece does."""
        firsts, weights = zip(*(basis.weights(line) for basis, line in zip(self.bases, x, strict=True)), strict=True)
        sizes = *(each.shape[1] for each in weights), self.coefficients.shape[-1]
        corners = jnp.stack([*firsts, 0 * firsts[0]], 1)
        block = jax.vmap(lambda corner: lax.dynamic_slice(self.coefficients, corner, sizes))(corners).astype(x[0].dtype)
        for each in weights:
            block = jnp.sum(block * each.reshape(*each.shape, *[1] * (block.ndim - 2)), 1)
        return block.T


def spline_through(axes: Sequence[np.ndarray], values: Any, degrees: Sequence[int], lower_by: int = 0) -> Splines:
    """`values` has one more axis, of fields, and may be traced. A spline of lower degrees keeps the same shapes."""
    from scipy.interpolate import make_interp_spline  # Slow to import.

    bases = []
    for axis, (x, highest) in enumerate(zip(axes, degrees, strict=True)):
        highest = min(highest, (len(x) - 2) | 1)
        if namespace(values) is np:
            fitted = make_interp_spline(x, values, highest - lower_by, axis=axis)
            coefficients = fitted.c
        else:
            fitted = make_interp_spline(x, np.eye(len(x)), highest - lower_by)
            coefficients = jnp.tensordot(fitted.c.astype(values.dtype), values, (1, axis), precision="highest")
        values = namespace(coefficients).moveaxis(coefficients, 0, axis).astype(values.dtype)
        bases.append(_piecewise(fitted.t, fitted.k, highest + 1))
    return Splines(tuple(bases), values)
