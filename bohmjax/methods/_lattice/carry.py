"""What a lattice method keeps between its steps, and the starts that it can take."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from bohmjax._jax.shapes import Envelope, Scalar
from bohmjax._model import domain, frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._numerics.spectral.lattice import WALLS
from bohmjax._support import checks
from bohmjax.methods._lattice.kicks import Operator
from bohmjax.methods._lattice.splitting import Phases
from bohmjax.methods._lattice.tracers import Ensemble

FEWEST_POINTS = 16
COPIES = 40  # Numbers that a step holds at once, for each value of the wave.
AT_WALL = 1e-3  # Of the peak. Setting less than this to zero changes the wave by less than any doubt's limit.


class Tables(NamedTuple):
    """What a static V gives every step while the frame rests."""

    level: Scalar
    operator: Operator
    phases: Phases  # Of a fixed step.


class LastCheck(NamedTuple):
    """The last substep whose error was measured."""

    h: Scalar
    error: Scalar
    since: Scalar  # Substeps.
    energy: Scalar  # After the latest substep, checked or not,
    drift: Scalar  # and the most that it has changed in one that was checked.


class Carry(NamedTuple):
    wave: Wave  # With an absorber, a copy under a second one follows its components. The two differ by what reflects.
    log_norm: Scalar  # Constant: what scaling φ took out.
    ensemble: Ensemble | None
    age: Scalar  # The time since the start.
    t: Scalar | None  # With a vector potential or a spin, whose velocities need it.
    absorbed: Scalar | None  # By V, if it is complex,
    cut: Scalar  # and by steering.
    at_rim: Scalar  # The most so far, since a wave may pass between two probes.
    step_errors: Scalar  # Their sum, under a tolerance.
    tables: Tables | None
    last_check: LastCheck
    own: Any  # What only one method keeps.

    @property
    def frame(self) -> Frame:
        return self.wave.frame

    @property
    def envelope(self) -> Envelope:
        """Without the copy."""
        return self.wave.envelope[: len(self.wave.envelope) // (1 + (self.absorbed is not None))]


def density_matrices(envelope: Envelope) -> Array:
    """At each point: |φ|², or for components the matrix φ̄ᵢφⱼ."""
    if len(envelope) == 1:
        return frames.density(envelope).ravel()
    phi = envelope.reshape(len(envelope), -1).T
    return phi.conj()[:, :, None] * phi[:, None]


def check_lattice(state: State, system: System) -> None:
    if state.x.ndim > 1 and state.lattice is None:
        raise ValueError(
            f"this method needs an even rectangular lattice, and these points of shape {state.x.shape} are "
            "not known to be one: give init the points of grids.lattice, or in 1D points of shape (n,)"
        )
    shape, x = frames.shape_of(state), checks.known(state.x)
    if min(shape) < FEWEST_POINTS:
        raise ValueError(f"too few points: this method needs {FEWEST_POINTS} an axis and has {shape}")
    if state.x.ndim == 1:
        checks.ascending("x", state.x)
    if x is not None and not frames.is_even(x, shape):  # type: ignore[arg-type]
        raise ValueError("this method needs evenly spaced points: make them with linspace or grids.lattice")
    domain.check_spanned(system.domain, state.x, shape)
    if not checks.is_traced(state.logR) and not is_zero_at_walls(state):
        raise ValueError(
            f"ψ must be zero at a wall, but has {np.exp(_at_walls(state)):.2g} of its peak there: "
            "move the walls away from the wave, or multiply it by a factor that vanishes at them"
        )
    size = COPIES * state.logR.size * state.x.dtype.itemsize * 2 ** (state.ends or ()).count(WALLS)
    checks.fits_in_memory(f"a lattice of shape {shape}", size, "use fewer points, or methods.scattered()")


def _at_walls(state: State) -> Any:
    """The largest logR at a wall, less the peak's. Takes NumPy arrays too."""
    shape, walled = frames.shape_of(state), np.zeros(frames.shape_of(state), bool)
    for axis, end in enumerate(state.ends or ()):
        walled.swapaxes(0, axis)[[0, shape[axis] - 1]] |= end == WALLS
    return state.logR[np.flatnonzero(walled)].max(initial=-np.inf) - state.logR.max()


def is_zero_at_walls(state: State) -> Any:
    return WALLS not in (state.ends or ()) or _at_walls(state) < np.log(AT_WALL)
