"""Adam in the eigenbasis of Shampoo's preconditioner (SOAP: Vyas and others, 2024), which optax lacks.

The gates of an edge differ in their effect by orders of magnitude, along directions that are not its weights' axes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

MOMENTUM, MEMORY, SMALLEST = 0.9, 0.98, 1e-9


class Moments(NamedTuple):
    """Of the gradient of one matrix."""

    mean: jax.Array
    squares: jax.Array  # In the two bases.
    covariances: tuple[jax.Array, jax.Array]  # Of its rows and of its columns.
    bases: tuple[jax.Array, jax.Array]


def first_moments(weights):
    zero = jnp.zeros_like(jnp.atleast_2d(weights))
    identities = tuple(jnp.eye(size, dtype=zero.dtype) for size in zero.shape)
    return Moments(zero, zero, tuple(SMALLEST**2 * each for each in identities), identities)


def updated(gradient, old):
    gradient = jnp.atleast_2d(gradient)
    covariances = (
        MEMORY * old.covariances[0] + gradient @ gradient.T,
        MEMORY * old.covariances[1] + gradient.T @ gradient,
    )
    left, right = (jnp.linalg.eigh(each)[1] for each in covariances)
    squares = (left.T @ old.bases[0]) ** 2 @ old.squares @ (old.bases[1].T @ right) ** 2
    squares = MEMORY * squares + (1 - MEMORY) * (left.T @ gradient @ right) ** 2
    return Moments(MOMENTUM * old.mean + (1 - MOMENTUM) * gradient, squares, covariances, (left, right))


def direction(gradient, moments):
    left, right = moments.bases
    scaled = left.T @ moments.mean @ right / (jnp.sqrt(moments.squares) + SMALLEST)
    return (left @ scaled @ right.T).reshape(gradient.shape)


def soap(rate):
    """It has no correction of the first steps' bias, so `rate` should warm up."""

    def update(gradients, state, parameters=None):
        state = jax.tree.map(updated, gradients, state)
        return jax.tree.map(direction, gradients, state), state

    scaling = optax.GradientTransformation(lambda parameters: jax.tree.map(first_moments, parameters), update)
    return optax.chain(scaling, optax.scale_by_learning_rate(rate))
