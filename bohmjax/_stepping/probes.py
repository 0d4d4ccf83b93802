"""What the loop measures of a run as it goes, and the log and the status that follow from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.shapes import Flag, Integer, Scalar
from bohmjax._model.frames import shape_of
from bohmjax._model.state import State, is_cloud, without_fields
from bohmjax._model.system import System, total
from bohmjax._numerics.sequences import GOLDEN
from bohmjax._stepping.stepper import SHRINK, Progress, Stepper
from bohmjax._trust import verdict
from bohmjax._trust.between_points import missed_between_points
from bohmjax._trust.health import Health
from bohmjax._trust.samples import SamplePoints, sample_points
from bohmjax._trust.status import Status
from bohmjax.methods._faults import first_fault

SAMPLE_POINTS = 256, 4096  # At each probe: one for every other point of an axis, within these bounds.


class Earlier(NamedTuple):
    """What a run takes over from its start, or from the run that it goes on from."""

    status: Integer | np.int32
    doubts: Array  # A row of a log.


class Probe(NamedTuple):
    t: Scalar
    work: Scalar
    stable_dt: Scalar
    health: Health
    columns: dict[str, Scalar]  # Of the log, that need no further work.
    seen: SamplePoints | None


def probe(stepper: Stepper, start: State, progress: Progress, first: Any, index: Integer) -> Probe:
    stepper, start, progress, first = jax.tree.map(lax.stop_gradient, (stepper, start, progress, first))
    method, system, carry, t = stepper.method, stepper.system, progress.carry, stepper.time(progress)
    columns = method.own_doubts(carry, system, t)
    seen = None
    if system.potential is not None and not is_cloud(start):  # A cloud has no gaps: its points fall anywhere.
        shape = shape_of(start)
        count = int(np.clip(max(shape) // 2, *SAMPLE_POINTS))
        x, probability = method.probabilities(carry, system)
        seen = sample_points(x, total(probability), shape, count, (index + 1).astype(t.dtype) * GOLDEN % 1)
    found = Probe(
        t=t,
        work=progress.work,
        stable_dt=method.stable_dt(carry, system, t),
        health=method.health(carry, first, system, t),
        columns={"pulse": progress.missed, "substeps": progress.tries, **columns},
        seen=seen,
    )
    return jax.tree.map(lambda leaf: lax.stop_gradient(jnp.asarray(leaf, t.dtype)), found)


def log_of_run(stepper: Stepper, start: State, first: Any, probed: Probe, earlier: Earlier) -> verdict.Log:
    stepper, start, first = jax.tree.map(lax.stop_gradient, (stepper, start, first))
    at_start = stepper.method.start_doubts(without_fields(start), first, stepper.system)
    columns = probed.columns | {name: jnp.broadcast_to(value, probed.t.shape) for name, value in at_start.items()}
    if probed.seen is not None:
        missed, factor = missed_between_points(
            stepper.probed_system, probed.seen, probed.t, stepper.method.samples_per_gap()
        )
        needed = jnp.maximum(columns.get("points", 0), factor * max(shape_of(start)))
        columns |= {
            "potential": jnp.maximum(columns.get("potential", 0), missed),
            "points": jnp.broadcast_to(needed, missed.shape),
        }
    columns |= verdict.doubts_of(probed.health, probed.t, probed.work, probed.stable_dt, stepper.dt)
    dt = jnp.abs(stepper.dt) if stepper.tolerance is None else 0
    return verdict.log_of(probed.t, dt, probed.stable_dt, columns, earlier.doubts)


def status(stepper: Stepper, end: Progress, final: State, probed: Probe) -> Integer:
    """The status, with a failure put down to its cause where that can be told."""
    failed = (end.status != Status.OK) & (end.status != Status.BAD_INPUT)
    fixed = stepper.tolerance is None
    last_tried = stepper.dt if fixed else stepper.dt * end.substep / SHRINK
    return first_fault(
        (failed & fixed & (jnp.abs(stepper.dt) > probed.stable_dt.min()), Status.UNSTABLE),
        (
            failed & _bad_potential_ahead(stepper.probed_system, final, stepper.time(end), last_tried),
            Status.BAD_POTENTIAL,
        ),
        otherwise=end.status,
    )


def _bad_potential_ahead(system: System, state: State, t: Scalar, dt: Scalar) -> Flag:
    """Whether a point meets a V that is not finite within about one step."""
    if system.potential is None:
        return jnp.zeros((), bool)
    speed = jnp.where(jnp.isfinite(state.v), state.v, 0)
    fractions = jnp.asarray([0, 0.5, 1, 2], state.x.dtype)
    path = jax.vmap(lambda h: system.potential_at(state.x + h * speed, t + h))(fractions * dt)
    return ~jnp.isfinite(path).all()
