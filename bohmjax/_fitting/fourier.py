"""Fourier series on an even lattice. The first axis of an array counts components, and the rest are the lattice's.

Between walls the series is of sines: the values go on as their own negative mirror image.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._fitting.lattice import WALLS, along
from bohmjax._fitting.phasor import cos_and_sin


def phasor(angle: Float[Array, " *shape"]) -> Complex[Array, " *shape"]:
    """exp(i·angle)."""
    return lax.complex(*cos_and_sin(angle))


def turns(points: int, end: str) -> Float[np.ndarray, " terms"]:
    """The phase by which each term of the series turns in one gap, between −π and π."""
    return 2 * np.pi * np.fft.fftfreq(2 * (points - 1) if end == WALLS else points)


def _mirrored(values: Array, axis: int) -> Array:
    inner = lax.slice_in_dim(values, 1, -1, axis=axis)
    wall = jnp.zeros_like(lax.slice_in_dim(values, 0, 1, axis=axis))
    return jnp.concatenate([wall, inner, wall, -jnp.flip(inner, axis)], axis)


def series(values: Array, ends: tuple[str, ...]) -> Array:
    """The coefficients, in the order of `turns`."""
    for axis, end in enumerate(ends, 1):
        values = _mirrored(values, axis) if end == WALLS else values
    return _transform(jnp.fft.fftn, values)


def summed(coefficients: Array, shape: tuple[int, ...]) -> Array:
    """The values of a series on its lattice."""
    return _transform(jnp.fft.ifftn, coefficients)[(slice(None), *map(slice, shape))]


def _transform(fft: Callable[..., Array], values: Array) -> Array:
    for first in range(1, values.ndim, 3):  # XLA transforms at most three axes at once.
        values = fft(values, axes=tuple(range(first, min(first + 3, values.ndim))))
    return values


def filtered(values: Array, ends: tuple[str, ...], factors: list[Array]) -> Array:
    """Multiply each term of the series by one factor for each axis."""
    coefficients = series(values, ends)
    for axis, factor in enumerate(factors, 1):
        coefficients = coefficients * along(factor, axis, values.ndim)
    return summed(coefficients, values.shape[1:])


def refined(values: Complex[Array, "c n"], end: str, factor: int) -> Complex[Array, "c finer"]:
    """A 1D series at `factor` places in each gap, from the first point to the last."""
    coefficients = series(values, (end,))
    terms = coefficients.shape[1]
    slow, fast = jnp.split(coefficients, [(terms + 1) // 2], axis=1)
    silence = jnp.zeros_like(values, shape=(len(values), (factor - 1) * terms))
    return factor * summed(jnp.concatenate([slow, silence, fast], 1), (factor * (values.shape[1] - 1) + 1,))
