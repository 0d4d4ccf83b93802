"""The velocity field of a known wave."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import Scalar
from bohmjax._model import domain
from bohmjax._model.flow import spin_current
from bohmjax._model.guide import Coordinates, Guide, Parts, at_unit_size
from bohmjax._model.system import System, as_points, vector_potential_at
from bohmjax._numerics.dop853 import Columns, PerLane
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._support.compiled import compiled, in_batches
from bohmjax._support.struct import Struct
from bohmjax._support.tracing import Traced

IMBALANCE = 3  # An absorber or a solver's own errors give less. Aliased times and a forgotten mass give more.
NOTICEABLE = 1e-2  # Of the density, in the whole run.


class WrittenWave(Guide):
    """A user's `wave(x, t)`."""

    traced: Traced

    def _parts(self, x: Coordinates, t: PerLane) -> Parts:
        points = jnp.stack(x).reshape(*self.traced.parameters[0].aval.shape, -1)
        psi = jax.vmap(self.traced, -1, -1)(points, t).reshape(-1, len(t))
        return psi.real, psi.imag


def oblique(dimensions: int, dtype: np.dtype) -> np.ndarray:
    """A unit vector that no symmetry singles out."""
    direction = 0.5 + evenly_mixed(2, dimensions)[1]
    return (direction / np.linalg.norm(direction)).astype(dtype)


class Guidance(Struct):
    guide: Guide
    system: System  # Its potential plays no part.

    def wrapped(self, x: Columns) -> list[Array]:
        return domain.in_first_turn(self.system.domain, x)

    def density(self, x: Columns, t: PerLane) -> PerLane:
        """|ψ|², with its true scale."""
        real, imag = self.guide._true_parts(self.wrapped(x), t)
        return jnp.sum(real**2 + imag**2, 0)

    def velocity(self, x: Columns, t: PerLane) -> Columns:
        """(Im ψ†∇ψ / ψ†ψ − A) / m, and the spin's current."""
        mass, places = jnp.broadcast_to(jnp.asarray(self.system.mass, x.dtype).ravel(), len(x)), self.wrapped(x)
        momentum = self.guide._momentum(barrier(places), t)
        if self.system.vector_potential is not None:
            points = as_points(jnp.stack(places, 1))[:, None]
            momentum -= jax.vmap(lambda x, t: vector_potential_at(self.system, x, t)[0], 0, 1)(points, t)
        velocity = momentum * (1 / mass)[:, None]
        if self.system.spin is not None:
            parts, change = jax.linearize(lambda x: self.guide._parts(list(x), t), jnp.stack(places))
            (real, imag), weight = at_unit_size(parts)
            axes = np.eye(len(x), dtype=x.dtype)[..., None] + 0 * lax.stop_gradient(x)[None]
            slopes = lax.complex(*(part * weight[None] for part in jax.vmap(change)(axes)))
            velocity += spin_current(self.system.spin, lax.complex(real, imag).T, slopes.T, mass).T
        return velocity

    def length(self, x: Columns, t: Scalar) -> Scalar:
        """The distance over which ψ changes: the median at these places of one over its wave number."""
        x = jnp.stack(self.wrapped(x))
        along, times = oblique(len(x), x.dtype)[:, None] + 0 * x, t + 0 * x[0]

        def with_slope(x: Columns) -> tuple[Array, Array]:
            return jax.jvp(lambda x: jnp.concatenate(self.guide._parts(list(x), times)), (x,), (along,))

        (psi, slope), (_, bend) = jax.jvp(with_slope, (x,), (along,))
        psi, slope, bend = jnp.abs(jnp.stack([psi, slope, bend])).sum(1)
        lengths = lax.rsqrt((slope / psi) ** 2 + bend / psi)
        is_sound = (lengths > 0) & (lengths < math.inf)
        median = jnp.sort(jnp.where(is_sound, lengths, math.inf))[is_sound.sum() // 2]
        return jnp.where(is_sound.any(), median, 1)

    def leaves_its_density(self, x: Columns, t: PerLane, duration: Scalar) -> Array:
        """Whether, at most of these places, the flow takes away far more than the density loses."""

        def flux_along(axis: Array) -> PerLane:
            def flux(x: Columns) -> PerLane:
                return self.density(x, t) * jnp.sum(self.velocity(x, t) * axis[:, None], 0)

            return jax.jvp(flux, (x,), (axis[:, None] + 0 * x,))[1]

        outflow = abs(jax.vmap(flux_along)(jnp.eye(len(x), dtype=x.dtype)).sum(0))
        density, change = jax.jvp(lambda t: self.density(x, t), (t,), (1 + 0 * t,))
        is_off = outflow > IMBALANCE * abs(change) + NOTICEABLE * density / abs(duration)
        return 2 * is_off.sum() > jnp.sum(outflow < math.inf)


@partial(compiled, to_host=True)
def _densities_at(flow: Guidance, x: Any, t: Any) -> Any:
    real, imag = flow.guide._true_parts(flow.wrapped(x.T), t)
    return (real**2 + imag**2).T


def known_densities(flow: Guidance, x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Of each component, `(m, c)`, at any number of known places `(m, d)` and times `(m,)`. NaN counts as zero."""
    return np.nan_to_num(in_batches(partial(_densities_at, flow), x, t).astype(float))
