"""What a run returns."""

import textwrap
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._model import fingerprint
from bohmjax._model.passage import Track
from bohmjax._model.state import State
from bohmjax._model.system import System, as_traced
from bohmjax._run import words
from bohmjax._support import checks
from bohmjax._support.compiled import compiled
from bohmjax._support.struct import Struct, static
from bohmjax._trust import verdict
from bohmjax._trust.status import Status
from bohmjax.methods._base import Method
from bohmjax.methods._choice import kind_named

WORDS_BLOCK, PLAN_BLOCK = (
    2**9,
    2**14,
)  # Bytes. Texts are padded to a multiple, so that results of one size can be stacked.
_SYSTEMS: WeakKeyDictionary["Solution", System] = WeakKeyDictionary()  # For pictures. A potential is no array.


def as_bytes(text: str | None, block: int = WORDS_BLOCK) -> np.ndarray:
    encoded = (text or "").encode()
    return np.frombuffer(encoded.ljust(block * (1 + len(encoded) // block)), np.uint8)


def as_text(array: Any) -> str:
    return np.asarray(array).astype(np.uint8).tobytes().decode(errors="replace").rstrip()


class Note(NamedTuple):
    """What `solve` adds to a run. In a `Solution` all four are arrays."""

    estimate: Any
    accuracy: Any
    plan: Any  # JSON, for `like=`. A result of an older release has a call of `simulate` here.
    obstacle: Any

    def in_arrays(self) -> "Note":
        return Note(
            np.float64(self.estimate),
            np.float64(self.accuracy),
            as_bytes(self.plan, PLAN_BLOCK),
            as_bytes(self.obstacle),
        )

    def in_words(self) -> "Note":
        return Note(float(self.estimate), float(self.accuracy), as_text(self.plan), as_text(self.obstacle) or None)

    @property
    def has_plan(self) -> bool:
        return self.plan.startswith("{")


class Solution(Struct):
    """The result of `solve` or `simulate`, a pytree. Printing it gives a summary and says whether to trust it.

    A run that fails freezes: `final` and the later rows of `states`, `t` and `tracers` hold the last
    good step.

    Attributes:
        final: the last `State`.
        states: a `State` with a leading time axis: the start, every `save_every` steps, and the end.
        t: the time of each row, `(rows,)`.
        tracers: `(rows, m)` or `(rows, m, d)` positions, or None if none were asked for.
        steps_taken: the number of good steps.
        records: what `record` returned at the start and after every dt, stacked to `(steps + 1, ...)`. Or None.
    """

    final: State
    states: State
    t: Array
    tracers: Array | None
    steps_taken: Array
    _status: Array
    _log: Array  # (probes, columns), as `verdict.COLUMNS` lists them.
    _fingerprint: Array  # Of the system, at the end.
    _method: str = static()
    records: Any = None
    _note: Note | None = None
    _track: Track | None = None  # The tracers at the steps that `solve` took for them.

    @property
    def status(self) -> Any:
        """The `Status` of a single run, or an integer array of them in a batch or under a transform."""
        code = checks.known(self._status)
        return self._status if code is None or code.ndim else Status(int(code))

    @property
    def ok(self) -> Array:
        """Whether the run took every step. `diagnose` says whether it is also right."""
        return jnp.asarray(self._status) == int(Status.OK)

    @property
    def estimate(self) -> Any:
        """The error that `solve` estimates for its run, as its `accuracy` means it. None for any other run.

        It is a float, or an array in a batch or under a transform.
        """
        estimate = self._note and checks.on_host(self._note.estimate)
        return float(estimate) if isinstance(estimate, np.ndarray) and not estimate.ndim else estimate

    def row(self, index: Any) -> State:
        """The `State` at the time `t[index]`."""
        check_single(self)
        return _take(self.states, index, len(self.t), "rows")

    def member(self, index: Any) -> "Solution":
        """One run of a batch from `sweep` or `vmap`."""
        if self.t.ndim == 1:
            raise ValueError("this Solution is a single run and has no members: for one of its states use row(i)")
        return _take(self, index, len(self.t), "members")

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A pickle of the first release has fewer doubts and a shorter fingerprint. Later ones have a note in words."""
        self._set(**fields)
        if isinstance(getattr(self._note, "plan", None), str):
            self._set(_note=fields["_note"].in_arrays())
        if np.shape(self._log)[-1:] == (len(verdict.FIRST_COLUMNS),):
            self._set(_log=verdict.with_all_columns(np.asarray(self._log), verdict.FIRST_COLUMNS))
            self._set(_fingerprint=fingerprint.in_full_size(np.asarray(self._fingerprint)))

    def __repr__(self) -> str:
        if not isinstance(self.t, Array | np.ndarray) or checks.known(self.t) is None:
            return f"Solution(t={self.t!r}, ...)"
        if self.t.ndim > 1:
            trusted = verdict.trusted(np.asarray(self._status), np.asarray(self._log))
            finished = np.sum(np.asarray(self._status) == Status.OK)
            return f"Solution: a batch of shape {trusted.shape}; {finished} finished, {trusted.sum()} trusted"
        shape, t = self.final.x.shape, np.asarray(self.t)
        ending = "finished" if self.status == Status.OK else f"status {self.status}"
        return (
            f"Solution: {words.for_method(self._method)}, {shape[0]} points in {shape[1] if shape[1:] else 1}D, "
            f"{'mean ' * (len(shape) > 1)}mass {np.asarray(self._fingerprint)[fingerprint.MEAN_MASS]:g}, "
            f"t = {t[0]:g} to {t[-1]:g}, {int(self.steps_taken)} steps, {len(t)} rows, {ending}\n"
            + words.summary(findings(self), t[0])
            + ("" if (note := note_on(self)) is None else _how_to_repeat(note))
        )


def _how_to_repeat(note: Note) -> str:
    call = "bj.solve(psi0, system, until=until, like=solution)" if note.has_plan else note.plan
    return (
        f"\nEstimated error {note.estimate:.1e}, for an accuracy of {note.accuracy:g}. "
        f"To repeat the run under jit, vmap or grad:\n{textwrap.indent(call, '    ')}"
    )


def note_on(solution: Solution) -> Note | None:
    """In words, for a single run with known values."""
    return solution._note and solution._note.in_words()


def with_system(solution: Solution, system: System) -> Solution:
    _SYSTEMS[solution] = system
    return solution


def system_of(solution: Solution) -> System | None:
    return _SYSTEMS.get(solution)


def _take(tree: Any, index: Any, size: int, things: str) -> Any:
    if (known := checks.known(index)) is not None and ((known < -size) | (known >= size)).any():
        raise IndexError(f"index {index} is out of range for {size} {things}")  # JAX would take the last.

    is_on_host = known is not None and all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(tree))
    return _indexed(tree, known) if is_on_host else _indexed_on_device(tree, index if known is None else known)


def _indexed(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


_indexed_on_device = compiled(_indexed)


def traced_for(solution: Solution, system: System) -> System:
    """The system, traced for the points of a run or of a batch."""
    x = solution.final.x
    return as_traced(system, jax.ShapeDtypeStruct(x.shape[solution.t.ndim - 1 :], x.dtype), or_in_python=True)


def made_with(solution: Solution, system: System) -> Array:
    """Whether the run, or each of a batch, has the fingerprint of this system."""
    system = traced_for(solution, system) if checks.is_eager(solution.final.x) else system
    return _has_fingerprint(system, solution.states.x, solution.final.x, solution.t, solution._fingerprint)


@compiled
def _has_fingerprint(system: System, rows: Array, last: Array, t: Array, recorded: Array) -> Array:
    measure: Any = partial(fingerprint.fingerprint, system)
    for _ in t.shape[:-1]:
        measure = jax.vmap(measure)
    return fingerprint.agree(measure(jnp.take(rows, 0, axis=t.ndim - 1), last, t), recorded)


def kind_of(solution: Solution) -> type[Method]:
    """The class of the method that made a run."""
    return kind_named(solution._method)


def findings(solution: Solution) -> list[words.Finding]:
    """Why a single run with known values is not to be trusted, if it is not."""
    cures, note = dict(kind_of(solution).cures), note_on(solution)
    if note is not None:  # `solve` takes no dt or tolerance.
        cures["tracers"] = (
            "ask for a tighter accuracy, start them further from nodes, or in a known wave use trajectories"
        )
    if note is not None and note.obstacle is not None:
        if note.obstacle.startswith(words.WIDEN):  # All that a replay could change is in its plan.
            cures |= dict.fromkeys(verdict.LIMITS.keys() - {"precision", "absorber"}, words.WIDEN)
            cures["tracers"] = "give like results with such tracers and a tighter accuracy"
        cures["accuracy"] = cures["stalled"] = note.obstacle
    return words.findings_in(
        solution.status, np.asarray(solution._log), solution.final, cures, int(solution.steps_taken)
    )


def check_single(solution: Solution) -> None:
    checks.instance("solution", solution, Solution, "the result of simulate")
    if solution.t.ndim != 1:
        raise ValueError(
            f"this Solution is a batch of shape {solution.t.shape[:-1]}: "
            "take one run with solution.member(i), or use jax.vmap"
        )


known_fingerprint = compiled(fingerprint.fingerprint)
