"""Keeps each end of a carried lattice just outside the wave, and brings it to rest where moving does not pay.

Any steering gives the same ψ in exact arithmetic. These pure numbers only decide how well the points are spent,
none depends on the units, and no derivative passes through them. All is for one axis; pairs are (left, right).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._fitting.lattice import misread
from bohmjax._fitting.sums import sums
from bohmjax._support.shapes import Scalar

Pair = Float[Array, " 2"]
Line = Float[Array, " n"]
SIDES = np.array([-1, 1])

MARKER = 0.83  # The usual one. The rest of the window guards the deeper tail.
GUARD = 0.92  # In ξ: what passes this is let go.
SPECTRAL_GUARD = 0.85  # Of the largest wave number: what passes this is as good as unresolved.
BLUR = 1e-5  # In amplitude. A faint part is not chased until the stencils for v misread the rest by more.
URGENCY = 300  # Where an edge is about to be lost, this many times its level may be risked to keep it.
JOLT = 0.4  # Of the largest wave number. A larger jolt could wrap the wave round the spectrum unseen,
HASTE = 0.25  # and the frame hurries after an edge no faster than this.
STRIDE = 0.25  # In half widths: the most that the wave may move in a step, so that it cannot hop over the guard.
PATIENCE = 0.4  # The frame corrects itself in the time that the fastest wave takes for this many half widths.
SURPRISE = 30  # A step that raises the density in the guard by more than this was too long to steer.
LOUDEST_NOISE = 1e-4  # In amplitude. However loose the tolerance, the frame holds what is above this.
LOUDEST_LEVEL = 1e-4  # Of the peak. No edge lies higher, however badly the run goes.
TAIL = 2.25  # In gaps: how far inside an edge its flow is read.
FILLED = 0.008  # The variance in ξ of a Gaussian that fills its window.
BOUND = 1.0  # In radians of its oscillation: from then on a wave may be bound.
ROOMY = 0.6  # A frame rests while all that the wave has visited needs less than this share of its wave numbers.
RETHINK = 10  # A rise of the edge's level by this factor clears the memory of what the wave has visited.


class Outline(NamedTuple):
    """Where a wave ends, in position and in wave number."""

    level: Scalar  # The density, per unit of ξ, that marks an edge. It never falls: what was let go is lost.
    edges: Pair  # In ξ.
    flow: Pair  # The envelope's turn in one gap at each edge, over π.
    band: Pair  # The least and the largest such turn anywhere,
    spread: Scalar  # and their variance.


class Memory(NamedTuple):
    """What the wave has done since `level` marked its edges."""

    level: Scalar
    reached: Pair  # In x.
    momentum: Scalar  # The largest, at rest.
    swung: Scalar  # ∫ω dt, in the curvature of V that it felt.


class Axis(NamedTuple):
    """One axis of a frame, with its mass and its marker."""

    centre: Scalar
    half_width: Scalar
    drift: Scalar
    chirp: Scalar
    mass: Scalar
    marker: Scalar | float  # In ξ: where the edge of the wave is held.


class Courses(NamedTuple):
    """What a frame could do in the next step, the best first."""

    jolts: Float[Array, "courses 2"]  # To its (drift, chirp), before the step.
    forces: Float[Array, "courses 2"]  # (m c̈, m s̈), during it.
    allowed: Float[Array, " courses"]  # The density that each may put among the fastest wave numbers.


def faintest(points: int, dtype: np.dtype) -> float:
    """The first level. More points can afford to hold a fainter tail."""
    return max(1e-13 * min(256 / points, 2) ** 3, 1e-18, (100 * float(jnp.finfo(dtype).eps)) ** 2)


def outline(density: Line, spectrum: Line, lag: Array, level: Scalar) -> tuple[Outline, Scalar]:
    """The outline, and the largest density in the guard.

    Args:
        density, spectrum: marginals of |φ|² and of its Fourier transform, each with a mean of one half.
        lag: the marginal of φ̄ times φ at the next point.
        level: the last one. It rises to what either guard holds, so that neither error outweighs the other.
    """
    n = len(density)
    places = np.stack([np.linspace(-1, 1, n), 2 * np.fft.fftfreq(n)]).astype(density.dtype)
    both = jnp.stack([density, spectrum])
    guarded = jnp.where(np.abs(places) > np.array([[GUARD], [SPECTRAL_GUARD]]), both, 0).max(1)
    level = jnp.maximum(level, guarded.max())
    outward = SIDES.astype(density.dtype)[None, :, None] * places[:, None]
    heard = jnp.minimum(level, both.max(1)[:, None, None] * LOUDEST_LEVEL)  # Even if most of it was absorbed.
    furthest = jnp.where(both[:, None] >= heard, outward, -1).max(2)
    tails = (outward[0, :, :-1] + outward[0, :, 1:]) / 2 > furthest[0, :, None] - TAIL * 2 / n
    flow = jnp.angle(jnp.where(tails, lag[None], 0).sum(1)) / np.pi
    edges, band = SIDES.astype(density.dtype)[None] * furthest
    total, first, second = sums(spectrum, spectrum * places[1], spectrum * places[1] ** 2)
    return Outline(level, edges, flow, band, second / total - (first / total) ** 2), guarded[0]


def longest_step(outline: Outline, axis: Axis, points: int) -> Scalar:
    fastest = jnp.maximum(jnp.abs(outline.band).max(), 2 / points) * _largest_momentum(axis, points)
    return STRIDE * axis.half_width * axis.mass / fastest


def mask(outline: Outline, axis: Axis, points: int, h: Scalar) -> Line:
    """What is left of the amplitude after a step. The fastest wave loses e⁻⁴ of it as it passes the ends."""
    depth = np.maximum(np.abs(np.linspace(-1, 1, points)) - GUARD, 0) / (1 - GUARD)
    crossings = jnp.abs(h) / longest_step(outline, axis, points) * (STRIDE / (1 - GUARD))
    return 1 - jnp.minimum(4 * crossings, 1) * (np.sin(np.pi / 2 * depth) ** 2).astype(h.dtype)


def _largest_momentum(axis: Axis, points: int) -> Scalar:
    return np.pi * (points - 1) / (2 * axis.half_width)


def _gaussian_forces(density: Line, force: Line, spread: Scalar, axis: Axis) -> tuple[Pair, Scalar]:
    """The force at each marker if the wave were a Gaussian in a parabola, and the parabola's curvature."""
    xi, s = np.linspace(-1, 1, len(density), dtype=density.dtype), axis.half_width
    total, *moments = sums(density, density * xi, density * xi**2, force, force * xi)
    mean, square, push, torque = (moment / total for moment in moments)
    variance = square - mean**2 + 1 / len(xi) ** 2
    focusing = (torque - push * mean) / variance
    # The momenta push the edges out at least as a Gaussian's do, and at most as their whole spread would.
    least = 1 / (4 * axis.mass * s**3 * variance**2)
    most = spread * _largest_momentum(axis, len(xi)) ** 2 / (axis.mass * s * variance)
    # The tails feel neither a barrier's defocusing nor a packet far narrower than the window.
    squeeze, filling = jnp.minimum(focusing, 0), jnp.minimum(variance / FILLED, 1) ** 3
    breathing = filling * jnp.clip(0, squeeze + least, squeeze + most)
    return push + breathing * (axis.marker * SIDES.astype(s.dtype) - mean), -focusing / s


