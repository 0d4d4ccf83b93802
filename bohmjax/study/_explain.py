"""Tools that say why an edge is good or bad."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax import methods
from bohmjax._fitting.edge import Edge
from bohmjax._model.state import State, check_shapes
from bohmjax._model.system import FREE, System, mass_for
from bohmjax._run.simulate import simulate
from bohmjax._run.solution import Solution
from bohmjax._support import checks
from bohmjax._support.struct import Struct
from bohmjax.boundary._edges import Weighted
from bohmjax.methods._log_form import LogForm
from bohmjax.study._family import Problem, log_error, over_family, with_edge


def _weights(edge: Edge) -> Any:
    parts = jax.tree.leaves(edge, lambda part: isinstance(part, Weighted))
    found = [part.weights for part in parts if isinstance(part, Weighted)]
    if len(found) != 1:
        raise TypeError(
            f"sensitivity needs an edge with one set of weights, not {len(found)}: "
            "a window is boundary.weighted(np.ones((3, points)), degree)"
        )
    return found[0]


def _gradient(member: tuple[Problem, tuple[methods.Method | None, Edge]]) -> Array:
    problem, (method, edge) = member
    return _weights(jax.grad(lambda edge: log_error(problem, with_edge(method, edge)))(edge))


def sensitivity(problems: Any, edge: Edge, method: methods.Method | None = None) -> np.ndarray:
    """∂ log(error) / ∂ log(weight) for each weight of a `boundary.weighted` edge, `(rows, points)`.

    It is the mean over the problems. Raising a weight with a negative entry lowers the error.
    The weights may be inside a switch or a blend, as in `learned()`. The arguments are those of `errors`.
    """
    weights = np.asarray(_weights(edge))
    return over_family(_gradient, problems, (method, edge)).mean(0) * weights * np.log(10)


class Modes(Struct):
    """Small disturbances of a state, the fastest growing first.

    Attributes:
        rates: complex, `(2n,)`. The real part is the growth rate and the imaginary part the frequency.
        x: the points, `(n,)`.
        logR, S: each mode's change in these at fixed x, complex, `(2n, n)`.
    """

    rates: np.ndarray
    x: np.ndarray
    logR: np.ndarray
    S: np.ndarray


@jax.jit
def _linearised_step(state: State, system: System, method: LogForm, dt: Array) -> Array:
    """The Jacobian of one step in (logR, S). The points are held still: moving them only relabels the wave."""
    zero, mass = jnp.zeros_like(dt), mass_for(system, state.x)

    def step(fields: Array) -> Array:
        logR, S = fields
        start = State(state.x, method.phase.derivatives(state.x, S)[0] / mass, logR, S)
        end = method.state(method.step(method.start(start, system, zero, None), system, zero, dt)[0], system)
        moved = end.x - lax.stop_gradient(end.x)
        slopes = lax.stop_gradient((method.amplitude.derivatives(end.x, end.logR)[0], mass * end.v))
        return jnp.stack([end.logR - slopes[0] * moved, end.S - slopes[1] * moved])

    return jax.jacfwd(step)(jnp.stack([state.logR, state.S])).reshape(2 * len(state.x), -1)


def growth_modes(state: State, system: System = FREE, *, dt: float, method: methods.Method | None = None) -> Modes:
    """The eigenmodes of one step of `methods.paper` or `methods.bohmian`, linearised about a 1D state."""
    check_shapes(state)
    method = methods.bohmian() if method is None else method
    if not isinstance(method, LogForm):
        raise TypeError("growth_modes is for the methods that have an edge: methods.paper() or methods.bohmian()")
    method.check(state, system)
    step = jnp.asarray(checks.scalar("dt", checks.positive("dt", dt)), state.x.dtype)
    factors, vectors = np.linalg.eig(np.asarray(_linearised_step(state, system, method, step)))
    rates = np.log(factors.astype(complex)) / dt
    order = np.argsort(-rates.real)
    return Modes(rates[order], np.asarray(state.x), *np.split(vectors.T[order], 2, axis=1))


def runaway(state: State, system: System = FREE, *, lift: float, dt: float, steps: int, **options: Any) -> Solution:
    """The paper's test of an edge: raise logR at the last point by `lift`, and run, saving every step.

    Under an interpolating edge that point runs into its neighbour in a steep tail, and flies outward in a
    gentle one. `options` go to `simulate`.
    """
    check_shapes(state)
    lifted = dataclasses.replace(state, logR=jnp.asarray(state.logR).at[-1].add(lift))
    return simulate(lifted, system, dt=dt, steps=steps, **{"save_every": 1, **options})
