"""The `simulate` call that repeats a run of `solve`, for use under JAX's transforms."""

import math

import numpy as np

from bohmjax._model import domain
from bohmjax._solve.lattice import sizes
from bohmjax._solve.lattice.march import March
from bohmjax._solve.question import Question

FEWEST_SUBSTEPS, STAGES_A_SUBSTEP = 300, 20  # The accuracy is shared among the substeps that these suggest.
SAMPLES = {1: 64, 2: 8, 3: 4}  # Of a V that jumps, in each gap of each axis.


def _rounded(low: float, high: float) -> tuple[float, float]:
    """To as few digits as the width allows."""
    digits = 2 - math.floor(math.log10(high - low))
    return round(float(low), digits), round(float(high), digits)


def recipe(question: Question, march: March, save_every: int) -> str:
    """One expression, in the names `psi0`, `system`, `solution` and `record`."""
    lattice, is_rough = march.lattice, march.potential.is_rough
    first, last, d = lattice.frames[0], lattice.wave.frame, len(question.near)
    if first.is_open.any() and not march.must_rest and not lattice.least_band.any():
        method, seen = "carried()", [first]
    else:  # `carried()` does not look at V between its points, so one lattice spans all that the run saw.
        method = f"split_operator(2, samples={SAMPLES[d]})" if is_rough else "split_operator()"
        seen = [*lattice.frames, last]
    low = np.min([frame.centre - frame.half_width for frame in seen], 0)
    high = np.max([frame.centre + frame.half_width for frame in seen], 0)
    finest = np.min([frame.spacing for frame in seen], 0) / (1 + is_rough)
    points = sizes.at_least(np.maximum((high - low) / finest, np.array(last.shape) + first.is_open), last)
    windows = [
        _rounded(*window) if bound is None else (float(bound.low), float(domain.last_point(bound, n)))
        for *window, n, bound in zip(low, high, points, domain.intervals(question.system.domain, d), strict=True)
    ]
    tolerance = lattice.accuracy / max(FEWEST_SUBSTEPS, march.propagators.stages / STAGES_A_SUBSTEP)
    start = f"bj.grids.lattice({windows}, {list(points)}), system{', log=True' * question.log}"
    extras = ", tracers=solution.tracers[0]" * (question.tracers is not None)
    extras += ", record=record" * (question.record is not None)
    return (
        "bj.simulate(\n"
        f"    bj.init(psi0, {start}), system,\n"
        f"    dt={question.until / question.steps!r}, steps={question.steps}, save_every={save_every},\n"
        f"    tolerance={tolerance:.0e}, method=bj.methods.{method}{extras},\n)"
    )
