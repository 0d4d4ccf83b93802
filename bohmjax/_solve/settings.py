"""The settings of one run of `solve` on a lattice: how they begin, how they change, and how they are written."""

import dataclasses
import math

import numpy as np

from bohmjax import grids, methods
from bohmjax._model import domain
from bohmjax._model.domain import Interval
from bohmjax._solve.question import Question
from bohmjax._solve.survey import Box
from bohmjax.methods.lattice.carried import Carried
from bohmjax.methods.lattice.carry import COPIES

# By dimension. Each size of lattice is compiled anew, which costs more than a run on too many points.
FIRST_POINTS = {1: 1024, 2: 128, 3: 48}  # An axis.
GROWTH = {1: 4, 2: 2, 3: 1.5}
SAMPLES = {1: 64, 2: 8, 3: 4}  # Of a V that jumps, in each gap of each axis.
FIRST_TOLERANCE = 3e-3  # Of the accuracy, for a run of some hundred substeps.
JUMP_POINTS = {1: 4096, 2: 256, 3: 64}
JUMP_TOLERANCE = 1e-3  # The gap sets the steps there, and this only guards them.
CRUDER = 1.4  # A check's gaps, against its run's,
LOOSER = 5  # and its tolerance.
ROWS, HISTORY_BYTES = 200, 2**28  # The most that are saved unasked.


