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
from bohmjax._numerics.fits.edge import Edge, writes_derivatives
from bohmjax._run.simulate import simulate
from bohmjax._run.solution import Solution
from bohmjax._support import checks
from bohmjax._support.compiled import compiled
from bohmjax._support.struct import Struct
from bohmjax.boundary._continuation import Continuation
from bohmjax.boundary._edges import Weighted
from bohmjax.boundary._mixes import Mix, for_form
from bohmjax.methods._trajectories.amplitude_form import for_system
from bohmjax.methods._trajectories.log_form import LogForm, Trajectories
from bohmjax.study._family import Family, Problem, checked_family, log_error, over_family, with_edge


def _weight_tables(edge: Edge, is_log: bool) -> list[Float[ArrayLike, "rows columns"]]:
    """Those of the `weighted` and `continuation` edges within this one, as far as a form uses them."""
    edge = for_form(edge, is_log)
    if isinstance(edge, Weighted | Continuation):
        return [edge.weights]
    if writes_derivatives(edge) and not isinstance(edge, Mix):
        return []
    parts = jax.tree.leaves(edge, lambda part: part is not edge and isinstance(part, Edge))
    return [table for part in parts if isinstance(part, Edge) for table in _weight_tables(part, is_log)]


def _scaled_gradient(member: tuple[Problem, tuple[methods.Method | None, Edge]]) -> Edge:
    problem, (method, edge) = member
    gradient = jax.grad(lambda edge: log_error(problem, with_edge(method, edge)), allow_int=True)(edge)

    def scaled(slope: Array, value: Array) -> Array:
        return jnp.zeros(value.shape) if slope.dtype == jax.dtypes.float0 else (slope * value).real * np.log(10)

    return jax.tree.map(scaled, gradient, edge)


def sensitivity(problems: Family, edge: Edge, method: methods.Method | None = None) -> Any:
    """∂ log(error) / ∂ log(weight), as a mean over the problems. The arguments are those of `errors`.

    Raising a weight with a negative entry, in size, lowers the error.

    Returns:
        For a `boundary.weighted` or `continuation`, an array in the shape of its `weights`. They may be inside a
        switch or a blend, as in `learned()`. For any other edge, a copy of it with the result in place of each array.
    """
    checks.instance("edge", edge, Edge, "boundary.learned()")
    if not jax.tree.leaves(edge):
        raise TypeError(
            "sensitivity needs an edge with weights, and this has no arrays: "
            "a window is boundary.weighted(np.ones((3, points)), degree)"
        )
    problems = checked_family("problems", problems)
    found = jax.tree.map(lambda each: each.mean(0), over_family(_scaled_gradient, problems, (method, edge)))
    tables = _weight_tables(found, isinstance(method, LogForm))
    return tables[0] if len(tables) == 1 else found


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
    method = for_system(methods.bohmian() if method is None else method, system)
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
