"""The captured Hamiltonian, with a derivative that is right or else NaN.

The derivative of V may need channels that V does not, as at a coupling of zero. Cross interpolation would
not find them, so under differentiation it reads V at parameters that are moved very slightly.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.autodiff import of_moving
from bohmjax._jax.shapes import Scalar
from bohmjax._model.system import System
from bohmjax._numerics.linalg.products import squared
from bohmjax.methods._tensor import hamiltonian
from bohmjax.methods._tensor.hamiltonian import Hamiltonian
from bohmjax.methods._tensor.train import Train, even_shares

PERTURBATION = 0.45  # As a power of the rounding error: a new channel is then as far above rounding as it is below V.
CHECKS = 64  # Points at which the derivative is compared with V's own,
WRONG = 0.03  # and the relative error past which it is NaN.


def _any_change(values: dict[int, Array], seed: int) -> dict[int, Array]:
    """In no special direction, and of the size of each array."""
    generator = np.random.RandomState(seed)

    def change(value: Array) -> Array:
        size = jnp.abs(lax.stop_gradient(value)).max()
        return (jnp.where(size > 0, size, 1) * generator.uniform(0.5, 1, jnp.shape(value))).astype(value.dtype)

    return jax.tree.map(change, values)


def _capture_jvp(channels: int, inputs: tuple[System, Train, Scalar], tangents: Any) -> tuple[Hamiltonian, Any]:
    train = inputs[1]
    d, dtype = len(train.windows), train.windows.dtype
    index = ((0.25 + even_shares(CHECKS, d, seed=1) / 2) * train.points).astype(int)

    def with_check(system: System, moving: Train, t: Scalar) -> tuple[Hamiltonian, Array]:
        captured = hamiltonian.capture(system, moving, t, channels)
        x = moving.axes[np.arange(d)[None], index]
        true = hamiltonian.matrices_at(system, x, t, train.components or 1)
        return captured, jnp.stack([true, true - hamiltonian.captured_at(captured, moving, x)])

    function, values, changes = of_moving(with_check, inputs, tangents)
    parameters = len(jax.tree.leaves(inputs[0].potential))  # They come first among the leaves.
    shifts = {i: float(jnp.finfo(dtype).eps) ** PERTURBATION * (i < parameters) for i in values}
    values = jax.tree.map(lambda value, size, way: value + size * way, values, shifts, _any_change(values, seed=0))
    (captured, _), linear = jax.linearize(function, values)
    true, missed = lax.stop_gradient(linear(_any_change(values, seed=1))[1])
    wrong = squared(missed).sum() > WRONG**2 * squared(true).sum()
    return captured, jax.tree.map(lambda change: change * jnp.where(wrong, jnp.nan, 1), linear(changes)[0])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _captured(channels: int, system: System, train: Train, t: Scalar) -> Hamiltonian:
    return hamiltonian.capture(system, train, t, channels)


_captured.defjvp(_capture_jvp, symbolic_zeros=True)


def differentiable_capture(system: System, train: Train, t: Scalar, channels: int) -> Hamiltonian:
    lattice = dataclasses.replace(train, cores=np.zeros((train.points, 0)), log_scale=None, misfit=None)
    return _captured(channels, system, lattice, t)
