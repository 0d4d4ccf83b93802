"""Chebyshev and Magnus steps in a frame at rest. Unlike split steps, they keep their order where V jumps.

With H scaled to lie between ±1, exp(−i z H) = Σ cₖ Tₖ(H), where cₖ are the Fourier coefficients of exp(−i z cos θ)
(Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967 (1984)). The series needs somewhat more than z terms.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bohmjax._jax.namespace import constant, namespace, repeat, stacked
from bohmjax._jax.shapes import Envelope, PerAxis, PerPoint, Scalar, Values
from bohmjax._jax.sharding import alike
from bohmjax._model import magnetic
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.magnetic import Gauge, Kinetic
from bohmjax._model.system import diagonal
from bohmjax._numerics.spectral import fourier
from bohmjax.methods._lattice import kicks
from bohmjax.methods._lattice.kicks import Operator

GROWTH = 4  # In e-folds: how far an absorber may let the terms of a series grow, and with them their rounding.
MAGNUS_TIMES = 0.5 + np.array([-1, 1]) / 12**0.5  # Shares of a step,
MAGNUS_MIXES = 0.5 + np.array([-1, 1]) / 3**0.5  # and the share of the later H in each of its two exponents.


class Energies(NamedTuple):
    """V and A at one time."""

    values: Values
    gauge: Gauge | None


class ScaledHamiltonian(NamedTuple):
    """H as `middle + radius·(kinetic + potential)`, with the bracket between ±1."""

    kinetic: Array | Kinetic
    potential: Operator
    middle: Scalar
    radius: Scalar
    damping: Scalar  # The strongest, over the radius.


def scaled(
    frame: Frame, energies: Energies, mass: PerAxis, absorber: PerPoint | None, largest_radius: Any = None
) -> ScaledHamiltonian:
    """With a `largest_radius`, V and the kinetic energy are cut off at the top as far as that needs."""
    (values, gauge), xp = energies, namespace(energies.values, mass)
    phases, kinetic = magnetic.kinetic(gauge, frame, mass)
    low, heights = bounds_of(constant(values))
    span, fastest = heights.max() - low, constant(sum(each.max() for each in kinetic))
    if largest_radius is not None:
        span = xp.minimum(span, xp.maximum(2 * largest_radius - fastest, largest_radius))
        share = xp.minimum((2 * largest_radius - span) / fastest, 1)
        kinetic, fastest = [_below(each, share * constant(each).max()) for each in kinetic], share * fastest
        values = _cut_off(values, heights, low, span)
    damping = constant(abs(diagonal(values).imag).max() + (0 if absorber is None else absorber.max()))
    middle, radius = low + (span + fastest) / 2, xp.maximum((span + fastest) / 2, damping)
    # Each part is centred by itself. On a wall only some act, and past ±1 they would blow the rounding there up.
    kinetic = [(each - constant(each).max() / 2) / radius for each in kinetic]
    operator = kicks.operator(values - (low + span / 2) * _one_like(values), absorber) / radius
    return ScaledHamiltonian(
        Kinetic(phases, kinetic) if phases else sum(kinetic[1:], kinetic[0]), operator, middle, radius, damping / radius
    )


def bounds_of(values: Values) -> tuple[Scalar, PerPoint]:
    """No level of V is below the first, or at any point above the second. These are Gershgorin's circles."""
    own = diagonal(values)
    coupling = abs(values).sum(2) - abs(own) if values.ndim > 1 else 0
    return (own.real - coupling).min(), (own.real + coupling).max(1)


def _below(values: Array, top: Scalar) -> Array:
    return namespace(values).where(values > top, top, values)


def _one_like(values: Values) -> Any:
    return np.eye(values.shape[1], dtype=np.int8)[None] if values.ndim > 1 else 1


def _cut_off(values: Values, heights: PerPoint, low: Scalar, span: Scalar) -> Values:
    """Where V reaches higher than `low + span`, all of it shrinks towards `low`."""
    xp, one = namespace(values), _one_like(values)
    factor = xp.where(heights - low > span, span / (heights - low), 1).reshape(-1, *[1] * (values.ndim - 1))
    return xp.where(factor < 1, constant(low * one + (values - low * one) * factor), values)


def damped_turn(damping: Any) -> Any:
    """The largest z of one series, under an absorber of this strength over the radius."""
    return GROWTH / (damping + 1e-9) ** 0.5


