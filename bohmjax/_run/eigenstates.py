"""The lowest levels of a system, and their states."""

import warnings

import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax import host
from bohmjax._model import domain, flow, frames
from bohmjax._model.physical import absorbs, check_physical
from bohmjax._model.state import State
from bohmjax._model.system import (
    System,
    as_traced,
    check_system,
    is_driven,
    value_type,
)
from bohmjax._numerics.linalg.eigenpairs import workspace
from bohmjax._run.init import checked_points
from bohmjax._support import checks
from bohmjax._support.shapes import PointsLike
from bohmjax._trust.status import RunWarning
from bohmjax.methods._lattice.carry import check_lattice
from bohmjax.methods._lattice.levels import FAULTS, known_levels, traced_levels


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
    if not checks.is_traced((system, x)) and absorbs(system, x, 0.0):
        raise ValueError("a potential that absorbs has no real levels: leave the absorber out")
    if count > zeros.size // 2:
        raise ValueError(f"{len(x)} points cannot resolve {count} levels: use more points, or ask for fewer")
    size = 2 * x.dtype.itemsize * workspace(zeros.size, count)
    checks.fits_in_memory(f"{count} levels on {len(x):,} points", size, "use fewer points, or ask for fewer levels")

    shape, ends = frames.shape_of(blank), domain.ends_of(system.domain, len(frames.shape_of(blank)))
    if not host.is_eager(system, x):
        return traced_levels(system, x, shape, ends, count)
    energies, states, excess = known_levels(system, x, shape, ends, count)
    known = np.asarray(excess)
    for (fault, cure), levels in zip(FAULTS.items(), known, strict=True):
        if (levels > 1).any():
            warnings.warn(f"{fault.format(np.argmax(levels > 1))}: {cure}", RunWarning, stacklevel=2)
    return energies, tuple(flow.with_fields(state, system, x.dtype.type(0)) for state in states)
