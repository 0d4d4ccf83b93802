"""A few numbers that tell one system from another, since a potential is code and cannot be stored."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.shapes import Flag, Points
from bohmjax._model.magnetic import as_potential
from bohmjax._model.system import System, mass_for
from bohmjax._numerics.sequences import evenly_mixed

PLACES = 1024  # Where V is read, over the space and time that a run covered.
PATTERNS = 4  # Random signs that sum those values. Another V would have to match every sum.
SIZE = 4 + PATTERNS
MEAN_SIZE, MEAN_MASS, MIXED_MASS, SCALE = range(4)


def fingerprint(system: System, first: Points, last: Points, t: Float[Array, " rows"]) -> Float[Array, " size"]:
    """From a run's first and last points and the times of its rows."""
    system, first, last, t = jax.tree.map(lax.stop_gradient, (system, first, last, t))
    system = as_potential(system, 1 / jnp.ptp(first), marks_spin=True)
    mass = mass_for(system, last).ravel()
    masses = [mass.mean(), jnp.mean(mass * (1 + evenly_mixed(len(mass), 1)[:, 0].astype(mass.dtype)))]
    if system.potential is None:
        return jnp.pad(jnp.stack(masses), (MEAN_MASS, SIZE - SCALE))
    along, when, onward = evenly_mixed(PLACES, 3).T.astype(last.dtype)
    index = np.linspace(0, len(last) - 2, PLACES).round().astype(int)

    def mixed(a: Array, b: Array, share: np.ndarray) -> Array:
        return a + share.reshape(-1, *[1] * (a.ndim - 1)) * (b - a)

    x = mixed(mixed(first[index], first[index + 1], along), mixed(last[index], last[index + 1], along), onward)
    values = jax.vmap(system.potential_at)(x[:, None], t[0] + when * (t[-1] - t[0]))
    values = jnp.stack([values.real, values.imag]).ravel()
    # The root keeps a high wall from drowning the rest.
    values = jnp.where(jnp.isfinite(values), jnp.sign(values) * jnp.sqrt(jnp.abs(values)), 0)
    signs = np.random.RandomState(0).choice([-1, 1], (PATTERNS, len(values))).astype(last.dtype)  # A frozen stream.
    mean_size = jnp.abs(system.potential_at(last, t[-1])).mean()
    sums = jnp.sum(signs * values[None], 1)
    return jnp.concatenate([jnp.stack([mean_size, *masses, jnp.sqrt(jnp.sum(values**2))]), sums])


def agree(found: Array, recorded: Array) -> Flag:
    """Whether two fingerprints, or two batches of them, agree. An older file has zeros for what it did not record."""
    scale = jnp.where(
        np.arange(SIZE).reshape(*[1] * (found.ndim - 1), -1) > SCALE, recorded[..., SCALE, None], recorded
    )
    # The root turns the rounding of a V near zero into its own root.
    slack = max(1e-5, 3 * float(jnp.finfo(found.dtype).eps) ** 0.5)
    differs = jnp.abs(found - recorded) > slack * jnp.abs(scale)
    return ~(differs[..., :MIXED_MASS].any(-1) | (differs.any(-1) & (recorded[..., MIXED_MASS] != 0)))


def in_full_size(stored: np.ndarray) -> Any:
    """A stored fingerprint, or a batch of them, in today's size."""
    return np.pad(stored, [(0, 0)] * (stored.ndim - 1) + [(0, SIZE - stored.shape[-1])])
