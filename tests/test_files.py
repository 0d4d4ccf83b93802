"""Saving, loading, drawing and `bohmjax run`."""

import dataclasses
import shutil
import zipfile
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from helpers import DATA, approx, assert_close, row
from PIL import Image

import bohmjax as bj
from bohmjax import boundary
from bohmjax._cli import main
from bohmjax._cli.problems import PROBLEMS


@pytest.fixture(scope="module")
def solution(start):
    return bj.simulate(start, dt=0.01, steps=20, save_every=5, method=bj.methods.paper(), tracers=[0.5, 1])


def test_a_solution_and_a_batch_come_back_whole(solution, tmp_path):
    for original in (solution, jax.tree.map(lambda leaf: np.stack([leaf, leaf]), solution)):
        bj.save(tmp_path / "run", original)
        loaded = bj.load(tmp_path / "run")
        assert jax.tree.structure(loaded) == jax.tree.structure(original)
        assert_close(loaded, original, 0)
        assert str(loaded) == str(original)


def test_every_kind_of_edge_comes_back(tmp_path):
    parts = [boundary.window(5, 2), boundary.kernel(2.0), boundary.gaussian_tail(0.1), boundary.learned()]
    edge = boundary.blend([boundary.blend(parts, [0.1, 0.2, 0.3]), boundary.weighted(np.ones((3, 4)), 2)], 0.5)
    boundary.save(tmp_path / "edge.npz", edge)
    loaded = boundary.load(tmp_path / "edge.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(edge)
    assert_close(loaded, edge, 0)


def test_files_of_the_first_release_open(solution, tmp_path):
    old = bj.load(DATA / "solution_v1.npz")
    assert_close((old.states, old.t, old.tracers), (solution.states, solution.t, solution.tracers), 1e-10)
    assert bj.diagnose(old, bj.System()).trusted
    assert bj.simulate(old, dt=0.01, steps=20, save_every=5, method=bj.methods.paper()).t[-1] == approx(0.4)
    stored = np.arange(1.0, 16).reshape(3, 5), 2.0, 0.1, np.array([0.25, 0.5]), 0.3
    assert_close(boundary.load(DATA / "edge_v1.npz"), stored, 0)
    problem = bj.study.Problem(bj.State(*np.array([np.arange(16.0), *np.zeros((3, 16))])), lambda x: 1.0, 0.5, 1)
    path = shutil.copy(DATA / "checkpoint_v1.npz", tmp_path)
    training = bj.study.train(problem, boundary.kernel, 2.0, optax.adam(0.1), steps=2, checkpoint=path)
    assert training.loss.tolist() == np.load(path)["loss"].tolist()


def test_a_solution_of_the_second_version_opens():
    old, box = bj.load(DATA / "solution_v2.npz"), bj.System(domain=bj.domains.walls(0, np.pi))
    assert old.estimate < 1e-6 and bj.diagnose(old, box).trusted
    assert old.final.ends == ("walls",) and old.tracers.shape == (3, 2)
    assert_close(old.records["populations"], np.tile([0.64, 0.36], (3, 1)), 1e-9)
    levels = np.array([1, 2])
    exact = np.array([0.8, 0.6]) * np.sin(levels * np.asarray(old.final.x)[:, None]) * np.exp(-0.5j * levels**2)
    assert_close(np.exp(old.final.logR + 1j * old.final.S), exact, 1e-9)


@pytest.mark.parametrize(("load", "name"), [(bj.load, "solution_v1.npz"), (boundary.load, "edge_v1.npz")])
def test_files_that_cannot_be_read_are_named(load, name, tmp_path):
    content, path, arrays = (DATA / name).read_bytes(), tmp_path / name, dict(np.load(DATA / name))
    flipped = content.replace(np.float64(0.1).tobytes(), np.float64(0.2).tobytes(), 1)
    for damaged in (b"", b"text", content[: len(content) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            load(path)
    for changes, message in (
        ({"version": 99}, "newer"),
        ({"format": "other"}, "holds a"),
        ({"t": [0.0], "kind": "?"}, "damaged"),
    ):
        np.savez(path, **arrays | changes)
        with pytest.raises(ValueError, match=message):
            load(path)


def test_a_failed_write_keeps_the_old_file(solution, tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    (tmp_path / "run.npz").write_text("old")
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        bj.save(tmp_path / "run.npz", solution)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_plots_draw_the_data(solution, wave, tmp_path):
    ax = plt.subplots()[1]
    assert bj.plot.density(solution, ax, t=0, exact=lambda x, t: wave(x, t)) is ax
    assert_close(ax.lines[1].get_ydata(), ax.lines[0].get_ydata(), 1e-5)
    assert_close(bj.plot.velocity(solution).lines[-1].get_ydata(), solution.final.v, 0)
    assert_close(bj.plot.trajectories(solution).lines[1].get_ydata(), solution.tracers[:, 1], 0)
    assert bj.plot.error(solution, exact=wave).lines[0].get_ydata()[-1] == approx(
        bj.l2_error(solution.final, wave.at(0.2))
    )
    assert bj.plot.moments(solution).lines[1].get_ydata()[-1] == approx(bj.observe.width(solution.final))
    bj.plot.movie(solution, tmp_path / "movie.gif", bj.plot.velocity)
    assert Image.open(tmp_path / "movie.gif").n_frames == 5


def test_plots_take_units_and_refuse_rows_that_were_not_saved(solution, tmp_path):
    ax = bj.plot.in_units(bj.plot.density(solution))
    assert (ax.get_xlabel(), ax.get_title()) == ("$x$ (Å)", "$t = 0.00484$ fs")
    ticks = {tick.get_text(): tick.get_position()[0] for tick in ax.get_xticklabels()}
    assert ticks["2"] == approx(2 / 0.529177, rel=1e-5)
    ends = dataclasses.replace(solution, t=solution.t[::4], states=row(solution.states, slice(None, None, 4)))
    for draw in (bj.plot.trajectories, bj.plot.moments, partial(bj.plot.density, t=0.1)):
        with pytest.raises(ValueError, match="save_every"):
            draw(ends)
    with pytest.raises(ValueError, match="GIF"):
        bj.plot.movie(solution, tmp_path / "movie.avi")


@pytest.mark.slow
def test_run_writes_its_results_and_an_interrupt_keeps_them(tmp_path, monkeypatch):
    arguments = ["run", "two-packets", "--time", "10", "--out", str(tmp_path)]
    assert main(arguments) == 0
    assert "Trusted" in (tmp_path / "diagnosis.txt").read_text("utf-8")
    whole = bj.load(tmp_path / "solution.npz")
    assert bj.l2_error(whole.final, bj.exact.paper_wave().at(10.0)) < 1e-5

    def interrupted(start, *arguments, **options):
        if isinstance(start, bj.Solution) and start.t[-1] > 1.9:
            raise KeyboardInterrupt
        return bj.simulate(start, *arguments, **options)

    monkeypatch.setattr("bohmjax._run.pieces.run_quietly", interrupted)
    assert main(arguments) == 130
    assert_close(bj.load(tmp_path / "solution.npz").states.x, whole.states.x[:25], 0)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("eckhart", "unknown problem"),
        ("reaction --method paper", "does not suit"),
        ("double-well --time -1", "positive"),
    ],
)
def test_run_names_bad_input(words, message, tmp_path, capsys):
    assert main(["run", *words.split(), "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_run_solves_every_problem(name, tmp_path):
    assert main(["run", name, "--out", str(tmp_path)]) == 0
    assert bj.load(tmp_path / "solution.npz").t[-1] == approx(PROBLEMS[name]().time)


def with_rare_records(solution):
    halves = {name: jnp.arange(3).astype(name) for name in ("bfloat16", "float8_e5m2", "float8_e4m3fn", "int4")}
    return dataclasses.replace(solution, records=halves | {"key": jax.random.split(jax.random.key(1), 3)})


def test_records_in_the_types_of_jax_come_back_as_they_were(solution, tmp_path):
    original = with_rare_records(solution)
    bj.save(tmp_path / "run", original)
    for path in (tmp_path / "run", DATA / "solution_v4.npz"):
        for name, values in bj.load(path).records.items():
            assert values.dtype == original.records[name].dtype and (original.records[name] == values).all()


def test_a_record_that_an_earlier_release_stored_as_bytes_is_bfloat16(solution, tmp_path):
    bj.save(tmp_path / "run", dataclasses.replace(solution, records=np.zeros(3)))
    np.savez(tmp_path / "old", **{**np.load(tmp_path / "run"), "record_0": np.arange(3).astype(jnp.bfloat16)})
    assert bj.load(tmp_path / "old.npz").records.tolist() == [0, 1, 2]


def test_a_training_with_moments_in_bfloat16_goes_on(tmp_path):
    problem = bj.study.Problem(bj.State(*np.array([np.arange(16.0), *np.zeros((3, 16))])), lambda x: 1.0, 0.5, 1)
    optimizer, method = optax.adam(0.1, mu_dtype=jnp.bfloat16), bj.methods.paper()
    train = partial(bj.study.train, problem, boundary.kernel, 2.0, optimizer, method=method, loss=kernel_width)
    train(steps=1, checkpoint=tmp_path / "training")
    assert train(steps=3, checkpoint=tmp_path / "training").loss.tolist() == train(steps=3).loss.tolist()


def kernel_width(problem, method):
    return method.amplitude.boundary.width**2


@pytest.mark.parametrize("packing", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_damage_is_named_however_the_file_was_packed(packing, tmp_path):
    path = tmp_path / "packed.npz"
    with zipfile.ZipFile(DATA / "solution_v1.npz") as old, zipfile.ZipFile(path, "w", packing) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name))
        first = new.getinfo("x.npy").header_offset + 50
    assert bj.load(path).ok
    path.write_bytes(path.read_bytes()[:first] + b"\xff" * 40 + path.read_bytes()[first + 40 :])
    with pytest.raises(ValueError, match="is damaged"):
        bj.load(path)
