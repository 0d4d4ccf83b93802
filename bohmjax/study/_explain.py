"""Tools that say why an edge is good or bad."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from bohmjax import methods
from bohmjax._jax.shapes import Scalar
from bohmjax._model.state import State, check_shapes
from bohmjax._model.system import FREE, System, mass_for
from bohmjax._numerics.fits.edge import Edge
from bohmjax._run.simulate import simulate
from bohmjax._run.solution import Solution
from bohmjax._support import checks
from bohmjax._support.compiled import compiled
from bohmjax._support.struct import Struct
from bohmjax.methods._trajectories.log_form import LogForm, Trajectories
from bohmjax.study._family import Family, Problem, log_error, over_family, with_edge


def _weights(edge: Edge, method: methods.Method | None) -> Float[ArrayLike, "rows columns"]:
    found = edge._weight_tables(isinstance(method, LogForm))
    if len(found) != 1:
        raise TypeError(
            f"sensitivity needs an edge with one set of weights, not {len(found)}: "
            "a window is boundary.weighted(np.ones((3, points)), degree)"
        )
    return found[0]


def _weight_gradient(member: tuple[Problem, tuple[methods.Method | None, Edge]]) -> Float[ArrayLike, "rows columns"]:
    problem, (method, edge) = member
    return _weights(jax.grad(lambda edge: log_error(problem, with_edge(method, edge)))(edge), method)


def sensitivity(
    problems: Family, edge: Edge, method: methods.Method | None = None
) -> Float[np.ndarray, "rows columns"]:
    """∂ log(error) / ∂ log(weight) for the `weights` of a `boundary.weighted` or `continuation`, in their shape.

    It is the mean over the problems. Raising a weight with a negative entry lowers the error.
    The weights may be inside a switch or a blend, as in `learned()`. The arguments are those of `errors`.
    """
    weights = np.asarray(_weights(edge, method))
    return over_family(_weight_gradient, problems, (method, edge)).mean(0) * weights * np.log(10)


class Modes(Struct):
    """Small disturbances of a state, the fastest growing first.

    Attributes:
        rates: complex, `(2n,)`. The real part is the growth rate and the imaginary part the frequency.
        x: the points, `(n,)`.
        logR: each mode's change in it at fixed x, complex, `(2n, n)`.
        S: the same for the phase.
    """

    rates: Complex[np.ndarray, " modes"]
    x: Float[np.ndarray, " n"]
    logR: Complex[np.ndarray, "modes n"]
    S: Complex[np.ndarray, "modes n"]


@compiled
def _linearised_step(state: State, system: System, method: Trajectories, dt: Scalar) -> Float[Array, "2*n 2*n"]:
    """The Jacobian of one step in (logR, S). The points are held still: moving them only relabels the wave."""
    zero, mass = jnp.zeros_like(dt), mass_for(system, state.x)

    def step(fields: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        logR, S = fields
        _, (momentum, _) = method.derivatives(state.x, logR, S)
        first = method.start(State(state.x, momentum / mass, logR, S), system, zero, None)
        last, _ = method.step(first, system, zero, dt)
        end = method.state(last, system)

        still = lax.stop_gradient(end)
        (logR_slope, _), _ = method.derivatives(still.x, still.logR, still.S)
        moved = end.x - still.x
        return jnp.stack([end.logR - logR_slope * moved, end.S - mass * still.v * moved])

    return jax.jacfwd(step)(jnp.stack([state.logR, state.S])).reshape(2 * len(state.x), -1)


def growth_modes(state: State, system: System = FREE, *, dt: float, method: methods.Method | None = None) -> Modes:
    """The eigenmodes of one step of `methods.paper` or `methods.bohmian`, linearised about a 1D state."""
    check_shapes(state)
    method = methods.bohmian() if method is None else method
    if not isinstance(method, Trajectories):
        raise TypeError("growth_modes is for the methods that have an edge: methods.paper() or methods.bohmian()")
    method.check(state, system)
    step = jnp.asarray(checks.scalar("dt", checks.positive("dt", dt)), state.x.dtype)
    factors, vectors = np.linalg.eig(np.asarray(_linearised_step(state, system, method, step)))
    rates = np.log(factors.astype(complex)) / dt
    order = np.argsort(-rates.real)
    return Modes(rates[order], np.asarray(state.x), *np.split(vectors.T[order], 2, axis=1))


def runaway(state: State, system: System = FREE, *, lift: float, dt: float, steps: int, **options: Any) -> Solution:
    """The paper's test of an edge: raise logR at the last point by `lift`, and run, saving every step.

    A poor edge then lets that point run into its neighbour or fly outward, and a robust one keeps it in its place.
    `options` go to `simulate`.
    """
    check_shapes(state)
    lifted = dataclasses.replace(state, logR=jnp.asarray(state.logR).at[-1].add(lift))
    return simulate(lifted, system, dt=dt, steps=steps, **{"save_every": 1, **options})
