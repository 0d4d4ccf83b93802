"""A run in equal pieces. One compiled program then serves any length, and the caller may stop after any piece."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._run.simulate import run_quietly
from bohmjax._run.solution import Solution


def in_pieces(state: State, system: System, tracers: Any, **options: Any) -> Iterator[Solution]:
    """Each is on the host, saves every step, and begins with the last row of the one before. A failure ends them."""
    piece = run_quietly(state, system, tracers=tracers, save_every=1, **options)
    yield jax.device_get(piece)
    while piece.ok:
        piece = run_quietly(piece, system, save_every=1, **options)
        yield jax.device_get(piece)


def with_rows(piece: Solution, rows: Any) -> Solution:
    states, t, tracers = jax.tree.map(lambda values: values[rows], (piece.states, piece.t, piece.tracers))
    return dataclasses.replace(piece, states=states, t=t, tracers=tracers)


def joined(pieces: Sequence[Solution]) -> Solution:
    histories = (
        {name: getattr(piece, name) for name in ("states", "t", "tracers", "_log", "records")} for piece in pieces
    )
    whole = jax.tree.map(lambda *parts: np.concatenate(parts), *histories)
    final = jax.tree.map(lambda rows: rows[-1], whole["states"])
    steps: Any = np.sum([piece.steps_taken for piece in pieces], dtype=np.int32)
    return dataclasses.replace(pieces[-1], **whole, final=final, steps_taken=steps)
