"""Rules that integrate over a state, whatever its points are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float, Num

from bohmjax._jax.shapes import PerPoint, ScalarLike
from bohmjax._model import continuum
from bohmjax._model.state import State, by_kind, check_shapes
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.quadrature import gauss_rule
from bohmjax._numerics.spectral import lattice


class Quadrature(NamedTuple):
    """A rule with ∫|ψ|² = Σ |amplitude|². Roots are kept because a volume itself may overflow."""

    x: Float[Array, " m *d"]
    root_volume: Float[Array, " m"]
    amplitude: Complex[Array, "m c"]  # ψ · root_volume


def nodes_of(state: State) -> tuple[Float[Array, " m *d"], Float[Array, " m"]]:
    """The positions of a `Quadrature`, and the roots of their volumes."""
    if state.x.ndim > 1:
        return state.x, jnp.exp(continuum.log_volumes(state) / 2)
    x, volume = gauss_rule(edges_of(state.x, state.ends, 0))
    return x[:, 0], jnp.sqrt(volume)


def quadrature(state: State) -> Quadrature:
    check_shapes(state)
    x, root_volume = nodes_of(state)
    if state.x.ndim > 1:
        return Quadrature(x, root_volume, scaled_wave(state, continuum.log_volumes(state) / 2))
    return Quadrature(x, root_volume, root_volume[:, None] * as_rows(continuum.sample(state, as_rows(x)).psi))


def edges_of(x: PerPoint, ends: tuple[str, ...] | None, axis: int) -> Float[Array, " edges"]:
    """Of the gaps along one axis. A ring has one more, across its seam."""
    return jnp.append(x, 2 * x[-1] - x[-2]) if ends is not None and ends[axis] == lattice.PERIODIC else x


def scaled_wave(state: State, log_factor: PerPoint) -> Complex[Array, "n c"]:
    return jnp.exp(log_factor[:, None] + as_rows(state.logR)) * jnp.exp(1j * as_rows(state.S))


def as_rows(x: Num[Array, " m *d"]) -> Num[Array, "m d"]:
    return x.reshape(len(x), -1)


@by_kind
def probabilities(state: State) -> tuple[Float[Array, " m *d"], Float[Array, " m"]]:
    """Positions, and the share of the probability that each stands for."""
    rule = quadrature(state)
    weight = squared(rule.amplitude).sum(1)
    return rule.x, weight / weight.sum()


def marginal_past(state: State, axis: int, past: ScalarLike) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Positions past a place on one axis of a lattice, and the share of the probability that each stands for.

    Only that axis needs interpolation; along the others the lattice's own sum is exact.
    """
    frame, envelope, _ = continuum.smoothest_envelope(state)
    low, gap, reach = frame.centre[axis] - frame.half_width[axis], frame.spacing[axis], frame.reach
    edges = edges_of(jnp.arange(frame.shape[axis], dtype=gap.dtype), state.ends, axis)
    at, weights = gauss_rule(jnp.maximum(edges, (jnp.maximum(past, low) - low) / gap))
    longer = lattice.extended(envelope, axis + 1, reach + 1, frame.ends[axis])
    density = lattice.marginal(squared(lattice.resample(longer, at[:, 0] + reach + 1, axis + 1, reach)), axis + 1)
    return low + gap * at[:, 0], weights * density / squared(envelope).sum()
