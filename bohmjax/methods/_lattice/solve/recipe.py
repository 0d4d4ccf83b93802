"""The `simulate` call that repeats a run of `solve`, for use under JAX's transforms."""

import math

import numpy as np

from bohmjax._model import domain
from bohmjax._model.system import has_fields, is_in_python
from bohmjax._numerics.spectral.lattice import PERIODIC
from bohmjax._solve.question import Question
from bohmjax.methods._lattice.solve import sizes
from bohmjax.methods._lattice.solve.march import March
from bohmjax.methods._lattice.solve.sharp_march import SharpMarch

FEWEST_SUBSTEPS, STAGES_A_SUBSTEP = 300, 20  # The accuracy is shared among the substeps that these suggest.
SAMPLES = {1: 64, 2: 8, 3: 4}  # Of a V that jumps, in each gap of each axis.
_LESS_ACCURATE = "    # This is less accurate than solve where V is sharp, and diagnose says by how much.\n"
_IN_PYTHON = "    # First write V with jax.numpy, or give its values to potentials.tabulated.\n"


def _in_few_digits(low: float, high: float) -> tuple[float, float]:
    """To as few digits as the width allows."""
    digits = 2 - math.floor(math.log10(high - low))
    return round(float(low), digits), round(float(high), digits)


def _bounded(is_ring: bool, low: float, high: float) -> str:
    return f"bj.domains.{'periodic' if is_ring else 'walls'}({low!r}, {high!r})".replace("inf", "1e999")


def recipe(question: Question, solved: Question, march: March, save_every: int) -> str:
    """One expression, in the names `psi0`, `system`, `solution` and `record`. `solved` may have gained walls."""
    lattice, is_fixed, d = march.lattice, isinstance(march, SharpMarch), len(question.near)
    is_sharp = isinstance(march, SharpMarch) and bool(march.in_walls + march.detail_error > question.accuracy / 1e3)
    last = lattice.wave.frame
    first = last if is_fixed else lattice.frames[0]
    if is_fixed:
        method, seen = f"split_operator(2, samples={SAMPLES[d]})" if is_sharp else "split_operator()", [last]
    elif first.is_open.any() and not march.must_rest and not lattice.least_band.any():
        method, seen = "carried()", [first]
    else:  # `carried()` does not look at V between its points, so one lattice spans all that the run saw.
        method, seen = "split_operator()", [*lattice.frames, last]
    low = np.min([frame.centre - frame.half_width for frame in seen], 0)
    high = np.max([frame.centre + frame.half_width for frame in seen], 0)
    finest = np.min([frame.spacing for frame in seen], 0) / (1 + is_sharp)
    points = sizes.at_least(np.maximum((high - low) / finest, np.array(last.shape) + first.is_open), last)
    bounds, rings = domain.bounds(solved.system.domain, d), np.array(last.ends) == PERIODIC
    ends = np.where(np.isfinite(bounds), bounds, list(map(_in_few_digits, low, high)))
    ends[:, 1] -= rings * np.diff(ends)[:, 0] / points
    windows, system = list(map(tuple, ends.tolist())), "system"
    if (bounds != domain.bounds(question.system.domain, d)).any():
        axes = [_bounded(ring, *pair) for ring, pair in zip(rings, bounds.tolist(), strict=True)]
        fields = ", vector_potential=system.vector_potential, spin=system.spin" * has_fields(question.system)
        system = f"bj.System(system.potential, system.mass, [{', '.join(axes)}]{fields})"
    notes = _LESS_ACCURATE * is_sharp + _IN_PYTHON * is_in_python(question.system)
    tolerance = (question.accuracy if is_fixed else lattice.accuracy) / max(
        FEWEST_SUBSTEPS, march.propagators.stages / STAGES_A_SUBSTEP
    )
    start = f"bj.grids.lattice({windows}, {list(points)}), {system}{', log=True' * question.log}"
    extras = ", tracers=solution.tracers[0]" * (question.tracers is not None)
    extras += ", record=record" * (question.record is not None)
    return (
        f"bj.simulate(\n{notes}"
        f"    bj.init(psi0, {start}),\n    {system},\n"
        f"    dt={question.until / question.steps!r}, steps={question.steps}, save_every={save_every},\n"
        f"    tolerance={tolerance:.0e}, method=bj.methods.{method}{extras},\n)"
    )
