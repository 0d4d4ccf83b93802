"""Split steps on a lattice that stands still."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._model import frames
from bohmjax._model.frames import Frame
from bohmjax._model.state import State
from bohmjax._model.system import System, is_driven, mass_for
from bohmjax._support import checks
from bohmjax._support.shapes import Envelope, PerAxis, Scalar
from bohmjax._support.struct import static
from bohmjax._trust.health import Health
from bohmjax.methods._base import Method
from bohmjax.methods.lattice import health as _lattice_health
from bohmjax.methods.lattice import kicks as _kicks
from bohmjax.methods.lattice.base import OnLattice
from bohmjax.methods.lattice.carry import Carry
from bohmjax.methods.lattice.splitting import SCHEMES, Scheme, strang

STRIDE = 0.15  # In half widths: the most that the wave may move in a step, at its RMS speed.
BUNDLE = 8  # A V that jumps needs very many small steps, so a substep takes this many, and is watched once.
LARGEST_TURN = 5.5  # In radians, of the fastest wave in one of those. At 2π a jump would pump it in resonance.
RIM = 0.97  # In ξ. The probability past this is noted at every step, since a wave may pass between two probes.


class Watch(NamedTuple):
    table: Array | None  # A static V.
    speed: PerAxis  # RMS.
    at_rim: Scalar  # The most so far.


class SplitOperator(OnLattice):
    order: int = static()
    samples: int = static(default=1)
    cures: ClassVar[Mapping[str, str]] = {**Method.cures, "resolution": "use more points"}

    @property
    def error_order(self) -> int:  # type: ignore[override]
        return self.order + 1

    def _scheme(self, controlled: bool) -> Scheme:
        return strang(BUNDLE) if controlled and self._bundles else SCHEMES[self.order]

    @property
    def _bundles(self) -> bool:
        return self.order == 2 and self.samples > 1

    @property
    def _samples(self) -> int:
        return self.samples

    def _first(self, state: State, system: System) -> tuple[Frame, Envelope, Scalar]:
        frame = frames.at_rest(state)
        return frame, frames.envelope_in(frame, state), jnp.zeros((), state.x.dtype)

    def _begun(self, carry: Carry, system: System, t: Scalar) -> Carry:
        table = None if is_driven(system) else _kicks.values_on(carry.frame, system, t, self.samples)
        carry = carry._replace(own=Watch(table, carry.frame.drift, jnp.zeros_like(t)))
        return self._surveyed(carry, mass_for(system, carry.frame.centre[None]), t, None)[0]

    def _values(self, carry: Carry, frame: Frame, system: System, t: Scalar) -> Array:
        return _kicks.values_on(frame, system, t, self.samples) if carry.own.table is None else carry.own.table

    def _surveyed(self, carry: Carry, mass: PerAxis, h: Scalar, tolerance: Scalar | None) -> tuple[Carry, Scalar]:
        frame, envelope, mass = lax.stop_gradient((carry.frame, carry.envelope, mass))
        steps = [frames.density(jnp.diff(envelope, axis=axis)).sum() for axis in range(1, envelope.ndim)]
        speed = jnp.sqrt(jnp.stack(steps)) / (mass * frame.spacing)
        rim = jnp.any((jnp.abs(frame.xi) > RIM) & frame.is_open[None], 1)
        at_rim = jnp.maximum(carry.own.at_rim, jnp.where(rim, frames.density(envelope).ravel(), 0).sum())
        return carry._replace(own=carry.own._replace(speed=speed, at_rim=at_rim)), jnp.zeros_like(h)

    def _longest_step(self, carry: Carry, system: System) -> Scalar | None:
        if system.potential is None:  # Any step is exact, and `health` can tell what went round.
            return None
        crossing = jnp.min(STRIDE * carry.frame.half_width / carry.own.speed)
        if not self._bundles:
            return crossing
        kinetic = jnp.sum(np.pi**2 / (2 * mass_for(system, carry.frame.centre[None]) * carry.frame.spacing**2))
        return jnp.minimum(crossing, 2 * BUNDLE * LARGEST_TURN / kinetic)

    def health(self, carry: Carry, first: Carry, system: System, t: Array) -> Health:
        health, mass = super().health(carry, first, system, t), mass_for(system, carry.frame.centre[None])
        if system.potential is None and np.any(carry.frame.is_open):
            return health._replace(ends=jnp.maximum(health.ends, _lattice_health.wrapped(carry, first, mass)))
        passed = carry.own.at_rim if carry.shadow is not None else jnp.sqrt(carry.own.at_rim)
        return health._replace(ends=jnp.maximum(health.ends, _lattice_health.PASSING * passed))


def split_operator(order: int = 4, *, samples: int = 1) -> SplitOperator:
    """FFT steps on a fixed lattice: for walls, rings and absorbers, for a V with jumps, and as a reference.

    On an open axis the lattice must hold the wave for the whole run. `observe.wave(solution.final)` turns the
    result into a function for `l2_error`.

    Args:
        order: in time, 2 or 4. With no potential one step of any length is exact.
        samples: V is averaged over this many places an axis in each gap. That puts a jump where it belongs, and
            not at the nearest point. Leave it at 1 for a smooth V, which averaging only blurs.

    >>> ring = bj.System(domain=bj.domains.periodic(0, 2 * np.pi))
    >>> state = bj.init(lambda x: jnp.exp(3j * x), np.linspace(0, 2 * np.pi, 32, endpoint=False), ring)
    >>> solution = bj.simulate(state, ring, dt=10.0, steps=1, method=bj.methods.split_operator())
    >>> round(float(solution.final.v[0]), 6)
    3.0
    """
    if order not in SCHEMES:
        raise ValueError(f"order must be 2 or 4, not {order!r}")
    return SplitOperator(order, checks.count("samples", samples))
