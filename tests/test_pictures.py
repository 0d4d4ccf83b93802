"""Pictures show what the wave met, and movies play."""

import pickle
import shutil

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bohmjax as bj

BARRIER = bj.System(lambda x: jnp.exp(-((x - 2) ** 2)))


@pytest.fixture(scope="module")
def run():
    yield bj.solve(bj.exact.free_gaussians(-2.0, 1.0, 2.0), BARRIER, until=2.0, accuracy=1e-3, tracers=3)
    plt.close("all")


def most_opaque(ax):
    """Where the image of V is, as x and y."""
    (image,) = ax.images
    opacity, (left, right, bottom, top) = image.get_array()[..., 3], image.get_extent()
    row, column = np.mean(np.nonzero(opacity == opacity.max()), 1) + 0.5
    return np.array([left + (right - left) * column / opacity.shape[1], bottom + (top - bottom) * row / len(opacity)])


def test_a_barrier_is_drawn_where_it_stands(run):
    ax, bare = bj.plot.trajectories(run), bj.plot.trajectories(run, system=bj.System())
    assert most_opaque(ax)[1] == pytest.approx(2, abs=0.02)
    assert not bare.images and bare.axis() == ax.axis()
    outline = bj.plot.density(run).collections[0].get_paths()[0].vertices
    assert outline[outline[:, 1].argmax(), 0] == pytest.approx(2, abs=0.05)


def test_a_run_that_has_forgotten_its_system_can_be_given_it(run):
    copy = pickle.loads(pickle.dumps(run))
    assert not bj.plot.trajectories(copy).images
    assert most_opaque(bj.plot.trajectories(copy, system=BARRIER))[1] == pytest.approx(2, abs=0.02)


def test_a_disc_is_drawn_in_its_plane():
    free = bj.solve(lambda x: jnp.exp(-x @ x / 4), until=0.1, near=(0, 0))
    disc = bj.System(lambda x: jnp.where(jnp.hypot(x[0] - 1, x[1] + 2) < 0.5, jnp.inf, 0))
    assert most_opaque(bj.plot.density(free, system=disc)) == pytest.approx([1, -2], abs=0.03)


def test_a_movie_plays_in_a_notebook(run):
    assert "data:image/gif;base64,R0lGOD" in bj.plot.movie(run, frames=2, progress=False)._repr_html_()


@pytest.mark.skipif(shutil.which("ffmpeg") is None, reason="it needs ffmpeg")
def test_a_movie_as_mp4(run, tmp_path):
    assert "<video" in bj.plot.movie(run, tmp_path / "run.mp4", frames=3, progress=False)._repr_html_()
    assert (tmp_path / "run.mp4").read_bytes()[4:8] == b"ftyp"


def test_an_mp4_without_ffmpeg_is_refused_at_once(run, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ValueError, match="ffmpeg"):
        bj.plot.movie(run, tmp_path / "run.mp4")


@given(st.lists(st.floats(-20, 20), min_size=1, max_size=4))
def test_a_spectrum_is_never_negative_and_has_the_area_of_the_wave(levels):
    t = np.linspace(0, 20, 201)
    energies, intensity = bj.observe.spectrum(t, np.exp(-1j * np.outer(t, levels)).mean(1))
    assert intensity.min() > -1e-12 and intensity.sum() * (energies[1] - energies[0]) == pytest.approx(1)
