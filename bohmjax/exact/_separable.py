"""Sums of the eigenstates of a box and of an oscillator, each a product of one factor an axis."""

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import count, islice
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Int

from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import PerAxis
from bohmjax._model.domain import Domain, Interval
from bohmjax._model.guide import Coordinates, Parts, pair_product
from bohmjax._numerics.spectral.lattice import WALLS
from bohmjax._numerics.spectral.phasor import cos_and_sin
from bohmjax._support import checks
from bohmjax._support.checks import Numbers, Reals
from bohmjax.exact._modes import Eigenstates, checked_modes
from bohmjax.exact._wave import Wave

# Up to so many modes times axes, and so high a mode, the flow is written out with recurrences. That is ten times as
# fast as arrays are, but takes ever longer to compile.
FEW_TERMS, LOW_MODE = 256, 16
TAIL = 6  # Past an oscillator's turning point, in its own length: ψ is then below 1e-8.

Pair = tuple[Array, Array]


class _Factor(NamedTuple):
    """That of one mode along one axis, up to what all the modes share."""

    value: Array
    slope: Array
    turn: Pair  # exp(−iEt).


class _Separable(Eigenstates):
    mass: PerAxis

    def _factors(self, axis: int, x: Array) -> Array:
        """Along one axis, of each mode: `(k, lanes)`."""
        raise NotImplementedError

    def _sequences(self, x: Coordinates, t: Array) -> list[Iterator[_Factor]]:
        """For each axis, from n = 0 on, by recurrences."""
        raise NotImplementedError

    def _mass(self) -> PerAxis:
        return self.mass

    def _states(self, x: Coordinates) -> Pair:
        product = reduce(jnp.multiply, (self._factors(axis, line) for axis, line in enumerate(x)))
        return product, jnp.zeros((), product.dtype)

    def _momentum(self, x: Coordinates, t: Array) -> Array:
        """Each axis has a formula of its own, which XLA makes one kernel. Shared parts would split it into hundreds."""
        if len(self.modes) * len(x) > FEW_TERMS or np.max(self.modes) > LOW_MODE:
            return super()._momentum(x, t)
        sequences, at_start = self._sequences(x, t), [part(self.amplitudes) for part in (jnp.real, jnp.imag)]
        tables = [list(islice(each, n + 1)) for each, n in zip(sequences, np.max(self.modes, 0), strict=True)]
        amplitudes = list(zip(*(part.astype(t.dtype) for part in at_start), strict=True))

        def groups(members: Iterable[int], axis: int) -> Iterator[tuple[_Factor, list[int]]]:
            for n in sorted({self.modes[k][axis] for k in members}):
                yield tables[axis][n], [k for k in members if self.modes[k][axis] == n]

        def summed(members: list[int], axes: list[int]) -> Pair:
            """Over the factors along these axes. Each multiplies only once."""
            if not axes:
                return _pair_sum(amplitudes[k] for k in members)
            parts = ((factor, summed(group, axes[1:])) for factor, group in groups(members, axes[0]))
            return _pair_sum(pair_product(_stretched(factor.turn, factor.value), rest) for factor, rest in parts)

        def along(axis: int) -> Array:
            others, everyone = [other for other in range(len(x)) if other != axis], range(len(self.modes))
            terms = [
                (factor, pair_product(factor.turn, summed(group, others))) for factor, group in groups(everyone, axis)
            ]
            real, imag = _pair_sum(_stretched(term, factor.value) for factor, term in terms)
            slope = _pair_sum(_stretched(term, factor.slope) for factor, term in terms)
            return (real * slope[1] - imag * slope[0]) / (real**2 + imag**2)

        return jnp.stack(barrier([along(axis) for axis in range(len(x))]))


def _stretched(pair: Pair, factor: Array) -> Pair:
    return pair[0] * factor, pair[1] * factor


def _pair_sum(pairs: Iterable[Pair]) -> Pair:
    return reduce(lambda a, b: (a[0] + b[0], a[1] + b[1]), pairs)


