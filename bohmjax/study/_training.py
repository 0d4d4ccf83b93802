"""Gradient descent on an edge's parameters, over a family of problems."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from bohmjax import methods
from bohmjax._jax.shapes import Flag, Scalar
from bohmjax._numerics.fits.edge import Edge
from bohmjax._support import checks, files
from bohmjax._support.progress import progress_bar
from bohmjax._support.struct import hiding_functions, showing_functions
from bohmjax._trust.status import RunWarning
from bohmjax.methods._trajectories.amplitude_form import without_blend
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
_NOT_FINITE = (
    "at step {}, the gradient is NaN or infinite for {} of {} problems, such as problems[{}]. Such a problem teaches "
    "nothing, and later ones are left out without a warning. Look in the edge and the loss for a root, an absolute "
    "value, a logarithm or a division at zero, also in the branch of a jnp.where that is not taken"
)


@dataclass(frozen=True, eq=False)
class Training:
    """What `train` returns.

    Attributes:
        edge: the trained edge, `build(parameters)`.
        parameters: those that did best on the held-out problems, or the last if there were none.
        loss: the mean loss of each step's batch before its update, `(steps,)`.
        held_out: the mean `log_error` of the held-out problems after each number of steps, `(steps + 1,)`.
            It is measured at the start, every ten steps and the end, and is NaN between.
        step: the number of steps that led to `parameters`. It is their index in `held_out`.
    """

    edge: Edge
    parameters: PyTree
    loss: np.ndarray
    held_out: np.ndarray
    step: int = -1

    def __repr__(self) -> str:
        first, kept = self.held_out[[0, self.step]]
        scores = f"; held-out log₁₀ error {first:.2f} to {kept:.2f}, with the parameters of step {self.step}"
        held_out = scores if np.isfinite(kept) else ""
        return f"Training: {len(self.loss)} steps; loss {self.loss[0]:.2f} to {self.loss[-1]:.2f}{held_out}"


@dataclass(frozen=True)
class _Model:
    """It is no pytree, since the functions in a struct are traced anew whenever JAX flattens it."""

    build: Callable[[PyTree], Edge]
    method: methods.Method
    of_run: Loss
    cuts: bool  # Whether a gradient is cut to a norm of one.

    def edge(self, parameters: PyTree) -> Edge:
        return self.build(showing_functions(parameters))

    def over_batch(self, batch: list[Problem], parameters: PyTree) -> tuple[np.ndarray, PyTree, np.ndarray]:
        """The loss of each problem, the mean gradient, and which problems had a finite one."""
        losses, gradients, is_finite = over_family(self._loss_and_gradient, batch, (self.method, parameters))
        return losses, jax.tree.map(lambda leaf: jnp.asarray(leaf.mean(0)), gradients), is_finite

    def objective(self, batch: list[Problem], parameters: PyTree) -> tuple[float, PyTree]:
        losses, gradient, _ = self.over_batch(batch, parameters)
        return losses.mean(), gradient

    def _loss_and_gradient(self, member: tuple[Problem, PyTree]) -> tuple[Scalar, PyTree, Flag]:
        problem, (method, parameters) = member
        loss, gradient = jax.value_and_grad(lambda p: self.of_run(problem, with_edge(method, self.edge(p))))(parameters)
        # A run on the verge of crashing has an enormous gradient, which must not outvote the rest.
        size = jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(gradient)))
        divisor, is_finite = jnp.maximum(size, 1) if self.cuts else 1, jnp.isfinite(size)
        return loss, jax.tree.map(lambda leaf: jnp.where(is_finite, leaf / divisor, 0), gradient), is_finite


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
    runs gives up stability: include long runs, or a term for it in `loss`. A gradient that is NaN is left out,
    with a `RunWarning`.

    Args:
        problems: a list of `Problem`.
        build: makes the edge from the parameters, as `lambda p: boundary.kernel(jnp.exp(p))` does.
        parameters: a pytree of their starting values. It may be a network, or an edge with `build=lambda edge: edge`.
        optimizer: from optax.
        steps: updates in all, counting those already in the checkpoint.
        held_out: problems that are scored and never trained on. The parameters that do best on them are kept.
        batch_size: problems an update, drawn by `seed`. None is all.
        method: whose boundary the edge replaces. None is `methods.bohmian()`.
        loss: `loss(problem, method)`, a number. Held-out problems are scored by `log_error` all the same.
        checkpoint: a file rewritten after each update. The same call goes on from it after an interrupt,
            to the same result. With several processes, all must see it. One from an earlier release goes on
            in the form that was then the default, unless `method` names another.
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
    parameters = jax.tree.map(lambda leaf: jnp.asarray(checks.finite("parameters", leaf)), hiding_functions(parameters))
    descent, first_edge = Optimizer(optimizer, parameters), build(showing_functions(parameters))
    checks.instance("build(parameters)", first_edge, Edge, "boundary.kernel(width)")
    version = _checkpoint.version_of(checkpoint)
    method = with_edge(methods.bohmian(form="log") if method is None and version == 1 else method, first_edge)
    method = without_blend(method) if version < 3 else method
    model = _Model(build, method, loss, cuts=not descent.searches)

    so_far = _checkpoint.TrainingState(parameters, descent.first_state, [], [])
    if checkpoint is not None:
        curves = _checkpoint.sample_curves(first_edge, problems[0], isinstance(method, LogForm))
        # Version 1 knew an optimizer by one update, and a method by its name.
        by_update = version == 1 and not descent.searches
        settings = (descent.first_update(),) if by_update else (method, _stencil_sizes(method))
        numbers = parameters, *settings, batch_size, seed
        digest = _checkpoint.digest(_checkpoint.names(method, loss), problems, held_out, curves, numbers)
        identity = _checkpoint.Identity(version, digest, None if version == 1 else descent.trial())
        files.writable_folder(Path(checkpoint).parent)
        if Path(checkpoint).expanduser().exists():
            so_far = _checkpoint.resume(checkpoint, identity, so_far, steps)
        multihost_utils.sync_global_devices("checkpoint read")

    parameters, state, history, scores, best = so_far

    def scored(is_due: bool) -> _checkpoint.Best | None:
        """Add the present parameters to `scores`, and return the best so far."""
        is_due &= held_out is not None
        scores.append(log_errors(held_out or [], model.edge(parameters), method).mean() if is_due else np.nan)
        is_best = is_due and (best is None or scores[-1] <= scores[best.step])
        return _checkpoint.Best(len(scores) - 1, parameters) if is_best else best

    has_warned = False
    with progress_bar(steps, "training", progress, len(history)) as bar:
        for step in range(len(history), steps):
            best = scored(step % HELD_OUT_EVERY == 0)
            chosen = np.random.default_rng([seed, step]).permutation(len(problems))[:batch_size]
            batch = [problems[i] for i in chosen]
            losses, gradient, is_finite = model.over_batch(batch, parameters)
            if loss is log_error and losses.min() > np.log10(0.5):
                warnings.warn(_HOPELESS, RunWarning, stacklevel=2)
            if not (is_finite.all() or has_warned):
                lost, has_warned = sorted(chosen[~is_finite].tolist()), True
                warnings.warn(_NOT_FINITE.format(step, len(lost), len(batch), lost[0]), RunWarning, stacklevel=2)
            history.append(losses.mean())
            objective = partial(model.objective, batch)
            parameters, state = descent.update(parameters, state, history[-1], gradient, objective)
            if checkpoint is not None and jax.process_index() == 0:
                so_far = _checkpoint.TrainingState(parameters, state, history, scores, best)
                _checkpoint.write(checkpoint, identity, so_far)
            bar.set_postfix(loss=f"{history[-1]:.2f}", refresh=False)
            bar.update()
    step, parameters = scored(True) or (steps, parameters)
    return Training(model.edge(parameters), showing_functions(parameters), np.array(history), np.array(scores), step)


def _stencil_sizes(method: methods.Method) -> list[tuple[int, int]]:
    return [(fit.half_width, fit.degree) for fit in fits_of(method)]
