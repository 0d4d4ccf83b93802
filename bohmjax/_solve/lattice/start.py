"""The start on a lattice that is fine enough for it."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bohmjax._model import domain, frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.state import State
from bohmjax._model.system import as_points
from bohmjax._numerics.detail import REACH, STRIDES, fine_detail
from bohmjax._numerics.sequences import GOLDEN, evenly_mixed
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import OPEN, PERIODIC, WALLS
from bohmjax._reading.potential import check_physical
from bohmjax._reading.search import widened
from bohmjax._solve.lattice import sizes
from bohmjax._solve.lattice.search import Box, Found
from bohmjax._solve.question import Question
from bohmjax.methods._lattice.tracers import spread_on

FEWEST_POINTS = {1: 256, 2: 32, 3: 24}  # An axis, by dimension. Fewer would save no time.
WIDER = 1.3  # The first window, against the box that holds the wave.
FADED = 1.15  # A slow tail is faded out by here, so that it does not reach the rims.
BAND_FADES = 0.6, 1.0  # Between these shares of the largest wave number.
FINER = 2  # Points at which the start is read, for each of a fixed lattice's.
NUDGE = 1 / 64  # In gaps: how far apart the phase is read, for its slope.
SPREAD_POINTS = {1: 2**16, 2: 384, 3: 64}  # An axis, on which tracers are spread.
NARROW_SAMPLES, NARROWEST = 128, 1e-8  # In each orthant round a mark, and the least distance from it, in half widths.
SPIKE = 3  # The norm of a spike, over that of its fine detail.
UNSEEN = 4  # Times what the points show of a start's error. Less than this is the same error, sampled more roughly.

EnvelopeAt = Callable[[Frame, np.ndarray], np.ndarray]


class Start(NamedTuple):
    wave: Wave
    log_norm: float  # log ∫|ψ|².
    error: float  # From what lies between the points and past the window.
    fits: bool  # Whether it has all the points that it asked for.


def on_fitting_lattice(
    found: Found, question: Question, allowed: float, most_points: float, fades: bool = False
) -> Start:
    """With this error for what the window leaves out, and again for what the points do."""
    d, box = len(question.near), found.box(allowed**2)
    ends, bounds = domain.ends_of(question.system.domain, d) or (OPEN,) * d, domain.bounds(question.system.domain, d)
    is_open = (np.array(ends) == OPEN)[:, None]
    window = np.where(is_open | np.isinf(bounds), widened(box, WIDER), bounds)
    least = np.maximum(2 * np.ptp(window, axis=1) / found.narrowest, FEWEST_POINTS[d])  # No peak is between the points.
    shrink = min((most_points / least.prod()) ** (1 / d), 1)
    shape = tuple(map(sizes.fast_size, np.maximum(least * shrink, FEWEST_POINTS[d]), ends))
    values = partial(_envelope_values, found, np.where(is_open, box, [-1e300, 1e300]) if fades else None)
    while True:
        plain = frame_over(window, ends, shape)
        envelope, errors = _with_errors(values, frame := _with_carrier(values, plain))
        if errors.max() > allowed and (other := _with_errors(values, plain))[1].max() < errors.max():
            frame, (envelope, errors) = plain, other  # Parts that collide are smoother with no carrier.
        if errors.max() <= allowed:
            errors = _with_narrow_parts(found, values, frame, envelope, errors)
        for axis in np.flatnonzero(errors > allowed).tolist():
            shape = sizes.larger(shape, ends, axis)
        if shape == frame.shape or math.prod(shape) > most_points:
            envelope, errors = _softened(envelope, ends, errors) if fades else (envelope, errors)
            error = math.hypot(found.outside(box), *errors) if shrink == 1 else 1.0
            return _normalised(found, frame, envelope, error, shape == frame.shape and shrink == 1)


def on_frame(found: Found, frame: Frame) -> Start:
    """Its error is only that between the points. It is read on finer ones, so that a cusp or a jump aliases less."""
    walled, finer = (
        np.array(frame.ends) == WALLS,
        FINER if FINER ** len(frame.shape) * math.prod(frame.shape) < 32 * found.samples else 1,
    )
    shape = tuple(((frame.shape - walled) * finer + walled).tolist())
    half_width = frame.spacing / finer * (np.array(shape) - 1) / 2
    fine = frame.replace(centre=frame.centre - frame.half_width + half_width, half_width=half_width, shape=shape)
    values, errors = _with_errors(partial(_envelope_values, found, None), fine)
    errors = _with_narrow_parts(found, partial(_envelope_values, found, None), fine, values, errors)
    envelope = fourier.coarsened(values, frame.ends, frame.shape)
    dropped = fourier.refined(envelope, frame.ends, shape) - values * frames.off_walls(fine)
    error = math.hypot(np.linalg.norm(dropped) / np.linalg.norm(values), *errors)
    return _normalised(found, frame, envelope, error, True)


def _envelope_values(found: Found, box: Box | None, frame: Frame, xi: np.ndarray) -> np.ndarray:
    """ψ over its peak and without the carrier, `(c, n)`. It fades past a `box`."""
    x = frame.points(xi)
    values = np.exp(found.log_psi(x).T - found.log_peak - 1j * frame.phase(xi))
    if box is not None:
        values *= _fading(abs(x - box.mean(1)) / (np.ptp(box, axis=1) / 2), 1, FADED).prod(1)
    return np.nan_to_num(values, posinf=0, neginf=0)  # Far from the wave a formula may overflow to NaN.


def _fading(x: np.ndarray, first: float, last: float) -> np.ndarray:
    """From one to zero, smoothly."""
    depth = ((x - first) / (last - first)).clip(0, 1)
    return 1 - depth**3 * (10 - 15 * depth + 6 * depth**2)


def _softened(envelope: np.ndarray, ends: tuple[str, ...], errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A jump that is cut off at the end of the band rings far and wide. So the band fades, where that costs little."""
    errors = errors.copy()
    for axis in np.flatnonzero(np.array(ends) == OPEN):
        factors = [
            _fading(abs(fourier.turns(n, end)) / np.pi * (k == axis), *BAND_FADES)
            for k, (n, end) in enumerate(zip(envelope.shape[1:], ends, strict=True))
        ]
        softer = fourier.filtered(envelope, ends, factors)
        if (lost := np.linalg.norm(softer - envelope) / np.linalg.norm(envelope)) < errors[axis]:
            envelope, errors[axis] = softer, math.hypot(lost, errors[axis])
    return envelope, errors


