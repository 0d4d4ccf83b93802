"""Finding a wave from its values, on the host. `grids` begins here, as does `solve` on lattices and on trains."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Complex, Float

from bohmjax._model.system import as_points
from bohmjax._support import checks
from bohmjax._support.as_written import trace_as_written
from bohmjax._support.compiled import compiled, in_batches
from bohmjax._support.pointwise import untraced_start
from bohmjax._support.tracing import Traced

Places: TypeAlias = Float[np.ndarray, "m d"]
LogWave: TypeAlias = Callable[[Places], Complex[np.ndarray, "m c"]]
LogSize: TypeAlias = Callable[[Places], Float[np.ndarray, " m"]]

NEAREST, FARTHEST = 1e-12, 1e12  # Distances along a line, in the wave's own length.
DECADES, RAYS = 33, 2**10  # That length is sought over so many decades to each side of one, which float32 can hold.

_traced_at_points = compiled(lambda function, x: jax.vmap(function)(x), to_host=True)


class Reader(NamedTuple):
    """A user's ψ as a function of rows of positions."""

    log_psi: LogWave
    traced: Traced | None  # None if JAX cannot trace it.


def values_of(function: Traced) -> Callable[[np.ndarray], np.ndarray]:
    """A function of one point, for any number of known ones."""
    return partial(in_batches, partial(_traced_at_points, function))


def reader(name: str, psi: Callable[..., Any], near: Float[np.ndarray, " d"], log: bool) -> Reader:
    """It calls `psi` in the dtype of `near`."""
    point = as_points(near[None])[0]
    try:
        traced = trace_as_written(name, partial(checks.call_for_components, name, psi, 1), (point,), strict=True)
    except Exception:  # Code that is not JAX's fails on a tracer in any way. A true fault shows again on a number.
        traced = None
    values_at = values_of(traced) if traced else untraced_start(psi, point, log, name)

    @np.errstate(all="ignore")
    def log_psi(x: Places) -> np.ndarray:
        values = values_at(as_points(x).astype(near.dtype)).reshape(len(x), -1).astype(complex)
        return values if log else np.log(abs(values)) + 1j * np.angle(values)

    return Reader(log_psi, traced)


@np.errstate(all="ignore")
def log_size(log_psi: LogWave, x: Places) -> Float[np.ndarray, " m"]:
    """log |ψ| over all components. Far from the wave a formula may overflow to NaN, which counts as zero."""
    each = np.nan_to_num(log_psi(x).real, nan=-np.inf, neginf=-np.inf, posinf=np.inf)
    return np.logaddexp.reduce(2 * each, 1) / 2


def length_of(log_size: LogSize, point: np.ndarray) -> float:
    """How far from a point the wave is still large, to a factor of a thousand. It is one if the wave was not seen."""
    distances = np.logspace(-DECADES, DECADES, RAYS)
    sizes = log_size(point + distances[:, None] * np.random.default_rng(0).normal(size=(RAYS, len(point))))
    is_large = sizes > sizes.max() - 1
    if not is_large.any() or is_large[-RAYS // 32 :].any():  # It may not decay.
        return 1.0
    return 1e3 ** round(np.log10(distances[is_large].max()) / 3)


def line_through(point: np.ndarray, axis: int, count: int, length: float, farthest: float = FARTHEST) -> Places:
    """Ascending along one axis, and the closer together the nearer they are to the point."""
    distances = length * np.geomspace(NEAREST, farthest, count // 2)
    return point + np.outer(np.concatenate([-distances[::-1], distances]), np.arange(len(point)) == axis)


def extent(x: np.ndarray, sizes: np.ndarray, drop: float, if_endless: str) -> tuple[float, float]:
    """The interval of a line outside which these values of log |ψ| are more than `drop` below their peak."""
    inside = np.flatnonzero(sizes >= sizes.max() - drop)
    if sizes.max() == np.inf or inside[0] == 0 or inside[-1] == len(x) - 1:
        raise ValueError(if_endless)
    return float(x[inside[0] - 1]), float(x[inside[-1] + 1])


def not_found(near: Any, where: str = "") -> ValueError:
    return ValueError(
        f"ψ is zero wherever it was tried{where}: give near= a position inside the wave, not {np.squeeze(near)}"
    )


def widened(box: Float[np.ndarray, "d 2"], factor: Any) -> Float[np.ndarray, "d 2"]:
    middle = box.mean(1, keepdims=True)
    return middle + factor * (box - middle)
