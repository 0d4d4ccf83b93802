"""The protocol between the time loop and a method."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax import _checks, _health
from bohmjax._autodiff import barrier, select
from bohmjax._state import State, phase_slips
from bohmjax._status import Status
from bohmjax._struct import Struct
from bohmjax._system import System, mass_for


class Method(Struct):
    """A way to advance a wave. Subclass it and write `start`, `step` and `state`.

    A subclass is a frozen dataclass and a pytree. Between steps it keeps a *carry*, any pytree of
    arrays. The other hooks have defaults for 1D points that are trajectories and carry log ψ.
    """

    error_order: ClassVar[int] = 2
    """The power of dt in the error that `step` reports."""
    probes: ClassVar[int] = 8
    """The fewest times that a run measures its health, however few rows it saves."""

    def start(self, state: State, system: System, t: Array, tracers: Array | None) -> Any:
        """The first carry. A method that integrates the `tracers` keeps them in it."""
        raise NotImplementedError

    def step(self, carry: Any, system: System, t: Array, dt: Array) -> tuple[Any, Array]:
        """The carry at t + dt, and an estimate of the step's relative error for `tolerance` to bound."""
        raise NotImplementedError

    def state(self, carry: Any, system: System) -> State:
        """The `State` that a carry stands for."""
        raise NotImplementedError

    def check(self, state: State, system: System) -> None:
        """Refuse a start that this method cannot run. Values may be traced."""
        if state.x.ndim != 1:
            raise ValueError(
                f"this method is for 1D points of shape (n,), not {state.x.shape}: "
                "use methods.scattered(), or methods.carried() on a lattice"
            )
        refuse_zeros(state)
        x, v, S, mass = (_checks.known(a) for a in (state.x, state.v, state.S, system.mass))
        _checks.ascending("x", state.x)
        if x is not None and v is not None and S is not None and mass is not None:
            flips = _sign_changes(x, mass * v, S)
            if flips.any():
                raise ValueError(
                    f"ψ changes sign near x = {x[np.argmax(flips)]:g}, and log ψ is singular at such a node: "
                    "use method=methods.carried(). If it has no node, give init the same system as simulate"
                )

    def accepts(self, state: State, system: System) -> Array:
        """What `check` asks of the values, as a traced boolean."""
        flips = _sign_changes(state.x, mass_for(system, state.x) * state.v, state.S)
        return ~_any(~(jnp.diff(state.x) > 0) | flips | ~jnp.isfinite(state.logR[1:] + state.logR[:-1]))

    def fault(self, carry: Any, system: System) -> Array:
        """`Status.OK`, or the `Status` that rules this carry out."""
        return crossed_or_not_finite(self.state(carry, system).x, carry)

    def stable_dt(self, carry: Any, system: System, t: Array) -> Array:
        """The largest dt at which steps from this carry do not blow up, or infinity if unknown."""
        return jnp.full_like(t, jnp.inf)

    def probabilities(self, carry: Any, system: System) -> tuple[Array, Array]:
        """The points and numbers in proportion to the probability at each, for the work of a driven V."""
        state = self.state(carry, system)
        return state.x, _health.trapezoid_weights(state.x) * jnp.exp(2 * (state.logR - state.logR.max()))

    def health(self, carry: Any, first: Any, system: System, t: Array) -> _health.Health:
        """The measurements that `diagnose` judges. `first` is the carry that the run began with."""
        return _health.of_trajectories(self.state(carry, system), self.state(first, system), system, t)

    def tracers(self, carry: Any, first: Any, system: System, starts: Array) -> Array:
        """Where the trajectories that began at `starts` are now."""
        return _flow_map(self.state(carry, system), self.state(first, system), starts)