def courses(
    outline: Outline, memory: Memory, density: Line, force: Line, axis: Axis, h: Scalar
) -> tuple[Courses, Memory]:
    """For a step of h: follow the wave, follow it in part, stop, or go on at its middle speed.

    `force` is the marginal of −|φ|² ∂V/∂x.
    """
    points, sides = len(density), SIDES.astype(h.dtype)
    centre, s, drift, chirp, mass, marker = axis
    largest = _largest_momentum(axis, points)
    horizon = jnp.sign(h) * jnp.maximum(jnp.abs(h), PATIENCE * s * mass / largest)
    markers, edges = centre + s * marker * sides, centre + s * outline.edges
    carrier = drift + chirp * marker * sides
    flow = drift + chirp * outline.edges + largest * outline.flow
    forces, curvature = _gaussian_forces(density, force, outline.spread, axis)

    ahead = sides * jnp.maximum(sides * edges, sides * (edges + horizon * flow / mass))
    momentum = jnp.maximum(jnp.abs(drift + chirp * outline.edges.mean() + largest * outline.band), jnp.abs(flow)).max()
    memory = _remembered(
        memory, outline.level, ahead, momentum, jnp.abs(h) * jnp.sqrt(jnp.maximum(curvature, 0) / mass)
    )
    needed = memory.momentum * (memory.reached[1] - memory.reached[0]) / (marker * np.pi * points)
    resting = (memory.swung > BOUND) & (needed < ROOMY)

    behind = mass * (jnp.where(resting, memory.reached, edges) - markers) / horizon
    haste = HASTE * largest + jnp.where(resting, jnp.abs(flow), 0)
    wanted = jnp.where(resting, 0, flow) + jnp.clip(behind, -haste, haste) - carrier
    wanted = jnp.clip(wanted, -JOLT * largest, JOLT * largest)
    centred = jnp.broadcast_to(largest * outline.band.mean(), (2,))
    escaping = sides * outline.edges > (MARKER + GUARD) / 2
    urgent = jnp.where(
        escaping.any() & ~escaping & (sides * wanted * h < 0), 0, wanted / jnp.where(escaping.any(), 1, 3)
    )
    jolts = jnp.clip(jnp.stack([wanted, urgent, -carrier, centred]), -JOLT * largest, JOLT * largest)
    forces = jnp.where(resting | np.array([0, 0, 1, 0], bool)[:, None], 0, forces[None])
    allowed = outline.level * jnp.where(escaping.any() & np.array([1, 1, 0, 0], bool), URGENCY, 1)
    return Courses(*_without_collapse(_as_frame(jolts, marker), _as_frame(forces, marker), axis, h), allowed), memory


