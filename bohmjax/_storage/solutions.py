"""Solutions as versioned `.npz` files that NumPy alone can read."""

import json
import math
from typing import Any

import jax
import numpy as np

from bohmjax._model import fingerprint
from bohmjax._model.passage import Track
from bohmjax._model.state import Fields, as_stored
from bohmjax._numerics.spectral.lattice import OPEN, PERIODIC, WALLS
from bohmjax._paths.result import Paths
from bohmjax._run.solution import Solution
from bohmjax._storage import fields, notes, paths, records, trains
from bohmjax._support import checks, files
from bohmjax._support.archive import Archive
from bohmjax._support.files import PathLike
from bohmjax._trust import verdict
from bohmjax._trust.status import Status

VERSION = 4
_STATE = ("x", "v", "logR", "S")
_TRACK = ("track_t", "track_x", "track_v")
_OPTIONAL = ("tracers", *_TRACK)
_FLOATS = (*_STATE, "t", *_OPTIONAL, "log", "fingerprint")
_INTEGERS = ("lattice", "status", "steps_taken")


def save(path: PathLike, solution: Solution | Paths) -> None:
    """Write a `Solution` or `Paths`, or a batch of them, to exactly `path`. Missing folders are made.

    An existing file survives a failed write.

    >>> bj.save("run.npz", bj.solve(bj.exact.free_gaussians(0.0, 1.0), until=1.0))
    >>> bj.diagnose(bj.load("run.npz")).trusted
    True
    """
    if not isinstance(solution, Paths):
        checks.instance("solution", solution, Solution, "save(path, simulate(...))")
    if checks.is_traced(solution):
        raise TypeError(
            f"a traced {type(solution).__name__} has no values to save: call save outside jit, vmap and grad"
        )
    if isinstance(solution, Paths):
        return paths.write_paths(path, solution)
    arrays = {
        **dict(zip(_STATE, solution.states, strict=True)),
        "t": solution.t,
        "lattice": np.array(solution.final.lattice or (), int),
        "steps_taken": solution.steps_taken,
        "status": solution._status,
        "method": solution._method,
        "log": solution._log,
        "log_columns": verdict.COLUMNS,
        "fingerprint": solution._fingerprint,
    }
    tracers = {} if solution.tracers is None else {"tracers": solution.tracers}
    tracers |= {} if solution._track is None else dict(zip(_TRACK, solution._track, strict=True))
    texts = {"ends": solution.final.ends}
    described = {name: json.dumps(value) for name, value in texts.items() if value is not None}
    arrays |= trains.train_arrays(solution.states) | fields.field_arrays(solution.states)
    arrays |= notes.note_arrays(solution._note) | tracers | described | records.record_arrays(solution.records)
    files.write_archive(path, "solution", _oldest_version_for(solution), arrays)


def _oldest_version_for(solution: Solution) -> int:
    """So that older releases open what they can."""
    if notes.needs_version_4(solution._note) or any(map(records.has_jax_type, jax.tree.leaves(solution.records))):
        return VERSION
    parts = jax.tree.leaves((solution.states, solution.records), is_leaf=lambda node: isinstance(node, Fields))
    return 3 if any(isinstance(part, Fields) for part in parts) else 2


def load(path: PathLike) -> Any:
    """Read what `save` wrote. The arrays are NumPy's and keep their precision, whatever JAX is set to."""
    if files.is_of_kind(path, paths.KIND):
        return paths.read_paths(path)
    with files.reading_archive(path, "solution", VERSION) as arrays:
        _check_headers(arrays)
        lattice = tuple(arrays["lattice"].tolist()) or None
        if lattice is not None and (min(lattice) < 1 or math.prod(lattice) != _points(arrays)):
            raise ValueError(f"its arrays disagree: the points are no lattice of shape {lattice}")
        arrays.check_room(name for name in _FLOATS + _INTEGERS if name in arrays)
        if not np.isin(arrays["status"], list(Status)).all():
            raise ValueError("its status is unknown")
        t = arrays["t"]
        states = as_stored(
            [arrays[name] for name in _STATE], lattice, _stored_ends(arrays, lattice), fields.read_fields(arrays)
        )
        states = trains.with_train(states, arrays)
        return Solution(
            final=jax.tree.map(lambda rows: np.take(rows, -1, axis=t.ndim - 1), states),
            states=states,
            t=t,
            tracers=arrays.get("tracers"),
            steps_taken=arrays["steps_taken"],
            _status=arrays["status"],
            _log=verdict.with_all_columns(arrays["log"], arrays["log_columns"].tolist()),
            _fingerprint=fingerprint.in_full_size(arrays["fingerprint"]),
            _method=str(arrays.single("method")),
            records=records.read_records(arrays),
            _note=notes.read_note(arrays),
            _track=Track(*(arrays[name] for name in _TRACK)) if any(name in arrays for name in _TRACK) else None,
        )


def _points(arrays: Archive) -> int:
    return arrays.header("logR").shape[len(arrays.header("t").shape)]


def _described(arrays: Archive, name: str) -> Any:
    return json.loads(str(arrays.single(name))) if name in arrays else None


def _stored_ends(arrays: Archive, lattice: tuple[int, ...] | None) -> tuple[str, ...] | None:
    ends = _described(arrays, "ends")
    if ends is not None and (len(ends) != len(lattice or [0]) or not set(ends) <= {OPEN, WALLS, PERIODIC}):
        raise ValueError(f"its ends are unknown: {ends}")
    return ends and tuple(ends)


def _check_headers(arrays: Archive) -> None:
    """Refuse arrays that do not make a solution, before any is read."""
    headers = {name: arrays.header(name) for name in _FLOATS + _INTEGERS if name not in _OPTIONAL or name in arrays}
    times = headers["t"].shape
    if not times or not times[-1]:
        raise ValueError("it has no rows")
    batch, columns = times[:-1], arrays.header("log_columns")
    if columns.dtype.kind != "U":
        raise ValueError(f"log_columns must be names, but has type {columns.dtype} and shape {columns.shape}")

    def free_axis(name: str, axis: int) -> tuple[int, ...]:
        """An axis that may have any length, or nothing if the array lacks it."""
        return headers[name].shape[axis : axis + 1] if name in headers else ()

    points = (*times, _points(arrays))
    components = free_axis("logR", len(points))
    dimensions = free_axis("x", len(points))
    track = (*batch, *free_axis("track_t", len(batch)))
    expected = {
        "track_t": track,
        **dict.fromkeys(_TRACK[1:], track + free_axis("tracers", len(times)) + (dimensions or (1,))),
        "t": times,
        "x": points + dimensions,
        "v": points + dimensions,
        "logR": points + components,
        "S": points + components,
        "tracers": times + free_axis("tracers", len(times)) + dimensions,
        "log": (*batch, *free_axis("log", len(batch)), *columns.shape),
        "fingerprint": (*batch, 2 if arrays.single("version") == 1 else fingerprint.SIZE),
        "lattice": (0,) if headers["lattice"].shape == (0,) else dimensions,
        "status": batch,
        "steps_taken": batch,
    }
    for name, header in headers.items():
        if header.shape != expected[name]:
            raise ValueError(f"its arrays disagree: {name} has shape {header.shape}, not {expected[name]}")
        if header.dtype.kind not in ("f" if name in _FLOATS else "iu"):
            raise ValueError(f"{name} cannot be of type {header.dtype}")
