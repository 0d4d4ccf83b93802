"""A run in a V with jumps, singularities or hard walls: on a fixed lattice, with V projected on its waves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bohmjax._model import frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.sharp import Projection
from bohmjax._model.system import is_in_python
from bohmjax._numerics.spectral.cells import Refinement
from bohmjax._trust.status import Status
from bohmjax.methods._lattice import splitting, tracers
from bohmjax.methods._lattice.solve.fixed import FixedLattice
from bohmjax.methods._lattice.solve.march import Advance, March
from bohmjax.methods._lattice.solve.potential import with_walls
from bohmjax.methods._lattice.solve.propagators import Propagators, Split

# The first cells of the quadrature, and how often one may be halved. A driven V is projected at every step.
STATIC, DRIVEN = (2**15, 24), (2**9, 14)
SAME_FINENESS = 2  # In m·gap². The axes within this of the finest are those that walls face.
TRACER_SHARE, STENCIL_SHARE = 3e-2, 0.3  # Of the accuracy: for a tracer's step, and for its stencils.

Crosses = Callable[[np.ndarray, np.ndarray, float], np.ndarray]


class SharpMarch(March):
    lattice: FixedLattice  # type: ignore[assignment]

    def __init__(
        self,
        lattice: Any,
        ensemble: tracers.Ensemble | None,
        propagators: Propagators,
        until: float,
        place: Any,
        crosses: Crosses,
    ) -> None:
        super().__init__(lattice, ensemble, propagators, until)
        self.place, self.crosses, self.order = place, crosses, 4
        self.tracer_limit = max(self.tracer_limit, TRACER_SHARE * lattice.accuracy)
        self.stencil_limit = max(self.stencil_limit, STENCIL_SHARE * lattice.accuracy)
        self.undefined_limit = lattice.level  # The probability that may be where V has no value.
        self.in_walls = 0.0  # About the most amplitude that soft walls have held.
        self._frame: Frame | None = None  # For which a static V is projected.

    def _steer(self, force: bool = False) -> None:
        """The lattice grows by itself."""

    def _projected(self, wave: Wave, t: float) -> Projection:
        """What it leaves out is given as the shift in energy that this could cause."""
        sharp, (cells, depth) = self.potential.as_sharp(wave, self.mass, t), DRIVEN if self.driven else STATIC
        inertia = self.mass * wave.frame.spacing**2
        inertia = inertia[inertia < SAME_FINENESS * inertia.min()].max()
        cells = min(cells, DRIVEN[0]) if is_in_python(self.potential.system) else cells
        values, left_out, wall = sharp.projected(cells, Refinement(depth, self.lattice.eps, self.place), inertia)
        on_wall = ~frames.off_walls(wave.frame).ravel()
        values[on_wall] = values[np.argmin(on_wall)]  # ψ is zero there, and a singularity would only slow the series.
        return Projection(values, left_out * 2 * inertia / np.pi**2, wall)

    def _try(self, time: float) -> float:
        first = self.lattice.wave
        if self.driven or first.frame is not self._frame:
            self._frame, self._sampled = first.frame, self.potential.at(first.frame.x, self.t)
            self._undefined = self.potential.as_sharp(first, self.mass, self.t).undefined(self._sampled)
            self._values, self._shift, self._wall = self._projected(first, self.t)
            self._absorber = self.propagators.absorber(with_walls(self._sampled), first.frame)
            gauge = self.potential.gauge(first.frame, self.t)
            self._hamiltonian = self.propagators.scaled(first.frame, self._values, self._absorber, gauge)
        density = frames.density(first.envelope).ravel()
        if density[self._undefined].sum() > self.undefined_limit:
            self.status = Status.BAD_POTENTIAL
            return 0.0
        is_flat = not (np.ptp(self._values.real) or self._values.ndim > 1 or self.must_rest)
        propagate = self._split if self.driven else self._flat if is_flat else self._series
        time, advance, last, error = propagate(first, self._values, time)
        if error is None:
            return 0.0
        self.step_error += error
        shift = max(float(density @ self._shift), 0.0) / 3  # A jump or a cusp causes a third of the bound.
        self.detail_error += shift * abs(time)
        self.in_walls = max(self.in_walls, float(density @ self._wall) ** 0.5)
        if self.ensemble is not None:
            self.ensemble = self._followed(self.ensemble, first, last, advance, time)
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

    def _kept_out(self, ensemble: tracers.Ensemble, moved: tracers.Ensemble, t: float) -> tracers.Ensemble:
        """A tracer waits at a hard wall, into which the wave on the lattice reaches by a gap or so."""
        start, end = (each.x.reshape(-1, len(self.mass)) for each in (ensemble, moved))
        return moved._replace(x=np.where(self.crosses(start, end, t)[:, None], start, end).reshape(ensemble.x.shape))
