"""Living with JAX's settings, process pools, the file system, accelerators and containers."""

import io
import multiprocessing
import os
import pickle
import stat
import subprocess
import sys
import tracemalloc
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

import bohmjax as bj
from bohmjax import boundary, exact, methods, potentials
from bohmjax._cli import METHODS, main
from bohmjax._cli.output import figure
from bohmjax._cli.problems import PROBLEMS
from bohmjax._support import checks, files, memory

DATA = Path(__file__).parent / "data"
MEMBERS = np.arange(1.0, 6)


# Sweeps


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("enable_x64", False),
        ("default_matmul_precision", "highest"),
        ("numpy_rank_promotion", "raise"),
        ("numpy_dtype_promotion", "strict"),
        ("default_prng_impl", "rbg"),
        ("threefry_partitionable", False),
        ("check_tracer_leaks", True),
        ("debug_nans", True),
        ("disable_jit", True),
    ],
)
def test_every_member_of_a_sweep_sees_the_callers_settings(setting, value):
    def function(x):
        return x / 3, getattr(jax.config, f"jax_{setting}") == value, jax.random.uniform(jax.random.key(0), (2,))

    with getattr(jax, setting)(value):
        swept, expected = bj.sweep(function, MEMBERS, chunk_size=1), jax.vmap(function)(jnp.asarray(MEMBERS))
    assert swept[1].all()
    assert swept[0].dtype == expected[0].dtype
    assert_close(swept, expected, 2e-7)


def test_a_sweep_stops_at_a_nan_in_a_late_chunk_when_asked_to():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="nan"):
        bj.sweep(lambda x: jnp.sqrt(4.5 - x), MEMBERS, chunk_size=1)


def test_a_sweep_makes_no_implicit_transfer():
    with jax.transfer_guard("disallow"):
        swept = bj.sweep(lambda x: x + x, MEMBERS, chunk_size=2)
    assert_close(swept, 2 * MEMBERS, 0)


def test_a_sweep_compiles_once_for_all_its_threads(compilations):
    def function(x):
        return x * x

    bj.sweep(function, MEMBERS, chunk_size=2)
    assert len(compilations) == 1
    assert_close(bj.sweep(function, -MEMBERS, chunk_size=2), MEMBERS**2, 0)
    assert len(compilations) == 1


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_sweep_takes_and_returns_keys(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 5)
    for given_keys in (keys, list(keys)):
        swept = bj.sweep(jax.random.split, given_keys, chunk_size=2)
        assert swept.dtype == keys.dtype
        assert (swept == jnp.stack([jax.random.split(key) for key in keys])).all()


ON_TWO_DEVICES = """
import jax, jax.numpy as jnp, numpy as np, bohmjax as bj
from jax.sharding import AxisType, PartitionSpec as P

members = np.arange(6.0)
with jax.enable_x64(True):
    assert bj.sweep(lambda x: x / 3, members, chunk_size=1).tolist() == jax.jit(lambda x: x / 3)(members).tolist()
with jax.default_device(jax.devices()[1]):
    assert bj.sweep(jnp.square, members).devices() == {jax.devices()[1]}
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((2,), ("a",), (kind,))):
        weights = jax.device_put(np.arange(4.0), P("a"))
        assert bj.sweep(lambda x: (x * weights).sum(), members).tolist() == (6 * members).tolist()
        split = bj.sweep(jnp.square, jax.device_put(members, P("a")))
        assert split.tolist() == (members**2).tolist() and not split.is_fully_replicated
        assert bj.sweep(jax.random.key, range(3)).shape == (3,)
"""


def test_a_sweep_follows_the_mesh_and_the_default_device():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    assert subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=environment).returncode == 0


# Pickles


@pytest.fixture(scope="module")
def functions(wave, start):
    """Every kind of public function of one point in 1D."""
    shapes = [potentials.harmonic(2.0), potentials.morse(1, 1), potentials.eckart(), potentials.gaussian()]
    shapes += [potentials.double_well(), potentials.tabulated([0, 1, 2], [1, 0, 2])]
    return [*shapes, wave, wave.at(1.0), wave.at(1.0, log=True), bj.observe.wave(start)]


def test_public_objects_come_back_from_a_pickle_and_share_programs(functions):
    solution, coupled = bj.load(DATA / "solution_v1.npz"), exact.coupled_oscillators(np.eye(2), 1.0, 0.7)
    edges = [boundary.window(5, 2), boundary.kernel(2.0), boundary.gaussian_tail(0.1), boundary.learned()]
    edges += [boundary.blend(edges[:2], 0.5), boundary.switch(*edges[:2], 0.3), boundary.weighted(np.ones((3, 4)), 2)]
    schemes = [methods.paper(), methods.bohmian(), methods.carried(), methods.scattered(), methods.split_operator()]
    others = [coupled, coupled.at(1.0), coupled.at(1.0, log=True), bj.System(functions[0], 2.0), solution]
    for original in (*functions, *edges, *schemes, *others, *bj.study.packets(1, points=(52,))):
        copy = pickle.loads(pickle.dumps(original))
        assert jax.tree.structure(copy) == jax.tree.structure(original)
        assert_close(copy, original, 0)
    report = bj.diagnose(solution)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