def best(spectra: Float[Array, "courses n"], allowed: Float[Array, " courses"], reach: int) -> Array:
    """The first course that leaves the wave room, or else the one that leaves it most."""
    turns = 2 * np.pi * np.fft.fftfreq(spectra.shape[1])
    aliasing = jnp.where(np.abs(turns[None]) > np.pi * SPECTRAL_GUARD, spectra, 0).max(1)
    blurred = 2 * jnp.mean(spectra * (misread(turns[None], reach) ** 2).astype(spectra.dtype), 1)
    return jnp.argmin(jnp.maximum(aliasing / allowed, blurred / jnp.maximum(allowed, BLUR**2)).clip(1))


def _as_frame(pairs: Float[Array, "courses 2"], marker: Scalar | float) -> Float[Array, "courses 2"]:
    """From values at the markers to their mean and their slope in ξ."""
    return jnp.stack([pairs[:, 1] + pairs[:, 0], (pairs[:, 1] - pairs[:, 0]) / marker], 1) / 2


def _remembered(memory: Memory, level: Scalar, edges: Pair, momentum: Scalar, swing: Scalar) -> Memory:
    stale, sides = level > RETHINK * memory.level, SIDES.astype(level.dtype)
    return Memory(
        level=jnp.where(stale, level, memory.level),
        reached=jnp.where(stale, edges, sides * jnp.maximum(sides * edges, sides * memory.reached)),
        momentum=jnp.where(stale, momentum, jnp.maximum(momentum, memory.momentum)),
        swung=memory.swung + swing,
    )


def _without_collapse(jolts: Array, forces: Array, axis: Axis, h: Scalar) -> tuple[Array, Array]:
    """However long a fixed step is, neither the frame's speed nor its force takes more than a third of its width."""
    most, is_width = axis.mass * axis.half_width / (3 * h), np.array([[False, True]])
    jolts = jnp.where(is_width & ((axis.chirp + jolts) / most < -1), -most - axis.chirp, jolts)
    return jolts, jnp.where(is_width, jnp.maximum(forces, -2 * most / h), forces)