def _normalised(found: Found, frame: Frame, envelope: np.ndarray, error: float, fits: bool) -> Start:
    envelope = envelope * frames.off_walls(frame)
    total = frames.density(envelope).sum() + np.finfo(float).tiny
    log_norm = 2 * found.log_peak + np.log(total * frame.spacing.prod())
    return Start(Wave(frame, envelope / np.sqrt(total), np.float64(0)), log_norm, error, fits)


def frame_over(window: Box, ends: tuple[str, ...], shape: sizes.Shape) -> Frame:
    low, high = window.T
    high = high - (high - low) / np.array(shape) * (np.array(ends) == PERIODIC)
    return Frame((low + high) / 2, (high - low) / 2, 0 * low, 0 * low, shape, ends)


def _with_carrier(values: EnvelopeAt, frame: Frame) -> Frame:
    """On each open axis, the line that fits the momentum best."""
    xi, psi = frame.xi, values(frame, frame.xi)
    drift, chirp = np.zeros((2, len(frame.shape)))
    for axis in frame.open_axes:
        nudge = NUDGE * frame.spacing * (np.arange(len(drift)) == axis)
        lag = (psi.conj() * values(frame, xi + nudge / frame.half_width)).sum(0)
        rows = np.stack([np.ones(len(xi)), xi[:, axis], np.angle(lag) / nudge[axis]], 1) * np.sqrt(abs(lag))[:, None]
        drift[axis], chirp[axis] = np.linalg.lstsq(rows[:, :2], rows[:, 2])[0]
    return frame.replace(drift=drift, chirp=chirp)


def _with_errors(values: EnvelopeAt, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The envelope, and along each axis how far its Fourier series is from ψ between the points."""
    envelope, errors = values(frame, frame.xi).reshape(-1, *frame.shape), []
    for axis, shift in enumerate(GOLDEN * np.eye(len(frame.shape))):
        factors = [np.exp(1j * gaps * turns) for gaps, turns in zip(shift, frame.turns, strict=True)]
        xi = np.minimum(frame.xi + shift * 2 / (frame.shape[axis] - 1), 1)  # ψ need not exist past the last points.
        misses = values(frame, xi).reshape(envelope.shape) - fourier.filtered(envelope, frame.ends, factors)
        errors.append(np.linalg.norm(np.delete(misses, -1, axis + 1)) / np.linalg.norm(envelope))
    return envelope, np.nan_to_num(errors, nan=1)


def _with_narrow_parts(
    found: Found, values: EnvelopeAt, frame: Frame, envelope: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The errors of each axis, or far larger ones from a part that fits between the points.

    It is sought at all distances from each mark, from the whole window down.
    """
    d, gaps = len(frame.shape), 2 / (np.array(frame.shape) - 1)
    count = NARROW_SAMPLES * 2**d * found.samples // 2**16
    shares = 2 * evenly_mixed(count, d) - 1
    offsets = np.sign(shares) * NARROWEST ** (1 - abs(shares))
    volumes = np.prod(-2 * math.log(NARROWEST) * abs(offsets) / gaps, 1) / count  # In cells of the lattice.
    xi, missed = frame.coordinates(found.marks)[:, None] + offsets, np.zeros(d)
    for axis, stride in enumerate(np.mean(STRIDES) * np.diag(gaps)):
        is_read = (abs(offsets[:, axis]) < 2 * gaps[axis]) & (abs(xi) + REACH * stride < 1).all(2)
        if is_read.any():
            detail = np.zeros(is_read.shape)
            detail[is_read] = fine_detail(lambda xi: values(frame, xi).T, xi[is_read], stride[None])
            missed[axis] = SPIKE * math.sqrt((detail**2 @ volumes).max() / frames.density(envelope).sum())
    return np.where(missed > UNSEEN * errors, missed, errors)


def check(start: Start, question: Question) -> None:
    """What `simulate` asks of a potential."""
    frame, dtype = start.wave.frame, question.near.dtype
    x, logR = frame.x.astype(dtype), np.zeros((math.prod(frame.shape), len(start.wave.envelope)))
    logR = logR[:, 0] if logR.shape[1] == 1 else logR
    state = State(x, 0 * x, logR, logR, frame.shape if x.ndim > 1 else None, frame.ends)
    check_physical(question.system, state, dtype.type(0), question.until)


def spread_as_density(found: Found, frame: Frame, count: int) -> np.ndarray:
    """Even quantiles of the first axis, and on each further one evenly mixed quantiles given those before."""
    d = len(frame.shape)
    frame = frame.replace(shape=tuple(max(n, SPREAD_POINTS[d] * found.samples // 2**16) for n in frame.shape))
    whole = frames.density(_envelope_values(found, None, frame, frame.xi)).reshape(frame.shape)
    x, middles = spread_on(frame, whole, count)
    is_in_wall = found.log_psi(x).real.max(1, keepdims=True) == -np.inf
    return as_points(np.where(is_in_wall, middles, x))
