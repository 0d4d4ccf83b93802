"""V at known points, and what it must not be there."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np

from bohmjax._model.physical import check_matrix_size, flaws_of, is_plain
from bohmjax._model.state import State
from bohmjax._model.system import InPython, System, as_points
from bohmjax._support import checks
from bohmjax._support.compiled import compiled, in_batches


@partial(compiled, to_host=True)
def _at_rows(system: System, x: Any, t: Any) -> Any:
    return jax.vmap(system.potential_at)(x[:, None], t)[:, 0] if t.ndim else system.potential_at(x, t)


@jax.core.eval_context()  # Known values give known results under a transform too.
def potential_at(system: System, x: np.ndarray, t: Any, dtype: np.dtype) -> Any:
    """V at points `(m,)` or `(m, d)`, at one time or one each. It is computed in `dtype`, and given in double."""
    x, t = as_points(x.reshape(len(x), -1)).astype(dtype, copy=False), np.asarray(t, dtype)
    if isinstance(system.potential, InPython):
        values = system.potential.at(x, t)
    elif t.ndim:
        values = in_batches(partial(_at_rows, system), x, t)
    else:
        values = in_batches(partial(_at_rows, system, t=t), x)
    return values.astype(np.result_type(values, float), copy=False)


@np.errstate(invalid="ignore")
def absorbs(system: System, x: Any) -> bool:
    if is_plain(system, x):
        return False
    return bool(flaws_of(potential_at(system, np.asarray(x), 0, x.dtype), x.dtype).absorbs.any())


@np.errstate(invalid="ignore")
def check_physical(system: System, state: State, t: Any, dt: Any) -> None:
    """Refuse a V that is wrong at the start. One that goes wrong later shows as a drift in the norm."""
    if is_plain(system, state.x):
        return
    check_matrix_size(system, state.x, math.prod(state.logR.shape[1:]))
    if checks.is_traced((system, state.x, t, dt)):
        return
    flaws = flaws_of(potential_at(system, np.asarray(state.x), t, state.x.dtype), state.x.dtype)
    for places, fault, cure in (
        (flaws.not_hermitian, "is not Hermitian", "make V[j, i] the conjugate of V[i, j]"),
        (flaws.creates, "creates probability", "it must be real, or have a negative imaginary part to absorb"),
        (
            flaws.absorbs & (np.asarray(dt) < 0),
            "absorbs, which cannot run backward,",
            "use a positive dt, or a real potential",
        ),
    ):
        if places.any():
            raise ValueError(f"the potential {fault} at x = {np.asarray(state.x)[np.argmax(places)]}: {cure}")
