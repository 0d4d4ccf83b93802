"""The work on the whole lattice. Each size begins in NumPy, and is compiled once that would have paid for itself."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bohmjax._jax import host
from bohmjax._jax.namespace import namespace, repeat
from bohmjax._model import frames, magnetic
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.magnetic import Gauge, Kinetic
from bohmjax._model.system import System, diagonal, is_in_python, lowest_surface
from bohmjax._numerics.spectral import fourier
from bohmjax.methods._lattice import kicks, splitting
from bohmjax.methods._lattice.base import kinetic_in
from bohmjax.methods._lattice.kicks import Operator, Walls
from bohmjax.methods._lattice.solve.potential import HostPotential, with_walls

SPLIT_COST = 4  # A stage of a split step, with its V and its phases, against a term of a series.
# These are in points times terms.
OVERHEAD, SPLIT_OVERHEAD = 1000, 3000  # Of a term and of a stage, however small the lattice is.
PROJECTING = 400  # Terms that take as long as projecting a sharp V twice.
COMPILING = 1.2e7  # What NumPy does while XLA compiles.
AT_ONCE = 3e7  # In a compiled call, so that Ctrl-C is answered within a second or so.
SINGLE_PRECISION = 5e-9  # A series with a looser tolerance is part of a run whose error is over a hundredth.
MOST_TERMS = 512  # Of a Chebyshev series.
GROWTH = 4  # In e-folds: how far an absorber may let the terms of a series grow, and with them their rounding.
LARGEST_TURN = 1e5  # In radians a step. V is cut off there, so that it does not overflow.

Split = Callable[[Wave, float, float, int], Wave]  # From a time, for a time, in so many steps.
PotentialAndGauge = tuple[np.ndarray, Gauge | None]  # V and A at one time.
_second_absorber = host.jit(kicks.second_absorber, numpy=True)


class ScaledHamiltonian(NamedTuple):
    """A static H in a frame at rest, as `middle + radius·(kinetic + potential)`, with the bracket between ±1."""

    kinetic: np.ndarray | Kinetic
    potential: Operator
    points: int
    middle: float
    radius: float
    damping: float  # The strongest, over the radius.

    @property
    def longest(self) -> float:
        """The time that one series can cover."""
        terms = np.clip(AT_ONCE / self.points, 20, 0.8 * MOST_TERMS)  # The tail of the series needs the rest.
        return min(terms, GROWTH / math.sqrt(self.damping + 1e-9)) / self.radius


def _chebyshev_sum(
    envelope: Array, kinetic: Array | Kinetic, potential: Array, weights: Array, count: Any, ends: tuple[str, ...]
) -> Array:
    def kinetic_energy(wave: Array) -> Array:
        if isinstance(kinetic, Kinetic):
            return kinetic.applied(wave, ends)
        return fourier.summed(kinetic * fourier.series(wave, ends), wave.shape[1:])

    def term(k: Any, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        older, last, total = sums
        product = kinetic_energy(last) + kicks.applied(potential, last)
        newest = namespace(product).asarray(1 + (k > 0), np.finfo(product.dtype).dtype) * product - older
        return last, newest, total + weights[k + 1] * newest

    return repeat(count - 1, term, (0 * envelope, envelope, weights[0] * envelope))[2]


def _in_single_precision(array: np.ndarray) -> np.ndarray:
    return array if array.dtype.kind == "i" else array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)


def _split_steps(
    values: Any, kinetic: Any, walls: Walls, absorber: Any, wave: Wave, *arguments: Any, order: int
) -> Array:
    scheme, (mass, t, h, steps) = splitting.SCHEMES[order], arguments

    def operator(frame: Frame, t: Any) -> Operator:
        return kicks.operator(kicks.clipped(with_walls(values(frame.x, t)), walls), absorber)

    def step(index: Any, wave: Wave) -> Wave:
        if kinetic is not None:
            return splitting.magnetic_step(scheme, wave, operator, kinetic, t + index * h, h)
        return splitting.split_step(scheme, wave, operator, mass, t + index * h, h)

    return repeat(steps, step, wave).envelope


_compiled_sum = host.compiled(_chebyshev_sum, "ends", numpy=True)


@partial(host.compiled, static_argnames="order", numpy=True)
def _compiled_split(system: System, walls: Walls, absorber: Any, *arguments: Any, order: int) -> Array:
    wave, mass, t, *_ = arguments
    kinetic = kinetic_in(system, wave.frame, mass, t)
    return _split_steps(system.potential_at, kinetic, walls, absorber, *arguments, order=order)


def _mixed(early: PotentialAndGauge, late: PotentialAndGauge, share: float, mass: np.ndarray) -> PotentialAndGauge:
    """The V and A whose H is a weighted mean of two. H is quadratic in A, so V makes up the difference."""
    values, gauge = jax.tree.map(lambda first, second: first + share * (second - first), early, late)
    if early[1] is not None and late[1] is not None:
        variance = share * (1 - share) * ((late[1].values - early[1].values) ** 2 / (2 * mass)).sum(1)
        values = values + (variance if values.ndim == 1 else variance[:, None, None] * np.eye(values.shape[1]))
    return values, gauge


class Propagators:
    def __init__(self, potential: HostPotential, mass: np.ndarray, absorbing: bool) -> None:
        self.potential, self.mass, self.absorbing = potential, mass, absorbing
        self.is_magnetic = potential.system.vector_potential is not None
        self.stages = 0
        self._hamiltonians: dict[Any, ScaledHamiltonian] = {}
        self._work: Counter[Any] = Counter()  # In points times stages, by kind and size.

    @property
    def work(self) -> float:
        return self._work.total()

    def _compiles(self, wave: Wave, stages: int, overhead: int, weight: int) -> bool:
        kind = wave.frame.shape, overhead
        self.stages += stages
        self._work[kind] += stages * (wave.envelope.size + overhead)
        return weight * self._work[kind] > COMPILING

    def absorber(self, values: np.ndarray, frame: Frame) -> np.ndarray | None:
        return _second_absorber(np.nan_to_num(values), frame).astype(float) if self.absorbing else None

    def hamiltonian(self, wave: Wave, values: np.ndarray, level: float) -> ScaledHamiltonian:
        """It is kept while the frame stays. V is cut off above any energy that the wave has."""
        frame, key = wave.frame, (wave.frame.shape, *wave.frame.centre, *wave.frame.half_width)
        if key not in self._hamiltonians:
            density, kinetic = frames.density(wave.envelope).ravel(), kicks.largest_kinetic(frame, self.mass)
            usual = kicks.walls_of(values, density, kinetic)
            heights = lowest_surface(values) - usual.level
            top = heights.max(initial=0, where=(density > level) & (heights < usual.foot)) + kinetic
            clipped = kicks.clipped(values, Walls(usual.level, top, top))
            absorber, gauge = self.absorber(values, frame), self.potential.gauge(frame, 0.0)
            self._hamiltonians = {key: self.scaled(frame, clipped, absorber, gauge, usual.level)}
        return self._hamiltonians[key]

    def scaled(
        self, frame: Frame, values: np.ndarray, absorber: np.ndarray | None, gauge: Gauge | None, level: float = 0
    ) -> ScaledHamiltonian:
        """For a V that is these values above a level."""
        phases, energies = magnetic.kinetic(gauge, frame, self.mass)
        own = diagonal(values)
        coupling = abs(values).sum(2) - abs(own) if values.ndim > 1 else 0  # Gershgorin's circles.
        low, high = (own.real - coupling).min(), (own.real + coupling).max() + sum(each.max() for each in energies)
        damping = abs(own.imag).max() + (0 if absorber is None else absorber.max())
        middle, radius = (high + low) / 2, max((high - low) / 2, damping)
        energies = [(each - middle / len(energies)) / radius for each in energies]
        kinetic: Any = Kinetic(phases, energies) if phases else sum(energies)
        operator = kicks.operator(values, absorber) / radius
        return ScaledHamiltonian(kinetic, operator, len(values), level + middle, radius, damping / radius)

    def chebyshev(self, wave: Wave, hamiltonian: ScaledHamiltonian, time: float, tolerance: float) -> Wave:
        """Tal-Ezer and Kosloff's series for exp(−iHt), J. Chem. Phys. 81, 3967 (1984). It has no step error."""
        angles = np.pi * np.arange(2 * MOST_TERMS) / MOST_TERMS
        weights = np.fft.fft(np.exp(-1j * hamiltonian.radius * time * np.cos(angles)))[:MOST_TERMS] / MOST_TERMS
        weights[0] /= 2
        count = np.flatnonzero(abs(weights) > tolerance)[-1] + 2
        arguments = wave.envelope, hamiltonian.kinetic, hamiltonian.potential, weights, np.int32(min(count, MOST_TERMS))
        if tolerance > SINGLE_PRECISION:  # It takes half the time.
            arguments = jax.tree.map(_in_single_precision, arguments)
        summed = _compiled_sum if self._compiles(wave, count, OVERHEAD, 1) else _chebyshev_sum
        envelope = summed(*arguments, wave.frame.ends)
        return Wave(wave.frame, envelope.astype(complex), wave.phase - hamiltonian.middle * time)

    def magnus(self, values: Callable[[float], np.ndarray], absorber: np.ndarray | None, tolerance: float) -> Split:
        """Blanes and Moan's commutator-free steps of fourth order, Appl. Numer. Math. 56, 1519 (2006)."""

        def steps(wave: Wave, t: float, time: float, count: int) -> Wave:
            h = time / count
            for step in range(count):
                times = [t + h * (step + 0.5 + side / 12**0.5) for side in (-1, 1)]
                early, late = ((values(time), self.potential.gauge(wave.frame, time)) for time in times)
                self._work["projecting"] += PROJECTING * (wave.envelope.size + OVERHEAD)
                for share in (0.5 - 3**-0.5, 0.5 + 3**-0.5):
                    mixed, gauge = _mixed(early, late, share, self.mass)
                    hamiltonian = self.scaled(wave.frame, mixed, absorber, gauge)
                    for _ in range(parts := math.ceil(abs(h) / 2 / hamiltonian.longest)):
                        wave = self.chebyshev(wave, hamiltonian, h / 2 / parts, tolerance)
            return wave

        return steps

    def splitter(self, first: Wave, values: np.ndarray, step: float, order: int) -> Split:
        """Split steps from a time and for a time, in a stretch that begins with this wave and V."""
        potential, stages = self.potential, len(splitting.SCHEMES[order].drifts) * (1 + 2 * self.is_magnetic)
        absorber = self.absorber(values, first.frame)
        kinetic = kicks.largest_kinetic(first.frame, self.mass)
        walls = kicks.walls_of(values, frames.density(first.envelope).ravel(), kinetic)
        capped = Walls(walls.level, *np.full(2, LARGEST_TURN / step))

        def kinetic_at(t: float) -> Kinetic:
            return magnetic.kinetic(potential.gauge(first.frame, t), first.frame, self.mass)

        def split(wave: Wave, t: float, time: float, steps: int) -> Wave:
            if steps > 1 and stages * steps * wave.envelope.size > AT_ONCE:
                part = time * (steps // 2) / steps
                return split(split(wave, t, part, steps // 2), t + part, time - part, steps - steps // 2)
            arguments = wave, self.mass, np.float64(t), np.float64(time / steps), np.int32(steps)
            compiles = self._compiles(wave, stages * steps, SPLIT_OVERHEAD, SPLIT_COST)
            if compiles and not is_in_python(potential.system):
                envelope = _compiled_split(potential.system, capped, absorber, *arguments, order=order)
            else:
                in_field = kinetic_at if self.is_magnetic else None
                envelope = _split_steps(potential.at, in_field, capped, absorber, *arguments, order=order)
            moved = splitting.arrived(wave, envelope.astype(complex), self.mass, time)
            return moved._replace(phase=moved.phase - walls.level * time)

        return split
