"""Solutions as versioned `.npz` files that NumPy alone can read."""

import jax
import numpy as np

from bohmjax._model.state import State
from bohmjax._run.solution import Solution
from bohmjax._support import checks, files
from bohmjax._support.files import PathLike
from bohmjax._trust import verdict
from bohmjax._trust.status import Status

VERSION = 1
_STATE = ("x", "v", "logR", "S")


def save(path: PathLike, solution: Solution) -> None:
    """Write a `Solution`, or a batch of them, to exactly `path`. Missing folders are made.

    An existing file survives a failed write.
    """
    checks.instance("solution", solution, Solution, "save(path, simulate(...))")
    if checks.is_traced(solution):
        raise TypeError("a traced Solution has no values to save: call save outside jit, vmap and grad")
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
    files.write_archive(path, "solution", VERSION, arrays | tracers)


def load(path: PathLike) -> Solution:
    """Read what `save` wrote. The arrays are NumPy's and keep their precision, whatever JAX is set to."""
    with files.reading_archive(path, "solution", VERSION) as arrays:
        t, (x, v, logR, S) = arrays["t"], (arrays[name] for name in _STATE)
        batch, lattice = t.shape[:-1], tuple(arrays["lattice"].tolist()) or None
        agree = [
            x.shape == v.shape and x.shape[: t.ndim + 1] == logR.shape == S.shape and logR.shape[:-1] == t.shape,
            arrays["status"].shape == arrays["steps_taken"].shape == arrays["log"].shape[:-2] == batch,
            arrays["log"].shape[-1] == len(verdict.COLUMNS) and np.isin(arrays["status"], list(Status)).all(),
            lattice is None or np.prod(lattice) == logR.shape[-1],
            arrays.get("tracers", x).shape[: t.ndim] == t.shape,
            all(array.dtype.kind == "f" for array in (t, x, v, logR, S)),
        ]
        if not all(agree):
            raise ValueError("its arrays disagree")
        # Built as JAX builds pytrees, since the constructor would round to the precision JAX is set to.
        states = jax.tree.unflatten(jax.tree.structure(State(0.0, 0.0, 0.0, 0.0, lattice)), (x, v, logR, S))
        return Solution(
            final=jax.tree.map(lambda rows: np.take(rows, -1, axis=len(batch)), states),
            states=states,
            t=t,
            tracers=arrays.get("tracers"),
            steps_taken=arrays["steps_taken"],
            _status=arrays["status"],
            _log=arrays["log"],
            _fingerprint=arrays["fingerprint"],
            _method=str(arrays["method"]),
        )
