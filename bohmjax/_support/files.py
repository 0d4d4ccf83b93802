"""The one way to write a file, and the container that both file formats use."""

import os
import secrets
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]


def writable_folder(path: PathLike) -> Path:
    """Make the folder, and find out before any work is done whether it takes files."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"cannot write to the output folder {folder} ({reason}): choose another") from error
    return folder


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Gives a temporary name to write to. It takes the place of `path` only once it is whole."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder: give the name of a file")
    draft = writable_folder(target.parent) / f".{target.stem}.{secrets.token_hex(4)}{target.suffix}"
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def write_archive(path: PathLike, kind: str, version: int, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, format=f"bohmjax {kind}", version=version, allow_pickle=False, **arrays)


@contextmanager
def reading_archive(path: PathLike, kind: str, version: int) -> Iterator[dict[str, Any]]:
    """Gives the arrays of a file. What goes wrong while they are put to use is reported as damage too."""
    path = Path(path).expanduser()

    @contextmanager
    def as_damage() -> Iterator[None]:
        try:
            yield
        except (
            ValueError,
            TypeError,
            LookupError,
            EOFError,
            OSError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition(". ")[0]
            raise ValueError(
                f"{path} is damaged, or is no bohmjax {kind} file ({detail}): restore it from a copy or make it again"
            ) from error

    with path.open("rb") as file, as_damage():
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a whole .npz archive")
        file.seek(0)
        arrays = dict(np.load(file, allow_pickle=False))
        found, written = str(arrays["format"]), int(arrays["version"])
    if found != f"bohmjax {kind}":
        raise ValueError(f"{path} holds a {found}, not a bohmjax {kind}")
    if written > version:
        raise ValueError(
            f"{path} has the newer format version {written}, and this bohmjax reads up to {version}: upgrade it"
        )
    with as_damage():
        yield arrays
