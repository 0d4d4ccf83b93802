"""Keeps each end of a carried lattice just outside the wave.

The probability past a marker near each end is held at exp(−depth) by a critically damped spring,
whose damping is the Bohmian velocity there. Any steering gives the same ψ in exact arithmetic: these
pure numbers only decide how well the points are spent, and none depends on the units.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._fitting.sums import sums

MARKER = 0.83  # In ξ. The rest of the window guards the deeper tail.
SHARPNESS = 3.0  # Of the marker's step, per unit of depth. A Gaussian tail falls at 2.5 of these.
AGILITY = 1.3  # The spring's rate, per crossing of the half width by the fastest wave on the lattice.
LARGEST_PULL = 0.2  # In half widths. A harder pull would chirp the envelope past what it resolves.


def toward_marker(xi: Array) -> Array:
    """The log of the weight with which `steer` reads the flow, at a usual depth. A run starts in step with it."""
    return jax.nn.log_sigmoid(SHARPNESS * 25 * (xi - MARKER))


def wanted_depth(ripple_power: Array, points: int) -> Array:
    """Tails are kept down to the level of the unresolved ripple, so that neither error outweighs the other."""
    floor = max(1e-13 * min(256 / points, 2) ** 3, 1e-18, (100 * float(jnp.finfo(ripple_power.dtype).eps)) ** 2)
    return -jnp.log(floor + jnp.minimum(30 * ripple_power, 1e-4))


def steer(
    density: Array, change: Array, force: Array, depth: Array, mass: Array, s: Array
) -> tuple[Array, Array, Array]:
    """m c̈, m s̈ and the spring's rate for one axis.

    Args:
        density, change, force: marginals on that axis of |φ|² (summing to one), its time derivative,
            and the force density −|φ|² ∂V/∂x.
        s: the half width.
    """
    xi = jnp.asarray(np.linspace(-1, 1, len(density)), density.dtype)
    past = 1 / (1 + jnp.exp(SHARPNESS * depth * (MARKER - xi)))
    shapes = [(step * density, step * change, step * (1 - 0.8 * step) * density) for step in (past, past[::-1])]
    mean, square, push, torque, *tails = sums(density * xi, density * xi**2, force, force * xi, *shapes[0], *shapes[1])
    tail, flux, at_marker = jnp.stack(tails).reshape(2, 3).T
    variance = square - mean**2
    focusing = (torque - push * mean) / variance
    crossing = AGILITY * np.pi * (len(xi) - 1) / (2 * mass * s**2)
    rate = jnp.sqrt(crossing**2 + jnp.abs(focusing) / (2 * mass * s))
    pull = LARGEST_PULL * jnp.tanh((jnp.log(tail) / depth + 1) / (2.5 * LARGEST_PULL))
    right, left = mass * s * rate * (rate * pull + 2 * flux / (SHARPNESS * depth * at_marker))

    # The frame also anticipates what a Gaussian of this width would do, so the spring need not lag. It
    # leaves out a barrier's defocusing and a packet far narrower than the window: the tails feel neither.
    breathing = jnp.minimum(focusing, 0) + 1 / (4 * mass * s**3 * variance**2)
    breathing *= jnp.minimum(1, 3.2 * variance * depth) ** 3
    return (right - left) / 2 + push - breathing * mean, (right + left) / 2 + breathing, rate
