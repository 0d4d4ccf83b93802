"""Split-operator steps of an envelope, in a frame whose centre c and half width s change at constant rates.

A kick turns ψ by V, and a drift is free flight. In such a frame both stay exact, on each axis:

    kick:   φ ← exp(−i h V(c + s ξ)) φ
    drift:  φ̂ ← exp(−i h k² / (2 m s₀ s₁)) φ̂,     θ += h m ċ²/2

with k conjugate to ξ. So the motion of the frame adds no error, and no step is unstable.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from bohmjax._jax.namespace import namespace, repeat, stacked
from bohmjax._jax.shapes import Envelope, Integer, PerAxis, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.magnetic import Kinetic
from bohmjax._numerics.spectral import fourier
from bohmjax.methods._lattice import kicks
from bohmjax.methods._lattice.kicks import Operator

INSIDE = 1e-9  # V is read this share within a step's ends, so that a switch at one of them falls on its proper side.
Potential = Callable[[Frame, Scalar], Operator]
KineticAt = Callable[[Scalar], Kinetic]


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
# Their weights for any two operators. Those above assume p² + V.
NON_COMMUTING = _symmetric(
    [0.0792036964311957, 0.353172906049774, -0.0420650803577195], [0.209515106613362, -0.143851773179818]
)


def _spreads(frame: Frame, mass: PerAxis, begin: Array, end: Array) -> Array:
    """Free flight between two times turns a wave by this, times the square of its turn in one gap."""
    first, last = (frame.half_width[None] + times[:, None] * (frame.chirp / mass)[None] for times in (begin, end))
    return (end - begin)[:, None] * ((np.array(frame.shape, mass.dtype) - 1) ** 2 / (8 * mass))[None] / (first * last)


def _drift(frame: Frame, spread: PerAxis) -> list[Array]:
    return [fourier.phasor(-spread[axis] * turns**2) for axis, turns in enumerate(frame.turns)]


def arrived(wave: Wave, envelope: Envelope, mass: PerAxis, time: Scalar) -> Wave:
    return Wave(wave.frame.after(time, mass), envelope, wave.phase + time * (wave.frame.drift**2 / (2 * mass)).sum())


def free_flight(wave: Wave, mass: PerAxis, time: Scalar) -> Wave:
    begin, end = time * np.array([[0], [1]], mass.dtype)
    envelope = fourier.filtered(
        wave.envelope, wave.frame.ends, _drift(wave.frame, _spreads(wave.frame, mass, begin, end)[0])
    )
    return arrived(wave, envelope, mass, time)


class Phases(NamedTuple):
    """The factors of a step, stacked. In a static V and a frame at rest, equal stages share theirs."""

    kicks: Array
    drifts: list[Array]


def _stages(wave: Wave, phases: Phases, kick_of: np.ndarray, drift_of: np.ndarray) -> Envelope:
    xp = namespace(wave.envelope)

    def stage(index: Integer, envelope: Envelope) -> Envelope:
        drift, kick = xp.asarray(np.stack([drift_of, kick_of[1:]], 1), np.uint32)[index]
        envelope = fourier.filtered(envelope, wave.frame.ends, [factors[drift] for factors in phases.drifts])
        return kicks.applied(phases.kicks[kick], envelope)

    return repeat(len(drift_of), stage, alike(kicks.applied(phases.kicks[kick_of[0]], wave.envelope), phases))


def split_step(
    scheme: Scheme, potential: Potential, kinetic: KineticAt | None, mass: PerAxis, wave: Wave, t: Scalar, h: Scalar
) -> Wave:
    """The wave at t + h. It evaluates V and its phases for each stage. `kinetic` is for a vector potential."""
    if kinetic is not None:
        return _magnetic_step(scheme, wave, potential, kinetic, t, h)
    frame, shares = wave.frame, np.cumsum([0, *scheme.drifts])
    ages, times, lengths = (
        h * each.astype(h.dtype) for each in (shares, shares.clip(INSIDE, 1 - INSIDE), scheme.kicks)
    )

    def kick(age: Scalar, time: Scalar, length: Scalar) -> Operator:
        return kicks.kick(potential(frame.after(age, mass), t + time), length)

    phases = Phases(
        stacked(kick, ages, times, lengths, at_once=len(frame.shape) == 1),  # XLA is slow to sum a batch over axes.
        stacked(partial(_drift, frame), _spreads(frame, mass, ages[:-1], ages[1:])),
    )
    return arrived(wave, _stages(wave, phases, np.arange(len(ages)), np.arange(len(ages) - 1)), mass, h)


def _magnetic_step(scheme: Scheme, wave: Wave, potential: Potential, kinetic: KineticAt, t: Scalar, h: Scalar) -> Wave:
    """With a vector potential, in a frame at rest. The axes do not commute, so each drifts by itself.

    The step is a row of first-order maps and their adjoints (McLachlan, SIAM J. Sci. Comput. 16, 151 (1995)). Between
    two moves of the time come the axes in reverse, a kick, and the axes in order.
    """
    kick_shares, drift_shares, _ = NON_COMMUTING if scheme.order == 4 else scheme
    passed = np.cumsum([0, *drift_shares])
    before = passed - np.cumsum([0, *kick_shares[:-1]])
    table = np.stack([passed.clip(INSIDE, 1 - INSIDE), before, kick_shares, kick_shares - before], 1).astype(h.dtype)
    frame, xp = wave.frame, namespace(wave.envelope)

    def stage(index: Integer, envelope: Envelope) -> Envelope:
        age, first, kicked, last = h * xp.asarray(table)[index]
        now, axes = kinetic(t + age), range(len(frame.shape))
        for axis in reversed(axes):
            envelope = now.along(axis, fourier.phasor(-first * now.energies[axis]), envelope, frame.ends)
        envelope = kicks.applied(kicks.kick(potential(frame, t + age), kicked), envelope)
        for axis in axes:
            envelope = now.along(axis, fourier.phasor(-last * now.energies[axis]), envelope, frame.ends)
        return envelope

    return wave._replace(envelope=repeat(len(table), stage, alike(wave.envelope, t, h)))


def resting_phases(scheme: Scheme, frame: Frame, operator: Operator, mass: PerAxis, h: Scalar) -> Phases:
    of_kicks, of_drifts = (h * np.unique(shares).astype(h.dtype) for shares in scheme[:2])
    spreads = _spreads(frame, mass, 0 * of_drifts, of_drifts)
    return Phases(stacked(partial(kicks.kick, operator), of_kicks), stacked(partial(_drift, frame), spreads))


def resting_step(scheme: Scheme, wave: Wave, phases: Phases) -> Wave:
    """It only multiplies and transforms."""
    kick_of, drift_of = (np.unique(shares, return_inverse=True)[1] for shares in scheme[:2])
    return wave._replace(envelope=_stages(wave, phases, kick_of, drift_of))
