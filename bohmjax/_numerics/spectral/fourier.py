"""Fourier series on an even lattice. The first axis of an array counts components, and the rest are the lattice's.

Between walls the series is of sines: the values go on as their own negative mirror image.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from bohmjax._jax.barrier import barrier
from bohmjax._jax.namespace import namespace
from bohmjax._numerics.spectral.lattice import WALLS, along
from bohmjax._numerics.spectral.phasor import cos_and_sin

ZOOM_STEPS = 128


def phasor(angle: Float[Array, " *shape"]) -> Complex[Array, " *shape"]:
    """exp(i·angle)."""
    if namespace(angle) is np:
        return np.exp(1j * angle)  # type: ignore[return-value]
    return lax.complex(*cos_and_sin(barrier(angle)))


def turns(points: int, end: str) -> Float[np.ndarray, " terms"]:
    """The phase by which each term of the series turns in one gap, between −π and π."""
    return 2 * np.pi * np.fft.fftfreq(2 * (points - 1) if end == WALLS else points)


def mirrored(values: Array, axis: int) -> Array:
    xp, before = namespace(values), (slice(None),) * axis
    inner, wall = values[*before, 1:-1], xp.zeros_like(values[*before, :1])
    return xp.concatenate([wall, inner, wall, -xp.flip(inner, axis)], axis)


def series(values: Array, ends: tuple[str, ...]) -> Array:
    """The coefficients, in the order of `turns`."""
    for axis, end in enumerate(ends, 1):
        values = mirrored(values, axis) if end == WALLS else values
    return _transform(np.fft.fft, namespace(values).fft.fftn, values)


def summed(coefficients: Array, shape: tuple[int, ...]) -> Array:
    """The values of a series on its lattice."""
    return _transform(np.fft.ifft, namespace(coefficients).fft.ifftn, coefficients)[:, *map(slice, shape)]


def _transform(on_a_line: Callable[..., Array], fft: Callable[..., Array], values: Array) -> Array:
    if values.ndim == 2 and namespace(values) is np:  # NumPy's fftn takes as long to begin as a small FFT takes.
        return on_a_line(values)
    for first in range(1, values.ndim, 3):  # XLA transforms at most three axes at once.
        values = fft(values, axes=tuple(range(first, min(first + 3, values.ndim))))
    return values


def filtered(values: Array, ends: tuple[str, ...], factors: Sequence[Array]) -> Array:
    """Multiply each term of the series by one factor for each axis."""
    coefficients = series(values, ends)
    for axis, factor in enumerate(factors, 1):
        coefficients = coefficients * along(factor, axis, values.ndim)
    return summed(coefficients, values.shape[1:])


def series_along(values: Array, axis: int, end: str) -> Array:
    return namespace(values).fft.fft(mirrored(values, axis) if end == WALLS else values, axis=axis)


def filtered_along(values: Array, axis: int, end: str, factors: Array) -> Array:
    """Multiply each term of the series along one axis by its factor."""
    terms = factors * series_along(values, axis, end)
    return namespace(terms).fft.ifft(terms, axis=axis)[(slice(None),) * axis + (slice(values.shape[axis]),)]


def zero_padded(coefficients: Array, axis: int, terms: int) -> Array:
    """The same series with so many terms along one axis, for finer points."""
    xp, count = namespace(coefficients), coefficients.shape[axis]
    slow, fast = xp.split(coefficients, [(count + 1) // 2], axis)
    zeros = xp.zeros((*slow.shape[:axis], terms - count, *slow.shape[axis + 1 :]), slow.dtype)
    return xp.concatenate([slow, zeros, fast], axis) * (terms / count)


def refined(values: Array, ends: tuple[str, ...], shape: tuple[int, ...]) -> Array:
    """The series on a finer lattice with the same first point and the same period."""
    coefficients = series(values, ends)
    for axis, (points, end) in enumerate(zip(shape, ends, strict=True), 1):
        coefficients = zero_padded(coefficients, axis, len(turns(points, end)))
    return summed(coefficients, shape)


def coarsened(values: Array, ends: tuple[str, ...], shape: tuple[int, ...]) -> Array:
    """The terms of the series that a coarser lattice holds, on that lattice."""
    coefficients = series(values, ends)
    for axis, (points, end) in enumerate(zip(shape, ends, strict=True), 1):
        terms = len(turns(points, end))
        kept = np.rint(terms * np.fft.fftfreq(terms)).astype(int)
        coefficients = coefficients.take(kept, axis) * (terms / coefficients.shape[axis])
    return summed(coefficients, shape)


def zoomed(coefficients: Complex[Array, "lines 2n"], first: Array, zoom: Array) -> Complex[Array, "lines n"]:
    """A series of period n at the places `first + zoom·j`, by Bluestein's chirp z-transform.

    `first` is whole and `zoom` a multiple of 1 / ZOOM_STEPS, so that no angle is large enough to lose digits.
    """
    xp, n, dtype = namespace(coefficients), coefficients.shape[-1] // 2, zoom.dtype

    def fraction(turns: Array, of: int = 1) -> Array:
        return (turns - of * xp.floor(turns / of)) / of

    def chirp_turns(k: np.ndarray) -> Array:
        whole, rest = np.divmod(k**2, n)
        return fraction(zoom * (whole % (2 * ZOOM_STEPS) / 2).astype(dtype)) + zoom * (rest / (2 * n)).astype(dtype)

    terms, lags = np.arange(-n, n), np.arange(1 - n, 2 * n + 1)
    shift_turns = fraction(first * terms.astype(dtype), n)
    rising = xp.fft.fftshift(coefficients, -1) * phasor(2 * np.pi * (chirp_turns(terms) + shift_turns))[None]
    falling = phasor(-2 * np.pi * chirp_turns(lags))
    convolved = xp.fft.ifft(xp.fft.fft(rising, 3 * n) * xp.fft.fft(falling)[None])
    return convolved[:, 2 * n - 1 : -1] * falling[None, n - 1 : 2 * n - 1].conj() / (2 * n)
