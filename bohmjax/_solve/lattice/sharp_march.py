"""A run in a V with jumps, singularities or hard walls: on a fixed lattice, with V projected on its waves."""

from typing import Any

import numpy as np

from bohmjax._model import frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.sharp import DRIVEN_CELLS, FELT, STATIC_CELLS, Projection, projected_for_series
from bohmjax._model.system import is_in_python, lowest_surface
from bohmjax._numerics.spectral.cells import Refinement
from bohmjax._solve.lattice.fixed import FixedLattice
from bohmjax._solve.lattice.following import Advance, Following
from bohmjax._solve.lattice.march import DETAIL_SHARE, March
from bohmjax._solve.lattice.propagators import Propagators, Split
from bohmjax._trust.status import Status
from bohmjax.methods._lattice import series, splitting, tracers
from bohmjax.methods._lattice.kicks import with_walls

DEPTHS = 24, 14  # How often a cell of the quadrature may be halved, for a static V and for a driven one.
TRACER_SHARE, STENCIL_SHARE = 3e-2, 0.3  # Of the accuracy: for a tracer's step, and for its stencils.


class SharpMarch(March):
    lattice: FixedLattice  # type: ignore[assignment]

    def __init__(
        self,
        lattice: Any,
        following: Following | None,
        propagators: Propagators,
        until: float,
        place: Any,
        hard: float,
    ) -> None:
        super().__init__(lattice, following, propagators, until)
        self.place, self.hard, self.order = place, hard, 4
        if following is not None:
            following.step_limit = max(following.step_limit, TRACER_SHARE * lattice.accuracy)
            following.stencil_limit = max(following.stencil_limit, STENCIL_SHARE * lattice.accuracy)
            following.is_wall = lambda t, x: lowest_surface(self.potential.at(x, t)) >= hard
        self.undefined_limit = lattice.level  # The probability that may be where V has no value.
        self.in_walls = 0.0  # About the most amplitude that soft walls have held.
        self._frame: Frame | None = None  # For which a static V is projected.

    def _steer(self, force: bool = False) -> None:
        """The lattice grows by itself."""

    def _projected(self, wave: Wave, t: float) -> Projection:
        cells = DRIVEN_CELLS if self.driven or is_in_python(self.potential.system) else STATIC_CELLS
        plan = Refinement(DEPTHS[self.driven], self.lattice.eps, self.place)
        return projected_for_series(self.potential.as_sharp(wave, self.mass, t), cells, plan)

    def _try(self, time: float) -> float:
        first = self.lattice.wave
        if self.driven or first.frame is not self._frame:
            self._frame, self._sampled = first.frame, self.potential.at(first.frame.x, self.t)
            self._undefined = self.potential.undefined(first, self.mass, self.t, self._sampled)
            self._values, self._shift, self._wall = self._projected(first, self.t)
            self._absorber = self.propagators.absorber(with_walls(self._sampled), first.frame)
            gauge = self.potential.gauge(first.frame, self.t)
            self._hamiltonian = series.scaled(
                first.frame, series.Energies(self._values, gauge), self.mass, self._absorber
            )
        density = frames.density(first.envelope).ravel()
        if density[self._undefined].sum() > self.undefined_limit:
            self.status = Status.BAD_POTENTIAL
            return 0.0
        is_flat = not (np.ptp(self._values.real) or self._values.ndim > 1 or self.must_rest)
        propagate = self._split if self.driven else self._flat if is_flat else self._series
        time, advance, last, error = propagate(first, self._values, time)
        if error is None:
            return 0.0
        self.trail.add_energies(self._values, np.ones(len(density), bool))
        self._note_steps(not self.driven, error)
        self.step_error += error
        shift = FELT * max(float(density @ self._shift), 0.0)
        self.detail_error += shift * abs(time)
        self.in_walls = max(self.in_walls, float(density @ self._wall) ** 0.5)
        self._follow(first, last, advance, time)
        self.lattice.takes(last)
        return time

    def _flat(self, wave: Wave, values: np.ndarray, time: float) -> tuple[float, Advance, Wave, float | None]:
        def advance(wave: Wave, t: float, time: float) -> Wave:
            moved = splitting.free_flight(wave, self.mass, time)
            return Wave(wave.frame, moved.envelope, moved.phase - values[0].real * time)

        return time, advance, advance(wave, self.t, time), 0.0

    def _hamiltonian_of(self, wave: Wave, values: np.ndarray) -> Any:
        return self._hamiltonian

    def _stepper(self, first: Wave, values: np.ndarray, step: float) -> Split:
        """Split steps lose their order at a jump."""
        return self.propagators.magnus(lambda t: self._projected(first, t)[0], self._absorber, self.series_error)

    def _error_felt(self, time: float) -> float:
        """Most of it shows only when passes are compared, and is about what the lattice was chosen for."""
        share_of_run = abs((self.t + time) / self.until)
        return super()._error_felt(time) + tracers.USUAL_ERROR * self.lattice.accuracy * share_of_run


class SampledMarch(SharpMarch):
    """For a driven V that is smooth between its walls. Its values at the points serve, and so do split steps."""

    def _projected(self, wave: Wave, t: float) -> Projection:
        return Projection(with_walls(self._sampled), *np.zeros((2, len(self._sampled))))

    def _stepper(self, first: Wave, values: np.ndarray, step: float) -> Split:
        return March._stepper(self, first, values, step)

    def _try(self, time: float) -> float:
        wave = self.lattice.wave
        if time := super()._try(time):
            density = frames.density(wave.envelope)
            rms, when, where = self.potential.between_points(wave.frame, density, self.mass, self.t, time, False)
            if (error := rms.sum() * abs(time)) > self._allowed(DETAIL_SHARE, self.detail_error, time):
                self.potential.refuse_sharp(wave, self.mass, when, where)
            self.detail_error += error
        return time
