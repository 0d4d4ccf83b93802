"""Families of 1D problems with known answers, and the errors that an edge makes on them."""

import copy
import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, PyTree

from bohmjax import methods
from bohmjax._jax.shapes import Scalar, ScalarLike
from bohmjax._model.state import State, check_shapes
from bohmjax._model.system import FREE, System
from bohmjax._numerics.fits.edge import Edge
from bohmjax._numerics.fits.local import Fit
from bohmjax._run.simulate import simulate
from bohmjax._run.sweep import sweep
from bohmjax._support import checks
from bohmjax._support.memory import default_devices
from bohmjax._support.struct import Struct, static
from bohmjax.exact._wave import wave_behind
from bohmjax.observe import l2_error

_UNSHARED = (
    "nearly every problem has functions or steps of its own, and compiles apart. Give them one number of steps, and "
    "build potentials and references from potentials, exact, observe.wave or jax.tree_util.Partial, not from lambdas"
)


class Problem(Struct):
    """A run with a known answer. A family is a list of these.

    Problems that differ only in array values share one compiled program, so build their potentials and
    references from `potentials`, `exact`, `observe.wave` or `jax.tree_util.Partial`, not from lambdas.

    Attributes:
        state: the 1D start.
        reference: `reference(x)`, the true wave at the end time dt·steps.
        dt: the time step.
        steps: how many.
        system: as in `simulate`.
        wave: `wave(x, t)`, the true wave at all times, if it is known. `compare` finds the floor with it. If
            `reference` is `wave.at(t)` of a wave from `exact`, None is that wave.
    """

    state: State
    reference: Callable[[Scalar], Complex[Array, ""]]
    dt: ScalarLike
    steps: int = static()
    system: System = FREE
    wave: Callable[[Scalar, Scalar], Complex[Array, ""]] | None = None

    def __post_init__(self) -> None:
        check_shapes(self.state)
        checks.instance("system", self.system, System, "System(potential, mass)")
        methods.Method().check(self.state, self.system)
        if not callable(self.reference):
            raise TypeError(f"reference must be a function psi(x) for the end time, not {self.reference!r:.80}")
        if not (self.wave is None or callable(self.wave)):
            raise TypeError(f"wave must be a function psi(x, t), or None, not {self.wave!r:.80}")
        if self.wave is None:
            self._set(wave=wave_behind(self.reference))
        self._set(dt=checks.scalar("dt", checks.positive("dt", self.dt)), steps=checks.count("steps", self.steps))


Family: TypeAlias = Problem | Iterable[Problem]


def log_error(problem: Problem, method: methods.Method) -> Scalar:
    """The loss of one run: log₁₀ of its L² error relative to the norm of ψ, a number. Differentiable.

    A run that finished scores at most 1. One that crashed scores between 2 and 3, the higher the sooner,
    and has a zero gradient. Errors at the level of rounding count as equal.
    """
    solution = simulate(problem.state, problem.system, dt=problem.dt, steps=problem.steps, method=method)
    final = jax.tree.map(partial(jnp.where, solution.ok), solution.final, lax.stop_gradient(problem.state))
    norm = jnp.trapezoid(jnp.exp(2 * problem.state.logR), problem.state.x)
    error = l2_error(final, problem.reference) / jnp.sqrt(norm)
    rounding = jnp.finfo(error.dtype).eps ** 0.6  # What the fits make of it over a run.
    finished = jnp.log10(jnp.fmin(error, 10) + rounding).clip(max=1)
    return jnp.where(solution.ok, finished, 3 - solution.steps_taken.astype(error.dtype) / problem.steps)


def without_wave(problem: Problem) -> Problem:
    """It is large, and only the floor needs it."""
    bare = copy.copy(problem)
    bare._set(wave=None)
    return bare


def over_family(
    function: Callable[[tuple[Problem, PyTree]], PyTree], problems: list[Problem], shared: PyTree
) -> PyTree:
    """`function((problem, shared))` for each problem, stacked. Problems of one shape go in one sweep."""
    groups: dict[tuple[Hashable, ...], list[int]] = {}
    for i, problem in enumerate(problems):
        leaves, structure = jax.tree.flatten(problem)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(i)
    if len({structure for structure, *_ in groups}) > max(2, len(problems) // 2):
        warnings.warn(_UNSHARED, stacklevel=3)
    results = []
    for members in groups.values():
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *((problems[i], shared) for i in members))
        results.append(
            sweep(function, batch, chunk_size=1 if default_devices()[0].platform == "cpu" else None, progress=False)
        )
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *results)


def checked_family(name: str, problems: Family, keeps_waves: bool = False) -> list[Problem]:
    family = [problems] if isinstance(problems, Problem) else list(problems)
    if not family:
        raise ValueError(f"{name} is empty: give a list of study.Problem")
    for problem in family:
        checks.instance(f"each of {name}", problem, Problem, "study.Problem(state, reference, dt, steps)")
    return family if keeps_waves else list(map(without_wave, family))


def with_edge(method: methods.Method | None, edge: Edge) -> methods.Method:
    """The method with this edge in each of its fits."""
    method = methods.bohmian() if method is None else method
    checks.instance("method", method, methods.Method, "methods.paper()")
    checks.instance("edge", edge, Edge, "boundary.window(5, 3)")
    if not fits_of(method):
        raise TypeError("this method has no edge: use methods.paper() or methods.bohmian()")
    return jax.tree.map(lambda part: replace(part, boundary=edge) if _is_fit(part) else part, method, is_leaf=_is_fit)


def fits_of(method: methods.Method) -> list[Fit]:
    return [part for part in jax.tree.leaves(method, _is_fit) if _is_fit(part)]


def _is_fit(part: object) -> bool:
    return isinstance(part, Fit)


def log_errors(problems: Family, edge: Edge, method: methods.Method | None) -> Float[np.ndarray, " problems"]:
    method = with_edge(method, edge)
    return over_family(lambda member: log_error(*member), checked_family("problems", problems), method)


def errors(problems: Family, edge: Edge, method: methods.Method | None = None) -> Float[np.ndarray, " problems"]:
    """The relative L² error on each problem, `(problems,)`. A crash gives infinity.

    `edge` takes the place of the method's own boundary. None is `methods.bohmian()`.
    """
    return as_errors(log_errors(problems, edge, method))


def as_errors(scores: Float[np.ndarray, " problems"]) -> Float[np.ndarray, " problems"]:
    return np.where(scores > 1.5, np.inf, 10.0**scores)
