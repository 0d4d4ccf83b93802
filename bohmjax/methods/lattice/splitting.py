"""One split step of an envelope, in a frame that stands still or accelerates evenly.

A kick turns ψ by V, and a drift is free flight. In a frame both stay exact, on each axis:

    kick:   φ ← exp(−i h [V + m c̈ s ξ + m s̈ s ξ²/2]) φ,     m ċ += h m c̈,   m ṡ += h m s̈
    drift:  φ̂ ← exp(−i h k² / (2 m s₀ s₁)) φ̂,     c += h ċ,   s₁ = s₀ + h ṡ,   θ += h m ċ²/2

with k conjugate to ξ. So the motion of the frame adds no error, and no step is unstable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._fitting import fourier
from bohmjax._fitting.lattice import along
from bohmjax._model.frames import Frame
from bohmjax._support.shapes import Envelope, PerAxis, Scalar
from bohmjax._support.sharding import alike

INSIDE = 1e-9  # V is read this share within a step's ends, so that a switch at one of them falls on its proper side.


class Scheme(NamedTuple):
    """Shares of a step: a kick, then a drift and a kick in turn."""

    kicks: np.ndarray
    drifts: np.ndarray
    order: int


def _symmetric(kicks: list[float], drifts: list[float]) -> Scheme:
    """From the first weights. Those in the middle make each sum one."""
    middle = 0.5 - sum(drifts)
    return Scheme(
        np.array([*kicks, 1 - 2 * sum(kicks), *kicks[::-1]]),
        np.array([*drifts, middle, middle, *drifts[::-1]]),
        order=4,
    )


def strang(count: int) -> Scheme:
    """So many of Strang's steps as one, with the kicks that meet merged."""
    return Scheme(np.array([0.5, *[1] * (count - 1), 0.5]) / count, np.full(count, 1 / count), order=2)


SCHEMES = {
    2: strang(1),
    # Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002).
    4: _symmetric([0.0829844064174052, 0.396309801498368, -0.0390563049223486], [0.245298957184271, 0.604872665711080]),
}


class Forces(NamedTuple):
    """On the frame: m c̈ and m s̈."""

    push: PerAxis
    stretch: PerAxis


Kick = Callable[[Envelope, Frame, Scalar, Scalar, Array | None], Envelope]
"""(φ, its frame, the time, the length of the kick, a further angle to turn it by) to the new φ."""


class _Stage(NamedTuple):
    frame: Frame  # At the kick, with the momenta that it leaves.
    t: Scalar
    kick: Scalar
    spread: PerAxis  # The drift before it turns a wave by spread · (its turn in one gap)².


def carrier_angle(frame: Frame, drift: PerAxis, chirp: PerAxis) -> Float[Array, " *lattice"]:
    """The phase of a carrier with these momenta, shaped to broadcast over the lattice."""
    angles = [s * xi * (p + q * xi / 2) for xi, s, p, q in zip(frame.axes, frame.half_width, drift, chirp, strict=True)]
    return sum(along(angle, axis, len(angles)) for axis, angle in enumerate(angles))  # type: ignore[return-value]


def _path(scheme: Scheme, frame: Frame, forces: Forces, mass: PerAxis, h: Scalar) -> Frame:
    """The frame after each kick, stacked."""
    speeds = np.cumsum(scheme.kicks)
    distances = (np.append(0, np.cumsum(scheme.drifts * speed)) for speed in (1, speeds[:-1]))
    pushed, flown, fallen = (h * shares.astype(h.dtype)[:, None] for shares in (speeds, *distances))

    def moved(place: PerAxis, momentum: PerAxis, force: PerAxis) -> tuple[Array, Array]:
        travel = (flown * momentum[None] + fallen * h * force[None]) / mass[None]
        return place[None] + travel, momentum[None] + pushed * force[None]

    centre, drift = moved(frame.centre, frame.drift, forces.push)
    half_width, chirp = moved(frame.half_width, frame.chirp, forces.stretch)
    return frame.replace(centre=centre, half_width=half_width, drift=drift, chirp=chirp)


def split_step(
    scheme: Scheme,
    kick: Kick,
    envelope: Envelope,
    frame: Frame,
    forces: Forces | None,
    mass: PerAxis,
    t: Scalar,
    h: Scalar,
) -> tuple[Envelope, Frame, Scalar]:
    """The envelope and its frame at t + h, and what θ gained. With no `forces` the frame must be at rest."""
    dtype = h.dtype
    path = _path(scheme, frame, forces or Forces(frame.drift, frame.drift), mass, h)
    flights = h * scheme.drifts.astype(dtype)[:, None]
    gaps = path.half_width * (2 / (np.array(frame.shape, dtype) - 1))[None]
    stages = _Stage(
        frame=path,
        t=t + h * np.clip(np.append(0, np.cumsum(scheme.drifts)), INSIDE, 1 - INSIDE).astype(dtype),
        kick=h * scheme.kicks.astype(dtype),
        spread=jnp.pad(flights / (2 * mass[None] * gaps[:-1] * gaps[1:]), ((1, 0), (0, 0))),
    )
    squares = [(fourier.turns(n, end) ** 2).astype(dtype) for n, end in zip(frame.shape, frame.ends, strict=True)]

    def kicked(envelope: Envelope, stage: _Stage) -> Envelope:
        inertial = None if forces is None else carrier_angle(stage.frame, *(-stage.kick * force for force in forces))
        return kick(envelope, stage.frame, stage.t, stage.kick, inertial)

    def drifted_and_kicked(envelope: Envelope, stage: _Stage) -> tuple[Envelope, None]:
        factors = [fourier.phasor(-spread * square) for spread, square in zip(stage.spread, squares, strict=True)]
        return kicked(fourier.filtered(envelope, frame.ends, factors), stage), None

    envelope = kicked(envelope, jax.tree.map(lambda stack: stack[0], stages))
    envelope, _ = lax.scan(drifted_and_kicked, alike(envelope, stages), jax.tree.map(lambda stack: stack[1:], stages))
    action = jnp.sum(flights * path.drift[:-1] ** 2 / (2 * mass[None]))
    return envelope, jax.tree.map(lambda stack: stack[-1], path), action
