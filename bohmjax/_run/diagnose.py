"""Whether to believe a run."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bohmjax._jax.namespace import namespace
from bohmjax._model.system import System
from bohmjax._paths.result import Paths, paths_summary, reasons_of
from bohmjax._run import words
from bohmjax._run.solution import Solution, check_single, findings, made_with
from bohmjax._support import checks
from bohmjax._support.struct import Struct
from bohmjax._trust import verdict


class Report(Struct):
    """The verdict of `diagnose`, a pytree. Print it to read when trust was lost, why, and what to change.

    Attributes:
        trusted: whether the run finished with every doubt within its limit.
        lost_at: the time of the first measurement past a limit, or of a failure. NaN if trusted.
        doubts: the worst value of each doubt by its name, such as "norm" or "resolution". docs/trust.md lists them.
    """

    trusted: Any
    lost_at: Any
    doubts: dict[str, Any]
    _solution: Solution
    _same_system: Any

    @property
    def reasons(self) -> list[str]:
        """One sentence for each cause, with its cure. Empty if trusted. For a single run outside `jit`."""
        check_single(self._solution)
        return [str(finding) for finding in self._found()]

    def __bool__(self) -> bool:
        return bool(self.trusted)

    def _found(self) -> list[words.Finding]:
        other = words.Finding(float(self.lost_at), "the run was made with another system", "give diagnose the same one")
        return [*([] if self._same_system else [other]), *findings(self._solution)]

    def __repr__(self) -> str:
        if checks.is_traced(self) or np.ndim(self.trusted):
            return f"Report(trusted={self.trusted}, lost_at={self.lost_at})"
        values = ", ".join(f"{name} {float(value):.1e}" for name, value in self.doubts.items())
        return f"{words.summary(self._found(), float(np.asarray(self._solution.t)[0]))}\nDoubts: {values}."


class _PathsReport(Report):
    _solution: Paths  # type: ignore[assignment]

    @property
    def reasons(self) -> list[str]:
        return reasons_of(self._solution)

    def __repr__(self) -> str:
        is_single = not checks.is_traced(self) and not np.ndim(self.trusted)
        return paths_summary(self._solution) if is_single else super().__repr__()


def _of_paths(paths: Paths) -> Report:
    t, estimate, ok, accuracy = map(checks.on_host, (paths.t, paths.estimate, paths.ok, paths.accuracy))
    xp, trusted = namespace(t, estimate, ok, accuracy), ok.all(-1)
    doubts = {"accuracy": estimate.max(-1) / accuracy, "paths": (~ok).mean(-1)}
    lost_at = xp.where(trusted, np.nan, t[..., -1])[()]
    return _PathsReport(bool(trusted) if xp is np and not trusted.ndim else trusted, lost_at, doubts, paths, True)


def diagnose(solution: Solution | Paths, system: System | None = None) -> Report:
    """Judge a run from what it measured along the way, with no reference. Works on batches and under `jit`.

    Args:
        solution: from `solve`, `simulate`, `trajectories` or `load`. `Paths` are trusted if all are `ok`. Their doubts
            are "accuracy", the largest estimate over the accuracy, and "paths", the share that are not `ok`.
        system: if given, a run that was made with another is not trusted. It is not for `Paths`.

    >>> state = bj.init(bj.exact.paper_wave(), np.linspace(-8, 8, 52))
    >>> report = bj.diagnose(bj.simulate(state, dt=0.01, steps=100, method=bj.methods.paper()))
    >>> report.trusted, report.reasons
    (True, [])
    """
    if isinstance(solution, Paths):
        if system is not None:
            raise TypeError(
                "Paths keep no record of a potential, so they cannot be compared with a system: leave it out"
            )
        return _of_paths(solution)
    checks.instance("solution", solution, Solution, "the result of simulate")
    status, log = checks.on_host(solution._status), checks.on_host(solution._log)
    numpy = jnp if checks.is_traced(solution) else np
    same: Any = numpy.asarray(True)
    if system is not None:
        checks.instance("system", system, System, "System(potential, mass)")
        same = numpy.asarray(made_with(solution, system))
    trusted = verdict.trusted(status, log) & same
    # Doubts never fall, so the rows within their limits come first.
    sound = verdict.within_limits(log).sum(-1)
    lost = numpy.take_along_axis(log[..., 0], numpy.minimum(sound, log.shape[-2] - 1)[..., None], -1)[..., 0]
    doubts = dict(zip(verdict.LIMITS, numpy.moveaxis(log[..., -1, verdict.DOUBTS], -1, 0), strict=True))
    trusted = bool(trusted) if numpy is np and trusted.ndim == 0 else trusted
    return Report(trusted, numpy.where(trusted, np.nan, lost)[()], doubts, solution, same)
