"""Chebyshev and Magnus steps on a lattice that stands still, with V projected on its waves."""

import math
from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from bohmjax._jax.autodiff import recomputed, repeat_until_done, select
from bohmjax._jax.shapes import Scalar, Values
from bohmjax._jax.sharding import alike
from bohmjax._model import frames, sharp
from bohmjax._model.frames import Wave
from bohmjax._model.system import System, as_points, is_driven
from bohmjax._support import checks
from bohmjax._support.struct import static
from bohmjax.methods._base import Method
from bohmjax.methods._lattice import kicks, series
from bohmjax.methods._lattice.base import gauge_of, mass_of
from bohmjax.methods._lattice.carry import Carry
from bohmjax.methods._lattice.split_operator import AtRest
from bohmjax.methods._lattice.step import Step

FEWEST_TERMS, LEFT_OUT = 24, 1e-13  # The second is the largest term that a series leaves out.
BLOCKS = 256, 256  # Their product bounds the series in one step.
FINEST = 64  # Detail of V that is finer than a gap over this may be missed.


def projected(system: System, wave: Wave, t: Scalar) -> sharp.Projection:
    """V as the wave's lattice should see it."""

    def at(rows: Array) -> Values:
        return system.potential_at(as_points(rows), t)

    frame, cells = wave.frame, sharp.DRIVEN_CELLS if is_driven(system) else sharp.STATIC_CELLS
    level = sharp.usual_level(at(frame.points(frame.xi)), frames.density(wave.envelope))
    seen = sharp.Sharp(at, frame, mass_of(system, frame), level, float(jnp.finfo(level.dtype).eps))
    return sharp.projected_for_series(seen, cells, None)


class Chebyshev(AtRest):
    terms: int = static()
    error_order: ClassVar[int] = 5
    cures: ClassVar[Mapping[str, str]] = {
        **Method.cures,
        "resolution": "use more points",
        "potential": "use more points",
    }
    follows_jumps: ClassVar[bool] = True

    def samples_per_gap(self) -> int:
        return FINEST

    def _prepared(self, carry: Carry, system: System, t: Scalar) -> Carry:
        return (
            carry
            if system.potential is None or is_driven(system)
            else carry._replace(own=projected(system, carry.wave, t))
        )

    def _projection(self, carry: Carry, system: System, t: Scalar) -> sharp.Projection:
        return projected(system, carry.wave, t) if carry.own is None else carry.own

    def _seen(self, carry: Carry, system: System, t: Scalar) -> Values:
        return self._projection(carry, system, t).values

    def _step(self, carry: Carry, system: System, t: Scalar, dt: Scalar, controlled: bool) -> Step:
        step, frame = super()._step(carry, system, t, dt, controlled), carry.frame
        if system.potential is None:
            return step
        absorber = None if carry.absorbed is None else kicks.second_absorber(kicks.values_on(frame, system, t), frame)

        def energies_at(t: Scalar) -> series.Energies:
            return series.Energies(self._seen(carry, system, t), gauge_of(system, frame, t))

        def exponential(wave: Wave, energies: series.Energies, h: Scalar) -> Wave:
            return self._in_pieces(wave, series.scaled(frame, energies, step.mass, absorber), h)

        def advance(wave: Wave, t: Scalar, h: Scalar) -> Wave:
            if is_driven(system):
                return series.magnus_step(wave, energies_at, exponential, step.mass, t, h)
            return exponential(wave, energies_at(t), h)

        return step._replace(advance=advance, is_exact=not is_driven(system))

    def _in_pieces(self, wave: Wave, hamiltonian: series.ScaledHamiltonian, h: Scalar) -> Wave:
        """As many series as the time needs. With more than the loop can take, the wave is NaN."""
        largest = jnp.minimum(series.largest_turn(self.terms, LEFT_OUT), series.damped_turn(hamiltonian.damping))
        pieces = lax.stop_gradient(jnp.maximum(jnp.ceil(hamiltonian.radius * abs(h) / largest), 1))

        def piece(sofar: tuple[Scalar, Wave]) -> tuple[Scalar, Wave]:
            done, wave = sofar
            return select(
                done < pieces, (done + 1, series.series_step(wave, hamiltonian, h / pieces, self.terms)), sofar
            )

        first = alike((jnp.zeros_like(pieces), wave), hamiltonian, h)
        done, wave = repeat_until_done(lambda sofar: sofar[0] < pieces, recomputed(piece), BLOCKS, first)
        return wave._replace(phase=jnp.where(done < pieces, jnp.nan, wave.phase))

    def own_doubts(self, carry: Carry, system: System, t: Scalar) -> dict[str, Scalar]:
        doubts = super().own_doubts(carry, system, t)
        if system.potential is not None:
            shift = jnp.sum(frames.density(carry.envelope).ravel() * self._projection(carry, system, t).left_out)
            doubts["potential"] = sharp.FELT * shift * abs(carry.age)
        return doubts


def chebyshev(terms: int = 64) -> Chebyshev:
    """For a V with jumps, hard walls or singularities, on a fixed lattice. Derivatives follow a jump as it moves.

    V is projected on the waves that the lattice holds, so a jump lies where it belongs and not at the nearest point.
    With H scaled to lie between ±1 by a middle E and a radius R, a static V takes the series::

        exp(−i h H) = exp(−i h E) Σ (2 − δₖ₀) (−i)ᵏ Jₖ(h R) Tₖ((H − E) / R)

    That has no step error, so dt may have any length. A driven V takes two such exponentials in a Magnus step of
    fourth order. On an open axis the lattice must hold the wave for the whole run.

    Args:
        terms: of one series. A step takes as many series as it needs. More terms are quicker for a long dt.

    >>> barrier = bj.System(lambda x: jnp.where(abs(x) < 0.5, 1.0, 0.0))
    >>> state = bj.init(bj.exact.free_gaussians(-20.0, 3.0, 1.5), np.linspace(-70, 70, 1024))
    >>> solution = bj.simulate(state, barrier, dt=34.0, steps=1, method=bj.methods.chebyshev())
    >>> round(float(bj.observe.probability_past(solution.final, 0.0)), 3)
    0.703
    """
    return Chebyshev(2 * math.ceil(checks.count("terms", terms, FEWEST_TERMS) / 2))
