"""The train of a solution's states, as arrays of its file."""

import dataclasses
from typing import Any

from bohmjax._model.state import State
from bohmjax._support.archive import Archive
from bohmjax.methods._tensor.train import Train, TrainState

_OF_TRAIN = ("cores", "windows", "log_scale", "misfit")
_OF_STATE = ("survival", "mass", "shadow")


def train_arrays(states: State) -> dict[str, Any]:
    if not isinstance(states, TrainState):
        return {}
    parts = {name: getattr(states.train, name) for name in _OF_TRAIN} | {n: getattr(states, n) for n in _OF_STATE}
    return {f"train_{name}": array for name, array in parts.items() if array is not None}


def with_train(states: State, arrays: Archive) -> State:
    """The states with the train that the file holds, if it holds one."""
    if "train_cores" not in arrays:
        return states
    *rows, count, d = states.x.shape
    components = states.logR.shape[len(rows) + 1 :]
    *_, points, rank = (0, 0, *arrays.header("train_cores").shape)
    cores = (d, rank, points, rank)
    shapes = {"cores": cores, "windows": (d, 2), "log_scale": (), "misfit": (), "survival": (count,), "mass": (d,)}
    shapes |= {"shadow": cores} if "train_shadow" in arrays else {}
    for name, shape in shapes.items():
        header = arrays.header(f"train_{name}")
        if header.shape != (*rows, *shape) or header.dtype.kind != ("c" if shape == cores else "f"):
            raise ValueError(f"its arrays disagree: train_{name} is {header.dtype} of shape {header.shape}")
    if points < 2 or rank < max(components, default=1):
        raise ValueError(f"its train has too few points or too low a rank: {points} and {rank}")
    arrays.check_room(f"train_{name}" for name in shapes)
    train = Train(*(arrays[f"train_{name}"] for name in _OF_TRAIN), *components)
    own = {field.name: getattr(states, field.name) for field in dataclasses.fields(states) if field.init}  # type: ignore[arg-type]
    return TrainState(**own, train=train, **{name: arrays.get(f"train_{name}") for name in _OF_STATE})
