"""Writing keeps links, modes and old contents, and reading refuses what is damaged or too large."""

import io
import os
import stat
import tracemalloc
import zipfile

import numpy as np
import pytest
from helpers import DATA, assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

import bohmjax as bj
from bohmjax import boundary
from bohmjax._cli.output import figure
from bohmjax._support import checks, files, memory


def write_figure(path):
    with figure(path, "A title"):
        pass


@pytest.mark.parametrize(
    "write",
    [
        lambda path: bj.save(path, bj.load(DATA / "solution_v1.npz")),
        lambda path: boundary.save(path, boundary.window(5, 2)),
        lambda path: files.write_text(path, "words"),
        write_figure,
    ],
)
def test_writing_keeps_links_and_modes(write, tmp_path):
    link, target = tmp_path / "link.png", tmp_path / "elsewhere" / "target"
    link.symlink_to("elsewhere/target")
    umask = os.umask(0o027)
    try:
        write(link)
    finally:
        os.umask(umask)
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    for mode in (0o600, 0o664, 0o444):
        target.write_bytes(b"")
        target.chmod(mode)
        write(link)
        assert link.is_symlink()
        assert target.stat().st_size > 0
        assert stat.S_IMODE(target.stat().st_mode) == mode
    assert list(target.parent.iterdir()) == [target]


def test_a_private_file_stays_private_and_whole_while_it_is_replaced(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    with pytest.raises(KeyboardInterrupt), files.replacing(link) as draft:
        draft.write_text("half")
        assert stat.S_IMODE(draft.stat().st_mode) == 0o600
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


def test_what_is_no_file_is_left_alone(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    os.mkfifo(tmp_path / "pipe")
    for name, message in (("loop", "symbolic links"), ("pipe", "pipe or socket"), (".", "is a folder")):
        with pytest.raises(OSError, match=message):
            files.write_text(tmp_path / name, "words")
    assert (tmp_path / "loop").is_symlink()
    assert (tmp_path / "pipe").is_fifo()


def read_checkpoint(path):
    with files.reading_archive(path, "checkpoint", 1) as arrays:
        return {name: arrays[name] for name in arrays if name.startswith(("leaf", "loss"))}


READERS = {"solution_v1.npz": bj.load, "edge_v1.npz": boundary.load, "checkpoint_v1.npz": read_checkpoint}


def members_of(name):
    with zipfile.ZipFile(DATA / name) as archive:
        return {member: archive.read(member) for member in archive.namelist()}


def write_members(path, members):
    """With sound checksums, so that only the contents can give the damage away."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def header(shape, kind="<f8"):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": kind, "fortran_order": False, "shape": shape})
    return stream.getvalue()


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=150)
@given(place=st.integers(1, 1500), flip=st.integers(1, 255))
def test_a_changed_byte_is_refused_or_harmless(name, place, flip, tmp_path_factory):
    content, path = bytearray((DATA / name).read_bytes()), tmp_path_factory.getbasetemp() / name
    content[-place % len(content)] ^= flip  # The table of contents is at the end, and has no checksum.
    path.write_bytes(content)
    try:
        loaded = READERS[name](path)
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        assert_close(loaded, READERS[name](DATA / name), 0)


@pytest.mark.parametrize(
    "content",
    [
        header((5, 52)).replace(b"}", b"("),
        header((5, 52)).replace(b"'<f8'", b"'<,8'"),
        header((10**15,)),
        header((10**15,), "<U0"),
        header((-1, -1)) + bytes(8),
        header((), "|O") + bytes(8),
        b"\x93NUMPY\x02\x00\xff\xff\xff\xff",
        b"no array",
    ],
    ids=range(8),
)
def test_a_damaged_header_is_named(content, tmp_path):
    for name, member in zip(READERS, ("x.npy", "kind.npy", "loss.npy"), strict=True):
        with pytest.raises(ValueError, match="damaged"):
            READERS[name](write_members(tmp_path / name, members_of(name) | {member: content}))


@pytest.mark.parametrize("member", ["notes", "log_columns", "x", "tracers", "fingerprint", "lattice", "version"])
def test_a_huge_member_that_is_unneeded_or_disagrees_is_not_read(member, tmp_path):
    size = 2**24
    huge = {f"{member}.npy": header((size // 8,)) + bytes(size)}
    path = write_members(tmp_path / "run.npz", members_of("solution_v1.npz") | huge)
    tracemalloc.start()
    try:
        if member == "notes":
            assert_close(bj.load(path), bj.load(DATA / "solution_v1.npz"), 0)
        else:
            with pytest.raises(ValueError, match=rf"damaged.*{member} .*shape"):
                bj.load(path)
        assert tracemalloc.get_traced_memory()[1] < size / 4
    finally:
        tracemalloc.stop()


def test_a_sound_file_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(checks, "SURELY_FITS", 0)
    monkeypatch.setattr(memory, "host_limit", lambda: 5000)  # Room for any one array, but not for all.
    with pytest.raises(ValueError, match=r"^the arrays of .* would take .* GB"):
        bj.load(DATA / "solution_v1.npz")
