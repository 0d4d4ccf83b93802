"""From a known wave and starts to paths."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._follow.starts import drawn_starts
from bohmjax._jax.namespace import constant, namespace
from bohmjax._jax.shapes import PointsLike, ScalarLike
from bohmjax._model import domain
from bohmjax._model.system import FREE, System
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._paths import retrace
from bohmjax._paths.flow import Guidance
from bohmjax._paths.given import checked_flow, point_shape_of
from bohmjax._paths.ladder import Aim, Followed, lanes_for
from bohmjax._paths.result import Paths, Reason, paths_summary
from bohmjax._paths.steps import Motion
from bohmjax._run.sweep import in_chunks, workers
from bohmjax._stepping.loop import spread_over
from bohmjax._support import checks, memory
from bohmjax._support.compiled import compiled
from bohmjax._support.progress import checked_progress, progress_bar
from bohmjax._trust.status import RunWarning

USUAL_SHARE, LEAST_ROUNDINGS = 1e-6, 1e4  # The accuracy that None asks for: of the wave's length, and at least.
SAMPLED = 256  # Places at which the wave's length is read, and its flow checked.
SHIFT = 0.05  # Of the run: how far in time from a row the flow is checked, since it may stand still at the rows.
CHUNKS = {"cpu": 2**11}  # Paths in one call to a device, and otherwise `WIDE_CHUNK`. A call takes a second or so.
WIDE_CHUNK, CHUNK_BYTES = 2**16, 2**26
COPIES = 4  # Of the rows, while they are put together.

_length = compiled(Guidance.length)
_leaves_its_density = compiled(Guidance.leaves_its_density)
_followed = compiled(lambda motion, starts, aim, widths: retrace.followed(motion, starts, aim, widths), ["widths"])


def trajectories(
    wave: Callable[..., Any],
    starts: int | PointsLike,
    system: System = FREE,
    *,
    until: ScalarLike,
    steps: int = 100,
    t0: ScalarLike = 0.0,
    accuracy: ScalarLike | None = None,
    lyapunov: bool = False,
    progress: bool | None = None,
) -> Paths:
    """Bohmian paths in a wave that is known at all times, each with its own steps and its own estimate of the error.

    Each path solves dx/dt = (Im ψ†∇ψ / ψ†ψ − A) / m by the Runge–Kutta method DOP853. It is run at ever tighter
    tolerances, until the runs agree. One that meets a node or is too chaotic is not `ok`, and a `RunWarning` says why.
    It works under `jit`, `vmap` and `grad`. Outside them it uses all cores or devices.

    Args:
        wave: `wave(x, t)` for one point, in `jax.numpy`: a number, or `(c,)` for c components. Or one of `exact`, or
            a `tabulated_wave`.
        starts: positions at `t0`, `(m,)` or `(m, d)`, whose dtype is the run's. Or how many to draw from |ψ|².
        system: gives the mass, the domain, a vector potential and a spin. Its potential plays no part. If it is left
            out, a wave of `exact` that knows its mass gives that.
        until: the end time, before `t0` to run backward.
        steps: there is a row at `t0` and after each of so many equal times. It does not set the error.
        accuracy: a distance. None is 1e-6 of that over which ψ changes at the starts, and about 1e-3 in float32.
        lyapunov: also find each path's largest Lyapunov exponent.
        progress: whether to show a bar. None shows one for long work in a terminal or a notebook, and none in a pipe.

    >>> wave = bj.exact.hydrogen([(2, 1, 1)], [1.0])
    >>> paths = bj.trajectories(wave, [[2.0, 0.0, 1.0]], until=4 * np.pi)  # Half a turn.
    >>> paths.x.shape, round(float(paths.x[-1, 0, 0]), 6), paths.ok.tolist()
    ((101, 1, 3), -2.0, [True])
    """
    checks.instance("system", system, System, "System(mass=2.0)")
    steps, progress = checks.count("steps", steps), checked_progress(progress)
    if lyapunov not in (True, False):
        raise TypeError(f"lyapunov must be True or False, not {lyapunov!r:.80}")
    is_count = (
        not isinstance(starts, list | tuple)
        and np.ndim(starts) == 0
        and np.dtype(jnp.result_type(starts)).kind in "iub"
    )
    if is_count:
        count, shape, dtype = checks.count("starts", starts), point_shape_of(wave, system), jnp.result_type(float)
    else:
        starts = _checked_positions(starts)
        count, shape, dtype = len(starts), starts.shape[1:], starts.dtype
    d, (t0, until) = math.prod(shape), _checked_times(t0, until, dtype)
    size = COPIES * dtype.itemsize * count * (steps + 1) * (2 * d + 1 if lyapunov else d)
    checks.fits_in_memory(f"{steps + 1:,} rows of {count:,} paths", size, "ask for fewer steps, which are only rows")
    flow, is_mismatched = checked_flow(wave, system, np.zeros(shape, dtype), (t0, until), starts)

    x = _drawn_now(flow, t0, count, d) if is_count else starts.reshape(count, d)  # type: ignore[union-attr]
    is_walled = domain.is_past_walls(flow.system.domain, x)
    if not checks.is_traced(is_walled) and is_walled.any():
        raise ValueError(f"start {np.argmax(is_walled)} lies behind a wall: move it into the domain")
    x = namespace(is_walled, x).where(is_walled[:, None], np.nan, x)
    length = checks.on_host(_length(*constant((flow, x[spread_over(count, SAMPLED)].T, t0))))
    if accuracy is None:
        accuracy = max(USUAL_SHARE, LEAST_ROUNDINGS * float(np.finfo(dtype).eps)) * length
    else:
        accuracy = constant(checks.on_host(checks.scalar("accuracy", checks.positive("accuracy", accuracy))))
    motion = Motion(flow, t0, (until - t0) / dtype.type(steps), steps, bool(lyapunov))
    paths = _paths_of(motion, x, Aim(accuracy.astype(dtype), length), until, is_mismatched, progress)  # type: ignore[union-attr]
    paths = dataclasses.replace(paths, x=paths.x.reshape(steps + 1, count, *shape))
    if checks.is_traced(paths):
        return paths
    if not paths.ok.all():
        warnings.warn(paths_summary(paths), RunWarning, stacklevel=2)
    return jax.device_put(paths)


def _checked_positions(starts: Any) -> Any:
    starts = checks.on_host(checks.finite("starts", starts))
    if starts.ndim not in (1, 2) or not starts.size:
        raise ValueError(
            f"starts must be positions of shape (m,) or (m, d), or a whole number, not shape {starts.shape}"
        )
    if starts.dtype.itemsize < 4:
        raise TypeError(f"starts is {starts.dtype}, which is too coarse for paths: use float32 or float64")
    return starts


def _checked_times(t0: Any, until: Any, dtype: np.dtype) -> tuple[Any, Any]:
    named = {"t0": t0, "until": until}
    t0, until = (checks.on_host(checks.scalar(name, checks.finite(name, t))).astype(dtype) for name, t in named.items())
    if not checks.is_traced((t0, until)) and t0 == until:
        raise ValueError(f"until must differ from t0, but both are {t0:g} in {dtype}: until is the end time")
    return t0, until


def _drawn_now(flow: Guidance, t0: Any, count: int, d: int) -> np.ndarray:
    if checks.is_traced((flow.guide, flow.system.domain, t0)):
        raise TypeError(
            "starts are drawn from the wave's values, which jit, vmap, grad and sweep hide: draw them outside, as in "
            "trajectories(wave, count, until=..., steps=1).x[0], and give that array"
        )
    with jax.core.eval_context():
        return drawn_starts(Guidance(flow.guide, System(domain=flow.system.domain)), t0[()], count, d)


def _follow_all(motion: Motion, x: Any, aim: Aim, progress: bool | None) -> Followed:
    """In chunks on all cores or devices, or as one program under a transform."""
    (count, d), platform = x.shape, memory.default_devices()[0].platform
    if not checks.is_eager(motion, x, aim):
        return _followed(motion, x.T, aim, lanes_for(count, platform))
    fitting = max(CHUNK_BYTES // (x.dtype.itemsize * motion.steps * (2 * d + 1)), 1)
    share = math.ceil(count / len(workers()))
    size = min(CHUNKS.get(platform, WIDE_CHUNK), fitting, 2 ** (share - 1).bit_length())
    # The paths are dealt out in turn, since neighbours may all be slow. A NaN fills a chunk and takes no time.
    chunks = np.pad(x, ((0, -count % size), (0, 0)), constant_values=np.nan).reshape(size, -1, d).transpose(1, 2, 0)
    follow = partial(_followed, motion, aim=aim, widths=lanes_for(size, platform))
    found = in_chunks(follow, chunks, 1, partial(progress_bar, title=f"{count:,} paths, in chunks", shown=progress))
    return jax.tree.map(lambda each: np.asarray(each).swapaxes(0, 1).reshape(-1, *each.shape[2:])[:count], found)


def _paths_of(motion: Motion, x: Any, aim: Aim, until: Any, is_mismatched: Any, progress: bool | None) -> Paths:
    flow, d, found = motion.flow, x.shape[1], _follow_all(motion, x, aim, progress)
    xp = namespace(*found)
    shares = np.linspace(0, 1, motion.steps + 1, dtype=x.dtype)
    t = motion.t0 * (1 - shares) + until * shares
    rows = xp.concatenate([x[None], found.y[..., :d].swapaxes(0, 1)])
    estimate, coarseness = constant(found.estimate), 0
    if (rougher := flow.guide._rougher()) is not None:
        rough_motion = constant(dataclasses.replace(motion, flow=Guidance(rougher, flow.system)))
        apart = constant(found.y - _follow_all(rough_motion, constant(x), aim, progress).y)[..., :d]
        coarseness = xp.nan_to_num(xp.sqrt(xp.sum(apart**2, 2)).max(1), nan=np.inf, posinf=np.inf)
        is_mismatched = is_mismatched | _is_unbalanced(*constant((flow, rows, t)))
    has_stalled, estimate = estimate == np.inf, xp.where(is_mismatched, np.inf, estimate + coarseness)
    ok = estimate <= aim.accuracy
    causes = {
        Reason.NONE: ok,
        Reason.MISMATCH: is_mismatched,
        Reason.STALLED: has_stalled,
        Reason.COARSE: 2 * coarseness >= estimate,
    }
    cause = xp.select(
        [xp.broadcast_to(each, ok.shape) for each in causes.values()], list(map(int, causes)), int(Reason.SENSITIVE)
    )
    rings = domain.rings_of(flow.system.domain, d)
    return Paths(
        t=t,
        x=xp.stack(domain.in_first_turn(flow.system.domain, xp.moveaxis(rows, 2, 0)), 2) if rings else rows,
        estimate=estimate,
        ok=ok,
        accuracy=aim.accuracy,
        lyapunov=found.y[:, -1, -1] / abs(until - motion.t0) if motion.lyapunov else None,
        _cause=cause.astype(np.int32),
        _periods=xp.asarray([rings[axis].high - rings[axis].low if axis in rings else 0 for axis in range(d)], x.dtype),
        _origin=(motion, retrace.known_from(found)),
    )


def _is_unbalanced(flow: Guidance, rows: Array, t: Array) -> Any:
    """Whether the flow fails to carry the density, near places along the paths."""
    row, path, shift = evenly_mixed(SAMPLED, 3).T
    row, path = (row * rows.shape[0]).astype(int), (path * rows.shape[1]).astype(int)
    times = t[row] + (SHIFT * shift * np.where(2 * row < len(t) - 1, 1, -1)).astype(t.dtype) * (t[-1] - t[0])
    return checks.on_host(_leaves_its_density(flow, rows[row, path].T, times, t[-1] - t[0]))
