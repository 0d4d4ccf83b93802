"""A vector potential on a lattice. Along one axis, p − A is exp(iΛ) (p − Ā) exp(−iΛ).

Ā is the mean of that axis's component of A along each line, and Λ is the integral of the rest. So the kinetic energy
of each axis is diagonal after one FFT, and a change of gauge changes Λ alone, exactly.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import Envelope, PerAxis, Rows, Scalar
from bohmjax._model import frames
from bohmjax._model.frames import Frame
from bohmjax._model.system import System, as_points, finite_vector_potential, has_fields, vector_potential_at
from bohmjax._numerics.quadrature import gauss_nodes
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import PERIODIC, WALLS, along, marginal
from bohmjax._support.struct import Struct, static

LONGEST_DRIFT = 0.2  # In half widths: how far A alone may move the wave between two checks of the ends.


class Gauge(NamedTuple):
    """A in a frame at rest. It is linear in A, so two of them may be mixed."""

    values: Rows
    integrals: list[Float[Array, "1 ..."]]  # Λ of each axis,
    means: list[Float[Array, "1 ..."]]  # and Ā, which is zero between walls.


def gauge_on(system: System, frame: Frame, t: Scalar) -> Gauge:
    nodes, weights = gauss_nodes(dtype=frame.centre.dtype)
    x, integrals, means = frame.points(frame.xi), [], []
    for axis, end in enumerate(frame.ends):
        starts = jnp.moveaxis(x.reshape(*frame.shape, -1), axis, 0)[: frame.shape[axis] - (end != PERIODIC)]
        gap = frame.spacing * (np.arange(len(frame.shape)) == axis)
        places = starts.reshape(1, -1, len(gap)) + nodes[:, None, None] * gap[None, None]
        values = vector_potential_at(system, as_points(places.reshape(-1, len(gap))), t)[:, axis]
        links = jnp.sum(weights[:, None] * values.reshape(len(nodes), -1), 0)
        links = links.reshape(starts.shape[:-1])
        mean = links.mean(0, keepdims=True) * (end != WALLS)
        integral = jnp.cumsum(jnp.concatenate([0 * mean, links - mean]), 0)[: frame.shape[axis]] * gap[axis]
        integrals.append(jnp.moveaxis(integral, 0, axis)[None])
        means.append(jnp.moveaxis(mean, 0, axis)[None])
    return Gauge(finite_vector_potential(system, frame.x, t), integrals, means)


class Kinetic(NamedTuple):
    """For each axis, exp(iΛ) and the kinetic energy of each term of the series."""

    phases: list[Array]
    energies: list[Array]

    def along(self, axis: int, factors: Array, envelope: Envelope, ends: tuple[str, ...]) -> Envelope:
        """Apply a function of one axis's kinetic energy, given its values."""
        phase = self.phases[axis]
        return phase * fourier.filtered_along(phase.conj() * envelope, axis + 1, ends[axis], factors)

    def applied(self, envelope: Envelope, ends: tuple[str, ...]) -> Envelope:
        first, *others = (self.along(axis, energy, envelope, ends) for axis, energy in enumerate(self.energies))
        return sum(others, first)


def kinetic(gauge: Gauge | None, frame: Frame, mass: PerAxis) -> Kinetic:
    """Without a gauge it has no phases."""
    energies = []
    for axis, turns in enumerate(frame.turns):
        momenta = along(turns / frame.spacing[axis], axis + 1, len(mass) + 1)
        energies.append((momenta if gauge is None else momenta - gauge.means[axis]) ** 2 / (2 * mass[axis]))
    return Kinetic([] if gauge is None else list(map(fourier.phasor, gauge.integrals)), energies)


def spectra_in_gauge(gauge: Gauge, frame: Frame, envelope: Envelope) -> list[Array]:
    """For each axis, the probability of each term that its kinetic energy acts on. The points must resolve them."""
    found = []
    for axis, end in enumerate(frame.ends):
        terms = fourier.series_along(envelope * fourier.phasor(-gauge.integrals[axis]), axis + 1, end)
        found.append(marginal(frames.density(terms), axis) / (terms.shape[axis + 1] * (1 + (end == WALLS))))
    return found


def drift_time(gauge: Gauge, frame: Frame, envelope: Envelope, mass: PerAxis) -> Scalar:
    """In which A alone, at its RMS over the wave, would move it by half the width of the frame."""
    xp, density = namespace(envelope), frames.density(envelope).reshape(-1, 1)
    speeds = xp.sqrt((density * gauge.values**2).sum(0) + np.finfo(density.dtype).tiny) / mass
    return (frame.half_width / speeds).min()


def has_seams(system: System, frame: Frame) -> bool:
    """On a line A may jump at the seam, since only its integral round the ring counts."""
    return system.vector_potential is not None and PERIODIC in frame.ends and len(frame.ends) > 1


def seam_weights(system: System, frame: Frame, t: Scalar) -> Float[Array, " *lattice"]:
    """Of the density at each point, for the probability that feels a sheet of flux which the user's field lacks.

    The lattice has such a sheet at the seam of a ring, if A along the seam differs between its two sides.
    """
    x, weights = frame.points(frame.xi).reshape(*frame.shape, -1), jnp.zeros(frame.shape, frame.centre.dtype)
    for axis in np.flatnonzero(np.array(frame.ends) == PERIODIC).tolist():
        across, count = np.arange(len(frame.shape)) == axis, frame.shape[axis]
        seam = jnp.take(x, np.array([0]), axis)
        low, turn = seam.reshape(-1, len(across)), (across * count * frame.spacing)[None]
        jump = vector_potential_at(system, low + turn, t) - vector_potential_at(system, low, t)
        flux = (abs(jump) * (2 * frame.half_width * ~across)[None]).sum(1).reshape(seam.shape[:-1])
        beside = (abs(frame.axes[axis]) == 1) * weights.dtype.type(count / 2)
        weights += along(beside, axis, len(across)) * jnp.fmin(flux, 1) ** 2
    return weights


def at_seams(system: System, frame: Frame, density: Array, t: Scalar) -> Scalar:
    """The amplitude that feels such a sheet."""
    return jnp.sqrt(jnp.sum(density * seam_weights(system, frame, t)).clip(max=1))


class _AsPotential(Struct):
    system: System
    momentum: Any
    marks_spin: bool = static()

    def __call__(self, x: Array, t: Array) -> Array:
        system, values = self.system, self.system.potential_at(x[None], t)[0]
        A, energy = vector_potential_at(system, x[None], t)[0], jnp.zeros((), x.dtype)
        if system.spin is not None and self.marks_spin:
            energy += jnp.sum(system.spin * (1 + np.arange(system.spin.size)).astype(x.dtype) ** 0.5)
        momenta = self.momentum * (1 + np.arange(len(A)) / 7).astype(x.dtype)  # Unequal, so that no two axes cancel.
        energy += jnp.sum(A * (A / 2 + momenta) / system.mass.reshape(-1)).astype(x.dtype)
        return values + energy * (np.eye(len(values), dtype=x.dtype) if values.ndim else 1)


def as_potential(system: System, momentum: Any, marks_spin: bool = False) -> System:
    """A system whose V also holds the energy that A gives a wave of this momentum.

    What looks at V between the points and between the steps then sees A too. For a fingerprint, a spin may
    add a constant that marks it.
    """
    if not has_fields(system):
        return system
    return dataclasses.replace(
        system, potential=_AsPotential(system, momentum, marks_spin), vector_potential=None, spin=None
    )


def usual_momentum(frame: Frame) -> Scalar:
    return (np.pi / 4 / frame.spacing).max()