def _phasors(angles: list[Array]) -> list[Pair]:
    """In one kernel."""
    return list(zip(*barrier(cos_and_sin(barrier(jnp.stack(angles)))), strict=True))


class _Box(_Separable):
    low: PerAxis
    high: PerAxis

    def _wave_numbers(self, dtype: Any) -> PerAxis:
        return jnp.asarray(np.pi / (self.high - self.low), dtype)

    def _lowest(self, dtype: Any) -> PerAxis:
        return self._wave_numbers(dtype) ** 2 / jnp.asarray(2 * self.mass, dtype)

    def _angle(self, axis: int, x: Array) -> Array:
        return self._wave_numbers(x.dtype)[axis] * (x - jnp.asarray(self.low, x.dtype)[axis])

    def _energies(self, dtype: Any) -> Array:
        return jnp.sum(np.square(self.modes).astype(dtype) * self._lowest(dtype)[None], 1)

    def _factors(self, axis: int, x: Array) -> Array:
        numbers = np.array(self.modes, x.dtype)[:, axis, None]
        height = jnp.sqrt(2 / np.pi * self._wave_numbers(x.dtype)[axis])
        return height * cos_and_sin(numbers * self._angle(axis, x)[None])[1]

    def _sequences(self, x: Coordinates, t: Array) -> list[Iterator[_Factor]]:
        def sequence(wave_number: Array, first: Pair, odd: Pair) -> Iterator[_Factor]:
            below, here, turn, twice = (
                (jnp.ones_like(odd[0]), jnp.zeros_like(odd[0])),
                first,
                odd,
                pair_product(odd, odd),
            )
            yield _Factor(*first, turn)  # There is no mode zero, and nothing reads this.
            for n in count(1):
                yield _Factor(here[1], n * wave_number * here[0], turn)
                odd = pair_product(odd, twice)  # n² is the sum of the first n odd numbers.
                above = 2 * first[0] * here[0] - below[0], 2 * first[0] * here[1] - below[1]
                below, here, turn = here, above, pair_product(turn, odd)

        axes = range(len(x))
        both = _phasors([*(self._angle(i, x[i]) for i in axes), *(-self._lowest(t.dtype)[i] * t for i in axes)])
        return [sequence(self._wave_numbers(t.dtype)[i], both[i], both[len(x) + i]) for i in axes]

    def _true_parts(self, x: Coordinates, t: Array) -> Parts:
        outside = reduce(jnp.logical_or, ((x[i] < self.low[i]) | (x[i] > self.high[i]) for i in range(len(x))))
        real, imag = self._parts(x, t)
        return jnp.where(outside[None], 0, real), jnp.where(outside[None], 0, imag)

    def _domain(self) -> Domain:
        return tuple(Interval(WALLS, low, high) for low, high in zip(self.low, self.high, strict=True))

    def _windows(self) -> np.ndarray:
        return np.stack([self.low, self.high], 1)


def _hermite_above(n: Any, xi: Array, here: Array, below: Array) -> Array:
    return (2 / (n + 1)) ** 0.5 * xi * here - (n / (n + 1)) ** 0.5 * below


