"""Keeps a wave inside its lattice, in position and in wave number. `solve` and `carried()` share this rule.

When the wave nears a rim, it is given the carrier that leaves it most room and is interpolated onto a new window. Any
choice gives the same ψ in exact arithmetic, so no derivative passes through one.

All is for one open axis, in units that the lattice sets: positions and wave numbers both run from −1 to 1, and the
largest wave number moves one unit in one unit of time. The *carrier* is the plane wave, with a chirp, that is divided
out of ψ. The *band* is the range of wave numbers, and a *rim* is the outer tenth of the window or of the band.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.namespace import constant, decided, namespace
from bohmjax._jax.shapes import Flag, PerAxis, Scalar, ScalarLike
from bohmjax._model import frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import marginal

Pair = Float[Array, " 2"]

RIM = 0.9  # Past this, in position or in wave number, steering tapers the wave to zero.
MARGIN = 1.5  # How many times wider than the wave a frame at rest keeps its window and its band,
LEAST_MARGIN = 1.2  # and what is left of that when it is steered again.
GAIN = 1.05  # Steering must widen the margin by this, and by more than rounding to whole gaps can take.
PLANE_BONUS = 1.15  # A plane wave is the carrier unless another leaves this much more room, since it may rest.
LOOK_AHEAD = 0.25  # Of a step that can be taken again. Steering for all of it would spend points to save steps.


class Support(NamedTuple):
    """Where a wave ends. Its densities are the probability in a piece as wide as a rim."""

    level: Scalar  # The density that marks an end.
    edges: Pair
    band: Pair
    rims: Pair  # The largest density in the rim of the window, and in that of the band.


def _cell_centres(points: int, finer: int = 1) -> np.ndarray:
    return (2 * np.arange(finer * points) / finer + 1) / points - 1


def _first_and_last(densities: Array, places: np.ndarray, level: Scalar) -> Array:
    """The first and the last place at which each density reaches the level, or half of its peak."""
    xp = namespace(densities)
    reached = densities >= xp.minimum(level, densities.max(-1, keepdims=True) / 2)
    sides = np.array([-1, 1], densities.dtype)
    outward = sides[None, :, None] * places.astype(densities.dtype)[:, None]
    return sides[None] * xp.where(reached[:, None], outward, -2).max(-1)


def supports(wave: Wave, faintest: ScalarLike) -> dict[int, Support]:
    """For each open axis. The level rises to what either rim holds, so that neither error outweighs the other."""
    xp, found = namespace(wave.envelope), {}
    both = frames.density(wave.envelope), frames.spectrum(wave.frame, wave.envelope)
    for axis in wave.frame.open_axes:
        n = wave.frame.shape[axis]
        places = np.stack([_cell_centres(n), 2 * np.fft.fftfreq(n)])
        densities = xp.stack([marginal(values, axis) for values in both]) * (n * (1 - RIM) / 2)
        rims = xp.where(abs(places) > RIM, densities, 0).max(1)
        level = xp.maximum(faintest, rims.max())
        edges, band = _first_and_last(densities, places, level) + np.array([[-1, 1]], densities.dtype) / n
        found[axis] = Support(level, edges, band, rims)
    return found


class Units(NamedTuple):
    time: Scalar
    speed: Scalar  # Of the frame's centre,
    dilation: Scalar  # and the rate at which its width grows. The carrier's wave number at y is speed + dilation·y.


def _units(frame: Frame, mass: PerAxis, axis: int) -> Units:
    n, gap = frame.shape[axis], frame.spacing[axis]
    dilation = frame.chirp[axis] * gap / np.pi * (n / (n - 1))
    return Units(mass[axis] * gap**2 * n / (2 * np.pi), frame.drift[axis] * gap / np.pi, dilation)


def _middle_and_half(pairs: Array) -> tuple[Array, Array]:
    return (pairs[..., 1] + pairs[..., 0]) / 2, (pairs[..., 1] - pairs[..., 0]) / 2


def _needed_half_width(half: Scalar, speed: Array, spread: Array, dilation: Array, time: Scalar) -> Array:
    """The half width that a free wave needs for a time, in a frame that dilates. It is vast if that collapses."""
    xp = namespace(half, time)
    flight = abs(time) / xp.maximum(1 + dilation * time, 1e-9)
    return xp.hypot(half, spread * flight) + abs(speed) * flight


def is_due(support: Support, frame: Frame, mass: PerAxis, axis: int, h: Scalar) -> Flag:
    """Whether to steer before a step of h."""
    xp, units = namespace(support.level, h), _units(frame, mass, axis)
    (middle, half), (speed, spread) = _middle_and_half(support.edges), _middle_and_half(support.band)
    reach = _needed_half_width(half, speed, spread, units.dilation, h / units.time)
    margin, room = RIM / xp.maximum(abs(middle) + reach, abs(speed) + spread), RIM / xp.sqrt(reach * spread)
    return (GAIN + 1 / frame.shape[axis]) * margin < xp.minimum(xp.minimum(room, xp.sqrt(room)), LEAST_MARGIN)


def _unseen(points: int) -> float:
    """How far a part of the wave must go to be past a rim: both rims, the margin, and the narrowest fast packet."""
    return 4 * (1 - RIM) + 32 / points


def impulses(values: Array, shape: tuple[int, ...], h: Scalar) -> Array:
    """At each point, what V adds to the wave number in a time h, over what could take it round the band unseen."""
    xp, values = namespace(values), values.real.reshape(*shape, -1)
    found = xp.zeros(shape, values.dtype)
    for axis, points in enumerate(shape):
        behind, ahead = (abs(xp.roll(values, side, axis) - values) for side in (1, -1))
        slope = xp.minimum(behind, ahead).max(-1)  # A jump has none.
        found = xp.fmax(found, slope * abs(h) / (np.pi * _unseen(points)))
    return found


def longest_step(support: Support, frame: Frame, mass: PerAxis, axis: int) -> Scalar:
    """In which no part of the wave can cross a rim unseen, and the frame keeps half of its width."""
    units = _units(frame, mass, axis)
    fastest = abs(support.band).max() / _unseen(frame.shape[axis])
    return units.time / namespace(fastest).maximum(fastest, 2 * abs(units.dilation))


def _flow_dilation(fine: Array, coefficients: Array, dilation: Scalar, time: Scalar) -> Scalar:
    """The dilation that takes the frame to the width that free flight would give the wave."""
    xp, n = namespace(fine), coefficients.shape[1]

    def centred(places: np.ndarray, values: Array) -> tuple[Array, Array]:
        weights = frames.density(values)
        weights = weights / (weights.sum() + xp.finfo(weights.dtype).tiny)
        return places.astype(weights.dtype) - (weights * places.astype(weights.dtype)).sum(), weights

    (y, density), (k, spectrum) = centred(_cell_centres(n, 2), fine), centred(2 * np.fft.fftfreq(n), coefficients)
    flow = xp.angle((fine.conj() * xp.roll(fine, -1, 1)).sum(0)) * (2 / np.pi)
    variance, covariance = (density * y**2).sum() + n**-2.0, (density * y * flow).sum()
    speed_squared = (spectrum * k**2).sum() + dilation * (2 * covariance + dilation * variance)
    growth = (2 * covariance + time * speed_squared) / variance + 2 * dilation
    return growth / (1 + xp.sqrt(abs(1 + time * growth)))


class Candidate(NamedTuple):
    """A new carrier and window. Each field may hold several to choose from."""

    shift: Array  # What the carrier's wave number gains at the middle of the wave,
    shear: Array  # and what its slope gains.
    reach: Array  # Half of the wave's width,
    band: Array  # and of its band.

    @property
    def room(self) -> Array:
        """The margin that the window and the band can both have."""
        return RIM / (self.reach * self.band) ** 0.5


class Steered(NamedTuple):
    wave: Wave
    room: Scalar
    cut: Scalar  # The probability in the new rims and past them.


def steered(
    wave: Wave, support: Support, mass: PerAxis, axis: int, h: Scalar, room_to_rest: float, least_band: float = 0
) -> Steered:
    """The wave on a new window along one axis, for a step of h.

    Args:
        room_to_rest: the frame stops if it then has more room than this, since steps at rest are cheaper.
        least_band: the momentum that the band must hold, whatever the wave needs.
    """
    xp, frame, units = namespace(wave.envelope), wave.frame, _units(wave.frame, mass, axis)
    n, time, (middle, half) = frame.shape[axis], h / units.time, _middle_and_half(support.edges)
    own, y, k = (each.astype(mass.dtype) for each in (_cell_centres(n), _cell_centres(n, 2), 4 * np.fft.fftfreq(2 * n)))

    # Three slopes of the carrier are tried, on twice the points so that none aliases: none, the last, and the flow's.
    lines = xp.moveaxis(wave.envelope, axis + 1, -1)
    coefficients = xp.fft.fft(lines.reshape(-1, n))
    fine = xp.fft.ifft(fourier.zero_padded(coefficients, 1, 2 * n))
    to_flow = xp.clip(
        _flow_dilation(*constant((fine, coefficients)), units.dilation, time) - units.dilation, -1 / half, 1 / half
    )
    shears = xp.stack([-units.dilation, 0 * to_flow, to_flow])
    sheared = xp.fft.fft(
        fine[None] * fourier.phasor(-np.pi * n / 4 * shears[:, None, None] * (y[None, None] - middle) ** 2)
    )
    spectra = frames.density(constant(sheared).swapaxes(0, 1)) / (4 * n)
    speeds, spreads = _middle_and_half(_first_and_last(spectra * (n * (1 - RIM) / 2), k[None], support.level))

    # Each moves with the middle of its band. Before them comes the first again, standing still.
    slopes, shifts = xp.asarray([0, 0, 1, 2]), xp.concatenate([-(units.speed + units.dilation * middle)[None], speeds])
    speeds, spreads, shears = speeds[slopes] - shifts, spreads[slopes] + 1 / n, shears[slopes]
    bands = xp.maximum(abs(speeds) + spreads, least_band * frame.spacing[axis] / np.pi)
    candidates = Candidate(
        shifts, shears, _needed_half_width(half, speeds, spreads, units.dilation + shears, time), bands
    )
    rooms = xp.where(abs(shears) * half <= 1 + 1 / n, candidates.room, 0)
    best = decided(
        xp.where(rooms[0] > room_to_rest, 0, xp.argmax(rooms * np.array([PLANE_BONUS, PLANE_BONUS, 1, 1], y.dtype)))
    )
    candidate = Candidate(*xp.stack(candidates)[:, best])

    first, zoom = _new_window(candidate, middle, n, best == 0)
    centre, in_band = (2 * first + (zoom - 1) * (n - 1)) / n, (k - candidate.shift) * zoom
    places = centre + zoom * own
    values = fourier.zoomed(sheared[slopes[best]] * _taper(in_band)[None], first, zoom)
    values *= (
        _taper(own)
        * (abs(places) < 1)
        * zoom**0.5
        * fourier.phasor(-np.pi * n / 2 * candidate.shift * (places - middle))
    )[None]
    cut = (
        spectra[slopes[best]] * (abs(in_band) > RIM)
        + frames.density(constant(fine)) / 2 * (abs(y - centre) > RIM * zoom)
    ).sum()

    # The carrier's wave number and phase at the new centre. Both rates are exactly zero where the candidate has none.
    dilation, aside, per_gap = units.dilation + candidate.shear, centre - middle, np.pi / frame.spacing[axis]
    drift = (best > 0) * per_gap * (units.speed + units.dilation * middle + candidate.shift + dilation * aside)
    turn = centre * (units.speed + units.dilation * centre / 2) + aside * (
        candidate.shift + candidate.shear * aside / 2
    )
    numbers = {
        "centre": frame.centre[axis] + frame.spacing[axis] * n / 2 * centre,
        "half_width": frame.half_width[axis] * zoom,
        "drift": drift,
        "chirp": (best > 1) * per_gap * dilation * zoom * ((n - 1) / n),
    }
    here = np.arange(len(frame.shape)) == axis
    frame = frame.replace(**{name: xp.where(here, value, getattr(frame, name)) for name, value in numbers.items()})
    envelope = xp.moveaxis(values.reshape(lines.shape), -1, axis + 1)
    return Steered(Wave(frame, envelope, wave.phase + np.pi * n / 2 * turn), rooms[best], cut)


def _new_window(candidate: Candidate, middle: Scalar, points: int, rests: Flag) -> tuple[Scalar, Scalar]:
    """The old index of the first point, and the new gap over the old one.

    A moving frame shares its room evenly. One at rest changes as little as it can, so that it settles in a well.
    """
    xp = namespace(middle)
    margin = xp.where(rests, xp.minimum(candidate.room, MARGIN), candidate.room) / RIM
    widest = 1 / (candidate.band * margin)
    centre = xp.where((abs(middle) + candidate.reach) * margin <= widest, 0, middle)
    zoom = xp.clip(1, (abs(middle - centre) + candidate.reach) * margin, widest)
    zoom = decided(xp.maximum(xp.round(zoom * fourier.ZOOM_STEPS), 1)) / fourier.ZOOM_STEPS
    # The odd offset keeps a symmetric wave off a tie, which rounding would break one way or the other.
    return decided(xp.round(centre * points / 2 + (1 - zoom) * (points - 1) / 2 + 1e-3)), zoom


def _taper(places: Any) -> Array:
    depth = namespace(places).clip((abs(places) - RIM) / (1 - RIM), 0, 1)
    return 1 - depth**2 * (3 - 2 * depth)
