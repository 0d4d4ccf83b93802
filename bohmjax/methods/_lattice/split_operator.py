"""Split steps on a lattice that stands still."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from bohmjax._jax.shapes import PerAxis, Scalar
from bohmjax._model import frames
from bohmjax._model.frames import Wave
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._support import checks
from bohmjax._support.struct import static
from bohmjax.methods._base import Method
from bohmjax.methods._lattice import health, kicks
from bohmjax.methods._lattice.base import OnLattice, mass_of
from bohmjax.methods._lattice.carry import Carry
from bohmjax.methods._lattice.splitting import SCHEMES, Scheme, strang

BUNDLE = 8  # A V that jumps needs very many small steps, so a substep takes this many, and is watched once.
LARGEST_TURN = 5.5  # In radians, of the fastest wave in one of those. At 2π a jump would pump it in resonance.


class AtRest(OnLattice):
    def _first(self, state: State, system: System) -> Wave:
        frame = frames.at_rest(state)
        return Wave(frame, frames.envelope_in(frame, state), jnp.zeros((), state.x.dtype))

    def _watched(self, carry: Carry, mass: PerAxis, tolerance: Scalar | None) -> tuple[Carry, Scalar]:
        density = frames.density(lax.stop_gradient(carry.envelope))
        at_rim = jnp.where(health.at_ends(carry.frame), density, 0).sum()
        return carry._replace(at_rim=jnp.maximum(carry.at_rim, at_rim)), jnp.zeros_like(at_rim)

    def longest_substep(self, carry: Carry, system: System) -> Scalar | None:
        if system.potential is None:  # Any step is exact, and `health` can tell what went round.
            return None
        return health.time_to_pass_an_end(carry, mass_of(system, carry.frame))


class SplitOperator(AtRest):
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

    def samples_per_gap(self) -> int:
        return self.samples

    def longest_substep(self, carry: Carry, system: System) -> Scalar | None:
        crossing = super().longest_substep(carry, system)
        if crossing is None or not self._bundles:
            return crossing
        fastest = kicks.largest_kinetic(carry.frame, mass_of(system, carry.frame))
        return jnp.minimum(crossing, 2 * BUNDLE * LARGEST_TURN / fastest)


def split_operator(order: int = 4, *, samples: int = 1) -> SplitOperator:
    """FFT steps on a fixed lattice: for walls, rings and absorbers, and as a reference.

    With T = p²/2m applied between two FFTs, a step of h is::

        ψ ← exp(−i b₀ h V) exp(−i a₁ h T) exp(−i b₁ h V) ⋯ ψ

    Order 2 has Strang's weights b = (½, ½) and a = (1), and order 4 has those of Blanes and Moan.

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