def test_a_wave_at_any_time_is_one_program(wave):
    assert jax.tree.structure(wave.at(1.0)) == jax.tree.structure(exact.paper_wave().at(2.0))
    assert jax.tree.structure(wave.at(1.0)) != jax.tree.structure(wave.at(1.0, log=True))


@pytest.mark.slow
def test_functions_work_in_a_process_pool(functions, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = [pool.submit(function, 0.3) for function in functions]
        assert_close([future.result() for future in there], [function(0.3) for function in functions], 1e-14)


# Writing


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


# Reading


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
    monkeypatch.setattr(memory, "on_host", lambda: 5000)  # Room for any one array, but not for all.
    with pytest.raises(ValueError, match=r"^the arrays of .* would take .* GB"):
        bj.load(DATA / "solution_v1.npz")


# Accelerators


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_coupled_oscillators_lower_for_accelerators(platform):
    def value(stiffness, t):
        return exact.coupled_oscillators(stiffness, 1.0, 0.7)(jnp.ones(3), t).real

    with jax.enable_x64(False):
        program = jax.export.export(jax.jit(jax.value_and_grad(value, 1)), platforms=[platform])(jnp.eye(3), 1.0)
    assert "geev" not in program.mlir_module()  # LAPACK's name for eig, which CUDA would run on the host.


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_the_phase_of_coupled_oscillators_is_continuous(seed):
    """Against log det of the classical spread, unwrapped along a fine line of times."""
    d, generator, times = 8, np.random.default_rng(seed), np.linspace(0, 12, 2400)
    root = generator.normal(size=(d, d))
    stiffness, width = root @ root.T / d + 0.2 * np.eye(d), np.exp(generator.uniform(-1.2, 1.2, d))
    squares, axes = np.linalg.eigh(stiffness)
    turn = np.outer(times, squares**0.5)[:, None]
    spread = (axes * np.cos(turn)) @ axes.T + (axes * np.sin(turn) / squares**0.5) @ axes.T * (0.5j / width**2)
    phase = jax.vmap(exact.coupled_oscillators(stiffness, 0.0, width).log, (None, 0))(np.zeros(d), times).imag
    assert_close(phase, -np.unwrap(np.angle(np.linalg.det(spread))) / 2, 1e-9)


# The command line and memory


@pytest.mark.slow
def test_strict_fails_an_untrusted_run_and_keeps_its_files(tmp_path):
    command = ["run", "two-packets", "--time", "10", "--out", str(tmp_path)]
    assert main([*command, "--strict"]) == 0
    assert main([*command, "--points", "16"]) == 0
    (tmp_path / "solution.npz").unlink()
    assert main([*command, "--points", "16", "--strict"]) == 3
    assert not bj.diagnose(bj.load(tmp_path / "solution.npz")).trusted


@pytest.mark.parametrize("points", [10**10, 10**400], ids=["huge", "past a float"])
def test_too_many_points_are_refused_with_their_size(points, wave, tmp_path, capsys):
    for name in PROBLEMS:
        for method in METHODS:
            assert main(["run", name, "--method", method, "--points", str(points), "--out", str(tmp_path)]) == 2
            assert "GB of memory" in capsys.readouterr().err
    for make, *arguments in (
        (bj.grids.lattice, (0, 1)),
        (bj.grids.gaussian, [0, 0], 1.0),
        (bj.grids.quantiles, wave),
        (bj.grids.outward, wave),
        (bj.grids.random, wave),
    ):
        with pytest.raises(ValueError, match="GB of memory"):
            make(*arguments, 1000 * points)


@pytest.mark.parametrize(
    ("membership", "limits", "limited"),
    [
        ("0::/", {"memory.max": "500000000"}, True),
        ("0::/job/step", {"job/memory.max": "500000000", "job/step/memory.max": "max"}, True),
        ("5:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "500000000"}, True),
        ("4:memory:/docker/unseen\n0::/", {"memory/memory.limit_in_bytes": "500000000"}, True),
        ("4:memory:/", {"memory/memory.limit_in_bytes": "9223372036854771712"}, False),
        ("0::/job", {"job/memory.max": "max", "other/memory.max": "500000000"}, False),
        (None, {}, False),
    ],
)
def test_the_memory_guard_respects_a_container(membership, limits, limited, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    for name, text in (limits | ({"membership": membership} if membership else {})).items():
        files.write_text(tmp_path / name, text)
    if limited:
        with pytest.raises(ValueError, match=r"0\.6 GB of memory, and there is 0\.5 GB"):
            checks.fits_in_memory("this", 6e8, "do less")
    else:
        assert memory.on_device() == memory.psutil.virtual_memory().total