class _Oscillator(_Separable):
    omega: PerAxis

    def _per_length(self, dtype: Any) -> PerAxis:
        return jnp.sqrt(jnp.asarray(self.mass * self.omega, dtype))

    def _energies(self, dtype: Any) -> Array:
        return jnp.sum((np.array(self.modes, dtype) + 0.5) * jnp.asarray(self.omega, dtype)[None], 1)

    def _factors(self, axis: int, x: Array) -> Array:
        per_length, numbers = self._per_length(x.dtype)[axis], np.array(self.modes)[:, axis]
        xi = per_length * x
        ground = jnp.sqrt(per_length / np.pi**0.5) * jnp.exp(-(xi**2) / 2)

        def climb(pair: Pair, n: Array) -> tuple[Pair, Array]:
            return (_hermite_above(n, xi, *pair), pair[0]), pair[0]

        return lax.scan(climb, (ground, 0 * ground), jnp.arange(numbers.max() + 1, dtype=x.dtype))[1][numbers]

    def _sequences(self, x: Coordinates, t: Array) -> list[Iterator[_Factor]]:
        def sequence(x: Array, per_length: Array, step: Pair) -> Iterator[_Factor]:
            below, here, turn = jnp.zeros_like(x), jnp.ones_like(x), (jnp.ones_like(x), jnp.zeros_like(x))
            for n in count():  # The Gaussian is real, so it has no part in the flow.
                yield _Factor(here, (2 * n) ** 0.5 * per_length * below, turn)
                below, here, turn = here, _hermite_above(n, per_length * x, here, below), pair_product(turn, step)

        steps = _phasors([-jnp.asarray(self.omega, t.dtype)[i] * t for i in range(len(x))])
        return [sequence(x[i], self._per_length(t.dtype)[i], steps[i]) for i in range(len(x))]

    def _windows(self) -> np.ndarray:
        reach = (np.sqrt(2 * np.max(self.modes, 0) + 1) + TAIL) / np.sqrt(np.asarray(self.mass * self.omega))
        return np.stack([-reach, reach], 1)


def _one_an_axis(name: str, value: Any, dimensions: int) -> Any:
    if value.shape not in ((), (1,), (dimensions,)):
        raise ValueError(f"{name} must be a number, or one for each of the {dimensions} axes, not shape {value.shape}")
    return value.reshape(-1)[np.arange(dimensions) % value.size]


def box(modes: Int[ArrayLike, " k *d"], amplitudes: Numbers, low: Reals, high: Reals, *, mass: Reals = 1.0) -> Wave:
    """A sum of the normalised eigenstates of a box, Π √(2/L) sin(nπ (x − low) / L). It is zero outside.

    Args:
        modes: the numbers n, counted from one: `(k,)` in 1D and `(k, d)` otherwise.
        amplitudes: real or complex, `(k,)`. The sum is not renormalised.
        low, high, mass: numbers, or one per axis.

    >>> wave = bj.exact.box([(1, 1), (2, 1)], [0.6, 0.8j], 0.0, 1.0)
    >>> round(float(abs(wave(jnp.array([0.5, 0.5]), 3.0))), 6)
    1.2
    """
    numbers, amplitudes = checked_modes(modes, amplitudes, lowest=1)
    given = {
        "mass": checks.positive("mass", mass),
        "low": checks.finite("low", low),
        "high": checks.finite("high", high),
    }
    mass, low, high = (_one_an_axis(name, value, len(numbers[0])) for name, value in given.items())
    checks.positive("high − low", high - low)  # type: ignore[operator]
    return _Box(numbers, amplitudes, mass, low, high)


def oscillator(modes: Int[ArrayLike, " k *d"], amplitudes: Numbers, *, omega: Reals = 1.0, mass: Reals = 1.0) -> Wave:
    """A sum of the normalised eigenstates of the well m ω² x² / 2, which are products of Hermite functions.

    Args:
        modes: their numbers, counted from zero: `(k,)` in 1D and `(k, d)` otherwise.
        amplitudes: real or complex, `(k,)`. The sum is not renormalised.
        omega, mass: numbers, or one per axis.

    >>> vortex = bj.exact.oscillator([(1, 0), (0, 1)], [1, 1j])
    >>> float(abs(vortex(jnp.zeros(2), 1.0)))
    0.0
    """
    numbers, amplitudes = checked_modes(modes, amplitudes, lowest=0)
    given = {"mass": checks.positive("mass", mass), "omega": checks.positive("omega", omega)}
    return _Oscillator(
        numbers, amplitudes, *(_one_an_axis(name, each, len(numbers[0])) for name, each in given.items())
    )
