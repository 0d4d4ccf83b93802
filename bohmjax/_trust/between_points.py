"""What V does between a run's points, where the wave is: a grating, a jump or a thin wall."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.autodiff import any_member
from bohmjax._jax.shapes import Scalar
from bohmjax._model.system import System, mass_for
from bohmjax._numerics.detail import REACH, STRIDES, fine_detail
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._trust.samples import SamplePoints, pick
from bohmjax._trust.verdict import LIMITS

HIGHEST_DETAIL = 100  # In units of the lattice's largest kinetic energy. Higher detail is no more opaque.
REFINEMENTS = 2 ** np.arange(11)  # Of the gap, to find how many points V needs,
WORST_PLACES = 512  # at this many places.


class PathSamples(NamedTuple):
    """Places along the path of the wave, each with an axis to look along."""

    x: Float[Array, "m d"]
    t: Float[Array, " m"]
    dwell: Float[Array, " m"]  # The time that it stands for, times its share of |ψ|².
    gap: Float[Array, "m d"]  # Zero off its axis.
    low: Float[Array, "m d"]
    high: Float[Array, "m d"]


def missed_between_points(
    system: System, seen: SamplePoints, t: Float[Array, " probes"], samples: int
) -> tuple[Float[Array, " probes"], Scalar]:
    """The error in ψ by each probe, and the factor by which the points of an axis must grow to mend it.

    Args:
        seen: stacked over the probes.
        samples: the values of V that the method averages over in each gap.
    """
    path = _along_the_path(seen, t)
    errors = _error_shares(system, path, samples)
    by_probe = jnp.cumsum(errors.reshape(len(t) - 1, -1).sum(1))
    is_too_large, same = by_probe[-1] > LIMITS["potential"], jnp.ones_like(by_probe[-1])
    needed = lax.cond(any_member(is_too_large), lambda: _refinement_needed(system, path, errors, samples), lambda: same)
    return jnp.pad(by_probe, (1, 0)), jnp.where(is_too_large, needed, same)


def _along_the_path(seen: SamplePoints, t: Float[Array, " probes"]) -> PathSamples:
    """Between two probes, the sample points of each in turn move and stretch evenly from the one to the other."""
    _, count, d = seen.offsets.shape
    fraction = evenly_mixed(count, 3)[:, 2].astype(t.dtype)
    later, axis = fraction > 0.5, np.eye(d, dtype=t.dtype)[np.arange(count) % d]

    def between(first: SamplePoints, second: SamplePoints, begin: Scalar, end: Scalar) -> PathSamples:
        def moved(before: Array, after: Array) -> Array:
            return before[None] + fraction[:, None] * (after - before)[None]

        offsets = jnp.where(later[:, None], second.offsets, first.offsets)
        return PathSamples(
            x=moved(first.mean, second.mean) + moved(first.width, second.width) * offsets,
            t=begin + fraction * (end - begin),
            dwell=d * jnp.abs(end - begin) * jnp.where(later, second.weights, first.weights),
            gap=jnp.where(later[:, None], second.gaps, first.gaps) * axis,
            low=moved(first.low, second.low),
            high=moved(first.high, second.high),
        )

    first, second = jax.tree.map(lambda a: a[:-1], seen), jax.tree.map(lambda a: a[1:], seen)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), jax.vmap(between)(first, second, t[:-1], t[1:]))


def _error_shares(system: System, path: PathSamples, samples: int) -> Float[Array, " m"]:
    """Each sample's share of the error in ψ, by perturbation theory in the detail of V."""
    count, d = path.x.shape
    stride = path.gap * np.interp(evenly_mixed(count, 1), (0, 1), STRIDES).astype(path.x.dtype)
    # V need not be defined where the run has no points, nor on a wall.
    stride = jnp.minimum(stride, (path.high - path.low) / (2 * REACH + 1))
    centres = jnp.clip(path.x, path.low + (REACH + 0.01) * stride, path.high - (REACH + 0.01) * stride)

    def potential(places: Array) -> Array:
        times = jnp.tile(path.t, 2 * REACH + 1)
        return jax.vmap(system.potential_at)(places if d == 1 else places[:, None], times)

    largest_kinetic = np.pi**2 / (2 * jnp.sum(mass_for(system, path.x)[None] * path.gap**2, 1))
    detail = jnp.minimum(fine_detail(potential, centres, stride), HIGHEST_DETAIL * largest_kinetic)
    # Averaging leaves little of the first order. What remains is the second: the waves too fine to excite.
    second_order = jnp.minimum(4 * detail / largest_kinetic, 1)
    return path.dwell * detail * jnp.maximum(1 / samples, second_order)


def _refinement_needed(system: System, path: PathSamples, errors: Float[Array, " m"], samples: int) -> Scalar:
    """Look again, at ever smaller gaps, around the places that caused the error."""
    index, _ = pick(errors**2, WORST_PLACES, 0.5)
    worst = jax.tree.map(lambda a: a[index], path)
    # The stencil responds to detail two gaps away.
    aside = (4 * evenly_mixed(WORST_PLACES, 2)[:, 1:] - 2).astype(errors.dtype)
    worst = worst._replace(x=worst.x + aside * worst.gap)

    def error_at(factor: Scalar) -> Scalar:
        return _error_shares(system, worst._replace(gap=worst.gap / factor), samples).sum()

    factors = REFINEMENTS.astype(errors.dtype)
    found = lax.map(error_at, factors)
    excess = found / found[0] * errors.sum() / LIMITS["potential"]
    # Below the finest gap with too large an error, a jump's error falls in proportion. A smooth V's vanishes.
    finest = jnp.max(jnp.where(excess > 1, factors, 1))
    enough = finest * jnp.where(finest == factors[-1], jnp.maximum(excess[-1], 2), 2)
    return 2 * enough  # The wave that V scatters must be resolved too.
