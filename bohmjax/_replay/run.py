"""A run along one course of a plan: a scan over steps that are known before it begins."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.autodiff import recomputed
from bohmjax._jax.shapes import Rows, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._model import frames, switching
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.signals import system_signal
from bohmjax._model.system import as_points, may_absorb
from bohmjax._numerics.spectral import fourier
from bohmjax._replay.plan import Course, LatticePlan, PosedProblem
from bohmjax._replay.steps import Advance, Reading, advance_of
from bohmjax._replay.windows import Windows, in_frame, is_in_wall
from bohmjax.methods._lattice import tracers
from bohmjax.methods._lattice.base import absorption, vector_at_rows

STAGES = 6  # Of a split step. Reverse mode stores a wave for each, as it does for each term of a series.


def start_at(problem: PosedProblem, plan: LatticePlan, x: Rows, log_peak: Scalar | None = None) -> tuple[Array, Scalar]:
    """ψ over its peak, `(c, m)`, and the logarithm of that peak. It is zero in walls."""
    values = jax.vmap(problem.psi0, -1, -1)(as_points(x).T).reshape(-1, len(x))
    is_there = ~jnp.isnan(values) & (values.real < np.inf)  # Far from the wave a formula may overflow.
    if plan.projects:
        is_there &= ~is_in_wall(problem, plan, x, jnp.zeros((), x.dtype))[None]
    values = jnp.where(is_there, values, -np.inf if problem.log else 0)
    if log_peak is None:
        log_peak = lax.stop_gradient(values.real.max() if problem.log else jnp.log(abs(values).max()))
    return jnp.exp(values - log_peak) if problem.log else values * jnp.exp(-log_peak), log_peak


def first_wave(problem: PosedProblem, plan: LatticePlan, frame: Frame) -> tuple[Wave, Scalar]:
    """Also log ∫|ψ|²."""
    values, log_peak = start_at(problem, plan, frame.points(frame.xi))
    if plan.moves:
        values *= fourier.phasor(-frame.phase(frame.xi))[None]
    envelope = values.reshape(-1, *frame.shape) * frames.off_walls(frame)[None]
    total = lax.stop_gradient(frames.density(envelope).sum())
    log_norm = 2 * log_peak + jnp.log(total) + jnp.log(frame.spacing).sum()
    return Wave(frame, envelope * lax.rsqrt(total), jnp.zeros_like(total)), log_norm


class Steps(NamedTuple):
    """Each has the shape `(rows, stops, steps)`."""

    t: Array
    h: Array
    cut: Array | None  # The time at which V switches, or else the middle.
    is_cut: Array | None


def steps_of(problem: PosedProblem, plan: LatticePlan, course: Course) -> Steps:
    stops, dtype = problem.stops, problem.until.dtype
    lengths = np.diff(stops)[..., None] / course.steps * np.ones(course.steps)
    t, h = (
        problem.until * shares.astype(dtype)
        for shares in (stops[:, :-1, None] + lengths * np.arange(course.steps), lengths)
    )
    if not plan.switches:
        return Steps(t, h, None, None)
    switch = partial(switching.first_switch, system_signal(problem.system), plan.inside, late=_late_in_run(problem))
    is_cut, when = (each.reshape(t.shape) for each in jax.vmap(switch)(t.ravel(), h.ravel()))
    return Steps(t, h, jnp.where(is_cut, when, t + h / 2), is_cut)


def whole_step(problem: PosedProblem, course: Course) -> Scalar:
    return problem.until * float(problem.stops[0, 1] / course.steps)


def _late_in_run(problem: PosedProblem) -> Scalar:
    return switching.lateness(problem.until, problem.until)


def _on_one_side(t: Scalar, h: Scalar, late: Scalar, is_second: Array) -> Reading:
    """V is read well within a part of a step, and on its own side of the cut even if it has no length."""
    first, last, sign = t + 2 * late, t + h - 2 * late, jnp.sign(late)
    is_short = sign * first > sign * last
    first, last = jnp.where(is_short & ~is_second, last, first), jnp.where(is_short & is_second, first, last)

    def read(time: Scalar) -> Scalar:
        return lax.stop_gradient(sign * jnp.clip(sign * time, sign * first, sign * last)) + (
            time - lax.stop_gradient(time)
        )

    return read


class Underway(NamedTuple):
    wave: Wave
    ensemble: tracers.Ensemble | None
    watched: Any  # What `watch` has gathered.


def _best_block(count: int, stored: int) -> int:
    """The steps in a block with which reverse mode holds the fewest waves."""
    return max(math.isqrt(count // stored), 1)


def in_whole_blocks(count: int, terms: int, pieces: int) -> int:
    """The least count of steps from this one on that such blocks divide."""
    size = _best_block(count, _stored_in_step(terms, pieces))
    return size * math.ceil(count / size)


def _stored_in_step(terms: int, pieces: int) -> int:
    return pieces * (terms or STAGES)


def _in_blocks(
    body: Callable[[Underway, Any], tuple[Underway, Any]],
    carry: Underway,
    columns: Any,
    stored: int,
    is_nested: bool = False,
) -> Any:
    """`lax.scan` of a body that stores so many waves. Reverse mode holds the starts of blocks, and one block.

    A body that `is_nested` has blocks of its own.
    """
    count = len(jax.tree.leaves(columns)[0])
    if count == 1:
        carry, result = body(carry, jax.tree.map(lambda column: column[0], columns))
        return carry, jax.tree.map(lambda leaf: leaf[None], result)
    if is_nested:
        return lax.scan(body, carry, columns)
    size = max(k for k in range(1, _best_block(count, stored) + 1) if count % k == 0)
    if size == 1:
        return lax.scan(recomputed(body), carry, columns)
    blocks = jax.tree.map(lambda column: column.reshape(-1, size, *column.shape[1:]), columns)
    carry, results = lax.scan(recomputed(partial(lax.scan, body)), carry, blocks)
    return carry, jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), results)


class CourseRunner(NamedTuple):
    problem: PosedProblem
    windows: Windows
    course: Course

    @property
    def first_frame(self) -> Frame:
        longest = whole_step(self.problem, self.course)
        return self.windows.frame(self.course, jnp.zeros_like(longest), longest)

    def run(
        self,
        first: Underway,
        absorber: Array | None = None,
        record: Callable[[Wave, Scalar], Any] | None = None,
        watch: Callable[[Any, Wave], Any] | None = None,
    ) -> tuple[Underway, Underway, Any]:
        """The last carry, those of the rows after the first, and the record after each stop.

        Args:
            absorber: what a copy of the wave has in addition, if the wave comes with one.
            watch: adds the wave after each step to what it has gathered.
        """
        (problem, windows, course), plan = self, self.windows.plan
        longest = whole_step(problem, course)
        pieces = 1 if first.ensemble is None else 2
        advance = advance_of(problem.system, plan, course, first.wave, windows.mass, absorber, longest / pieces)

        def part(carry: Underway, t: Scalar, h: Scalar, read: Reading = lambda t: t) -> Underway:
            if carry.ensemble is None:
                return carry._replace(wave=advance(carry.wave, t, h, read))
            return self._with_tracers(carry, advance, t, h, read)

        def side(carry: Underway, columns: Any) -> tuple[Underway, None]:
            t, h, is_second = columns
            return part(carry, t, h, _on_one_side(t, h, _late_in_run(problem), is_second)), None

        def step(carry: Underway, now: Steps) -> tuple[Underway, None]:
            t, h, cut, _ = now
            if plan.moves:
                carry = carry._replace(
                    wave=in_frame(carry.wave, windows.frame(course, t, jnp.where(h == 0, longest, h)))
                )
            if cut is None:
                carry = part(carry, t, h)
            else:
                carry = lax.scan(
                    side, carry, (jnp.stack([t, cut]), jnp.stack([cut - t, t + h - cut]), np.array([False, True]))
                )[0]
            return carry._replace(watched=watch and watch(carry.watched, carry.wave)), None

        stored = _stored_in_step(course.terms, pieces)

        def stop(carry: Underway, steps: Steps) -> tuple[Underway, Any]:
            carry = _in_blocks(step, carry, steps, stored)[0]
            return carry, record and record(carry.wave, steps.t[-1] + steps.h[-1])

        def row(carry: Underway, steps: Steps) -> tuple[Underway, Any]:
            carry, records = _in_blocks(stop, carry, steps, stored, is_nested=course.steps > 1)
            return carry, (carry._replace(watched=None), records)

        steps = steps_of(problem, plan, course)
        last, (rows, records) = _in_blocks(row, alike(first, problem), steps, stored, is_nested=steps.t[0].size > 1)
        return last, rows, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: problem.steps], records)

    def _with_tracers(self, carry: Underway, advance: Advance, t: Scalar, h: Scalar, read: Reading) -> Underway:
        (problem, (plan, _, mass, _), _), system = self, self.problem.system
        assert carry.ensemble is not None

        def half(wave: Wave, begin: Scalar) -> tuple[Wave, Wave]:
            return (advance(wave, begin, h / 2, read),) * 2

        last, later = lax.scan(half, carry.wave, jnp.stack([t, t + h / 2]))
        way = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), carry.wave, later)
        way = tracers.way_through(jax.vmap(partial(frames.on_more_points, shape=plan.row_shape))(way))
        absorbs = partial(absorption, system.potential_at) if may_absorb(system, last.frame.x) else None
        vector = None if system.vector_potential is None else lambda x, t: vector_at_rows(system, x, read(t))
        moved = tracers.advanced(carry.ensemble, way, tracers.Medium(mass, absorbs, vector, system.spin), t, h)[0]
        if plan.projects:
            moved = tracers.kept_out(carry.ensemble, moved, lambda x: is_in_wall(problem, plan, x, t + h))
        return carry._replace(wave=last, ensemble=moved)