def weights_for(turn: Any, terms: int) -> Array:
    """So many cₖ for z = `turn`."""
    cosines = np.cos(np.pi * np.arange(2 * terms) / terms).astype(turn.dtype)
    return namespace(turn).fft.fft(fourier.phasor(-turn * cosines))[:terms] / (
        terms * (1 + (np.arange(terms) == 0))
    ).astype(turn.dtype)


def terms_for(turn: float, tolerance: float) -> int:
    """Past which the cₖ of a known z are below a tolerance."""
    weights = weights_for(np.float64(turn), 2 ** math.ceil(math.log2(1.2 * abs(turn) + 64)))
    return terms_above(weights, tolerance)


def terms_above(weights: Any, tolerance: float) -> int:
    """An even count."""
    return 2 * (int(np.flatnonzero(abs(weights) > max(tolerance, 1e-14))[-1]) // 2 + 1)


@cache
def largest_turn(terms: int, tolerance: float) -> float:
    """The other way round."""
    turns = np.linspace(0, terms, 1000)
    return float(turns[bisect_right(turns, terms, key=lambda turn: terms_for(turn, tolerance)) - 1])


def chebyshev_sum(
    envelope: Envelope, kinetic: Array | Kinetic, potential: Operator, weights: Array, terms: Any, ends: tuple[str, ...]
) -> Envelope:
    """Σ cₖ Tₖ(H) φ, by Clenshaw's bₖ = cₖ φ + 2 H bₖ₊₁ − bₖ₊₂. It is (c₀ φ + b₀ − b₂) / 2.

    The count of `terms` is even. If it is traced, there is no reverse derivative.
    """

    def next_of(k: Any, last: Envelope, older: Envelope) -> Envelope:
        if isinstance(kinetic, Kinetic):
            moving = kinetic.applied(last, ends)
        else:
            moving = fourier.summed(kinetic * fourier.series(last, ends), last.shape[1:])
        return weights[k] * envelope + 2 * (moving + kicks.applied(potential, last)) - older

    # With two terms in a turn of the loop, each overwrites the older array and none is copied.
    def two_terms(index: Any, sums: tuple[Envelope, Envelope]) -> tuple[Envelope, Envelope]:
        k, (even, odd) = terms - 1 - 2 * index, sums
        odd = next_of(k, even, odd)
        return next_of(k - 1, odd, namespace(even).where(k == 1, 2 * even, even)), odd

    zero = alike(0 * envelope, kinetic, potential, weights)
    return (weights[0] * envelope + repeat(terms // 2, two_terms, (zero, zero))[0]) / 2


def series_step(wave: Wave, hamiltonian: ScaledHamiltonian, h: Scalar, terms: int) -> Wave:
    """exp(−i h H) of the wave, by so many terms."""
    weights = weights_for(hamiltonian.radius * h, terms)
    envelope = chebyshev_sum(wave.envelope, *hamiltonian[:2], weights, terms, wave.frame.ends)
    return Wave(wave.frame, envelope, wave.phase - hamiltonian.middle * h)


def magnus_step(
    wave: Wave,
    energies_at: Callable[[Scalar], Energies],
    exponential: Callable[[Wave, Energies, Scalar], Wave],
    mass: PerAxis,
    t: Scalar,
    h: Scalar,
) -> Wave:
    """Blanes and Moan's commutator-free step of fourth order, Appl. Numer. Math. 56, 1519 (2006)."""
    xp = namespace(wave.envelope)
    both = stacked(energies_at, t + h * xp.asarray(MAGNUS_TIMES, mass.dtype), at_once=False)

    def half(index: Any, wave: Wave) -> Wave:
        return exponential(wave, _mixed(both, xp.asarray(MAGNUS_MIXES, mass.dtype)[index], mass), h / 2)

    return repeat(2, half, alike(wave, both))


def _mixed(both: Energies, share: Scalar, mass: PerAxis) -> Energies:
    """The V and A whose H is a weighted mean of two. H is quadratic in A, so V makes up the difference."""
    values, gauge = jax.tree.map(lambda pair: pair[0] + share * (pair[1] - pair[0]), both)
    if both.gauge is not None:
        early, late = both.gauge.values
        variance = share * (1 - share) * ((late - early) ** 2 / (2 * mass[None])).sum(1)
        values = values + (
            variance if values.ndim == 1 else variance[:, None, None] * np.eye(values.shape[1], dtype=np.int8)
        )
    return Energies(values, gauge)
