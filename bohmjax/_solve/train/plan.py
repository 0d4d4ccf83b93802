"""The settings of a run on a train: the first guess, their cost, and the next ones."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._model.system import System, has_fields, is_driven, may_absorb
from bohmjax._solve.question import Question
from bohmjax._solve.train.survey import Survey
from bohmjax._support import checks
from bohmjax._support.compiled import compiled
from bohmjax.methods._tensor import hamiltonian
from bohmjax.methods._tensor.method import TRAJECTORIES, Tensor, tensor
from bohmjax.methods._tensor.train import Train

FIRST_RANK, FEWEST_POINTS, MOST_POINTS = 8, 24, 256
SPARE_RANKS, COMPILING = (16, 12), 2e11  # The latter in operations that take as long.
CHANNELS = 4, 32  # Sought in V: first a few, which is quick.
STEPS_A_PIECE = 10
HISTORY_BYTES = 2**27  # Of the rows that are saved by default.
TIMES = 16  # At which a driven V is read.
WIDER = 1.15  # The most that a window grows because its axis has points to spare.
TURN = 0.4  # Radians of the fastest classical motion in a step.
SMALL = 0.1  # Of the accuracy, for each error that costs little to keep small.
TERMS, OVERHEAD = 12, 3e5  # Of a Lanczos exponential: its usual length, and operations that each term takes as long as.


class Plan(NamedTuple):
    spans: Float[np.ndarray, "d 2"]  # The least that the windows must cover,
    gaps: Float[np.ndarray, " d"]  # and the most that their points may be apart.
    rank: int
    channels: int
    substeps: int

    @property
    def lower_rank(self) -> int:
        """That of a second run."""
        return self.rank - self.rank // 4

    @property
    def wanted_points(self) -> float:
        return float(np.max(np.diff(self.spans)[:, 0] / self.gaps)) + 1

    @property
    def points(self) -> int:
        """In a few sizes only, since each compiles anew."""
        return int(np.clip(8 * math.ceil(self.wanted_points / 8), FEWEST_POINTS, MOST_POINTS))

    @property
    def windows(self) -> list[list[float]]:
        """In round numbers. An axis spends spare points on width and on fineness alike."""
        lengths = np.diff(self.spans)
        lengths = lengths * np.clip(np.sqrt((self.points - 1) * self.gaps[:, None] / lengths), 1, WIDER)
        ends = self.spans.mean(1, keepdims=True) + lengths * np.array([[-0.5, 0.5]])
        digits = 2 - np.floor(np.log10(lengths[:, 0])).astype(int)
        return [[round(end, k) for end in pair] for pair, k in zip(ends.tolist(), digits.tolist(), strict=True)]


def check_served(question: Question) -> None:
    if question.system.domain is not None:
        raise ValueError("a domain is for one to three dimensions: beyond that, confine the wave with its potential")
    if has_fields(question.system):
        raise ValueError("a vector potential is for one to three dimensions, where solve uses a lattice")


def local_tolerance(plan: Plan, question: Question) -> float:
    """Each step takes four exponentials an axis, and their bounds are added up."""
    share = SMALL * min(question.accuracy, 1e-2) / (4 * len(plan.gaps) * question.steps * plan.substeps)
    return float(f"1e{math.floor(math.log10(share))}")


def method_of(plan: Plan, question: Question) -> Tensor:
    windows, tolerance = np.array(plan.windows, question.near.dtype), local_tolerance(plan, question)
    return tensor(windows, plan.points, plan.rank, potential_rank=plan.channels, local_tolerance=tolerance)


def shifted_method(plan: Plan, question: Question, rank: int) -> Tensor:
    """For a second run: at this rank, on lattices that are moved by half a gap."""
    method = method_of(plan, question)
    windows = method.windows + np.diff(method.windows) / (2 * (plan.points - 1))
    return dataclasses.replace(method, windows=windows, rank_in_use=np.int32(rank))


def save_every(plan: Plan, question: Question) -> int:
    row_bytes = 4 * question.near.itemsize * len(plan.gaps) * plan.points * plan.rank**2
    every = question.save_every or math.ceil(question.steps / np.clip(HISTORY_BYTES // row_bytes, 4, 200))
    rows = question.steps // every + 2 * STEPS_A_PIECE
    checks.fits_in_memory(f"a history of {question.steps // every + 1:,} rows", rows * row_bytes, "raise save_every")
    return min(every, question.steps)


def work(plan: Plan, question: Question) -> float:
    """Floating-point operations, roughly."""
    d, n, r, k = len(plan.gaps), plan.points, plan.rank, plan.channels + 1
    tracers = question.tracers.size // d if isinstance(question.tracers, np.ndarray) else question.tracers or 0
    wave = 2 * TERMS * (16 * k * r**3 * n + 4 * n**2 * r**2 + OVERHEAD)
    paths = 4 * (TRAJECTORIES + tracers) * 10 * n * r**2
    waves = 1 + may_absorb(question.system, question.near[None])
    return question.steps * plan.substeps * d * (waves * wave + paths)


@partial(compiled, static_argnames=("points", "components", "channels"))
def _couplings(system: System, windows: Array, t: Array, points: int, components: int | None, channels: int) -> Array:
    blank = Train(jnp.zeros((1, points, 1)), windows, None, None, components)
    return jnp.linalg.norm(hamiltonian.capture_with_sizes(system, blank, t, channels)[1], axis=0)


def channels_needed(plan: Plan, question: Question, system: System, components: int | None) -> int | None:
    """How many channels V needs in these windows, or None if it is more than any that are sought."""
    dtype, bearable = question.near.dtype, min(question.accuracy, 1e-2) / abs(question.until)
    times = question.until * (np.arange(TIMES) + 0.5) / TIMES if is_driven(system) else np.zeros(1)
    for sought in CHANNELS:
        sizes = partial(_couplings, system, np.array(plan.windows, dtype), components=components, channels=sought + 1)
        largest = np.nan_to_num(np.max([sizes(t, points=FEWEST_POINTS) for t in times.astype(dtype)], 0))
        if largest[-1] <= SMALL**2 * bearable:
            return max(int(np.sum(largest > SMALL**2 * bearable)), 1)
    return sought if largest[-1] <= bearable else None


def first_plan(found: Survey, question: Question, components: int | None) -> Plan:
    substeps = math.ceil(abs(question.until) / question.steps * found.frequency / TURN)
    rank = max(FIRST_RANK, 4 * (components or 1))
    return Plan(found.windows, np.pi / found.fastest, rank, 1, even_substeps(max(substeps, 1), question))


def with_spare_rank(plan: Plan, question: Question) -> Plan:
    """A higher rank at once, while that costs less than compiling a second attempt would."""
    higher = (plan._replace(rank=rank) for rank in SPARE_RANKS if rank > plan.rank)
    return next((other for other in higher if work(other, question) <= COMPILING), plan)


def even_substeps(substeps: int, question: Question) -> int:
    """A run is checked against one with half as many steps."""
    return substeps + substeps * question.steps % 2
