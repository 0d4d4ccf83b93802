"""What `solve` adds to a run, as arrays of its file."""

import json
from typing import Any

import numpy as np

from bohmjax._run.solution import PLAN_BLOCK, WORDS_BLOCK, Note, as_bytes, as_text
from bohmjax._support.archive import Archive


def needs_version_4(note: Note | None) -> bool:
    """Older ones hold no plan, and no note of a batch."""
    return note is not None and (np.ndim(note.estimate) > 0 or note.in_words().has_plan)


def note_arrays(note: Note | None) -> dict[str, Any]:
    if note is None:
        return {}
    if not needs_version_4(note):
        return {"note": json.dumps(note.in_words())}
    batch = np.shape(note.estimate)
    arrays = {"estimate": note.estimate, "accuracy": note.accuracy}
    for name in ("plan", "obstacle"):
        texts = [as_text(row) for row in np.reshape(getattr(note, name), (np.size(note.estimate), -1))]
        arrays[name] = np.array(texts[0]) if len(set(texts)) == 1 else np.reshape(texts, batch)
    return arrays


def read_note(arrays: Archive) -> Note | None:
    if "note" in arrays:
        return Note(*json.loads(str(arrays.single("note")))).in_arrays()
    if "estimate" not in arrays:
        return None
    batch = arrays.header("status").shape
    for name, kind in zip(Note._fields, "ffUU", strict=True):
        header = arrays.header(name)
        if header.dtype.kind != kind or header.shape not in (batch, batch if kind == "f" else ()):
            raise ValueError(f"its arrays disagree: {name} is {header.dtype} of shape {header.shape}")
    arrays.check_room(Note._fields)
    texts = (_in_bytes(arrays[name], batch, block) for name, block in (("plan", PLAN_BLOCK), ("obstacle", WORDS_BLOCK)))
    return Note(arrays["estimate"], arrays["accuracy"], *texts)


def _in_bytes(texts: np.ndarray, batch: tuple[int, ...], block: int) -> np.ndarray:
    longest = max(len(as_bytes(text, block)) for text in texts.flat)
    rows = np.array([np.frombuffer(text.encode().ljust(longest), np.uint8) for text in texts.flat])
    return np.broadcast_to(rows.reshape(*texts.shape, -1), (*batch, longest))
