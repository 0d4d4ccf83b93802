"""The lowest levels of a system, and their states."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._fitting import fourier
from bohmjax._fitting.eigenpairs import Operator, lowest_eigenpairs, workspace
from bohmjax._fitting.lattice import along
from bohmjax._jax import host
from bohmjax._model import domain, frames
from bohmjax._model.frames import Frame, Wave
from bohmjax._model.physical import absorbs, check_physical, is_physical
from bohmjax._model.state import State
from bohmjax._model.system import System, as_traced, check_system, diagonal, is_driven, mass_for, value_type
from bohmjax._run.init import as_rows
from bohmjax._support import checks
from bohmjax._support.shapes import PerAxis, PointsLike
from bohmjax._support.struct import Struct, static
from bohmjax._trust.status import RunWarning
from bohmjax._trust.verdict import LIMITS
from bohmjax.methods.lattice import kicks
from bohmjax.methods.lattice.carry import check_lattice
from bohmjax.methods.lattice.health import at_ends

AT_ENDS = 1e-3  # In amplitude. A level's error goes as its square.
HOPELESS = 30  # Times a limit. Under a transform, where nothing can warn, such a level is NaN.
_FAULTS = {
    "the points do not resolve level {}": "use more points, or ask for fewer levels",
    "level {} reaches an open end of the lattice": "widen the lattice, ask for fewer levels, or give the system walls",
    "the search for level {} did not converge": "use a coarser lattice, or lower the highest parts of V",
}


class Hamiltonian(Struct, Operator):
    """H less the least V, with the kinetic energy of the split steps. A vector holds `(c, *lattice)` values."""

    potential: Array  # (n,) or (n, c, c).
    stiffness: PerAxis  # 1 / (2 m gap²).
    shape: tuple[int, ...] = static()
    ends: domain.Ends = static()

    def _kinetic(self) -> Array:
        squares = [fourier.turns(n, end) ** 2 for n, end in zip(self.shape, self.ends, strict=True)]
        terms = [factor * square.astype(factor.dtype) for factor, square in zip(self.stiffness, squares, strict=True)]
        return sum(along(term, axis + 1, len(terms) + 1) for axis, term in enumerate(terms))  # type: ignore[return-value]

    def _filtered(self, vector: Array, factor: Array) -> Array:
        values = fourier.summed(factor * fourier.series(vector.reshape(-1, *self.shape), self.ends), self.shape).ravel()
        return values if jnp.iscomplexobj(vector) else values.real

    def applied(self, vector: Array) -> Array:
        if self.potential.ndim == 1:
            return self._filtered(vector, self._kinetic()) + self.potential * vector
        phi = vector.reshape(-1, len(self.potential)).T
        return self._filtered(vector, self._kinetic()) + jnp.sum(self.potential * phi[:, None], 2).T.ravel()

    def eased(self, vector: Array, scale: Array) -> Array:
        """Roughly (H + scale)⁻¹: exactly so where either T or V is small."""
        softness = lax.rsqrt(1 + jnp.abs(diagonal(self.potential).T.ravel()) / scale)
        return softness * self._filtered(softness * vector, 1 / (self._kinetic() + scale))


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
    x, lattice, _ = as_rows(x)
    check_system(system, x)
    system, count = as_traced(system, x), checks.count("count", count)
    if is_driven(system):
        raise ValueError("a driven potential has no levels: fix its time, as in lambda x: potential(x, 0.0)")
    components = value_type(system, x).shape[:1]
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

    energies, states, excess = _levels(system, x, frames.shape_of(blank), count)
    if (known := checks.known(excess)) is None:
        return jnp.where(excess.max(0) < HOPELESS, energies, jnp.nan), states
    if np.isnan(known).any():
        raise ValueError("the potential is NaN at some of the points: mend it, or move them")
    for (fault, cure), levels in zip(_FAULTS.items(), known, strict=True):
        if (levels > 1).any():
            warnings.warn(f"{fault.format(np.argmax(levels > 1))}: {cure}", RunWarning, stacklevel=2)
    return energies, states


def _hamiltonian(system: System, frame: Frame, mass: PerAxis) -> tuple[Hamiltonian, Array]:
    values = kicks.values_on(frame, system, jnp.zeros((), mass.dtype))
    values = values.real if values.ndim == 1 else values
    floor = lax.stop_gradient(diagonal(values).real.min(1))
    inside = frame.weights == 1
    lowest = jnp.where(inside, floor, jnp.inf).argmin()
    density = (jnp.arange(len(floor)) == lowest).astype(floor.dtype)
    walls = lax.stop_gradient(kicks.walls(values, density, kicks.largest_kinetic(frame, mass)))
    # The series leaves out the points on a wall, so only V keeps them from making levels of their own.
    potential = kicks.clipped(jnp.where(along(inside, 0, values.ndim), values, jnp.inf), walls)
    return Hamiltonian(potential, 1 / (2 * mass * frame.spacing**2), frame.shape, frame.ends), walls.level


@partial(host.compiled, static_argnames=("shape", "count"))
def _levels(system: System, x: Array, shape: tuple[int, ...], count: int) -> tuple[Array, tuple[State, ...], Array]:
    """Also how far past its limit each of `_FAULTS` is, for each level."""
    lattice, ends = shape if len(shape) > 1 else None, domain.ends_of(system.domain, len(shape))
    frame = frames.at_rest(State(x, x, x, x, lattice, ends))
    mass, zero = mass_for(system, frame.centre[None]), jnp.zeros((), x.dtype)
    hamiltonian, level = _hamiltonian(system, frame, mass)
    size = diagonal(hamiltonian.potential).size
    energies, vectors, residuals = lowest_eigenpairs(hamiltonian, size, hamiltonian.potential.dtype, count)
    envelopes = vectors.reshape(count, -1, *shape).astype(jnp.result_type(x.dtype, 1j))

    def finished(envelope: Array) -> tuple[State, Array]:
        outer = jnp.where(at_ends(frame), frames.density(envelope), 0).sum() / AT_ENDS**2
        ripple = frames.ripple(frame, envelope) / LIMITS["resolution"] ** 2
        state = frames.join(Wave(frame, envelope, zero), mass, zero)
        return state, jnp.sqrt(lax.stop_gradient(jnp.stack([ripple, outer])))

    states, excess = jax.vmap(finished, out_axes=(0, 1))(envelopes)
    valid = frames.is_even(x, shape) & domain.is_spanned(system.domain, x, shape)
    valid &= is_physical(system, x, zero, backward=jnp.ones((), bool))
    excess = jnp.where(valid, jnp.concatenate([excess, residuals[None]]), jnp.inf)
    each = tuple(jax.tree.map(lambda stack, i=i: stack[i], states) for i in range(count))
    return energies + level, each, excess
