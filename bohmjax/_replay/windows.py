"""The frames of a replay. Their open sides follow the plan, and the others the problem's own walls and domain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.shapes import Flag, PerAxis, Rows, Scalar
from bohmjax._model import domain
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.system import as_points, lowest_surface, mass_for
from bohmjax._numerics.jumps import Links, displacements, jumps_along
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import WALLS
from bohmjax._replay.plan import Course, LatticePlan, PosedProblem, Side

ALONG, ACROSS = 4096, 256  # Places at which a wall is sought along an axis, and at which it must be flat,
MOVING = 8  # and those of them at which it must move alike.
REACH = 2  # Of that search, in lengths of the plan's window on either side of its middle.


def gaps_in_window(shape: tuple[int, ...], ends: domain.Ends) -> np.ndarray:
    """In a window."""
    return np.array(shape) - (np.array(ends) == WALLS)


class Windows(NamedTuple):
    plan: LatticePlan
    bounds: Float[Array, "d 2"]  # They count on the sides that are not open.
    mass: PerAxis
    has_its_walls: Flag

    def at(self, course: Course, t: Scalar) -> Float[Array, "d 2"]:
        plan, window = self.plan, self.plan.windows[0]
        if plan.moves:
            knot = jnp.clip(jnp.sum(plan.times <= plan.sign * t) - 1, 0, len(plan.times) - 2)
            (early, late), (before, after) = (lax.dynamic_slice_in_dim(a, knot, 2) for a in (plan.times, plan.windows))
            window = before + (plan.sign * t - early) / (late - early) * (after - before)
        window = jnp.where(np.array(plan.sides) == Side.OPEN, window, self.bounds)
        shares = np.array(course.padding) * np.array([[-1, 1]]) / gaps_in_window(plan.answer.shape, plan.ends)[:, None]
        return window + jnp.diff(window) * shares.astype(window.dtype) if shares.any() else window

    def frame(self, course: Course, t: Scalar, h: Scalar) -> Frame:
        """At t, with the carrier that takes it to the window at t + h."""
        covered = ((np.array(course.shape) - 1) / gaps_in_window(course.shape, self.plan.ends) / 2).astype(h.dtype)

        def centre_and_half_width(t: Scalar) -> Array:
            low, high = self.at(course, t).T
            return jnp.stack([low + covered * (high - low), covered * (high - low)])

        now = centre_and_half_width(t)
        carrier = self.mass[None] * (centre_and_half_width(t + h) - now) / h if self.plan.moves else jnp.zeros_like(now)
        return Frame(now[0], now[1], carrier[0], carrier[1], course.shape, self.plan.ends)


def in_frame(wave: Wave, frame: Frame) -> Wave:
    """The same wave under another carrier on the same points."""
    change = frame.replace(drift=wave.frame.drift - frame.drift, chirp=wave.frame.chirp - frame.chirp)
    return Wave(frame, wave.envelope * fourier.phasor(change.phase(frame.xi)).reshape(1, *frame.shape), wave.phase)


def is_in_wall(problem: PosedProblem, plan: LatticePlan, x: Rows, t: Scalar) -> Array:
    return lowest_surface(problem.system.potential_at(as_points(x), t)) >= plan.hard


def windows_for(problem: PosedProblem, plan: LatticePlan) -> Windows:
    mass = mass_for(problem.system, as_points(plan.inside[None])).reshape(-1)
    bounds, has_its_walls = [], jnp.ones((), bool)
    for axis, (interval, sides) in enumerate(
        zip(domain.intervals(problem.system.domain, len(mass)), plan.sides, strict=True)
    ):
        for side, kind in enumerate(sides):
            bound = plan.windows[0, axis, side]
            if kind == Side.DOMAIN and interval is not None:
                bound = jnp.asarray((interval.low, interval.high)[side], mass.dtype)
            if kind == Side.WALL_IN_V:
                place, is_flat = _wall_on(problem, plan, axis, 2 * side - 1)
                bound, has_its_walls = jnp.where(is_flat, place, bound), has_its_walls & is_flat
            bounds.append(bound)
    return Windows(plan, jnp.stack(bounds).reshape(-1, 2), mass, has_its_walls)


def _wall_on(problem: PosedProblem, plan: LatticePlan, axis: int, outward: int) -> tuple[Scalar, Flag]:
    """The first hard wall on the way out from the wave's peak, and whether there is one that is flat."""
    (low, high), dtype, d = plan.windows[0].T, plan.inside.dtype, len(plan.inside)
    way, zero = (outward * np.eye(d)[axis]).astype(dtype), jnp.zeros((), dtype)
    gap = 2 * REACH * (high - low)[axis] / ALONG
    middle = jnp.where(way != 0, (low + high) / 2, plan.inside)
    line = middle[None] + gap * (np.arange(ALONG) - ALONG / 2)[:, None].astype(dtype) * way[None]
    walled, values = is_in_wall(problem, plan, line, zero), jax.vmap(problem.psi0)(as_points(line)).reshape(ALONG, -1)
    sizes = jnp.nan_to_num(values.real if problem.log else abs(values), nan=-np.inf).max(1)
    ahead = walled & (np.arange(ALONG) > jnp.argmax(jnp.where(walled, -np.inf, sizes)))
    plane = low[None] + (high - low)[None] * evenly_mixed(ACROSS, d).astype(dtype)

    def on_plane(x: Array, count: int) -> Rows:
        return jnp.where(way[None] != 0, x[None], plane[:count])

    def wall_at(x: Array, t: Scalar) -> Scalar:
        """It reads the wall at several places, so that one which would tilt has no derivative."""
        places = jnp.concatenate([x[None], on_plane(x, MOVING * (d > 1))])
        return is_in_wall(problem, plan, places, t)[0].astype(dtype)

    link = Links(line[jnp.argmax(ahead) - 1][None], zero[None], gap * way[None], zero[None])
    jump = jumps_along(wall_at, link)
    place = link.x[0] + link.dx[0] * (jump.share + displacements(wall_at, jump, in_space=1, in_time=0))[0]
    behind = on_plane(place + link.dx[0] * jump.reach[0], ACROSS)
    return place[axis], ahead.any() & is_in_wall(problem, plan, behind, zero).all()


def padded(wave: Wave, padding: tuple[tuple[int, int], ...]) -> Wave:
    """With so many empty points more on each side."""
    frame, sides = wave.frame, np.array(padding)
    gaps = np.array(frame.shape) - 1
    shift, factor = (np.diff(sides)[:, 0] / gaps, 1 + sides.sum(1) / gaps)
    wider, phase = frame.stretched(*(each.astype(frame.centre.dtype) for each in (shift, factor)))
    envelope = jnp.pad(wave.envelope, [(0, 0), *padding])
    return Wave(wider.replace(shape=envelope.shape[1:]), envelope, wave.phase + phase)
