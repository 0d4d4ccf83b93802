"""The protocol between the time loop and a method."""

import re
from collections.abc import Mapping
from functools import singledispatch
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._jax.shapes import Scalar
from bohmjax._model.state import State, phase_slips
from bohmjax._model.system import System, mass_for
from bohmjax._numerics.hermite import hermite
from bohmjax._numerics.quadrature import trapezoid_weights
from bohmjax._support import checks
from bohmjax._support.struct import Struct
from bohmjax._trust.health import Health, cubic_cells, of_trajectories
from bohmjax.methods._faults import any_set, crossed_or_not_finite

USE_CARRIED = "use methods.carried(), which survives interference and nodes"


class Method(Struct):
    """A way to advance a wave. Subclass it and write `start`, `step` and `state`.

    A subclass is a frozen dataclass and a pytree. Between steps it keeps a *carry*, any pytree of
    arrays. The other hooks have defaults for 1D points that are trajectories and carry log ψ.

    Attributes:
        error_order: a class attribute, the power of dt in the error that `step` reports.
        cures: a class attribute. For a doubt of `diagnose`, words that complete "To mend it, ...". That of
            "resolution" also serves a failed run, and the doubts that are left out have usual words.
        points_are_trajectories: a class attribute. If not, plots draw only the tracers as paths.
        serves: a class attribute. Which of "domain", "absorber", "components" and "fields" (a vector potential or a
            spin) it can run. `simulate` refuses the others.
        follows_jumps: a class attribute. If not, a derivative that moves a jump of V in space is NaN.
    """

    error_order: ClassVar[int] = 2
    cures: ClassVar[Mapping[str, str]] = {"resolution": USE_CARRIED, "ends": f"widen the window, or {USE_CARRIED}"}
    points_are_trajectories: ClassVar[bool] = True
    serves: ClassVar[frozenset[str]] = frozenset()
    follows_jumps: ClassVar[bool] = False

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
        x, v, S, mass = (checks.known(a) for a in (state.x, state.v, state.S, system.mass))
        checks.ascending("x", state.x)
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
        return ~any_set(~(jnp.diff(state.x) > 0) | flips | ~jnp.isfinite(state.logR[1:] + state.logR[:-1]))

    def fault(self, carry: Any, system: System) -> Array:
        """`Status.OK`, or the `Status` that rules this carry out."""
        return crossed_or_not_finite(self.state(carry, system).x, carry)

    def stable_dt(self, carry: Any, system: System, t: Array) -> Array:
        """The largest dt at which steps from this carry do not blow up, or infinity if unknown."""
        return jnp.full_like(t, jnp.inf)

    def probabilities(self, carry: Any, system: System) -> tuple[Array, Array]:
        """The points and numbers in proportion to the probability at each, for the work of a driven V.

        For c components each is the matrix ψ̄ᵢψⱼ, so that they have shape `(n, c, c)`.
        """
        state = self.state(carry, system)
        return state.x, trapezoid_weights(state.x) * jnp.exp(2 * (state.logR - state.logR.max()))

    def health(self, carry: Any, first: Any, system: System, t: Array) -> Health:
        """The measurements that `diagnose` judges. `first` is the carry that the run began with."""
        state, start = self.state(carry, system), self.state(first, system)
        return of_trajectories(state, start, cubic_cells(state, start), system, t)

    def tracers(self, carry: Any, first: Any, system: System, starts: Array) -> Array:
        """Where the trajectories that began at `starts` are now."""
        return _flow_map(self.state(carry, system), self.state(first, system), starts)

    def for_steps(self, dt: Scalar, tolerance: Scalar | None) -> "Method":
        """The method that a run with this dt and tolerance uses, for one that prepares what all fixed steps share."""
        return self

    def longest_substep(self, carry: Any, system: System) -> Scalar | None:
        """Under a tolerance, a time past which the error that `step` reports could be blind. None is no limit."""
        return None

    def own_doubts(self, carry: Any, system: System, t: Scalar) -> dict[str, Scalar]:
        """Doubts that `Health` has no place for, by their names in `Report.doubts`."""
        return {}

    def start_doubts(self, start: State, first: Any, system: System) -> dict[str, Scalar]:
        """The same for the start, whose carry is `first`."""
        return {}

    def samples_per_gap(self) -> int:
        """Over how many values of V along an axis it averages, so that `diagnose` can tell what detail is missed."""
        return 1


@singledispatch
def check_method(state: State, method: Method | None) -> None:
    """A kind of state that only one method can move registers its refusal of the others here."""


def name_of(method: Method | type[Method]) -> str:
    """As a `Solution` prints and stores it, such as "split_operator"."""
    kind = method if isinstance(method, type) else type(method)
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", kind.__name__).lower()


def refuse_zeros(state: State) -> None:
    x, logR = checks.known(state.x), checks.known(state.logR)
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
    return hermite(x0, x, stretch, starts)
