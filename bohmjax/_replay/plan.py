"""What a replay is given: the problem, which may be traced, and the plan, which sets the size of the program."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.shapes import PerAxis, Scalar, Tracers
from bohmjax._model.domain import Ends
from bohmjax._model.system import System
from bohmjax._support.struct import Struct, static
from bohmjax._support.tracing import Traced


class Side(enum.IntEnum):
    """What ends a lattice on one side of an axis."""

    OPEN = 0  # The plan's window.
    DOMAIN = 1
    WALL_IN_V = 2  # A flat hard wall, whose place is found anew.


class Propagator(enum.StrEnum):
    FLIGHT = enum.auto()
    SPLIT = enum.auto()
    SERIES = enum.auto()
    MAGNUS = enum.auto()


class Course(NamedTuple):
    """One way through the run."""

    shape: tuple[int, ...]
    steps: int  # From one stop to the next.
    terms: int  # Of a series,
    turn: float  # and the largest z that they serve.
    strongest: float  # Absorber that a series takes. A stronger one is cut down to it.
    padding: tuple[tuple[int, int], ...]  # What each side adds to the plan's window, in gaps of the answer's lattice.


class LatticePlan(Struct):
    times: Float[Array, " knots"]  # Ascending |t|. Between them the windows move at constant rates.
    windows: Float[Array, "knots d 2"]  # Each is one period of the Fourier series, or reaches from wall to wall.
    inside: PerAxis  # A point from which walls are sought.
    hard: Scalar  # The V from which on a wall is infinite.
    sign: int = static()  # Of the time.
    ends: Ends = static()
    sides: tuple[tuple[Side, Side], ...] = static()
    propagator: Propagator = static()
    order: int = static()  # Of split steps.
    projects: bool = static()  # Whether V is projected on the lattice, and not sampled.
    switches: bool = static()  # Whether each step is cut in two, where V switches if it does.
    answer: Course = static()
    check: Course = static()  # Finer, wider and with more steps.
    safety: float = static()  # The error of the answer, over its distance from the check.
    row_shape: tuple[int, ...] = static()

    @property
    def moves(self) -> bool:
        return len(self.times) > 1


class PosedProblem(Struct):
    psi0: Traced
    system: System
    until: Scalar
    accuracy: Scalar
    starts: Tracers | None  # Of tracers,
    count: int | None = static()  # or how many to spread as |ψ|².
    record: Any
    log: bool = static()
    steps: int = static()
    save_every: int = static()

    @property
    def stops(self) -> Float[np.ndarray, "rows stops"]:
        """For each row after the first, shares of the run: the row before, and the stops that lead on from there."""
        between = np.arange(0, self.save_every + 1, 1 if self.record is not None else self.save_every)
        return np.minimum(np.arange(0, self.steps, self.save_every)[:, None] + between[None], self.steps) / self.steps
