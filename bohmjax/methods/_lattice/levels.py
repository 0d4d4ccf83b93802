"""The lowest levels of a system on a lattice, and how well it holds each."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.namespace import constant, namespace
from bohmjax._jax.shapes import Flag, PerAxis, PerPoint
from bohmjax._model import domain, flow, frames, magnetic
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.physical import is_physical
from bohmjax._model.sharp import Sharp
from bohmjax._model.state import State
from bohmjax._model.system import (
    System,
    as_points,
    diagonal,
    lowest_surface,
    mass_for,
)
from bohmjax._numerics.linalg.eigenpairs import Hermitian, lowest_eigenpairs
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import along, marginal
from bohmjax._support.struct import Struct, static
from bohmjax._trust.verdict import LIMITS
from bohmjax.methods._lattice import kicks, steering
from bohmjax.methods._lattice.base import gauge_of
from bohmjax.methods._lattice.health import at_ends, at_far_ends

AT_ENDS = 1e-3  # In amplitude. A level's error goes as its square.
UNCONVERGED = 6e-3  # In a sharp V: the estimated error of a level, over its kinetic energy.
SHARP = 1e-3  # V is projected if a cubic misses it by this within a gap, in the lattice's largest kinetic energy.
CELL_SHARE = 1 / 40  # That is judged from cells of this share of a gap.
CELLS = 2**14  # Of the projection.
NAN_PAST = 30  # Times a limit. Under a transform, where nothing can warn, such a level is NaN.


class LatticeOperator(Struct, Hermitian):
    """H less the least V, with the kinetic energy of the split steps. A vector holds `(c, *lattice)` values."""

    potential: Array  # (n,) or (n, c, c).
    stiffness: PerAxis  # 1 / (2 m gap²).
    in_gauge: magnetic.Kinetic | None  # With a vector potential.
    shape: tuple[int, ...] = static()
    ends: domain.Ends = static()

    def _kinetic(self) -> Array:
        squares = [fourier.turns(n, end) ** 2 for n, end in zip(self.shape, self.ends, strict=True)]
        terms = [factor * square.astype(factor.dtype) for factor, square in zip(self.stiffness, squares, strict=True)]
        return sum(along(term, axis + 1, len(terms) + 1) for axis, term in enumerate(terms))  # type: ignore[return-value]

    def _filtered(self, vector: Array, factor: Array) -> Array:
        values = fourier.summed(factor * fourier.series(vector.reshape(-1, *self.shape), self.ends), self.shape).ravel()
        return values if jnp.iscomplexobj(vector) else values.real

    def applied(self, vector: Array) -> Array:
        if self.in_gauge is None:
            kinetic = self._filtered(vector, self._kinetic())
        else:
            kinetic = self.in_gauge.applied(vector.reshape(-1, *self.shape), self.ends).ravel()
        if self.potential.ndim == 1:
            return kinetic + self.potential * vector
        phi = vector.reshape(-1, len(self.potential)).T
        return kinetic + jnp.sum(self.potential * phi[:, None], 2).T.ravel()

    def preconditioned(self, vector: Array, scale: Array) -> Array:
        """Roughly (H + scale)⁻¹: exactly so where either T or V is small."""
        softness = lax.rsqrt(1 + jnp.abs(diagonal(self.potential).T.ravel()) / scale)
        # The series leaves out the points on a wall. Unless they are served too, a search cannot empty them.
        on_walls = np.resize(~frames.off_walls_of(self.shape, self.ends), vector.shape)
        inside = self._filtered(softness * vector, 1 / (self._kinetic() + scale))
        return softness * jnp.where(on_walls, softness * vector / scale, inside)


def field_at_rest(
    system: System, x: Array, shape: tuple[int, ...], ends: domain.Ends | None
) -> tuple[magnetic.Gauge | None, Array | None]:
    """The last two fields of a `SeenPotential`."""
    frame, zero = frames.spanning(x, shape, ends), jnp.zeros((), x.dtype)
    seams = magnetic.seam_weights(system, frame, zero) if magnetic.has_seams(system, frame) else None
    return gauge_of(system, frame, zero), seams


class SeenPotential(NamedTuple):
    """V as the lattice sees it."""

    values: Array
    left_out: PerPoint  # The mean square of what a projection left out.
    is_sharp: Flag
    gauge: magnetic.Gauge | None = None
    seams: Array | None = None  # As `magnetic.seam_weights` gives them.


def sharp_and_values(at: Callable[[Array], Array], frame: Frame, mass: PerAxis, eps: float) -> tuple[Sharp, Array]:
    """Also V at the points. The level is low among them, but not the least, which may be a singularity."""
    xp, values = namespace(mass), at(frame.points(frame.xi))
    heights = xp.sort(constant(xp.nan_to_num(lowest_surface(values), nan=np.inf, neginf=np.inf)))
    return Sharp(at, frame, mass, heights[max(frame.shape) // 32 * (len(mass) > 1) + 2], eps), values


@partial(jax.jit, static_argnames=("shape", "ends", "count"))
def traced_levels(
    system: System, x: Array, shape: tuple[int, ...], ends: domain.Ends | None, count: int
) -> tuple[Array, tuple[State, ...]]:
    """Traced values cannot guide a quadrature, so it is on even cells."""
    mass, zero = mass_for(system, x).reshape(-1), jnp.zeros((), x.dtype)

    def at(rows: Array) -> Array:
        return system.potential_at(as_points(rows), zero)

    sharp, values = sharp_and_values(at, frames.spanning(x, shape, ends), mass, float(jnp.finfo(x.dtype).eps))
    is_sharp = sharp.roughest(CELL_SHARE).misfit > SHARP * CELL_SHARE**4

    def sampled() -> tuple[Array, PerPoint]:
        return at(x.reshape(len(x), -1)), jnp.zeros(len(x), x.dtype)

    values_seen, left_out = lax.cond(is_sharp, lambda: sharp.projected(CELLS, None)[:2], sampled)
    sides = tuple(domain.open_sides(system.domain, len(shape)))
    energies, states, excess = lowest_levels(
        SeenPotential(values_seen, left_out, is_sharp, *field_at_rest(system, x, shape, ends)),
        x,
        mass,
        shape,
        ends,
        sides,
        count,
    )
    valid = frames.is_even(x, shape) & domain.is_spanned(system.domain, x, shape)
    valid &= is_physical(system, x, zero, backward=jnp.ones((), bool)) & (is_sharp | ~jnp.isnan(values).any())
    return jnp.where(valid & (excess.max(0) < NAN_PAST), energies, jnp.nan), tuple(
        flow.with_fields(state, system, zero) for state in states
    )


def _hamiltonian(
    values: Array, gauge: magnetic.Gauge | None, frame: Frame, mass: PerAxis
) -> tuple[LatticeOperator, Array]:
    values = values.real if values.ndim == 1 else values
    floor = lax.stop_gradient(lowest_surface(values))
    inside = frame.weights == 1
    lowest = jnp.where(inside, floor, jnp.inf).argmin()
    density = (jnp.arange(len(floor)) == lowest).astype(floor.dtype)
    walls = lax.stop_gradient(kicks.walls_of(values, density, kicks.largest_kinetic(frame, mass)))
    # The series leaves out the points on a wall, so only V keeps them from making levels of their own.
    potential = kicks.clipped(jnp.where(along(inside, 0, values.ndim), values, jnp.inf), walls)
    in_gauge = gauge and magnetic.kinetic(gauge, frame, mass)
    return LatticeOperator(potential, 1 / (2 * mass * frame.spacing**2), in_gauge, frame.shape, frame.ends), walls.level


def lowest_levels(
    potential: SeenPotential,
    x: Array,
    mass: PerAxis,
    shape: tuple[int, ...],
    ends: domain.Ends | None,
    sides: tuple[int, ...],
    count: int,
) -> tuple[Array, tuple[State, ...], Array]:
    """Also for each level how far past their limits its ripple, its ends, its seams and its residual are."""
    frame, mass, zero = frames.spanning(x, shape, ends), mass.reshape(-1), jnp.zeros((), x.dtype)
    hamiltonian, level = _hamiltonian(potential.values, potential.gauge, frame, mass)
    size = diagonal(hamiltonian.potential).size
    dtype = jnp.result_type(hamiltonian.potential, 1 if potential.gauge is None else 1j)
    energies, vectors, residuals = lowest_eigenpairs(hamiltonian, size, dtype, count)
    envelopes = vectors.reshape(count, -1, *shape).astype(jnp.result_type(x.dtype, 1j))

    def finished(envelope: Array) -> tuple[State, Array]:
        outer = (
            jnp.where(at_ends(frame) | at_far_ends(frame, list(sides)), frames.density(envelope), 0).sum() / AT_ENDS**2
        )
        ripple = frames.ripple(frame, envelope)
        for axis, in_gauge in enumerate(
            magnetic.spectra_in_gauge(potential.gauge, frame, envelope) if potential.gauge else ()
        ):
            ripple += jnp.sum(in_gauge * (abs(frame.turns[axis]) > steering.RIM * np.pi))
        ripple /= LIMITS["resolution"] ** 2
        ripple = jnp.where(potential.is_sharp, _cusp_error(potential, frame, mass, envelope) ** 2, ripple)
        at_seams = zero if potential.seams is None else jnp.sum(frames.density(envelope) * potential.seams)
        state = frames.join(Wave(frame, envelope, zero), mass, zero)
        return state, jnp.sqrt(lax.stop_gradient(jnp.stack([ripple, outer, at_seams / AT_ENDS**2])))

    states, excess = jax.vmap(finished, out_axes=(0, 1))(envelopes)
    excess = jnp.concatenate([excess, residuals[None]])
    each = tuple(jax.tree.map(lambda stack, i=i: stack[i], states) for i in range(count))
    return energies + level, each, excess


def _cusp_error(potential: SeenPotential, frame: Frame, mass: PerAxis, envelope: Array) -> Array:
    """A level's error over what it may be. At a cusp it is about a third of either energy here."""
    spectrum, kinetic, upper = frames.spectrum(frame, envelope), 0.0, 0.0
    for axis, turns in enumerate(frame.turns):
        energies = marginal(spectrum, axis) * turns**2 / (2 * mass[axis] * frame.spacing[axis] ** 2)
        kinetic, upper = kinetic + energies.sum(), upper + jnp.sum(energies * (abs(turns) > np.pi / 2))
    second_order = jnp.sum(frames.density(envelope).ravel() * potential.left_out) / kicks.largest_kinetic(frame, mass)
    return jnp.maximum(upper, second_order) / 3 / (UNCONVERGED * kinetic)
