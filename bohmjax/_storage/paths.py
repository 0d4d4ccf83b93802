"""The result of `trajectories` in a file. The wave is code, and is left out."""

import numpy as np

from bohmjax._paths.result import Paths, Reason
from bohmjax._support import files
from bohmjax._support.archive import Archive
from bohmjax._support.files import PathLike

KIND, VERSION = "paths", 1


def write_paths(path: PathLike, paths: Paths) -> None:
    arrays = {"t": paths.t, "x": paths.x, "estimate": paths.estimate, "ok": paths.ok, "accuracy": paths.accuracy}
    exponents = {} if paths.lyapunov is None else {"lyapunov": paths.lyapunov}
    files.write_archive(path, KIND, VERSION, arrays | exponents | {"cause": paths._cause, "periods": paths._periods})


def read_paths(path: PathLike) -> Paths:
    with files.reading_archive(path, KIND, VERSION) as arrays:
        _check_paths_headers(arrays)
        arrays.check_room(arrays)
        if not np.isin(arrays["cause"], list(Reason)).all():
            raise ValueError("a cause in it is unknown")
        t, x, estimate, ok, accuracy = (arrays[name] for name in ("t", "x", "estimate", "ok", "accuracy"))
        return Paths(t, x, estimate, ok, accuracy, arrays.get("lyapunov"), arrays["cause"], arrays["periods"])


def _check_paths_headers(arrays: Archive) -> None:
    times, x = arrays.header("t").shape, arrays.header("x").shape
    if not times or times[-1] < 2 or x[: len(times)] != times or len(x) - len(times) not in (1, 2):
        raise ValueError(f"its arrays disagree: t has shape {times}, and x {x}")
    batch, each = times[:-1], (*times[:-1], x[len(times)])
    expected = {"t": (times, "f"), "x": (x, "f"), "estimate": (each, "f"), "ok": (each, "b"), "cause": (each, "i")}
    expected |= {"accuracy": (batch, "f"), "periods": (batch + (x[len(times) + 1 :] or (1,)), "f")}
    for name, (shape, kind) in (expected | ({"lyapunov": (each, "f")} if "lyapunov" in arrays else {})).items():
        if (header := arrays.header(name)).shape != shape or header.dtype.kind != kind:
            raise ValueError(f"its arrays disagree: {name} is {header.dtype} of shape {header.shape}")
