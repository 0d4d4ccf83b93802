"""The node-safe method: split steps on an even lattice that moves with the wave."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from bohmjax._jax.autodiff import only_if
from bohmjax._jax.shapes import Flag, PerAxis, Scalar
from bohmjax._model import continuum, domain, frames
from bohmjax._model.frames import Wave
from bohmjax._model.state import State, velocity_at_odds
from bohmjax._model.system import System, mass_for
from bohmjax.methods._lattice import health, steering, tails
from bohmjax.methods._lattice.base import OnLattice, mass_of
from bohmjax.methods._lattice.carry import Carry

LEAST_DENSITY = 1e-22  # The least density that is held.
LARGEST_DROPPED = 1e-4  # In amplitude. However loose the tolerance, the frame holds what is above this.
MAX_RIM_GROWTH = 100  # A substep that lifts the density in a rim this far above the level was too long.
# In a static V the frame stops if the wave then has this much room. It needs more if a rim holds more than the
# steps' errors, since that raises the level of its ends, and it would always seem to fit.
ROOM_TO_REST = 1.02, 1.3
MAX_TRAVEL = 6  # In half widths a substep. A faster frame could hop over a barrier between two stages.


class Carried(OnLattice):
    error_order: ClassVar[int] = 5
    cures: ClassVar[Mapping[str, str]] = {"resolution": "use more points, or tighten a loose tolerance"}
    _moves: ClassVar[bool] = True

    def accepts(self, state: State, system: System) -> Array:
        # The carrier comes from v, and one that is far off would alias.
        return super().accepts(state, system) & ~velocity_at_odds(state, mass_for(system, state.x))

    def _first(self, state: State, system: System) -> Wave:
        if system.vector_potential is not None:  # Its steps need a frame at rest.
            return tails.widen(frames.at_rest(state), frames.envelope_in(frames.at_rest(state), state))
        frame, envelope, _ = continuum.smoothest_envelope(state, mass_for(system, state.x))
        return tails.widen(frame, envelope)

    def _steered(self, carry: Carry, system: System, mass: PerAxis, h: Scalar) -> tuple[Carry, Flag]:
        mass, h = lax.stop_gradient((mass, h))

        def steered(carry: Carry, axis: int) -> tuple[Wave, Scalar]:
            support = carry.own[axis]
            noise = lax.stop_gradient(carry.step_errors) ** 2
            room = jnp.where(support.rims.max() < jnp.maximum(support.level, noise), *ROOM_TO_REST)
            room_to_rest: Any = -1 if system.vector_potential is not None else jnp.inf if carry.tables is None else room
            wave, _, cut = steering.steered(carry.wave, support, mass, axis, h, room_to_rest)
            return wave, cut

        is_new = jnp.zeros((), bool)
        for axis, support in carry.own.items():
            due = (carry.age == 0) | steering.is_due(support, carry.frame, mass, axis, h)
            wave, cut = only_if(due, partial(steered, carry, axis), (carry.wave, 0 * carry.cut))
            own = carry.own | {
                axis: support._replace(level=jnp.maximum(support.level, cut))
            }  # The step is not to blame.
            carry, is_new = carry._replace(wave=wave, cut=carry.cut + cut, own=own), is_new | due
        return carry, is_new

    def _watched(self, carry: Carry, mass: PerAxis, tolerance: Scalar | None) -> tuple[Carry, Scalar]:
        faintest: Any = max(LEAST_DENSITY, float(100 * jnp.finfo(mass.dtype).eps) ** 2)
        if tolerance is None:  # Few points hold less, so that a Gaussian has a margin on them.
            faintest = max(faintest, math.exp(-min(carry.frame.shape) / 2))
        else:  # What the steps get wrong flies off at about the tolerance, and is not worth holding.
            faintest = jnp.maximum(
                faintest, jnp.minimum(lax.stop_gradient(tolerance), LARGEST_DROPPED) ** 2 / MAX_RIM_GROWTH
            )
        supports = steering.supports(lax.stop_gradient(carry.wave), faintest)
        at_rim, growth = carry.at_rim, 0 * carry.at_rim
        for axis, support in supports.items():
            at_rim = jnp.maximum(at_rim, support.rims[0] / health.PASSING**2)
            growth = jnp.maximum(
                growth, support.rims.max() / jnp.maximum((carry.own or supports)[axis].level, faintest)
            )
        return carry._replace(own=supports, at_rim=at_rim), jnp.sqrt(growth / MAX_RIM_GROWTH)

    def longest_substep(self, carry: Carry, system: System) -> Scalar | None:
        frame, mass = carry.frame, mass_of(system, carry.frame)
        limits = [steering.longest_step(support, frame, mass, axis) for axis, support in carry.own.items()]
        if system.potential is not None:
            limits.append(jnp.min(MAX_TRAVEL * frame.half_width * mass / jnp.abs(frame.drift)))
            if any(domain.open_sides(system.domain, len(mass))):
                limits.append(health.time_to_pass_an_end(carry, mass))
        return jnp.stack(limits).min() if limits else None


def carried() -> Carried:
    """The method for nodes, barriers and interference, in one to three dimensions. It has nothing to tune.

    It takes split-operator steps of an envelope φ, on points x = c(t) + s(t)·ξ that follow the wave::

        ψ = exp(i [m ċ s ξ + m ṡ s ξ²/2 + θ]) φ(ξ) / √s
        i ∂φ/∂t = −φ″ / (2m s²) + V φ,   dθ/dt = m ċ²/2

    It needs evenly spaced points over a window that holds the whole wave: `grids.window` finds one.
    The points then move as a lattice and are not trajectories; ask `simulate` for `tracers`.

    >>> wave = bj.exact.paper_wave()
    >>> state = bj.init(wave, np.linspace(*bj.grids.window(wave), 64))
    >>> solution = bj.simulate(state, dt=5000.0, steps=1, tolerance=1e-8, method=bj.methods.carried())
    >>> bool(bj.l2_error(solution.final, wave.at(5000.0)) < 1e-6)
    True
    """
    return Carried()
