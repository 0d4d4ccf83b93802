"""What `trajectories` returns."""

import enum
from typing import Any

import numpy as np
from jax import Array

from bohmjax._paths.flow import WrittenWave
from bohmjax._paths.retrace import Known
from bohmjax._paths.steps import Motion
from bohmjax._support import checks
from bohmjax._support.struct import Struct


class Reason(enum.IntEnum):
    """Of a path that is not ok. Files hold these numbers."""

    NONE = 0
    STALLED = 1
    SENSITIVE = 2
    COARSE = 3
    MISMATCH = 4


_WORDS = {
    Reason.STALLED: "met a node, or left the region where the wave is known, and are NaN from there on: start them "
    "further from nodes, or give a wider table",
    Reason.SENSITIVE: "are too sensitive to rounding for this accuracy, as a chaotic path is: ask for less accuracy or "
    "a shorter time{precision}. Averages over many such paths may still be right",
    Reason.COARSE: "feel that the wave's arrays are too coarse for this accuracy: give more points and more times, or "
    "ask for less accuracy",
    Reason.MISMATCH: "follow a flow that does not carry the wave's density: give the system the wave's mass and vector "
    "potential, and give a table more times",
}


class Paths(Struct):
    """The result of `trajectories`, a pytree. Printing it says how many paths to trust, and why not the others.

    Attributes:
        t: the time of each row, `(rows,)`.
        x: the positions, `(rows, m)` or `(rows, m, d)`. A path that met a node is NaN from there on.
        estimate: of each path's largest error in any row, as a distance, `(m,)`.
        ok: whether that is within `accuracy`, `(m,)`.
        accuracy: the distance that was asked for, or chosen.
        lyapunov: each path's largest Lyapunov exponent over the run, `(m,)`. None if it was not asked for.
    """

    t: Array
    x: Array
    estimate: Array
    ok: Array
    accuracy: Array
    lyapunov: Array | None
    _cause: Array
    _periods: Array  # `(d,)`: the length of each ring, and zero for another axis.
    _origin: tuple[Motion, Known] | None = None  # To run the paths again. A file does not hold the wave.

    def __getstate__(self) -> dict[str, Any]:
        """A traced function cannot be pickled."""
        is_plain = self._origin and not any(map(_is_traced_function, _parts_of(self._origin[0])))
        return vars(self) | ({} if is_plain else {"_origin": None})

    def __repr__(self) -> str:
        if not isinstance(self.t, Array | np.ndarray) or checks.known(self.t) is None or checks.is_traced(self.ok):
            return f"Paths(t={self.t!r}, ...)"
        t, ok = np.asarray(self.t), np.asarray(self.ok)
        if t.ndim > 1:
            return f"Paths: a batch of shape {t.shape[:-1]}, each of {ok.shape[-1]:,} paths; {ok.mean():.1%} are ok"
        return (
            f"Paths: {len(ok):,} in {len(self._periods)}D, t = {t[0]:g} to {t[-1]:g}, {len(t)} rows\n"
            + paths_summary(self)
        )


def _parts_of(motion: Motion) -> tuple[Any, ...]:
    return motion.flow.guide, motion.flow.system.vector_potential


def _is_traced_function(part: Any) -> bool:
    return isinstance(part, WrittenWave) or hasattr(part, "traced")


def reasons_of(paths: Paths) -> list[str]:
    check_one_run(paths)
    cause, is_single = np.asarray(paths._cause), paths.x.dtype == np.float32
    precision = ', or use float64 with jax.config.update("jax_enable_x64", True)' * is_single
    return [
        f"{np.sum(cause == kind):,} of {len(cause):,} paths {words.format(precision=precision)}."
        for kind, words in _WORDS.items()
        if (cause == kind).any()
    ]


def paths_summary(paths: Paths) -> str:
    ok, accuracy = np.asarray(paths.ok), float(np.asarray(paths.accuracy))
    if ok.all():
        return (
            f"Trusted: the largest estimated error is {np.max(paths.estimate):.1e}, for an accuracy of {accuracy:.1e}."
        )
    return "\n".join([f"{ok.sum():,} are ok, for an accuracy of {accuracy:.1e}.", *reasons_of(paths)])


def check_one_run(paths: Paths) -> None:
    if paths.t.ndim != 1:
        raise ValueError(
            f"these Paths are a batch of shape {paths.t.shape[:-1]}: use jax.vmap, or take one run with "
            "jax.tree.map(lambda leaf: leaf[i], paths)"
        )


def origin_of(paths: Paths, need: str) -> tuple[Motion, Known]:
    check_one_run(paths)
    if paths._origin is None:
        raise ValueError(
            f"{need} are found within the steps, which needs the wave, and a file does not hold that: make the paths "
            "again with trajectories(wave, paths.x[0], system, until=paths.t[-1], t0=paths.t[0], steps=1)"
        )
    return paths._origin


def rows_in_space(x: Any) -> Any:
    """Positions `(rows, m)` or `(rows, m, d)` as the latter."""
    return x.reshape(*x.shape[:2], -1)
