"""The lowest levels of a system, and their states."""

import warnings
from functools import partial

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.shapes import PointsLike
from bohmjax._model import domain, frames
from bohmjax._model.state import State
from bohmjax._model.system import (
    System,
    as_traced,
    check_system,
    has_fields,
    is_driven,
    mass_for,
    value_type,
)
from bohmjax._numerics.linalg.eigenpairs import workspace
from bohmjax._numerics.spectral import cells
from bohmjax._reading import singularities
from bohmjax._reading.potential import absorbs, check_physical, potential_at
from bohmjax._run.init import checked_points, fields_added
from bohmjax._run.words import CLOSE_SEAM
from bohmjax._support import checks
from bohmjax._support.compiled import compiled
from bohmjax._trust.status import RunWarning
from bohmjax.methods._lattice import levels
from bohmjax.methods._lattice.carry import check_lattice
from bohmjax.methods._lattice.levels import CELL_SHARE, CELLS, SHARP, SeenPotential, field_at_rest, traced_levels

DEPTH = 24  # How often the projection may halve a cell.
FAULTS = {
    "the points do not resolve level {}, so it has not converged": "use more points, or ask for fewer levels",
    "level {} reaches an open end of the lattice": "widen the lattice, ask for fewer levels, or give the system walls",
    "level {} reaches the seam of a ring, where the vector potential is not periodic": CLOSE_SEAM,
    "the search for level {} did not converge": "use a coarser lattice, or lower the highest parts of V",
}

_field = compiled(field_at_rest, ["shape", "ends"])
_levels = compiled(levels.lowest_levels, ["shape", "ends", "sides", "count"])


def _in_precision(dtype: np.dtype, array: np.ndarray) -> np.ndarray:
    return array if array.dtype == bool else array.astype(np.result_type(dtype, 1j if np.iscomplexobj(array) else 1))


@np.errstate(all="ignore")
def _known_potential(system: System, x: np.ndarray, shape: tuple[int, ...], ends: domain.Ends | None) -> SeenPotential:
    frame, eps = frames.spanning(x.astype(float), shape, ends), float(np.finfo(x.dtype).eps)
    at = partial(potential_at, system, t=0.0, dtype=x.dtype)
    sharp, values = levels.sharp_and_values(at, frame, np.asarray(mass_for(system, x), float).reshape(-1), eps)
    if (undefined := singularities.undefined(sharp, values)).any():
        value, place = "NaN" if np.isnan(np.asarray(values)[undefined]).any() else "−inf", x[undefined.argmax()]
        raise ValueError(f"the potential is {value} around x = {place}: mend it, or move the points")
    found = sharp.roughest(CELL_SHARE)
    if not found.misfit > SHARP * CELL_SHARE**4:
        return SeenPotential(values, np.zeros(len(x)), np.False_)
    singularities.refuse_collapse(sharp, found)
    return SeenPotential(*sharp.projected(CELLS, cells.Refinement(DEPTH, eps, found.place))[:2], np.True_)


def _known_levels(
    system: System, x: Array, shape: tuple[int, ...], ends: domain.Ends | None, count: int
) -> tuple[Array, tuple[State, ...], Array]:
    potential = jax.tree.map(partial(_in_precision, x.dtype), _known_potential(system, np.asarray(x), shape, ends))
    gauge, seams = _field(system, x, shape, ends)
    potential = potential._replace(gauge=gauge, seams=seams)
    sides = tuple(domain.open_sides(system.domain, len(shape)))
    return _levels(potential, x, mass_for(system, x), shape, ends, sides, count)


def eigenstates(system: System, x: PointsLike, count: int) -> tuple[Float[Array, " count"], tuple[State, ...]]:
    """The lowest levels of a static system, ascending, and their normalised states. Both have gradients.

    It warns of a level that the lattice does not resolve or hold. Under `jit`, one that is far off is NaN.

    Args:
        system: with any domain, and a real or Hermitian potential.
        x: an even lattice, as `init` takes it.
        count: how many levels.

    >>> well = bj.System(bj.potentials.harmonic())
    >>> energies, states = bj.eigenstates(well, np.linspace(-8, 8, 64), 3)
    >>> energies.round(8).tolist()
    [0.5, 1.5, 2.5]
    """
    x, lattice, _ = checked_points(x)
    check_system(system, x)
    system, count = as_traced(system, x, or_in_python=True), checks.count("count", count)
    if is_driven(system):
        raise ValueError("a driven potential has no levels: fix its time, as in lambda x: potential(x, 0.0)")
    components = value_type(system, x).shape[:1]
    if system.spin is not None and not system.spin.ndim and components != (2,):
        raise ValueError("spin=True needs a V that is a 2 × 2 matrix: without a Zeeman term, give the spin as a vector")
    zeros = np.zeros((len(x), *components), x.dtype)
    blank = State(x, np.zeros(x.shape, x.dtype), zeros, zeros, lattice)
    check_lattice(blank, system)
    check_physical(system, blank, 0.0, 1.0)
    if not checks.is_traced((system, x)) and absorbs(system, x):
        raise ValueError("a potential that absorbs has no real levels: leave the absorber out")
    if count > zeros.size // 2:
        raise ValueError(f"{len(x)} points cannot resolve {count} levels: use more points, or ask for fewer")
    size = 2 * x.dtype.itemsize * workspace(zeros.size, count)
    checks.fits_in_memory(f"{count} levels on {len(x):,} points", size, "use fewer points, or ask for fewer levels")

    shape, ends = frames.shape_of(blank), domain.ends_of(system.domain, len(frames.shape_of(blank)))
    if not checks.is_eager(system, x):
        return traced_levels(system, x, shape, ends, count)
    energies, states, excess = _known_levels(system, x, shape, ends, count)
    for (fault, cure), is_past in zip(FAULTS.items(), np.asarray(excess) > 1, strict=True):
        if is_past.any():
            warnings.warn(f"{fault.format(np.argmax(is_past))}: {cure}", RunWarning, stacklevel=2)
    return energies, tuple(
        fields_added(each, system, x.dtype.type(0)) if has_fields(system) else each for each in states
    )
