"""The times at which V switches, with their derivatives."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.shapes import Points, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._jax.switches import switches
from bohmjax._model.signals import potential_signal, switches_of, system_signal
from bohmjax._model.system import System
from bohmjax._numerics.jumps import TIME, Function, Jumps, Links, displacements
from bohmjax._support.struct import Struct, static

LATE = 64  # In roundings of the time. A step looks so far past its ends, so that a switch at one belongs to one step.


def switches_in_time(function: Function, x: Points) -> bool:
    return any(each.reads == {TIME} and each.level is not None for each in switches_of(function, x))


def sides_at(function: Function, point: Array, t: Scalar) -> Array:
    """On which side each switch in time is."""
    found = switches(function, *lax.stop_gradient((point, t)))
    return jnp.concatenate([each.level > 0 for each in found if each.reads == {TIME} and each.level is not None])


def has_switched(system: System, point: Array, times: Array) -> Array:
    """Between each of these times and the next, which are moved on as a step's ends are."""
    sides = jax.vmap(partial(sides_at, system_signal(system), point))(times + lateness(times[-1], times[-1]))
    return (sides[1:] != sides[:-1]).any(1)


def first_switch(function: Function, point: Array, t: Scalar, h: Scalar, late: Scalar) -> tuple[Array, Scalar]:
    """Whether the function switches in a step that is moved on by `late`, and when. That time has its derivative."""
    link = lax.stop_gradient(Links(point, t + late, 0 * point, h))
    first, halvings = sides_at(function, point, link.t), jnp.finfo(h.dtype).nmant

    def halved(low: Scalar, width: Scalar) -> tuple[Scalar, None]:
        return jnp.where((sides_at(function, *link.at(low + width)) == first).all(), low + width, low), None

    widths = jnp.asarray(0.5 ** np.arange(1, halvings + 1, dtype=h.dtype))
    share = lax.scan(halved, alike(0 * link.t, first), widths)[0]
    is_real = (sides_at(function, *link.at(1)) != first).any()
    jump = jax.tree.map(lambda leaf: leaf[None], Jumps(link, share, link.rounding, is_real))
    return is_real, link.t + link.dt * (share + displacements(function, jump, in_space=0, in_time=1)[0])


def lateness(t: Scalar, h: Scalar) -> Scalar:
    """For a run that reaches this time by steps like h."""
    return lax.stop_gradient(LATE * jnp.finfo(h.dtype).eps * abs(t) * jnp.sign(h))


class _Delayed(Struct):
    """V in one step. A switch that comes δ later adds δ times its jump, as a pulse within the step."""

    system: System
    t: Scalar
    h: Scalar
    when: Scalar
    late: Scalar
    degree: int = static()  # Of the polynomial that stands for that pulse.

    def __call__(self, x: Array, t: Array) -> Array:
        @jax.custom_jvp
        def unchanged(values: Array, when: Scalar, known: Any) -> Array:
            return values

        def change(change: Scalar, _: Array, values: Array, when: Scalar, known: Any) -> Array:
            return change * _Delayed._pulse(*known)

        unchanged.defjvps(lambda change, *_: change, change, None)
        return unchanged(self.system.potential_at(x[None], t)[0], self.when, lax.stop_gradient((self, x, t)))

    def _pulse(self, x: Array, t: Array) -> Array:
        before, after = (self.system.potential_at(x[None], self.when + side * self.late)[0] for side in (-1, 1))
        u, s = (2 * (time - self.t) / self.h - 1 for time in (self.when, t))
        legendre = 1, 3 * u * s, 5 * (3 * u**2 - 1) * (3 * s**2 - 1) / 4
        return jnp.where(before == after, 0, before - after) * sum(legendre[: self.degree + 1]) / self.h


def in_step(system: System, point: Array, t: Scalar, h: Scalar, late: Scalar, degree: int) -> System:
    """The same system for one step, but with a derivative in the time at which V switches."""
    is_real, when = first_switch(potential_signal(system), point, t, h, late)
    share = lax.stop_gradient((when - t) / h)
    moves = (t + share * h) - lax.stop_gradient(t + share * h)  # With a change of dt or t0, the step moves past it.
    when = jnp.where(is_real, when - moves, lax.stop_gradient(t))
    return dataclasses.replace(system, potential=_Delayed(system, t, h, when, late, degree))
