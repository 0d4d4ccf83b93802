"""The paper's two runs against its own program, and the command that draws them."""

import numpy as np
import pytest
from helpers import DATA, approx, assert_close, ignore_trust, row
from PIL import Image

import bohmjax as bj
from bohmjax._cli import main


def published(name):
    table = np.loadtxt(DATA / f"paper_{name}.csv", delimiter=",", skiprows=1)
    return {int(step): bj.State(*table[table[:, 0] == step, 2:].T) for step in np.unique(table[:, 0])}


@ignore_trust
@pytest.mark.parametrize(("name", "half_width", "good"), [("polynomial", 3, 6000), ("least_squares", 4, 430)])
def test_matches_the_published_program(start, name, half_width, good):
    solution = bj.simulate(start, dt=0.01, steps=6000, save_every=1, method=bj.methods.paper(half_width))
    assert solution.steps_taken == good
    for step, state in published(name).items():
        assert_close(row(solution.states, step), state, 1e-6 if step == 430 else 1e-8)


def test_a_crossing_freezes_the_run_and_says_where(start):
    with pytest.warns(bj.RunWarning, match=r"t = 4.3: .* 430 good steps: trajectories crossed near x = 0.08"):
        solution = bj.simulate(start, dt=0.01, steps=6000, save_every=10, method=bj.methods.paper(4))
    assert solution.status == bj.Status.CROSSED
    assert not solution.ok
    for later in (43, 44, -1):
        assert_close(row(solution.states, later), solution.final, 0)
        assert solution.t[later] == approx(4.3)


@ignore_trust
def test_a_smaller_dt_saves_interpolation_but_not_least_squares(start):
    def run(half_width, dt):
        return bj.simulate(start, dt=dt, steps=6000, save_every=10, method=bj.methods.paper(half_width))

    assert run(4, 0.001).t[-1] == approx(4.3, abs=0.01)
    assert run(3, 0.02).status == bj.Status.UNSTABLE
    assert run(3, 0.01).ok


@pytest.mark.parametrize("dt", [0.02, 0.08, 0.5])
def test_an_unstable_dt_is_named_with_one_that_does(start, dt):
    options = {"steps": 6000, "save_every": 10, "method": bj.methods.paper()}
    with pytest.warns(bj.RunWarning, match="stability limit") as caught:
        bj.simulate(start, dt=dt, **options)
    suggested = float(str(caught[0].message).split("try dt = ")[1].split(",")[0])
    with pytest.warns(bj.RunWarning) if suggested * 6000 > 25 else np.errstate():
        assert bj.simulate(start, dt=suggested, **options).ok


def test_its_silent_error_at_t_50_is_not_trusted(start):
    with pytest.warns(bj.RunWarning, match="methods.carried"):
        solution = bj.simulate(start, dt=50 / 6000, steps=6000, save_every=10, method=bj.methods.paper())
    report = bj.diagnose(solution, bj.System())
    assert solution.ok
    assert report.trusted is False
    assert 10 < report.lost_at < 50
    assert "Not trusted" in str(solution)


@ignore_trust
def test_amplitude_and_phase_have_their_own_fits(start):
    method = bj.methods.paper(3, 6, phase_half_width=4, phase_degree=4)
    final = bj.simulate(start, dt=0.01, steps=1, method=method).final
    assert_close(final.S, published("polynomial")[1].S, 1e-12)
    fit = np.polyfit(final.x[16:25] - final.x[20], final.S[16:25], 4)
    assert final.v[20] == approx(fit[-2], abs=1e-12)


@pytest.mark.slow
def test_the_command_writes_the_table_seven_figures_and_movies(tmp_path, capsys):
    assert main(["paper", "--movies", "--out", str(tmp_path / "new")]) == 0
    results = capsys.readouterr().out
    assert "1.132e-01 | 1.132e-01" in results
    (amplitude,) = (line for line in results.splitlines() if "amplitude form" in line)
    assert float(amplitude.split("|")[3]) < 1e-5
    figures = sorted((tmp_path / "new").glob("*.png"))
    assert [path.name[:7] for path in figures] == [f"figure{i}" for i in range(1, 8)]
    assert all(np.asarray(Image.open(path)).std() > 10 for path in figures)
    assert [Image.open(path).n_frames > 40 for path in (tmp_path / "new").glob("*.gif")] == [True] * 4


def test_an_unwritable_folder_is_named(tmp_path, capsys):
    (tmp_path / "file").write_text("kept")
    assert main(["paper", "--out", str(tmp_path / "file" / "sub")]) == 2
    assert "cannot write to the output folder" in capsys.readouterr().err
