"""From a question to an answer: the checks, the choice of a search, and the verdict on its estimate."""

import dataclasses
import json
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax import observe
from bohmjax._jax.namespace import constant, namespace
from bohmjax._jax.shapes import PointsLike, Scalar, ScalarLike
from bohmjax._model.state import State, check_shapes
from bohmjax._model.system import FREE, System, as_traced, check_system
from bohmjax._run import words
from bohmjax._run.solution import PLAN_BLOCK, Note, Solution, as_bytes, findings, with_system
from bohmjax._solve.lattice.answer import solve_on_lattice
from bohmjax._solve.like import read_like
from bohmjax._solve.question import Answer, Question, refuse_transforms
from bohmjax._solve.train.answer import solve_by_train
from bohmjax._support import checks
from bohmjax._support.checks import Reals
from bohmjax._support.pointwise import MisreadError
from bohmjax._support.progress import checked_progress
from bohmjax._trust import verdict
from bohmjax._trust.status import RunWarning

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
    progress: bool | None = None,
    like: Solution | Sequence[Solution] | None = None,
) -> Solution:
    """Advance a wave to the time `until`, choosing the window, the points, the method and the tolerance.

    Its work is bounded: if its estimate of the error stays above `accuracy`, it returns the run untrusted, with a
    `RunWarning` that gives the cause. Print the result for the estimate. With `like` it chooses nothing, and works
    under `jit`, `vmap` and `grad`.

    Args:
        psi0: `psi0(x)` for one point, as `init` takes it. Or a `State`, such as one of `eigenstates`.
        system: the potential, the mass and the domain.
        until: the end time, negative to run backward. The start is at zero.
        near: a point inside the wave. Its shape gives the dimension: a number in 1D, `(d,)` otherwise.
            For a wave in parts that lie far apart, a point in each: `(k, d)`, which in 1D is `(k, 1)`.
        accuracy: the relative L² error of the final wave. None is 1e-6 in 1D, 1e-4 in 2D, 1e-3 in 3D
            and 1e-2 beyond, where it bounds the error of the means, widths, populations and autocorrelation instead.
        steps: dt is `until / steps`. It sets the times of rows and records, and not the error.
        save_every: steps between saved rows. None saves enough for a plot, within memory.
        log: `psi0` returns log ψ.
        tracers: starts of Bohmian trajectories, `(m,)` or `(m, d)`, or how many to spread as |ψ|².
        record: `record(state, t)` returns any pytree. `records` stacks it at the start and after every dt.
        progress: whether to show a bar. None shows one for long work in a terminal or a notebook, and none in a pipe.
        like: a result of `solve`, or a list of them. The call takes its lattice, method and steps from those, large
            enough for all, and is then a pure JAX function of the start, the system, `until` and the tracers. It
            still estimates its own error. `near` is not needed, and None for `accuracy` is that of `like`.

    >>> packet = bj.exact.free_gaussians(-8.0, 2.0, 1.3)
    >>> solution = bj.solve(packet, bj.System(bj.potentials.eckart(1.0)), until=12.0, near=-8.0)
    >>> bj.diagnose(solution).trusted, solution.estimate < 1e-6
    (True, True)
    >>> def passed(height):
    ...     system = bj.System(bj.potentials.eckart(height))
    ...     return bj.observe.probability_past(bj.solve(packet, system, until=12.0, like=solution).final, 0.0)
    >>> round(float(jax.grad(passed)(1.0)), 2)
    -0.81
    """
    given = None if like is None else read_like(like)
    if given is None:
        refuse_transforms(psi0, system, until, near, accuracy, tracers, None if checks.is_eager() else jnp.add(0, 0))
    checks.instance("system", system, System, "System(potential, mass)")
    if isinstance(psi0, State):
        check_shapes(psi0)
        if given is None:
            near = np.asarray(psi0.x)[np.unravel_index(np.argmax(np.asarray(psi0.logR)), psi0.logR.shape)[0]]
        psi0, log = observe.wave(psi0), False
    if not callable(psi0):
        raise TypeError(
            f"psi0 must be a function or a State, not {psi0!r:.80}: for values give init(values, x, system)"
        )
    parts = _parts(near, system) if given is None else given.parts
    near = parts[0]
    point = near[None] if len(near) > 1 else near
    check_system(system, point)
    until, tracers = _float_if_known(checks.scalar("until", checks.nonzero("until", until))), _count_or_starts(tracers)
    if given is None:
        traced = as_traced(system, point, or_in_python=len(near) in ACCURACIES)
        refuse_transforms(traced)
    else:
        psi0, traced = given.traced(psi0, system, until, tracers)
    usual = ACCURACIES.get(len(near), MANY_DIMENSIONS) if given is None else given.accuracy
    question = Question(
        psi0=psi0,
        system=traced,
        until=until,
        parts=parts,
        accuracy=usual if accuracy is None else _accuracy(accuracy),
        steps=checks.count("steps", steps),
        save_every=None if save_every is None else checks.count("save_every", save_every),
        log=log,
        tracers=tracers,
        record=record,
        progress=checked_progress(progress),
    )
    solution = _judged(_answer(question) if given is None else given.replay(question), question.accuracy)
    if checks.is_traced(solution):
        return solution
    if found := findings(solution):
        warnings.warn(words.summary(found, 0.0), RunWarning, stacklevel=2)
    return with_system(solution, question.system)


