"""Any optax optimizer behind one call, those that search along a line too."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from bohmjax._jax.shapes import Scalar, ScalarLike

if TYPE_CHECKING:
    import optax

Objective: TypeAlias = Callable[[PyTree], tuple[ScalarLike, PyTree]]  # The loss and its gradient, on the host.
TRIAL_UPDATES = 12  # Enough for momenta, their decay and the start of a schedule to show.


class Optimizer:
    def __init__(self, optimizer: "optax.GradientTransformation", parameters: PyTree) -> None:
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(f"optimizer must come from optax, as optax.adam(0.05) does, not {optimizer!r:.80}")
        import optax  # It is slow to import, and whoever trains already has.

        self._optimizer = optax.with_extra_args_support(optimizer)
        self._start = parameters
        self.first_state = optimizer.init(parameters)
        self.searches = self._calls_the_loss()
        self._compiled = jax.jit(self._updated)

    def update(
        self, parameters: PyTree, state: PyTree, value: ScalarLike, gradient: PyTree, objective: Objective
    ) -> tuple[PyTree, PyTree]:
        """The next parameters and state, from the loss and its gradient at these."""
        if not self.searches:
            return self._compiled(parameters, state, value, gradient)

        def tangent_plane(trial: PyTree) -> Scalar:
            """It has the value and the gradient of the loss, which JAX could not trace through a sweep."""
            here = lax.stop_gradient(trial)
            with jax.disable_jit(False):
                value, gradient = objective(here)
            return jnp.sum(_flat(gradient) * (_flat(trial) - _flat(here))) + value

        with jax.disable_jit():  # The search then runs in Python, with known parameters.
            return self._updated(parameters, state, value, gradient, tangent_plane)

    def first_update(self) -> PyTree:
        """The parameters after a gradient of ones, by which a checkpoint of version 1 knows its optimizer."""
        return self._compiled(self._start, self.first_state, 1.0, jax.tree.map(jnp.ones_like, self._start))[0]

    def trial(self) -> Float[np.ndarray, "updates parameters"]:
        """How far it moves in a bowl that shifts at each update. That stands for its kind and its settings.

        An optax optimizer is a pair of closures, with no name or settings to compare. Without this path, a checkpoint
        would go on under another optimizer in silence.
        """
        start = _flat(self._start)
        index = np.arange(1, len(start) + 1, dtype=start.dtype)

        @jax.jit
        def turn(parameters: PyTree, state: PyTree, count: Scalar) -> tuple[PyTree, PyTree]:
            def bowl(parameters: PyTree) -> Scalar:
                return jnp.sum((_flat(parameters) - start - jnp.cos(count * index)) ** 2) / (1 + count % 4) ** 3

            return self._updated(parameters, state, *jax.value_and_grad(bowl)(parameters), bowl)

        parameters, state, path = self._start, self.first_state, []
        for count in np.arange(TRIAL_UPDATES, dtype=start.dtype):
            parameters, state = turn(parameters, state, count)
            path.append(_flat(parameters) - start)
        return np.array(path)

    def _updated(
        self,
        parameters: PyTree,
        state: PyTree,
        value: ScalarLike,
        gradient: PyTree,
        loss: Callable[[PyTree], Scalar] | None = None,
    ) -> tuple[PyTree, PyTree]:
        extras = {"value": jnp.asarray(value), "grad": gradient, "value_fn": loss}
        changes, state = self._optimizer.update(gradient, state, parameters, **extras)
        return jax.tree.map(jnp.add, parameters, changes), state

    def _calls_the_loss(self) -> bool:
        calls = []

        def loss(parameters: PyTree) -> Scalar:
            calls.append(True)
            return _flat(parameters).sum()

        jax.eval_shape(lambda start: self._updated(start, self.first_state, _flat(start)[0], start, loss), self._start)
        return bool(calls)


def _flat(tree: PyTree) -> Float[jax.Array, " parameters"]:
    return ravel_pytree(tree)[0]
