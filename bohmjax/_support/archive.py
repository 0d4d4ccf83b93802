"""The arrays of an `.npz` file, each read only when it is asked for and only if its header is sound.

`numpy.load` believes the sizes that a file claims, so one damaged byte can exhaust the memory or lose an array in
silence. This names the damage, and refuses a file that is too large before reading it.
"""

import io
import math
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from bohmjax._support import checks

LONGEST_HEADER = 2**14  # NumPy refuses headers over 10,000 bytes, but only after it has read them.
LONGEST_TEXT = 2**16  # In bytes. Text in our files is names and digests.
# The most that a zip method expands its data: deflate spends at least two bits on a run of 258 bytes.
EXPANSION = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: 1032}


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Archive(Mapping[str, Any]):
    """Valid while its file is open. Damage raises ValueError."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a whole .npz archive")
        length = file.seek(0, io.SEEK_END)
        self._name = name
        self._zip = zipfile.ZipFile(file)
        self._members = {member.filename.removesuffix(".npy"): member for member in self._zip.infolist()}
        self._arrays: dict[str, np.ndarray] = {}
        for member in self._zip.infolist():
            self._check_entry(member, length)

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __contains__(self, name: object) -> bool:
        return name in self._members

    def __getitem__(self, name: str) -> Any:  # A NumPy array, which may stand where a JAX one is declared.
        if name not in self._arrays:
            self.check_room([name])
            with self._zip.open(self._members[name]) as stream:
                self._arrays[name] = npy.read_array(stream, allow_pickle=False)
        return self._arrays[name]

    def single(self, name: str) -> np.ndarray:
        """An array that must be one number or one word."""
        if shape := self.header(name).shape:
            raise ValueError(f"{name} must be one value, but has shape {shape}")
        return self[name]

    def check_room(self, names: Iterable[str]) -> None:
        """Refuse these arrays if they do not fit in memory beside those already read."""
        size = sum(self.header(name).nbytes for name in names if name not in self._arrays)
        size += sum(array.nbytes for array in self._arrays.values())
        cure = "open it on a larger machine, or take single arrays from it with numpy.load"
        checks.fits_in_memory(f"the arrays of {self._name}", size, cure, host=True)

    def header(self, name: str) -> Header:
        """The shape and type of an array, without reading it."""
        member = self._members[name]
        with self._zip.open(member) as stream:
            start = io.BytesIO(stream.read(LONGEST_HEADER))
        try:
            parse = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}[npy.read_magic(start)]
            shape, _, dtype = parse(start)
        except Exception as error:  # A header is Python source, so NumPy passes on whatever the parser raises.
            raise ValueError(f"the header of {name} cannot be read") from error

        header = Header(shape, dtype)
        is_text = dtype.kind in "SU" and dtype.itemsize > 0 and header.nbytes <= LONGEST_TEXT
        if dtype.kind not in "biufcV" and not is_text:  # V is how NumPy stores bfloat16.
            raise ValueError(f"{name} holds neither numbers nor a short text")
        # Too small a claim is damage too: the checksum is tested only on reaching the member's end.
        held = member.file_size - start.tell()
        if header.nbytes != held or min(shape, default=0) < 0 or not dtype.itemsize:
            raise ValueError(f"{name} claims shape {shape} and {header.nbytes:,} bytes, but holds {held:,}")
        return header

    def _check_entry(self, member: zipfile.ZipInfo, length: int) -> None:
        """Damage to the table of contents could make an optional array vanish in silence."""
        self._zip.open(member).close()  # Compares the name in the table with the one beside the data.
        most = member.compress_size * EXPANSION.get(member.compress_type, math.inf)
        if member.compress_size > length or member.file_size > most:
            raise ValueError(f"{member.filename} claims {member.file_size:,} bytes, more than the file holds")
        if member.comment:  # NumPy writes none, so this is later entries swallowed by a wrong length.
            raise ValueError("its table of contents is broken")
