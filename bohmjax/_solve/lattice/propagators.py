"""The core's steps as the planner calls them: in NumPy, until compiling a size would have paid for itself."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from bohmjax._jax.namespace import repeat
from bohmjax._model import frames, magnetic
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.magnetic import Kinetic
from bohmjax._model.system import System, is_in_python, lowest_surface
from bohmjax._solve.lattice.potential import HostPotential
from bohmjax._support.compiled import compiled
from bohmjax.methods._lattice import kicks, series, splitting
from bohmjax.methods._lattice.base import kinetic_in
from bohmjax.methods._lattice.kicks import Operator, Walls, with_walls
from bohmjax.methods._lattice.series import Energies, ScaledHamiltonian

SPLIT_COST = 4  # A stage of a split step, with its V and its phases, against a term of a series.
# These are in points times terms.
OVERHEAD, SPLIT_OVERHEAD = 1000, 3000  # Of a term and of a stage, however small the lattice is.
PROJECTING = 400  # Terms that take as long as projecting a sharp V twice.
COMPILING = 1.2e7  # What NumPy does while XLA compiles.
AT_ONCE = 3e7  # In a compiled call, so that Ctrl-C is answered within a second or so.
SINGLE_PRECISION = 5e-9  # A series with a looser tolerance is part of a run whose error is over a hundredth.
LARGEST_SERIES, MOST_TERMS = 410, 512  # The z of a Chebyshev series, and the terms that this needs.

Split = Callable[[Wave, float, float, int], Wave]  # From a time, for a time, in so many steps.
_second_absorber = compiled(kicks.second_absorber, to_host=True)


def _in_single_precision(array: np.ndarray) -> np.ndarray:
    return array if array.dtype.kind == "i" else array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)


def _split_steps(
    values: Any, kinetic: Any, walls: Walls, absorber: Any, wave: Wave, *arguments: Any, order: int
) -> Array:
    scheme, (mass, t, h, steps) = splitting.SCHEMES[order], arguments

    def operator(frame: Frame, t: Any) -> Operator:
        return kicks.operator(kicks.clipped(with_walls(values(frame.x, t)), walls), absorber)

    def step(index: Any, wave: Wave) -> Wave:
        return splitting.split_step(scheme, operator, kinetic, mass, wave, t + index * h, h)

    return repeat(steps, step, wave).envelope


_compiled_sum = compiled(series.chebyshev_sum, ["ends"], to_host=True)


@partial(compiled, static_argnames=["order"], to_host=True)
def _compiled_split(system: System, walls: Walls, absorber: Any, *arguments: Any, order: int) -> Array:
    wave, mass, t, *_ = arguments
    kinetic = kinetic_in(system, wave.frame, mass, t)
    return _split_steps(system.potential_at, kinetic, walls, absorber, *arguments, order=order)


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
            found = series.scaled(frame, Energies(clipped, gauge), self.mass, absorber)
            self._hamiltonians = {key: found._replace(middle=found.middle + usual.level)}
        return self._hamiltonians[key]

    def longest_series(self, hamiltonian: ScaledHamiltonian) -> float:
        turn = np.clip(AT_ONCE / hamiltonian.potential.shape[-1], 20, LARGEST_SERIES)
        return min(turn, series.damped_turn(hamiltonian.damping)) / hamiltonian.radius

    def chebyshev(self, wave: Wave, hamiltonian: ScaledHamiltonian, time: float, tolerance: float) -> Wave:
        """For at most `longest_series`. It has no step error."""
        weights = series.weights_for(np.float64(hamiltonian.radius * time), MOST_TERMS)
        count = series.terms_above(weights, tolerance)
        arguments = wave.envelope, hamiltonian.kinetic, hamiltonian.potential, weights, np.int32(count)
        if tolerance > SINGLE_PRECISION:  # It takes half the time.
            arguments = jax.tree.map(_in_single_precision, arguments)
        summed = _compiled_sum if self._compiles(wave, count, OVERHEAD, 1) else series.chebyshev_sum
        envelope = summed(*arguments, wave.frame.ends)
        return Wave(wave.frame, envelope.astype(complex), wave.phase - hamiltonian.middle * time)

    def magnus(self, values: Callable[[float], np.ndarray], absorber: np.ndarray | None, tolerance: float) -> Split:
        def exponential(wave: Wave, energies: Energies, time: float) -> Wave:
            hamiltonian = series.scaled(wave.frame, energies, self.mass, absorber)
            for _ in range(parts := math.ceil(abs(time) / self.longest_series(hamiltonian))):
                wave = self.chebyshev(wave, hamiltonian, time / parts, tolerance)
            return wave

        def steps(wave: Wave, t: float, time: float, count: int) -> Wave:
            def energies_at(t: float) -> Energies:
                return Energies(values(t), self.potential.gauge(wave.frame, t))

            for step in range(count):
                self._work["projecting"] += PROJECTING * (wave.envelope.size + OVERHEAD)
                wave = series.magnus_step(
                    wave, energies_at, exponential, self.mass, t + time * step / count, time / count
                )
            return wave

        return steps

    def splitter(self, first: Wave, values: np.ndarray, step: float, order: int) -> Split:
        """Split steps from a time and for a time, in a stretch that begins with this wave and V."""
        potential, stages = self.potential, len(splitting.SCHEMES[order].drifts) * (1 + 2 * self.is_magnetic)
        absorber = self.absorber(values, first.frame)
        kinetic = kicks.largest_kinetic(first.frame, self.mass)
        walls = kicks.walls_of(values, frames.density(first.envelope).ravel(), kinetic)
        capped = Walls(walls.level, *np.full(2, kicks.LARGEST_TURN / step))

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


def without_copy(wave: Wave, absorbing: bool) -> Wave:
    """With an absorber, a copy under a second one follows the components of the wave."""
    return wave._replace(envelope=wave.envelope[: len(wave.envelope) // (1 + absorbing)])