def _answer(question: Question) -> Answer:
    if len(question.near) not in ACCURACIES:
        return solve_by_train(question)
    with suppress(MisreadError):  # From then on, V is read one point at a time.
        return solve_on_lattice(question)
    return solve_on_lattice(question)


def _parts(near: Reals, system: System) -> np.ndarray:
    """A mass or a domain with an entry an axis gives the dimension too."""
    point = np.asarray(checks.finite("near", near))
    if point.ndim > 2 or not point.size:
        raise ValueError(f"near must be one point, a number or of shape (d,), or several, (k, d), not {point.shape}")
    axes = len(system.domain) if isinstance(system.domain, tuple) else system.mass.size
    return np.atleast_2d(point if point.ndim else np.full(axes, point))


def _float_if_known(number: Any) -> Any:
    return number if checks.is_traced(number) else float(number)


def _accuracy(accuracy: ScalarLike) -> Any:
    number = _float_if_known(checks.scalar("accuracy", checks.positive("accuracy", accuracy)))
    if not checks.is_traced(number) and not number < 1:
        raise ValueError(f"accuracy is a relative error, and must be below one, such as 1e-4, not {accuracy}")
    return _float_if_known(accuracy)


def _count_or_starts(tracers: Any) -> Any:
    if tracers is None:
        return None
    is_count = np.ndim(tracers) == 0 and np.dtype(getattr(tracers, "dtype", type(tracers))).kind in "iub"
    return checks.count("tracers", tracers) if is_count else checks.on_host(checks.finite("tracers", tracers))


def _judged(answer: Answer, accuracy: Any) -> Solution:
    """The estimate is of the final wave, so its doubt stands in the last row of the log."""
    log, estimate, accuracy = map(checks.on_host, (answer.solution._log, answer.estimate, accuracy))
    xp = namespace(log, estimate, accuracy)
    estimate = constant(xp.where(xp.isnan(estimate), np.inf, estimate))
    is_its_place = np.outer(np.arange(len(log)) == len(log) - 1, np.array(verdict.COLUMNS) == "accuracy")
    log = xp.where(
        is_its_place, xp.minimum(estimate / constant(accuracy), np.finfo(log.dtype).max).astype(log.dtype), log
    )
    obstacle = as_bytes(answer.obstacle) if isinstance(answer.obstacle, str | None) else answer.obstacle
    note = Note(estimate, accuracy, as_bytes(json.dumps(answer.plan), PLAN_BLOCK), obstacle)
    return dataclasses.replace(answer.solution, _log=jax.device_put(log), _note=jax.device_put(note))