class RungeKutta(Method):
    """A method given as an ODE and stepped by RK4. Write `variables`, `rate` and `state`.

    Its carry is the pair (variables, their rate). The rate at the end of a step starts the next
    one, and gives a third-order solution to estimate the error with.
    """

    error_order: ClassVar[int] = 4

    def variables(self, state: State, system: System, t: Array, tracers: Array | None) -> Any:
        """The pytree of arrays that the ODE advances."""
        raise NotImplementedError

    def rate(self, variables: Any, system: System, t: Array) -> Any:
        """Their time derivative."""
        raise NotImplementedError

    def error_size(self, variables: Any, error: Any) -> Array:
        """An `error` in the variables as one number, free of units."""
        return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(error)]).max()

    def start(self, state: State, system: System, t: Array, tracers: Array | None) -> Any:
        variables = self.variables(state, system, t, tracers)
        return variables, self.rate(variables, system, t)

    def step(self, carry: Any, system: System, t: Array, dt: Array) -> tuple[Any, Array]:
        origin, first_rate = carry

        # The stages share one loop body, which compiles four times faster than four copies.
        def stage(sums: Any, row: Array) -> tuple[Any, None]:
            (total, _, rate), (weight, node, of_total, of_rate) = sums, row
            total = jax.tree.map(lambda a, k: a + weight * k, total, rate)
            point = jax.tree.map(lambda y, a, k: y + dt * (of_total * a + of_rate * k), origin, total, rate)
            return (total, rate, self.rate(barrier(point), system, t + node * dt)), None

        tableau = jnp.asarray([[1, 0.5, 0, 0.5], [2, 0.5, 0, 0.5], [2, 1, 0, 1], [1, 1, 1 / 6, 0]], dt.dtype)
        zero = jax.tree.map(jnp.zeros_like, first_rate)
        (total, fourth, last), _ = lax.scan(stage, (zero, zero, first_rate), tableau)
        variables = jax.tree.map(lambda y, a: y + dt * (tableau[3, 2] * a), origin, total)
        error = jax.tree.map(lambda a, b: lax.stop_gradient(dt / 6 * (a - b)), fourth, last)
        return (variables, last), self.error_size(lax.stop_gradient(variables), error)


RK4_REACH = 8**0.5
"""RK4 is stable for oscillations with ω·dt up to this."""


def first_fault(*tests: tuple[Array, Status], otherwise: Any = Status.OK) -> Array:
    """The status of the first test that is true."""
    code = jnp.asarray(otherwise, jnp.int32)
    for failed, status in reversed(tests):
        code = select(failed, jnp.int32(status), code)
    return code


def crossed_or_not_finite(x: Array, values: Any) -> Array:
    return first_fault((_any(x[1:] <= x[:-1]), Status.CROSSED), (~all_finite(values), Status.NOT_FINITE))


def all_finite(tree: Any) -> Array:
    sums: dict[tuple[int, ...], Array] = {}
    for leaf in jax.tree.leaves(tree):
        sums[leaf.shape] = sums.get(leaf.shape, 0) + leaf
    return ~jnp.any(jnp.stack([_any(~jnp.isfinite(total.ravel())) for total in sums.values()]))


def _any(flags: Array) -> Array:
    """XLA splits a reduction of more than 32 entries into slow padded windows; folding it first is faster."""
    half = (len(flags) + 1) // 2
    return jnp.any(flags[:half] | flags[-half:])


def refuse_zeros(state: State) -> None:
    x, logR = _checks.known(state.x), _checks.known(state.logR)
    if x is not None and logR is not None and logR.min() == -np.inf:
        raise ValueError(
            f"ψ is zero at x = {x[np.argmin(logR)]}, where log ψ is singular: for a wave with nodes use "
            "method=methods.carried(); if ψ underflowed, narrow the grid or give init log ψ with log=True"
        )


def _sign_changes(x: Any, momentum: Any, S: Any) -> Any:
    return abs(abs(phase_slips(x, momentum, S)) - np.pi) < 0.3


def _flow_map(state: State, start: State, starts: Array) -> Array:
    """Interpolate x(t) against x(0) with a monotone cubic, and continue it straight past the ends."""
    x, x0 = state.x, start.x
    secant = jnp.diff(x) / jnp.diff(x0)
    limit = 3 * jnp.minimum(jnp.concatenate([secant[:1], secant]), jnp.concatenate([secant, secant[-1:]]))
    # Probability is conserved along the flow, so dx/dx0 is known exactly at every point.
    stretch = jnp.exp(jnp.minimum(2 * (start.logR - state.logR), jnp.log(limit)))
    inside = jnp.clip(starts, x0[0], x0[-1])
    i = jnp.clip(jnp.searchsorted(x0, inside) - 1, 0, len(x) - 2)
    gap = x0[i + 1] - x0[i]
    u = (inside - x0[i]) / gap
    bend = (1 - u) * (stretch[i] - secant[i]) - u * (stretch[i + 1] - secant[i])
    beyond = (starts - inside) * jnp.where(starts < inside, stretch[0], stretch[-1])
    return x[i] + gap * u * (secant[i] + (1 - u) * bend) + beyond
