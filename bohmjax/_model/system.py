"""The physical system: a potential and a mass."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bohmjax._support import checks
from bohmjax._support.struct import Struct


class System(Struct):
    """A potential and a mass, in units with ħ = 1.

    Args:
        potential: `potential(x)` or `potential(x, t)` for one point, where `x` is a number in 1D and
            has shape `(d,)` otherwise. None is a free particle. A second argument is the time.
            Name it `t`, so that a parameter is not mistaken for it.
        mass: a positive number, or one per axis with shape `(d,)`.
    """

    potential: Callable[..., Any] | None = None
    mass: Any = 1.0

    def __post_init__(self) -> None:
        if self.potential is not None and not callable(self.potential):
            raise TypeError(
                f"potential must be a function V(x) or V(x, t), or None, not {self.potential!r:.80}: "
                "for a table of values use potentials.tabulated"
            )
        is_driven(self)
        self._set(mass=checks.positive("mass", self.mass))
        if self.mass.ndim > 1:
            raise ValueError(f"mass must be a number or one per axis, not shape {self.mass.shape}")

    def potential_at(self, x: Any, t: Any) -> Array:
        """V at the points `x`, `(n,)` or `(n, d)`, and the time `t`. It has shape `(n,)` and their dtype."""
        x = jnp.asarray(checks.real("x", x))
        if self.potential is None:
            return jnp.zeros(len(x), x.dtype)
        potential, time = self.potential, (t,) if is_driven(self) else ()
        values = jax.vmap(lambda point: checks.call_at_point("the potential", potential, point, *time))(x)
        if jnp.iscomplexobj(values):
            raise TypeError("the potential must be real: trajectories cannot follow an absorbing potential")
        return values.astype(x.dtype)


def is_driven(system: System) -> bool:
    """Whether the potential takes the time."""
    if system.potential is None:
        return False
    try:
        parameters = inspect.signature(system.potential).parameters.values()
    except ValueError:  # Some built-in functions have no signature.
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    required = [p.name for p in positional if p.default is p.empty]
    if len(required) > 2 or (len(required) == 2 and not required[1].lower().startswith(("t", "_"))):
        raise TypeError(
            f"potential must be V(x) or V(x, t), but takes ({', '.join(required)}): name the time t, "
            "bind parameters with a lambda, and in several dimensions read the axes as x[0], x[1]"
        )
    return len(required) == 2 or any(p.name in ("t", "time") for p in positional[1:2])


def check_system(system: System, x: Any) -> None:
    checks.instance("system", system, System, "System(potential, mass)")
    if system.mass.size != 1 and system.mass.shape != x.shape[1:]:
        raise ValueError(
            f"mass has {system.mass.size} entries for points of shape {x.shape}: give one, or one per axis"
        )


def mass_for(system: System, x: Any) -> Array:
    """The mass in the shape of one of the points `x` and in their dtype."""
    check_system(system, x)
    return jnp.broadcast_to(jnp.asarray(system.mass, x.dtype).squeeze(), x.shape[1:])


def fingerprint(system: System, x: Array, t: Array) -> Array:
    """Two numbers that tell one system from another on these points."""
    return jax.lax.stop_gradient(jnp.stack([jnp.abs(system.potential_at(x, t)).mean(), mass_for(system, x).mean()]))


FREE = System()
