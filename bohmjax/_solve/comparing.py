"""The measurements that `solve` makes of its states."""

import jax
import jax.numpy as jnp
import numpy as np

from bohmjax._fitting import lattice
from bohmjax._model import continuum, frames
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._run.solution import Solution
from bohmjax._support.shapes import PerAxis, Scalar

MARGIN = 0.06  # Of a window, so that the wave stays clear of the rim at which a run doubts it.
DEVIATIONS = 5  # Of the momentum. Beyond them a Gaussian has an amplitude of 1e-3.


def _masses(system: System, state: State) -> np.ndarray:
    return np.broadcast_to(np.asarray(system.mass, state.x.dtype).squeeze(), len(frames.shape_of(state)))


def momentum_box(state: State, system: System) -> np.ndarray:
    """The range of momenta on each axis of a lattice, `(d, 2)`, from ⟨p²⟩ = ⟨(m v)²⟩ + ∫|∇R|²."""
    shape, logR = frames.shape_of(state), np.asarray(state.logR, float)
    R = np.sqrt(np.exp(2 * (logR - logR.max())).reshape(len(logR), -1).sum(1))
    R /= np.linalg.norm(R)
    x, momentum = (np.asarray(values, float).reshape(len(R), -1) for values in (state.x, state.v))
    momentum, gaps = momentum * _masses(system, state), (x[-1] - x[0]) / (np.array(shape) - 1)
    mean = R**2 @ momentum
    quantum = [np.sum((np.diff(R.reshape(shape), axis=axis) / gap) ** 2) for axis, gap in enumerate(gaps)]
    deviation = np.sqrt(R**2 @ (momentum - mean) ** 2 + quantum)
    return mean[:, None] + DEVIATIONS * deviation[:, None] * np.array([-1, 1])


def visited_box(solution: Solution, faintest: float) -> np.ndarray:
    """Where a wave on a fixed lattice was above this share of its peak in any saved row, with a margin, `(d, 2)`."""
    x, logR = np.asarray(solution.final.x), np.asarray(solution.states.logR)
    loudest = logR.reshape(len(logR), len(x), -1).max((0, 2))
    seen = x.reshape(len(x), -1)[loudest >= loudest.max() + np.log(faintest)]
    return np.stack([seen.min(0), seen.max(0)], 1) + MARGIN * np.ptp(seen, axis=0)[:, None] * np.array([-1, 1])


def distance(solution: Solution, other: Solution, system: System) -> float:
    """The L² distance between two final waves on lattices, over the norm at the start."""
    x, logR = (np.asarray(rows, float)[0] for rows in (other.states.x, other.states.logR))
    cell = np.prod((x[-1] - x[0]) / (np.array(frames.shape_of(other.final)) - 1))
    log_size = logR.max() + np.log(cell * np.exp(2 * (logR - logR.max())).sum()) / 2
    return float(_distance(solution.final, other.final, _masses(system, other.final), log_size))


@jax.jit
def _distance(state: State, other: State, mass: PerAxis, log_size: Scalar) -> Scalar:
    """Summed over the points of `other`, whose window is the wider. Each axis is interpolated by itself."""
    state, other = (State(s.x, s.v, s.logR - log_size, s.S, s.lattice, s.ends) for s in (state, other))
    frame, envelope, _ = continuum.smoothest_envelope(state, mass)
    frame, envelope = frames.with_ghosts(frame, envelope, frame.reach + 1)
    target = frames.at_rest(other)
    for axis, xi in enumerate(target.axes):
        x = target.centre[axis] + target.half_width[axis] * xi
        index = (x - frame.centre[axis] + frame.half_width[axis]) / frame.spacing[axis]
        envelope = lattice.resample(envelope, index, axis + 1, frame.reach)
    carrier = jnp.exp(1j * frame.phase(frame.coordinates(target.points(target.xi)))).reshape(1, *target.shape)
    return jnp.sqrt(
        frames.density(carrier * envelope - frames.envelope_in(target, other)).sum() * target.spacing.prod()
    )
