"""Gradient descent on an edge's parameters, over a family of problems."""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from bohmjax import methods
from bohmjax._fitting.edge import Edge
from bohmjax._support import checks, files
from bohmjax._support.progress import progress_bar
from bohmjax._support.struct import Struct
from bohmjax._trust.status import RunWarning
from bohmjax.methods._base import name_of
from bohmjax.study._family import Problem, checked_family, log_error, over_family, with_edge

if TYPE_CHECKING:
    import optax

VERSION = 1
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
    parameters: Any
    loss: np.ndarray
    held_out: np.ndarray

    def __repr__(self) -> str:
        scores = f"; held-out log₁₀ error {self.held_out[0]:.2f} to {self.held_out[-1]:.2f}"
        held_out = scores if np.isfinite(self.held_out[-1]) else ""
        return f"Training: {len(self.loss)} steps; loss {self.loss[0]:.2f} to {self.loss[-1]:.2f}{held_out}"


class _Model(Struct):
    build: Callable[[Any], Edge]
    method: methods.Method | None
    of_run: Callable[[Problem, methods.Method], jax.Array]
    parameters: Any

    def loss(self, parameters: Any, problem: Problem) -> jax.Array:
        return self.of_run(problem, with_edge(self.method, self.build(parameters)))


def _loss(member: tuple[Problem, _Model]) -> jax.Array:
    problem, model = member
    return model.loss(model.parameters, problem)


def _loss_and_gradient(member: tuple[Problem, _Model]) -> tuple[jax.Array, Any]:
    problem, model = member
    loss, gradient = jax.value_and_grad(model.loss)(model.parameters, problem)
    # A run on the verge of crashing has an enormous gradient, which must not outvote the rest.
    size = jnp.sqrt(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(gradient)))
    return loss, jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(size), leaf / jnp.maximum(size, 1), 0), gradient)


def train(
    problems: Any,
    build: Callable[[Any], Edge],
    parameters: Any,
    optimizer: "optax.GradientTransformation",
    *,
    steps: int,
    held_out: Any = None,
    batch_size: int | None = None,
    seed: int = 0,
    method: methods.Method | None = None,
    loss: Callable[[Problem, methods.Method], jax.Array] = log_error,
    checkpoint: files.PathLike | None = None,
    progress: bool = True,
) -> Training:
    """Lower the mean loss over a family. It uses every core, device and process, as `sweep` does.

    Each problem's gradient is cut to a norm of at most one. An edge trained for accuracy on short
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
            to the same result. With several processes, all must see it.
        progress: show a bar.
    """
    problems, steps = checked_family("problems", problems), checks.count("steps", steps)
    held_out = None if held_out is None else checked_family("held_out", held_out)
    batch_size = min(len(problems), len(problems) if batch_size is None else checks.count("batch_size", batch_size))
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must come from optax, as optax.adam(0.05) does, not {optimizer!r:.80}")
    parameters = jax.tree.map(lambda leaf: jnp.asarray(checks.finite("parameters", leaf)), parameters)
    checks.instance("build(parameters)", build(parameters), Edge, "boundary.kernel(width)")

    def score(parameters: Any) -> float:
        return (
            np.nan
            if held_out is None
            else over_family(_loss, held_out, _Model(build, method, log_error, parameters)).mean()
        )

    @jax.jit
    def update(parameters: Any, state: Any, gradients: Any) -> tuple[Any, Any]:
        changes, state = optimizer.update(jax.tree.map(lambda g: g.mean(0), gradients), state, parameters)
        return jax.tree.map(jnp.add, parameters, changes), state

    state = optimizer.init(parameters)
    # What the optimizer makes of one gradient stands for its settings.
    trial = update(parameters, state, jax.tree.map(lambda leaf: jnp.ones_like(leaf)[None], parameters))[0]
    identity = _identity(problems, held_out, build(parameters), method, loss, (parameters, trial, batch_size, seed))
    history: list[float] = []
    scores: list[float] = []
    if checkpoint is not None:
        files.writable_folder(Path(checkpoint).parent)
        if Path(checkpoint).expanduser().exists():
            (parameters, state), history, scores = _resume(checkpoint, identity, (parameters, state), steps)
        multihost_utils.sync_global_devices("checkpoint read")
    with progress_bar(steps, "training", progress, len(history)) as bar:
        for step in range(len(history), steps):
            scores.append(score(parameters) if step % HELD_OUT_EVERY == 0 else np.nan)
            chosen = np.random.default_rng([seed, step]).permutation(len(problems))[:batch_size]
            losses, gradients = over_family(
                _loss_and_gradient, [problems[i] for i in chosen], _Model(build, method, loss, parameters)
            )
            parameters, state = update(parameters, state, gradients)
            if loss is log_error and losses.min() > np.log10(0.5):
                warnings.warn(_HOPELESS, RunWarning, stacklevel=2)
            history.append(losses.mean())
            if checkpoint is not None and jax.process_index() == 0:
                leaves = {f"leaf{i}": leaf for i, leaf in enumerate(jax.tree.leaves((parameters, state)))}
                files.write_archive(
                    checkpoint,
                    "checkpoint",
                    VERSION,
                    {"identity": identity, "loss": history, "held_out": scores, **leaves},
                )
            bar.set_postfix(loss=f"{history[-1]:.2f}", refresh=False)
            bar.update()
    return Training(build(parameters), parameters, np.array(history), np.array([*scores, score(parameters)]))


def _identity(problems: list[Problem], held_out: Any, edge: Edge, method: Any, loss: Any, numbers: Any) -> str:
    """A digest of what makes a training. It is rounded, so that a new JAX version does not disown a checkpoint."""
    x = np.arange(max(edge.reach(), len(problems[0].state.x)), dtype=problems[0].state.x.dtype)
    curves = jax.jit(type(edge).curves)(edge, x, np.sin(x), x[: edge.rows(3)])  # These tell one edge from another.
    tree = problems, [problem.steps for problem in problems], held_out, curves, numbers
    digest = hashlib.sha256(f"{name_of(with_edge(method, edge))} {getattr(loss, '__name__', '')}".encode())
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        rounded = (np.round(leaf.astype(np.complex64), 3) + 0).tobytes()
        digest.update(rounded if leaf.ndim else f"{leaf.item():.4g}".encode())
    return digest.hexdigest()


def _resume(path: files.PathLike, identity: str, start: Any, steps: int) -> tuple[Any, list[float], list[float]]:
    with files.reading_archive(path, "checkpoint", VERSION) as arrays:
        found, loss, scores = str(arrays["identity"]), arrays["loss"].tolist(), arrays["held_out"].tolist()
        leaves = [arrays[f"leaf{i}"] for i in range(sum(name.startswith("leaf") for name in arrays))]
    expected, structure = jax.tree.flatten(start)
    if found != identity or [leaf.shape for leaf in leaves] != [np.shape(leaf) for leaf in expected]:
        raise ValueError(
            f"{path} is the checkpoint of another training (its problems, start, optimizer, method, loss, "
            "batch_size or seed differ): give another path, or delete it"
        )
    if len(loss) > steps:
        raise ValueError(
            f"{path} has already taken {len(loss)} steps: ask for at least that many, or give another path"
        )
    return jax.tree.unflatten(structure, map(jnp.asarray, leaves)), loss, scores
