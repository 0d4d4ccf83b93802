"""The start on a lattice that is fine enough for it."""

from collections.abc import Callable

import numpy as np

from bohmjax._fitting import fourier
from bohmjax._fitting.lattice import OPEN, PERIODIC
from bohmjax._fitting.sequences import GOLDEN
from bohmjax._model import domain, frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.physical import check_physical
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._solve.lattice import sizes
from bohmjax._solve.lattice.search import Box, LogWave, Start, as_points
from bohmjax._solve.question import Question
from bohmjax.methods.lattice.carry import check_lattice

FEWEST_POINTS = {1: 256, 2: 32, 3: 24}  # An axis, by dimension. Fewer would save no time.
WIDER = 1.3  # The first window, against the box that holds the wave.
NUDGE = 1 / 64  # In gaps: how far apart the phase is read, for its slope.

Values = Callable[[Frame, np.ndarray], np.ndarray]


def sample(found: Start, system: System, question: Question, allowed: float) -> tuple[Wave, float, float]:
    """The wave, its log ∫|ψ|² and its error between the points, which are as many as bring that to what is allowed."""
    d, log_psi = len(found.box), found.log_psi
    ends = domain.ends_of(system.domain, d) or (OPEN,) * d
    shape = tuple(sizes.fast_size(FEWEST_POINTS[d], end) for end in ends)
    _check(log_psi, _frame(found.box, ends, shape), system, question)

    def values(frame: Frame, xi: np.ndarray) -> np.ndarray:
        """ψ over its peak and without the carrier, `(c, n)`. Far from the wave a formula may overflow to NaN."""
        logs = log_psi(frame.points(xi)).T - found.log_peak - 1j * frame.phase(xi)
        return np.nan_to_num(np.exp(logs), posinf=0, neginf=0)

    while True:
        plain = _frame(found.box, ends, shape)
        envelope, errors = _with_errors(values, frame := _with_carrier(values, plain))
        if errors.max() > allowed and (other := _with_errors(values, plain))[1].max() < errors.max():
            frame, (envelope, errors) = plain, other  # Parts that collide are smoother with no carrier.
        for axis in np.flatnonzero(errors > allowed).tolist():
            shape = sizes.larger(shape, ends, axis)
        if shape == frame.shape or np.prod(shape) > min(sizes.MOST_POINTS[d], 16 * found.looks):
            total = frames.density(envelope).sum()
            log_norm = 2 * found.log_peak + np.log(total * frame.spacing.prod())
            return Wave(frame, envelope / np.sqrt(total), np.float64(0)), log_norm, errors.max()


def _frame(box: Box, ends: tuple[str, ...], shape: sizes.Shape) -> Frame:
    kinds, (low, high) = np.array(ends), box.T
    high = high - (high - low) / np.array(shape) * (kinds == PERIODIC)
    return Frame((low + high) / 2, (high - low) / 2 * np.where(kinds == OPEN, WIDER, 1), 0 * low, 0 * low, shape, ends)


def _with_carrier(values: Values, frame: Frame) -> Frame:
    """On each open axis, the line that fits the momentum best."""
    xi, psi = frame.xi, values(frame, frame.xi)
    drift, chirp = np.zeros((2, len(frame.shape)))
    for axis in np.flatnonzero(frame.is_open):
        nudge = NUDGE * frame.spacing * (np.arange(len(drift)) == axis)
        lag = (psi.conj() * values(frame, xi + nudge / frame.half_width)).sum(0)
        rows = np.stack([np.ones(len(xi)), xi[:, axis], np.angle(lag) / nudge[axis]], 1) * np.sqrt(abs(lag))[:, None]
        drift[axis], chirp[axis] = np.linalg.lstsq(rows[:, :2], rows[:, 2])[0]
    return frame.replace(drift=drift, chirp=chirp)


def _with_errors(values: Values, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The envelope, and along each axis how far its Fourier series is from ψ between the points."""
    envelope, errors = values(frame, frame.xi).reshape(-1, *frame.shape), []
    for axis, shift in enumerate(GOLDEN * np.eye(len(frame.shape))):
        factors = [np.exp(1j * gaps * turns) for gaps, turns in zip(shift, frame.turns, strict=True)]
        xi = np.minimum(frame.xi + shift * 2 / (frame.shape[axis] - 1), 1)  # ψ need not exist past the last points.
        misses = values(frame, xi).reshape(envelope.shape) - fourier.filtered(envelope, frame.ends, factors)
        errors.append(np.linalg.norm(np.delete(misses, -1, axis + 1)) / np.linalg.norm(envelope))
    return envelope, np.nan_to_num(errors, nan=1)


def _check(log_psi: LogWave, frame: Frame, system: System, question: Question) -> None:
    """What `simulate` asks of a start."""
    points, dtype = frame.points(frame.xi), question.near.dtype
    x, logR = as_points(points, dtype), np.nan_to_num(log_psi(points).real, nan=-np.inf)
    logR = logR[:, 0] if logR.shape[1] == 1 else logR
    state = State(x, 0 * x, logR, 0 * logR, frame.shape if x.ndim > 1 else None, frame.ends)
    check_lattice(state, system)
    check_physical(system, state, dtype.type(0), question.until)
