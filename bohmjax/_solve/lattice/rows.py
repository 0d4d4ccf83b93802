"""The waves that a run keeps, and the rows of a `Solution` from them, all on one shape of lattice."""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from bohmjax._jax.namespace import tree_stack
from bohmjax._model import flow, frames
from bohmjax._model.frames import Wave
from bohmjax._model.state import State
from bohmjax._model.system import System, has_fields
from bohmjax._run.simulate import traced_record
from bohmjax._solve.lattice import sizes
from bohmjax._solve.question import Question
from bohmjax._stepping.loop import spread_over
from bohmjax._support import checks
from bohmjax._support.compiled import compiled
from bohmjax.methods._lattice.quantiles import Quantiles, Shares, quantile_doubt

PLOT_POINTS = {1: 1024, 2: 128, 3: 48}  # An axis, by dimension: the fewest in a row.
ROWS, HISTORY_BYTES = 200, 2**28  # The most that are saved unasked.
STENCIL_SHARE = 0.03  # Of the accuracy, for the stencils by which v and the observables read ψ between the points.

_recorded = compiled(lambda record, state, t: record(state, t), to_host=True)


@partial(compiled, to_host=True)
def _row_state(wave: Wave, mass: Any, log_norm: Any, fields: tuple[System, Any] | None) -> State:
    state = frames.join(wave, mass, log_norm)
    return state if fields is None else flow.with_fields(state, *fields, wave[:2])


def checked_save_every(question: Question, shape: sizes.Shape, components: int, least: int) -> int:
    """The one that was given, or a multiple of the `least` whose rows of this shape fit in memory."""
    row_bytes = 16 * math.prod(shape) * (len(shape) + components) * (1 + has_fields(question.system))
    if question.save_every is None:
        least *= math.ceil(question.steps / np.clip(HISTORY_BYTES // row_bytes, 2, ROWS) / least)
    count = 1 + math.ceil(question.steps / least)
    checks.fits_in_memory(f"a history of {count:,} rows", 2 * count * row_bytes, "raise save_every")
    return least


class Snapshot(NamedTuple):
    t: float
    wave: Wave
    tracers: np.ndarray | None  # None if they keep their quantiles.


class History:
    def __init__(self, question: Question, first: Wave, mass: np.ndarray, log_norm: float, starts: Any) -> None:
        self.question, self.mass, self.log_norm, self.starts = question, mass, log_norm, starts
        self.stops = {0: Snapshot(0.0, first, starts)}  # By step.
        self.shape = sizes.at_least([PLOT_POINTS[len(mass)]] * len(mass), first.frame)
        self.save_every = question.save_every or 1
        self._fit_in_memory()
        if question.record is not None:  # A fault in it must show before the run.
            self._record()
        if has_fields(question.system):  # The same goes for those.
            self._state(self.stops[0])

    def steps(self, every: int) -> list[int]:
        return [*range(0, self.question.steps, every), self.question.steps]

    @property
    def stops_ahead(self) -> list[int]:
        return self.steps(1 if self.question.record else self.save_every)[1:]

    def add(self, step: int, stop: Snapshot) -> None:
        self.stops[step], count = stop, len(self.stops)
        cure = "take fewer steps, or raise save_every"
        checks.fits_in_memory(f"{count:,} waves", count * stop.wave.envelope.nbytes, cure, host=True)

    def _fit_in_memory(self) -> None:
        self.save_every = checked_save_every(
            self.question, self.shape, len(self.stops[0].wave.envelope), self.save_every
        )

    def _state(self, stop: Snapshot) -> State:
        wave, system = frames.on_more_points(stop.wave, self.shape), self.question.system
        fields = (system, np.float64(stop.t)) if has_fields(system) else None
        state = _row_state(wave, self.mass, np.float64(self.log_norm), fields)
        return jax.tree.map(lambda array: array.astype(self.question.near.dtype, copy=False), state)

    def _record(self) -> Any:
        zero = self.question.near.dtype.type(0)
        return traced_record(self.question.record, self._state(self.stops[0]), zero, self.question.steps)

    def _tracers(self, stop: Snapshot) -> np.ndarray:
        if stop.tracers is not None:
            return stop.tracers.reshape(self.starts.shape)
        return Quantiles(stop.wave).places_of(self._shares)

    @cached_property
    def _shares(self) -> Shares:
        return Quantiles(self.stops[0].wave).shares_at(self.starts)

    def doubt_of_quantiles(self, error: float) -> float:
        """For tracers that keep them, in a wave with this error."""
        saved = self.steps(self.save_every)
        waves = (self.stops[saved[i]].wave for i in spread_over(len(saved)))
        return max(float(quantile_doubt(wave, self._shares, error)) for wave in waves)

    def fields(self, accuracy: float) -> dict[str, Any]:
        """Of a `Solution`, once every stop is added."""
        last, dtype = self.stops[self.question.steps].wave, self.question.near.dtype
        self.shape = sizes.for_stencils(last, self.shape, last.frame.reach, STENCIL_SHARE * accuracy)
        self._fit_in_memory()
        saved = [self.stops[step] for step in self.steps(self.save_every)]
        states = [self._state(stop) for stop in saved]
        fields = {"final": states[-1], "states": tree_stack(states), "t": np.array([stop.t for stop in saved], dtype)}
        fields["tracers"] = None if self.starts is None else np.array([self._tracers(stop) for stop in saved], dtype)
        if self.question.record is not None:
            record, stops = self._record(), self.stops.values()
            fields["records"] = tree_stack([_recorded(record, self._state(stop), dtype.type(stop.t)) for stop in stops])
        return fields
