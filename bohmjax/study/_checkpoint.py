"""The file that an interrupted training goes on from, and how it is told from that of another training."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from bohmjax import methods
from bohmjax._numerics.fits.edge import Edge, outer_derivatives
from bohmjax._support import files
from bohmjax.methods._base import name_of
from bohmjax.study._family import Problem

VERSION = 3
SAME_PATH = 1e-5  # How alike two trials of one optimizer are, at worst: in float32, under two versions of JAX.


class Identity(NamedTuple):
    """What makes a training."""

    version: int  # A training stays in the version that it began under, which also says what its default form was.
    digest: str
    trial: Float[np.ndarray, "updates parameters"] | None  # The optimizer's path on a fixed task. Version 1 has none.


class Best(NamedTuple):
    """The parameters that have done best on the held-out problems."""

    step: int
    parameters: PyTree


class TrainingState(NamedTuple):
    parameters: PyTree
    optimizer_state: PyTree
    loss: list[float]
    held_out: list[float]
    best: Best | None = None


def digest(name: str, problems: list[Problem], held_out: list[Problem] | None, curves: PyTree, numbers: PyTree) -> str:
    """It is rounded, so that a new JAX version does not disown a checkpoint."""
    tree = problems, [problem.steps for problem in problems], held_out, curves, numbers
    running = hashlib.sha256(name.encode())
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        rounded = (np.round(leaf.astype(np.complex64), 3) + 0).tobytes()  # Adding zero turns −0 into 0.
        running.update(rounded if leaf.ndim else f"{leaf.item():.4g}".encode())
    return running.hexdigest()


def names(method: methods.Method, loss: object) -> str:
    return f"{name_of(method)} {getattr(loss, '__name__', '')}"


def sample_curves(edge: Edge, problem: Problem, in_log_form: bool) -> PyTree:
    """What an edge makes of one wave, which tells it from another."""
    x = np.arange(max(edge.reach(), len(problem.state.x)), dtype=problem.state.x.dtype)
    if in_log_form:
        return jax.jit(type(edge).curves)(edge, x, np.sin(x), x[: edge.rows(3)])
    return jax.jit(outer_derivatives, static_argnums=5)(edge, x, np.sin(x) / 2, np.cos(x), x[0], edge.rows(3))


def version_of(path: files.PathLike | None) -> int:
    """That of the file, or today's if there is none."""
    if path is None or not Path(path).expanduser().exists():
        return VERSION
    with files.reading_archive(path, "checkpoint", VERSION) as arrays:
        return int(arrays.single("version"))


def write(path: files.PathLike, identity: Identity, progress: TrainingState) -> None:
    leaves = jax.tree.leaves((progress.parameters, progress.optimizer_state))
    arrays: dict[str, object] = {"identity": identity.digest, "loss": progress.loss, "held_out": progress.held_out}
    arrays |= {f"leaf{i}": leaf for i, leaf in enumerate(leaves)}
    if progress.best is not None:
        arrays["best_step"] = progress.best.step
        arrays |= {f"best{i}": leaf for i, leaf in enumerate(jax.tree.leaves(progress.best.parameters))}
    trial = {} if identity.trial is None else {"trial": identity.trial}
    files.write_archive(path, "checkpoint", identity.version, arrays | trial)


def resume(path: files.PathLike, identity: Identity, start: TrainingState, steps: int) -> TrainingState:
    with files.reading_archive(path, "checkpoint", VERSION) as arrays:
        found = Identity(identity.version, str(arrays["identity"]), None if identity.trial is None else arrays["trial"])
        loss, held_out = arrays["loss"].tolist(), arrays["held_out"].tolist()
        leaves = [arrays[f"leaf{i}"] for i in range(sum(name.startswith("leaf") for name in arrays))]
        best_step = int(arrays.single("best_step")) if "best_step" in arrays else None
        best = [arrays[f"best{i}"] for i in range(sum(name.removeprefix("best").isdigit() for name in arrays))]
        if best_step is not None and not (
            best_step in range(len(held_out)) and _shapes(best) == _shapes(leaves)[: len(best)]
        ):
            raise ValueError("its best parameters are not those of any step")
    if not _same(found, identity) or _shapes(leaves) != _shapes(start[:2]):
        raise ValueError(
            f"{path} is the checkpoint of another training (its problems, start, optimizer, method, loss, "
            "batch_size or seed differ): give another path, or delete it"
        )
    if len(loss) > steps:
        raise ValueError(
            f"{path} has already taken {len(loss)} steps: ask for at least that many, or give another path"
        )
    kept = None if best_step is None else Best(best_step, _shaped_as(start.parameters, best))
    parameters, optimizer_state = _shaped_as(start[:2], leaves)
    return TrainingState(parameters, optimizer_state, loss, held_out, kept)


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return list(map(np.shape, jax.tree.leaves(tree)))


def _shaped_as(model: PyTree, leaves: list[np.ndarray]) -> PyTree:
    def restored(like: jax.Array, leaf: np.ndarray) -> jax.Array:  # NumPy stores bfloat16 as bytes of no type.
        return jnp.asarray(leaf.view(like.dtype) if leaf.dtype.kind == "V" else leaf)

    return jax.tree.map(restored, model, jax.tree.unflatten(jax.tree.structure(model), leaves))


def _same(one: Identity, other: Identity) -> bool:
    if one.trial is None or other.trial is None or one.digest != other.digest:
        return one.digest == other.digest
    margin = SAME_PATH * np.abs(np.nan_to_num(other.trial)).max()
    return one.trial.shape == other.trial.shape and np.allclose(one.trial, other.trial, 0, margin, equal_nan=True)
