"""From a question to an answer: the checks, the choice of a search, and the verdict on its estimate."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax import observe
from bohmjax._jax import host
from bohmjax._model.state import State, check_shapes
from bohmjax._model.system import FREE, System, as_traced, check_system
from bohmjax._run.solution import Note, Solution, findings, with_note, with_system
from bohmjax._solve.question import Answer, Question, refuse_transforms
from bohmjax._support import checks
from bohmjax._support.checks import Reals
from bohmjax._support.shapes import PointsLike, Scalar, ScalarLike
from bohmjax._trust import verdict, words
from bohmjax._trust.status import RunWarning
from bohmjax.methods._lattice.solve.answer import solve_on_lattice
from bohmjax.methods._tensor.solve.answer import solve_by_train

ACCURACIES = {1: 1e-6, 2: 1e-4, 3: 1e-3}  # By dimension: what a usual problem reaches in a minute or so.
MANY_DIMENSIONS = 1e-2


def solve(
    psi0: Callable[..., Any] | State,
    system: System = FREE,
    *,
    until: ScalarLike,
    near: Reals = 0.0,
    accuracy: ScalarLike | None = None,
    steps: int = 100,
    save_every: int | None = None,
    log: bool = False,
    tracers: int | PointsLike | None = None,
    record: Callable[[State, Scalar], Any] | None = None,
) -> Solution:
    """Advance a wave to the time `until`, choosing the window, the points, the method and the tolerance.

    Its work is bounded: if its estimate of the error stays above `accuracy`, it returns the run untrusted, with a
    `RunWarning` that gives the cause. Print the result for the estimate and for a `simulate` call that repeats the
    run. That call works under `jit`, `vmap` and `grad`, and `solve` itself does not.

    Args:
        psi0: `psi0(x)` for one point, as `init` takes it. Or a `State`, such as one of `eigenstates`.
        system: the potential, the mass and the domain.
        until: the end time, negative to run backward. The start is at zero.
        near: a point inside the wave. Its shape gives the dimension: a number in 1D, `(d,)` otherwise.
            For a wave in parts that lie far apart, a point in each: `(k, d)`, which in 1D is `(k, 1)`.
        accuracy: the relative L² error of the final wave. None is 1e-6 in 1D, 1e-4 in 2D, 1e-3 in 3D
            and 1e-2 beyond, where it bounds the error of the moments, populations and autocorrelation instead.
        steps: dt is `until / steps`. It sets the times of rows and records, and not the error.
        save_every: steps between saved rows. None saves enough for a plot, within memory.
        log: `psi0` returns log ψ.
        tracers: starts of Bohmian trajectories, `(m,)` or `(m, d)`, or how many to spread as |ψ|².
        record: `record(state, t)` returns any pytree. `records` stacks it at the start and after every dt.

    >>> packet = bj.exact.free_gaussians(-8.0, 2.0, 1.3)
    >>> solution = bj.solve(packet, bj.System(bj.potentials.eckart(1.0)), until=12.0, near=-8.0)
    >>> bj.diagnose(solution).trusted, solution.estimate < 1e-6
    (True, True)
    """
    refuse_transforms(psi0, system, until, near, accuracy, tracers, None if host.is_eager() else jnp.add(0, 0))
    checks.instance("system", system, System, "System(potential, mass)")
    if isinstance(psi0, State):
        check_shapes(psi0)
        near = np.asarray(psi0.x)[np.unravel_index(np.argmax(np.asarray(psi0.logR)), psi0.logR.shape)[0]]
        psi0, log = observe.wave(psi0), False
    if not callable(psi0):
        raise TypeError(
            f"psi0 must be a function or a State, not {psi0!r:.80}: for values give init(values, x, system)"
        )
    parts = _parts(near, system)
    near = parts[0]
    point = near[None] if len(near) > 1 else near
    check_system(system, point)
    traced = as_traced(system, point, or_in_python=len(near) in ACCURACIES)
    refuse_transforms(traced)
    question = Question(
        psi0=psi0,
        system=traced,
        until=float(checks.scalar("until", checks.nonzero("until", until))),
        parts=parts,
        accuracy=_accuracy(accuracy, len(near)),
        steps=checks.count("steps", steps),
        save_every=None if save_every is None else checks.count("save_every", save_every),
        log=log,
        tracers=_count_or_starts(tracers),
        record=record,
    )
    solution = with_system(_judged(_answer(question), question.accuracy), question.system)
    if found := findings(solution):
        warnings.warn(words.summary(found, 0.0), RunWarning, stacklevel=2)
    return solution


def _answer(question: Question) -> Answer:
    if len(question.near) in ACCURACIES:
        return solve_on_lattice(question)
    return solve_by_train(question)


def _parts(near: Reals, system: System) -> np.ndarray:
    """A mass or a domain with an entry an axis gives the dimension too."""
    point = np.asarray(checks.finite("near", near))
    if point.ndim > 2 or not point.size:
        raise ValueError(f"near must be one point, a number or of shape (d,), or several, (k, d), not {point.shape}")
    axes = len(system.domain) if isinstance(system.domain, tuple) else system.mass.size
    return np.atleast_2d(point if point.ndim else np.full(axes, point))


def _accuracy(accuracy: ScalarLike | None, dimensions: int) -> float:
    if accuracy is None:
        return ACCURACIES.get(dimensions, MANY_DIMENSIONS)
    if not checks.scalar("accuracy", checks.positive("accuracy", accuracy)) < 1:
        raise ValueError(f"accuracy is a relative error, and must be below one, such as 1e-4, not {accuracy}")
    return float(accuracy)  # type: ignore[arg-type]


def _count_or_starts(tracers: Any) -> int | np.ndarray | None:
    if tracers is None:
        return None
    is_count = np.ndim(tracers) == 0 and np.asarray(tracers).dtype.kind in "iub"
    return checks.count("tracers", tracers) if is_count else np.asarray(checks.finite("tracers", tracers))


def _judged(answer: Answer, accuracy: float) -> Solution:
    """The estimate is of the final wave, so its doubt stands in the last row of the log."""
    estimate = math.inf if math.isnan(answer.estimate) else answer.estimate
    log = np.array(answer.solution._log)
    verdict.column(log, "accuracy")[-1] = min(estimate / accuracy, float(np.finfo(log.dtype).max))
    solution = dataclasses.replace(answer.solution, _log=jax.device_put(log))
    return with_note(solution, Note(estimate, accuracy, answer.recipe, answer.obstacle))
