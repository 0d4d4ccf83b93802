"""Gradient descent on an edge's parameters, over a family of problems."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from bohmjax import methods
from bohmjax._jax.shapes import Scalar
from bohmjax._numerics.fits.edge import Edge
from bohmjax._support import checks, files
from bohmjax._support.progress import progress_bar
from bohmjax._support.struct import Struct, static
from bohmjax._trust.status import RunWarning
from bohmjax.methods._trajectories.log_form import LogForm
from bohmjax.study import _checkpoint
from bohmjax.study._family import (
    Family,
    Problem,
    checked_family,
    fits_of,
    log_error,
    log_errors,
    over_family,
    with_edge,
)
from bohmjax.study._optimizer import Optimizer

if TYPE_CHECKING:
    import optax

Loss: TypeAlias = Callable[[Problem, methods.Method], Scalar]
HELD_OUT_EVERY = 10
_HOPELESS = (
    "every run of a batch crashed or was over 50% wrong, so there is nothing to learn from. To see why, give one "
    "problem to simulate, and check that its reference has the same system and the time dt·steps"
)


@dataclass(frozen=True, eq=False)
class Training:
    """What `train` returns.

    Attributes:
        edge: the trained edge, `build(parameters)`.
        parameters: the trained parameters.
        loss: the mean loss of each step's batch before its update, `(steps,)`.
        held_out: the mean `log_error` of the held-out problems after each number of steps, `(steps + 1,)`.
            It is measured at the start, every ten steps and the end, and is NaN between.
    """

    edge: Edge
    parameters: PyTree
    loss: np.ndarray
    held_out: np.ndarray

    def __repr__(self) -> str:
        scores = f"; held-out log₁₀ error {self.held_out[0]:.2f} to {self.held_out[-1]:.2f}"
        held_out = scores if np.isfinite(self.held_out[-1]) else ""
        return f"Training: {len(self.loss)} steps; loss {self.loss[0]:.2f} to {self.loss[-1]:.2f}{held_out}"


class _Model(Struct):
    build: Callable[[PyTree], Edge]
    method: methods.Method
    of_run: Loss
    parameters: PyTree
    cuts: bool = static(default=False)  # Whether a gradient is cut to a norm of one.

    def loss(self, parameters: PyTree, problem: Problem) -> Scalar:
        return self.of_run(problem, with_edge(self.method, self.build(parameters)))


def _loss_and_gradient(member: tuple[Problem, _Model]) -> tuple[Scalar, PyTree]:
    problem, model = member
    loss, gradient = jax.value_and_grad(model.loss)(model.parameters, problem)
    # A run on the verge of crashing has an enormous gradient, which must not outvote the rest.
    size = jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(gradient)))
    divisor = jnp.maximum(size, 1) if model.cuts else 1
    return loss, jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(size), leaf / divisor, 0), gradient)


def _over_batch(batch: list[Problem], model: _Model, parameters: PyTree) -> tuple[np.ndarray, PyTree]:
    """The loss of each problem, and the mean gradient."""
    losses, gradients = over_family(_loss_and_gradient, batch, replace(model, parameters=parameters))
    return losses, jax.tree.map(lambda leaf: jnp.asarray(leaf.mean(0)), gradients)


def _objective(batch: list[Problem], model: _Model, parameters: PyTree) -> tuple[float, PyTree]:
    losses, gradient = _over_batch(batch, model, parameters)
    return losses.mean(), gradient


def train(
    problems: Family,
    build: Callable[[PyTree], Edge],
    parameters: PyTree,
    optimizer: "optax.GradientTransformation",
    *,
    steps: int,
    held_out: Family | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    method: methods.Method | None = None,
    loss: Loss = log_error,
    checkpoint: files.PathLike | None = None,
    progress: bool = True,
) -> Training:
    """Lower the mean loss over a family. It uses every core, device and process, as `sweep` does.

    Each problem's gradient is cut to a norm of at most one, unless the optimizer searches along a line,
    as `optax.lbfgs` does, and so needs the true one. An edge trained for accuracy on short
    runs gives up stability: include long runs, or a term for it in `loss`.

    Args:
        problems: a list of `Problem`.
        build: makes the edge from the parameters, as `lambda p: boundary.kernel(jnp.exp(p))` does.
        parameters: a pytree of their starting values.
        optimizer: from optax.
        steps: updates in all, counting those already in the checkpoint.
        held_out: problems that are scored and never trained on.
        batch_size: problems an update, drawn by `seed`. None is all.
        method: whose boundary the edge replaces. None is `methods.bohmian()`.
        loss: `loss(problem, method)`, a number. Held-out problems are scored by `log_error` all the same.
        checkpoint: a file rewritten after each update. The same call goes on from it after an interrupt,
            to the same result. With several processes, all must see it. One from the first release goes on
            in the log form, unless `method` says otherwise.
        progress: show a bar.

    >>> import optax
    >>> problems = bj.study.packets(2, points=(24,), time=1.0, dt=0.02)
    >>> def build(log_width):
    ...     return bj.boundary.kernel(jnp.exp(log_width))
    >>> options = dict(steps=3, method=bj.methods.paper(), progress=False)
    >>> training = bj.study.train(problems, build, 1.0, optax.adam(0.1), **options)
    >>> bool(training.loss[-1] < training.loss[0])
    True
    """
    problems, steps, seed = checked_family("problems", problems), checks.count("steps", steps), checks.seed(seed)
    held_out = None if held_out is None else checked_family("held_out", held_out)
    batch_size = len(problems) if batch_size is None else min(len(problems), checks.count("batch_size", batch_size))
    parameters = jax.tree.map(lambda leaf: jnp.asarray(checks.finite("parameters", leaf)), parameters)
    descent, first_edge = Optimizer(optimizer, parameters), build(parameters)
    checks.instance("build(parameters)", first_edge, Edge, "boundary.kernel(width)")
    is_old = _checkpoint.version_of(checkpoint) == 1
    method = with_edge(methods.bohmian(form="log") if method is None and is_old else method, first_edge)
    model = _Model(build, method, loss, parameters, cuts=not descent.searches)

    def score(parameters: PyTree) -> float:
        return np.nan if held_out is None else log_errors(held_out, build(parameters), method).mean()

    so_far = _checkpoint.TrainingState(parameters, descent.first_state, [], [])
    if checkpoint is not None:
        curves = _checkpoint.sample_curves(first_edge, problems[0], isinstance(method, LogForm))
        # Version 1 knew an optimizer by one update, and a method by its name.
        settings = (descent.first_update(),) if is_old and not descent.searches else (method, _stencil_sizes(method))
        numbers = parameters, *settings, batch_size, seed
        digest = _checkpoint.digest(_checkpoint.names(method, loss), problems, held_out, curves, numbers)
        identity = _checkpoint.Identity(digest, None if is_old else descent.trial())
        files.writable_folder(Path(checkpoint).parent)
        if Path(checkpoint).expanduser().exists():
            so_far = _checkpoint.resume(checkpoint, identity, so_far, steps)
        multihost_utils.sync_global_devices("checkpoint read")

    parameters, state, history, scores = so_far
    with progress_bar(steps, "training", progress, len(history)) as bar:
        for step in range(len(history), steps):
            scores.append(score(parameters) if step % HELD_OUT_EVERY == 0 else np.nan)
            order = np.random.default_rng([seed, step]).permutation(len(problems))
            batch = [problems[i] for i in order[:batch_size]]
            losses, gradient = _over_batch(batch, model, parameters)
            if loss is log_error and losses.min() > np.log10(0.5):
                warnings.warn(_HOPELESS, RunWarning, stacklevel=2)
            history.append(losses.mean())
            objective = partial(_objective, batch, model)
            parameters, state = descent.update(parameters, state, history[-1], gradient, objective)
            if checkpoint is not None and jax.process_index() == 0:
                _checkpoint.write(checkpoint, identity, _checkpoint.TrainingState(parameters, state, history, scores))
            bar.set_postfix(loss=f"{history[-1]:.2f}", refresh=False)
            bar.update()
    return Training(build(parameters), parameters, np.array(history), np.array([*scores, score(parameters)]))


def _stencil_sizes(method: methods.Method) -> list[tuple[int, int]]:
    return [(fit.half_width, fit.degree) for fit in fits_of(method)]
