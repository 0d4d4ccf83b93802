"""The command line's exit status, and work that is too large for memory."""

import types

import jax
import pytest

import bohmjax as bj
from bohmjax._cli import METHODS, main
from bohmjax._cli.problems import PROBLEMS
from bohmjax._support import checks, files, memory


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
        assert memory.device_limit() == memory.psutil.virtual_memory().total


def test_the_memory_guard_follows_the_default_device(monkeypatch):
    small = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 5e8})
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [small] if backend is None else jax.devices(backend))
    with pytest.raises(ValueError, match=r"there is 0\.5 GB"):
        checks.fits_in_memory("this", 6e8, "do less")
    for chosen in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(chosen):
            assert memory.device_limit() == memory.host_limit()
