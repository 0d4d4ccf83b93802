"""A run in stretches of time. Before each the lattice is steered, and one that errs too much is taken again."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from bohmjax._model import frames, magnetic
from bohmjax._model.frames import Wave
from bohmjax._model.system import diagonal, is_driven
from bohmjax._solve.lattice.budget import Budget
from bohmjax._solve.lattice.following import Advance, Following, Stretch, next_step
from bohmjax._solve.lattice.lattice import LEAST_ROOM, MAX_RIM_GROWTH, Lattice
from bohmjax._solve.lattice.potential import LONGEST_STRETCH
from bohmjax._solve.lattice.propagators import Propagators, Split, without_copy
from bohmjax._solve.lattice.trail import Trail
from bohmjax._trust.status import Status
from bohmjax.methods._lattice import health, splitting, steering
from bohmjax.methods._lattice.kicks import with_walls

RESERVE = 2.5  # New points must leave so many times their work, since a smaller gap needs more terms.
STEP_SHARE, DETAIL_SHARE = 0.4, 0.15  # Of the accuracy: for the steps, and for V between the points.
LEAST_SHARE = 1e-4  # Of what is left of one of those, for a stretch however short.
SERIES_SHARE = 1e-6  # Of the accuracy, for the terms that a series leaves out.
PULSE_SHARE = 3e-3  # For a step that follows V in time.
MOST_STEPS = 32  # In a stretch, before they are doubled.
MOST_STRANG_STEPS = 4  # If a stretch needs more, one step of fourth order is the better buy.
PASSING = 3  # In its widths: how far a wave may move along a bounded axis between two looks at V.
SHORTEST = 1e-14  # Of the run. With shorter steps it has stalled.
NEAR_THE_LAST = 1e-3  # Of the run: how closely it finds the time from which V is NaN.


class ShortPulseError(Exception):
    """A pulse was found by luck, so that earlier ones may have been missed."""

    def __init__(self, longest_stretch: float) -> None:
        self.longest_stretch = longest_stretch


class March:
    def __init__(self, lattice: Lattice, following: Following | None, propagators: Propagators, until: float) -> None:
        self.lattice, self.following, self.propagators, self.until = lattice, following, propagators, until
        self.potential, self.mass = propagators.potential, propagators.mass
        self.driven = is_driven(self.potential.system)
        self.free = self.potential.system.potential is None and not propagators.is_magnetic
        self.t, self.status = 0.0, Status.OK
        self.stretch = self.step = abs(until)  # The next of each.
        self.order = 4 if self.driven else 2  # Of the split steps.
        self.longest_stretch = abs(until) * (LONGEST_STRETCH if self.driven else 1)
        self.step_error = self.detail_error = self.at_seams = 0.0
        self.last_switch, self.longest_taken = math.inf, 0.0
        self.trail = Trail(self.mass)
        self.budget, self._last_step = Budget(len(self.mass)), 0.0
        self._steer(force=True)
        self._first_rounding = self._rounding()

    @property
    def must_rest(self) -> bool:
        """A frame at rest keeps an absorber in its place between the points, and a vector potential needs one."""
        return self.propagators.absorbing or self.propagators.is_magnetic

    @property
    def series_error(self) -> float:
        return max(SERIES_SHARE * self.lattice.accuracy, 1e-14)

    @property
    def wave(self) -> Wave:
        return without_copy(self.lattice.wave, self.propagators.absorbing)

    def errors(self) -> dict[str, float]:
        """The parts of the estimate, by the names of their doubts."""
        return {
            "step": self.step_error,
            "ends": self.lattice.error,
            "potential": self.detail_error,
            "seam": self.at_seams,
            "precision": self.lattice.eps * (30 + self.propagators.stages / 4)
            + self._first_rounding
            + self._rounding(),
        }

    def _rounding(self) -> float:
        return float(health.rounding_error(self.wave, self.lattice.eps))

    def doubts(self) -> dict[str, float]:
        """For a row of the log."""
        frame, envelope, _ = self.wave
        gain = frames.density(envelope).sum() + self.lattice.cut - 1
        row = {"t": self.t, "stable_dt": math.inf, "norm": abs(gain), **self.errors()}
        if self.following is not None:
            row["tracers"] = self.following.doubt
        if self.propagators.absorbing:
            absorber = self.propagators.absorber(self.potential.at(frame.x, self.t), frame)
            row |= {"norm": max(gain, 0), "absorber": health.reflected(self.lattice.wave, absorber)}
        return row

    def go_to(self, goal: float) -> Iterator[float]:
        """Yields the time after each stretch."""
        while self.t != goal and self.status == Status.OK:
            self._steer()
            longest = min(self.stretch, self.lattice.crossing_time, self.longest_stretch, self._drifting_time())
            stretches = math.ceil(abs(goal - self.t) / longest * (1 - 1e-9))
            if not (time := self._while_defined((goal - self.t) / stretches)):
                self.status = Status.BAD_POTENTIAL
                return
            time = self._try(time)
            self.t = goal if time == goal - self.t else self.t + time
            self.longest_taken = max(self.longest_taken, abs(time))
            self.at_seams = max(self.at_seams, self.potential.at_seams(self.wave, self.t))
            is_stuck = min(self.stretch, self.step) < SHORTEST * abs(self.until)
            if is_stuck or self.budget.falls_short(self.propagators.work, self.t, self.until):
                self.status = Status.STALLED
            yield self.t

    def _while_defined(self, time: float) -> float:
        """The part of a stretch at whose end V still has a value under the wave. Zero if the run is near its last."""
        density = frames.density(self.wave.envelope).ravel()
        while self.driven and abs(time) > 0:
            frame = self.wave.frame.after(time, self.mass)
            if density @ self.potential.is_nan(frame, self.t + time) <= density.sum() / 2:
                break
            time = time / 2 if abs(time) > NEAR_THE_LAST * abs(self.until) else 0.0
        return time

    def _drifting_time(self) -> float:
        """In which A cannot take the wave past an end unseen, nor can it pass what a bounded axis holds."""
        (frame, envelope, _), longest = self.wave, math.inf
        if not (self.free or frame.is_open.all()):
            times = PASSING * health.widths(frame, envelope) * self.mass / health.rms_momenta(frame, envelope)
            longest = times[~frame.is_open].min()
        if (gauge := self.potential.gauge(frame, self.t)) is None or not (frame.is_open.any() or len(self.mass) > 1):
            return longest
        return min(longest, magnetic.LONGEST_DRIFT * float(magnetic.drift_time(gauge, frame, envelope, self.mass)))

    def _steer(self, force: bool = False) -> None:
        lattice, affords_series = self.lattice, False
        if not (self.driven or self.free):
            rate = (self.budget.whole - self.propagators.work) / abs(self.until - self.t) / RESERVE
            affords_series = lattice.stiffness(lattice.wave.frame.shape) < rate
            lattice.most_stiffness = rate if self.t and lattice.wave.frame.rests else math.inf
        room_to_rest = -1 if self.must_rest else LEAST_ROOM if affords_series else math.inf
        self.lattice.steer(math.copysign(self.stretch, self.until), room_to_rest, force)

    def _allowed(self, share: float, spent: float, time: float) -> float:
        whole = share * self.lattice.accuracy
        return max(whole - spent, whole / 100) * max(abs(time / (self.until - self.t)), LEAST_SHARE)

    def _try(self, time: float) -> float:
        """Take a stretch of at most this time and return its time, or change what made it fail and return zero."""
        first, density = self.lattice.wave, frames.density(self.lattice.wave.envelope)
        values = self.potential.at(first.frame.x, self.t)
        if (
            density.ravel()[undefined := ~(values.real > -np.inf).reshape(density.size, -1).all(1)].sum()
            > self.lattice.level
        ):
            if not self.potential.undefined(first, self.mass, self.t, values).any():
                self.potential.refuse_sharp(
                    first, self.mass, self.t, first.frame.points(first.frame.xi[undefined][:16])
                )
            self.status = Status.BAD_POTENTIAL
            return 0.0
        supports = self.lattice.supports
        propagate = self._free if self.free else self._series if first.frame.rests and not self.driven else self._split
        time, advance, last, error = propagate(first, with_walls(values), time)
        if error is None or (detail := self._detail(np.maximum(density, frames.density(last.envelope)), time)) is None:
            return 0.0
        if self._outruns(first, values, time) or not (self._resolves_gauge(last, time) and self.lattice.takes(last)):
            self.stretch = abs(time) / 2
            return 0.0
        if not self.t:
            self.trail.add_place(0, first.frame, supports)
        self.trail.add_place(self.t + time, last.frame, self.lattice.supports)
        self.trail.add_energies(values, density.ravel() > self.lattice.level / density.size)
        self.trail.detail = np.maximum(self.trail.detail, self.lattice.least_band)
        self._note_steps(propagate == self._series, error)
        self.stretch = min(1.2 * self.stretch, abs(self.until))
        self.step_error, self.detail_error = self.step_error + error, self.detail_error + detail
        self._follow(first, last, advance, time)
        return time

    def _note_steps(self, by_series: bool, error: float) -> None:
        self.trail.took_series |= by_series
        if not by_series and self._last_step:
            self.trail.add_steps(self._last_step, self.order, error, self.lattice.accuracy)

    def _resolves_gauge(self, wave: Wave, time: float) -> bool:
        """Whether the band holds the wave in the gauge of each axis. If not, the points close in."""
        lattice, frame = self.lattice, wave.frame
        if (gauge := self.potential.gauge(frame, self.t + time)) is None:
            return True
        for axis, spectrum in enumerate(magnetic.spectra_in_gauge(gauge, frame, wave.envelope)):
            in_rim = spectrum[abs(frame.turns[axis]) > np.pi * steering.RIM].sum()
            if in_rim > MAX_RIM_GROWTH * lattice.level and not lattice.is_at_limit:
                self._close_in(axis)
                return False
            lattice.at_rim = max(lattice.at_rim, in_rim)
        return True

    def _close_in(self, axis: int) -> None:
        frame = self.lattice.wave.frame
        if frame.is_open[axis]:
            self.lattice.least_band[axis] = np.pi / frame.spacing[axis]
        else:
            self.lattice.grow(axis)
        self._steer(force=True)

    def _outruns(self, wave: Wave, values: np.ndarray, time: float) -> bool:
        """Whether a force could have taken a part of the wave round the band, and so past its rim unseen."""
        frame, density, level, tables = wave.frame, frames.density(wave.envelope), self.lattice.level, [values]
        if self.driven or not (self.free or frame.rests):
            tables += [self.potential.at(frame.after(age, self.mass).x, self.t + age) for age in (time / 2, time)]
        else:
            heights = diagonal(with_walls(values)).real
            fall = heights[density.ravel() > level].max(initial=-np.inf) - heights.min()
            if fall < np.min((np.pi / frame.spacing) ** 2 / (2 * self.mass)):  # It lacks the energy.
                return False
        return any(density[steering.impulses(table, frame.shape, time) > 1].sum() > level for table in tables)

    def _free(self, wave: Wave, values: np.ndarray, time: float) -> tuple[float, Advance, Wave, float | None]:
        def advance(wave: Wave, t: float, time: float) -> Wave:
            return splitting.free_flight(wave, self.mass, time)

        return time, advance, advance(wave, self.t, time), 0.0

    def _hamiltonian_of(self, wave: Wave, values: np.ndarray) -> Any:
        return self.propagators.hamiltonian(wave, values, self.lattice.level)

    def _stepper(self, first: Wave, values: np.ndarray, step: float) -> Split:
        return self.propagators.splitter(first, values, step, self.order)

    def _series(self, wave: Wave, values: np.ndarray, time: float) -> tuple[float, Advance, Wave, float | None]:
        hamiltonian, error = self._hamiltonian_of(wave, values), self.series_error
        time = time / math.ceil(abs(time) / self.propagators.longest_series(hamiltonian))

        def advance(wave: Wave, t: float, time: float) -> Wave:
            return self.propagators.chebyshev(wave, hamiltonian, time, error / 3)

        return time, advance, advance(wave, self.t, time), error

    def _split(self, first: Wave, values: np.ndarray, time: float) -> tuple[float, Advance, Wave, float | None]:
        """With n and with 2n steps. The error is None if it is too large."""
        time, steps = self._steps(first, time)
        self._last_step = 0.0
        if not steps:  # V is switched within a few roundings of the time.
            return self._free(first, values, time)
        if self.order == 2 and steps > MOST_STRANG_STEPS:
            self.order, self.step, steps = 4, abs(time), 1
        self._last_step = time / (2 * steps)
        split = self._stepper(first, values, abs(time) / steps)

        def advance(wave: Wave, t: float, part: float) -> Wave:
            is_first_half = wave is first and part == time / 2  # Tracers ask for it.
            return middle if is_first_half else split(wave, t, part, math.ceil(2 * steps * part / time - 1e-9))

        middle, coarse = (split(first, self.t, part, steps) for part in (time / 2, time))
        fine = split(middle, self.t + time / 2, time / 2, steps)
        gain = 2**self.order / 2  # Half of what halving the steps gains at best.
        error = np.sqrt(frames.density(fine.envelope - coarse.envelope).sum()) / gain
        allowed = max(self._allowed(STEP_SHARE, self.step_error, time), self.lattice.eps * steps)
        self.step = max(next_step(time / (2 * steps), error, allowed, self.order), self.step * (error < allowed / 16))
        return time, advance, fine, error if error < 1.5 * allowed else None

    def _steps(self, wave: Wave, time: float) -> tuple[float, int]:
        """The part of a stretch that few enough steps cover, and their number. None hops over a barrier or a pulse."""
        frame, least = wave.frame, 1.0
        step = 2 * min(self.step, *(frame.half_width * self.mass / abs(frame.drift)))
        time = time / math.ceil(abs(time) / (MOST_STEPS * step))
        while self.driven:
            needed, switch = self.potential.in_time(wave, self.mass, self.t, time, PULSE_SHARE * self.lattice.accuracy)
            if switch is not None and (switch[0] - self.t) / (switch[1] - switch[0]) > 2:
                time = switch[0] - self.t
                continue
            if switch is not None:
                pulse, self.last_switch = abs(self.t - self.last_switch), self.t
                if 1e3 * abs(switch[1] - switch[0]) < pulse < 2 * self.longest_taken / len(needed):
                    raise ShortPulseError(len(needed) * pulse / 3)
                return switch[1] - self.t, 0
            count = max(int(np.searchsorted(needed, MOST_STEPS)), 8)  # With fewer, it looks closer.
            time, least = time * (count / len(needed)), needed[count - 1]
            if least <= MOST_STEPS or abs(time) < 1e3 * self.lattice.eps * abs(self.until):
                break
        return time, math.ceil(max(min(least, MOST_STEPS), abs(time) / step))

    def _detail(self, density: np.ndarray, time: float) -> float | None:
        """The error from what V does between the points. Where that is too much, the points close in instead."""
        if self.free:
            return 0.0
        lattice, frame, potential = self.lattice, self.lattice.wave.frame, self.potential
        rms, when, where = potential.between_points(frame, density, self.mass, self.t, time)
        errors, allowed = rms * abs(time), self._allowed(DETAIL_SHARE, self.detail_error, time)
        if errors.sum() > allowed and not lattice.is_at_limit:
            potential.refuse_sharp(
                lattice.wave._replace(frame=frame.after(when - self.t, self.mass)), self.mass, when, where
            )
            self._close_in(int(np.argmax(errors)))
            return None
        lattice.least_band *= np.where((errors < allowed / 1e3) & (not self.propagators.is_magnetic), 0.8, 1)
        return errors.sum()

    def _follow(self, first: Wave, last: Wave, advance: Advance, time: float) -> None:
        if self.following is not None:
            self.following.through(Stretch(first, last, advance, self.t, time), self._error_felt(time))

    def _error_felt(self, time: float) -> float:
        """By the tracers, at the end of this stretch."""
        return sum(self.errors().values())
