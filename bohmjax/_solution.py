"""What a run returns."""

from typing import Any

import numpy as np
from jax import Array

from bohmjax import _checks, _trust
from bohmjax._state import State
from bohmjax._status import Status
from bohmjax._struct import Struct, static


class Solution(Struct):
    """The result of `simulate`, a pytree. Printing it gives a summary and says whether to trust it.

    A run that fails freezes: `final` and the later rows of `states`, `t` and `tracers` hold the last
    good step.

    Attributes:
        final: the last `State`.
        states: a `State` with a leading time axis: the start, every `save_every` steps, and the end.
        t: the time of each row, `(rows,)`.
        tracers: `(rows, m)` or `(rows, m, d)` positions, or None if none were asked for.
        steps_taken: the number of good steps.
    """

    final: State
    states: State
    t: Array
    tracers: Array | None
    steps_taken: Array
    _status: Array
    _log: Array  # (probes, columns), as `_trust.COLUMNS` lists them.
    _fingerprint: Array  # Of the system, at the end.
    _method: str = static()

    @property
    def status(self) -> Any:
        """The `Status` of a single run, or an integer array of them in a batch or under a transform."""
        code = _checks.known(self._status)
        return self._status if code is None or code.ndim else Status(int(code))

    @property
    def ok(self) -> Array:
        """Whether the run took every step. `diagnose` says whether it is also right."""
        return self._status == int(Status.OK)

    def __repr__(self) -> str:
        if not isinstance(self.t, Array | np.ndarray) or _checks.known(self.t) is None:
            return f"Solution(t={self.t!r}, ...)"
        if self.t.ndim > 1:
            trusted = _trust.trusted(np.asarray(self._status), np.asarray(self._log))
            finished = np.sum(np.asarray(self._status) == Status.OK)
            return f"Solution: a batch of shape {trusted.shape}; {finished} finished, {trusted.sum()} trusted"
        shape, t = self.final.x.shape, np.asarray(self.t)
        return (
            f"Solution: {self._method} method, {shape[0]} points in {shape[1] if shape[1:] else 1}D, "
            f"t = {t[0]:g} to {t[-1]:g}, {int(self.steps_taken)} steps, {len(t)} rows, status {self.status}\n"
            + _trust.summary(findings(self))
        )


def findings(solution: Solution) -> list[_trust.Finding]:
    """Why a single run with known values is not to be trusted, if it is not."""
    return _trust.findings(
        solution.status, np.asarray(solution._log), solution.final, solution._method, int(solution.steps_taken)
    )


def check_single(solution: Solution) -> None:
    _checks.instance("solution", solution, Solution, "the result of simulate")
    if solution.t.ndim != 1:
        raise ValueError(
            f"this Solution is a batch of shape {solution.t.shape[:-1]}: "
            "take one run with jax.tree.map(lambda a: a[i], solution), or use jax.vmap"
        )