@dataclasses.dataclass(frozen=True)
class Settings:
    windows: tuple[tuple[float, float], ...]
    points: int  # An axis.
    tolerance: float
    bounds: tuple[Interval | None, ...]
    jumps: bool = False  # Whether V does.
    zoom: float = 1.0  # Of a moving frame's window, past what the wave needs.
    refinements: int = 0

    def __str__(self) -> str:
        return f"{' × '.join([str(self.points)] * len(self.windows))} points, tolerance {self.tolerance:.0e}"

    @property
    def moves(self) -> bool:
        """A frame at rest keeps a jump in its place between the points."""
        return not self.jumps and None in self.bounds

    @property
    def superseded(self) -> tuple[str, ...]:
        """The doubts that only guess at what comparing two runs measures."""
        return ("potential", "resolution", "energy", "step") if self.jumps else ()

    @property
    def size(self) -> int:
        return self.points ** len(self.windows)

    @property
    def memory(self) -> float:
        return 8 * COPIES * self.size + HISTORY_BYTES

    @property
    def work_of_a_substep(self) -> float:
        """Three split steps of six or eight stages, and about as much as four more to steer and watch them."""
        return self.size * (28 if self.jumps else 22)

    def work_beside(self, other: "Settings") -> float:
        """The work of these settings over that of others. Past a jump, steps shrink as the square of the gap."""
        finer = self.points / np.ptp(self.windows[0]) / (other.points / np.ptp(other.windows[0]))
        steps = finer**2 if self.jumps else (other.tolerance / self.tolerance) ** (1 / 5)
        return self.work_of_a_substep / other.work_of_a_substep * steps

    def method(self) -> methods.Method:
        if self.moves:
            return Carried(self.zoom)
        return methods.split_operator(2, samples=SAMPLES[len(self.windows)]) if self.jumps else methods.split_operator()

    def spans(self) -> list[tuple[float, float]]:
        """The first and last point of each axis."""
        return [
            window if bound is None else (float(bound.low), float(domain.last_point(bound, self.points)))
            for window, bound in zip(self.windows, self.bounds, strict=True)
        ]

    def lattice(self) -> np.ndarray:
        return grids.lattice(self.spans(), self.points)

    def save_every(self, question: Question) -> int:
        rows = min(ROWS, max(HISTORY_BYTES // (16 * self.size * (1 + len(self.windows))), 2))
        return question.save_every or math.ceil(question.steps / rows)

    def _scaled(self, factor: float) -> tuple[tuple[float, float], ...]:
        middles = np.mean(self.windows, 1, keepdims=True)
        return _rounded(middles + factor * (np.array(self.windows) - middles))

    def cruder(self) -> "Settings":
        """Other points over another window, by other steps. Open axes keep their count, so nothing new compiles."""
        looser = dataclasses.replace(self, tolerance=LOOSER * self.tolerance)
        if any(self.bounds):
            return dataclasses.replace(looser, points=self.points * 3 // 4, windows=self._scaled(1.05), zoom=1.05)
        return dataclasses.replace(looser, windows=self._scaled(CRUDER), zoom=CRUDER)

    def finer(self, needed: float = 0) -> "Settings":
        growth = min(GROWTH[len(self.windows)], 2 if self.jumps else math.inf)
        points = _fast_size(self.points * growth)
        while points < needed < math.inf:
            points = _fast_size(points * growth)
        return dataclasses.replace(self, points=points, refinements=self.refinements + 1).tighter(0.3)

    def wider(self) -> "Settings":
        points = self.finer().points
        return dataclasses.replace(self, points=points, windows=self._scaled(points / self.points))

    def within(self, visited: Box) -> "Settings":
        """The same points over only this box, if that gains enough."""
        gains = np.ptp(self.windows, axis=1) / np.ptp(visited, axis=1)
        if not any(gain > CRUDER and bound is None for gain, bound in zip(gains, self.bounds, strict=True)):
            return self
        return dataclasses.replace(self, windows=_rounded(visited))

    def tighter(self, factor: float) -> "Settings":
        return dataclasses.replace(self, tolerance=float(f"{self.tolerance * factor:.0e}"))

    def for_jumps(self, reach: Box) -> "Settings":
        points = JUMP_POINTS[len(self.windows)] // (4 if self.bounds[0] and len(reach) == 1 else 1)
        tolerance = max(self.tolerance, JUMP_TOLERANCE)
        return dataclasses.replace(self, windows=_rounded(reach), points=points, tolerance=tolerance, jumps=True)


def first_settings(question: Question, box: Box) -> Settings:
    bounds = domain.intervals(question.system.domain, len(box))
    points = FIRST_POINTS[len(box)] // (4 if bounds[0] and len(box) == 1 else 1)  # A bounded wave cannot spread.
    tolerance = max(FIRST_TOLERANCE * min(question.accuracy, 1e-2), float(np.finfo(question.near.dtype).eps))
    return Settings(_rounded(box), points, tolerance, bounds).tighter(1)


def _fast_size(points: float) -> int:
    """The next power of two, or three times one."""
    power = 2 ** math.ceil(math.log2(points))
    return power * 3 // 4 if power * 3 // 4 >= points else power


def _rounded(box: Box) -> tuple[tuple[float, float], ...]:
    """Outward, to as few digits as the width allows."""
    windows = []
    for low, high in box.tolist():
        digits = 2 - math.floor(math.log10(high - low))
        windows.append((round(low - 0.5 * 10**-digits, digits), round(high + 0.5 * 10**-digits, digits)))
    return tuple(windows)


def recipe(question: Question, settings: Settings) -> str:
    """One expression, in the names `psi0`, `system`, `solution` and `record`."""
    method = "carried()" if settings.moves else "split_operator()"
    method = f"split_operator(2, samples={SAMPLES[len(settings.windows)]})" if settings.jumps else method
    start = (
        f"bj.init(psi0, bj.grids.lattice({settings.spans()}, {settings.points}), system{', log=True' * question.log})"
    )
    steps = (
        f"dt={question.until / question.steps!r}, steps={question.steps}, save_every={settings.save_every(question)}"
    )
    extras = ", tracers=solution.tracers[0]" * (question.tracers is not None) + ", record=record" * bool(
        question.record
    )
    choices = f"tolerance={settings.tolerance!r}, method=bj.methods.{method}{extras}"
    return f"bj.simulate(\n    {start}, system,\n    {steps},\n    {choices},\n)"
