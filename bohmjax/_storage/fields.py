"""What states keep of a vector potential and a spin, as arrays of a solution's file."""

from typing import Any

from bohmjax._model.state import Fields, State
from bohmjax._support.archive import Archive


def field_arrays(states: State) -> dict[str, Any]:
    parts = {} if states.fields is None else states.fields._asdict()
    return {f"field_{name}": array for name, array in parts.items() if array is not None}


def read_fields(arrays: Archive) -> Fields | None:
    if "field_mass" not in arrays:
        return None
    rows, x = arrays.header("t").shape, arrays.header("x").shape
    points, d = x[: len(rows) + 1], x[len(rows) + 1 :] or (1,)
    shapes = {"phase_velocity": [x], "mass": [rows + d]}
    optional = {"vector_potential": [points + d], "spin": [rows, (*rows, 3)]}
    shapes |= {name: allowed for name, allowed in optional.items() if f"field_{name}" in arrays}
    for name, allowed in shapes.items():
        header = arrays.header(f"field_{name}")
        if header.shape not in allowed or header.dtype.kind != "f":
            raise ValueError(f"its arrays disagree: field_{name} is {header.dtype} of shape {header.shape}")
    arrays.check_room(f"field_{name}" for name in shapes)
    return Fields(*(arrays.get(f"field_{name}") for name in Fields._fields))
