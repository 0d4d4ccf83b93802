"""The one way to write a file, and the container that both file formats use."""

import os
import secrets
import stat
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from bohmjax._support.archive import Archive
from bohmjax._support.checks import TooLargeError

PathLike = str | os.PathLike[str]


def writable_folder(path: PathLike) -> Path:
    """Make the folder, and find out before any work is done whether it takes files."""
    folder = Path(path).expanduser()
    try:
        _behind_links(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise OSError(f"cannot write to the output folder {folder} ({reason}): choose another") from error
    return folder


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Gives a temporary name to write to. It takes the place of `path` only once it is whole.

    A link stays and the file behind it is replaced. A file keeps its mode, and a new one follows the umask.
    """
    given = Path(path).expanduser()
    target = _behind_links(given)
    folder = writable_folder(target.parent)
    old = _existing_file(target)
    draft = folder / f".bohmjax-{secrets.token_hex(4)}{given.suffix}"  # The suffix tells matplotlib the format.
    try:
        if old is not None:
            draft.touch(0o600)  # The old file may be private.
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if old is not None:
            _copy_access(old, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _behind_links(path: Path) -> Path:
    return Path(os.path.realpath(path))  # Unlike Path.resolve, it treats a loop alike in every Python.


def _existing_file(target: Path) -> os.stat_result | None:
    try:
        status = target.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(f"{target} is a folder: give the name of a file")
    if not stat.S_ISREG(status.st_mode):
        raise OSError(f"{target} is a device, pipe or socket, which writing would replace: give the name of a file")
    return status


def _copy_access(old: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):
        with suppress(OSError):  # Only a member of the group may give it a file, and only root another owner.
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    with suppress(PermissionError):  # A file system without modes, such as FAT, refuses.
        draft.chmod(stat.S_IMODE(old.st_mode))


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def write_archive(path: PathLike, kind: str, version: int, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, format=f"bohmjax {kind}", version=version, allow_pickle=False, **arrays)


def is_of_kind(path: PathLike, kind: str) -> bool:
    """Whether a file says that it is of this kind. If it cannot be read, `reading_archive` will tell why."""
    with suppress(Exception), Path(path).expanduser().open("rb") as file:
        return str(Archive(file, str(path)).single("format")) == f"bohmjax {kind}"
    return False


@contextmanager
def reading_archive(path: PathLike, kind: str, version: int) -> Iterator[Archive]:
    """Gives the arrays of a file, which are read on demand and so only inside the block.

    What goes wrong while they are put to use is reported as damage too.
    """
    path = Path(path).expanduser()
    with path.open("rb") as file:
        with _as_damage(path, kind):
            arrays = Archive(file, str(path))
            found = str(arrays.single("format"))
            written = int(arrays.single("version"))
        if found != f"bohmjax {kind}":
            raise ValueError(f"{path} holds a {found}, not a bohmjax {kind}")
        if written > version:
            raise ValueError(
                f"{path} has the newer format version {written}, and this bohmjax reads up to {version}: upgrade it"
            )
        with _as_damage(path, kind):
            yield arrays


@contextmanager
def _as_damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(f"{path} does not fit in the memory that is free ({error}): free some") from error
    except Exception as error:  # Each way of packing has errors of its own, as has each use of a wrong array.
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition(". ")[0]
        raise ValueError(
            f"{path} is damaged, or is no bohmjax {kind} file ({detail}): restore it from a copy or make it again"
        ) from error
