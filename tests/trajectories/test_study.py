import dataclasses
import shutil

import boundary_study
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import DATA, approx, assert_close, ignore_trust

import bohmjax as bj
from bohmjax import boundary, study
from bohmjax._cli import main
from bohmjax._support import files
from bohmjax.study import _training


def build(p):
    return boundary.kernel(jnp.exp(p), points=8)


@pytest.mark.slow
def test_training_learns_and_resumes_after_an_interrupt(tmp_path, monkeypatch):
    problems, unseen = (study.packets(4, seed, points=(30,), time=2.0, dt=0.01) for seed in (0, 1))

    def train(rate=0.1, build=build, **options):
        options = {"steps": 8, "batch_size": 2, "held_out": unseen, "method": bj.methods.paper(), **options}
        return study.train(problems, build, 1.2, optax.adam(rate), **options)

    whole, write, path = train(), files.write_archive, tmp_path / "checkpoint.npz"
    assert whole.held_out[-1] < whole.held_out[0] - 0.1

    def interrupted(path, kind, version, arrays):
        if len(arrays["loss"]) == 4:
            raise KeyboardInterrupt
        write(path, kind, version, arrays)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files, "write_archive", interrupted)
        train(checkpoint=path)
    assert len(np.load(path)["loss"]) == 3
    resumed = train(checkpoint=path)
    assert_close((resumed.parameters, resumed.loss), (whole.parameters, whole.loss), 0)
    assert train(seed=1).parameters != whole.parameters
    others = {"seed": 1, "method": None, "rate": 0.2, "loss": max, "build": lambda p: boundary.kernel(jnp.exp(p), 3, 8)}
    for name, other in others.items():
        with pytest.raises(ValueError, match="another training"):
            train(checkpoint=path, **{name: other})
    problems[:] = [dataclasses.replace(problem, dt=1.0) for problem in problems]
    with pytest.warns(bj.RunWarning, match="nothing to learn"):
        train(steps=1)


def test_training_follows_a_loss_of_ones_own():
    def loss(problem, method):
        return (method.amplitude.boundary.width - 2) ** 2

    training = study.train(study.packets(1), boundary.kernel, 3.0, optax.sgd(0.25), steps=30, loss=loss)
    assert training.parameters == approx(2, abs=1e-6)


def bowl(problem, method):
    return 50 * (method.amplitude.boundary.width - 2.5) ** 2


@pytest.mark.slow
def test_an_optimizer_may_search_along_a_line(tmp_path):
    def train(steps, **options):
        return study.train(study.packets(1), boundary.kernel, 3.0, optax.lbfgs(), steps=steps, loss=bowl, **options)

    train(1, checkpoint=tmp_path / "checkpoint.npz")
    resumed = train(3, checkpoint=tmp_path / "checkpoint.npz")
    assert resumed.parameters == approx(2.5, abs=1e-9)
    assert_close(resumed.loss, train(3).loss, 0)


@pytest.mark.parametrize(
    "other",
    [optax.adamax(0.1), optax.adam(0.1, b2=0.99), optax.adam(0.1, nesterov=True), optax.adamw(0.1, weight_decay=1e-3)],
)
def test_another_optimizers_checkpoint_is_refused(other, tmp_path):
    options = {"steps": 2, "loss": bowl, "checkpoint": tmp_path / "checkpoint.npz", "method": bj.methods.paper()}
    study.train(study.packets(1), boundary.kernel, 3.0, optax.adam(0.1), **options)
    with pytest.raises(ValueError, match="another training"):
        study.train(study.packets(1), boundary.kernel, 3.0, other, **options)


def test_stored_checkpoints_go_on_in_their_own_form(tmp_path):
    problem = study.Problem(bj.State(*np.array([np.arange(16.0), *np.zeros((3, 16))])), lambda x: 1.0, 0.5, 1)

    def train(name, **options):
        path = shutil.copy(DATA / name, tmp_path)
        training = study.train(problem, boundary.kernel, 2.0, optax.adam(0.1), steps=2, checkpoint=path, **options)
        assert training.loss.tolist() == np.load(path)["loss"].tolist()

    train("checkpoint_v1.npz", method=bj.methods.bohmian(form="log"))
    train("checkpoint_v2.npz", loss=bowl)
    train("checkpoint_v2.npz", loss=bowl, method=bj.methods.bohmian())
    train("checkpoint_v3.npz", loss=bowl, held_out=problem)
    with pytest.raises(ValueError, match="another training"):
        train("checkpoint_v1.npz", method=bj.methods.bohmian())


def test_a_gradient_that_is_not_finite_is_reported():
    def root(problem, method):
        return jnp.sqrt(method.amplitude.boundary.width - 3)

    with pytest.warns(bj.RunWarning, match=r"at step 0, the gradient is NaN or infinite for 1 of 1 problems"):
        training = study.train(study.packets(1), boundary.kernel, 3.0, optax.sgd(0.1), steps=2, loss=root)
    assert training.parameters == 3


def test_each_problems_gradient_is_clipped():
    def loss(problem, method):
        return jnp.where(problem.dt > 0.007, 1e6, -0.5) * method.amplitude.boundary.width

    problems = [*study.packets(1, time=1.0, dt=0.01), *study.packets(1, time=0.5, dt=0.005)]
    training = study.train(problems, boundary.kernel, 3.0, optax.sgd(1.0), steps=1, loss=loss)
    assert training.parameters == approx(3 - (1 - 0.5) / 2)


def test_the_best_parameters_are_kept_through_an_interrupt(tmp_path, monkeypatch):
    """The loss lowers the width for ever, and the held-out problems are best at a width of 2."""
    monkeypatch.setattr(_training, "log_errors", lambda problems, edge, method: np.abs(edge.width - 2))

    def train(steps, **options):
        options |= {"held_out": study.packets(1), "loss": lambda problem, method: method.amplitude.boundary.width}
        return study.train(study.packets(1), boundary.kernel, 3.0, optax.sgd(0.1), steps=steps, **options)

    train(15, checkpoint=tmp_path / "checkpoint.npz")
    for training in (train(25), train(25, checkpoint=tmp_path / "checkpoint.npz")):
        assert (training.step, training.edge.width) == (10, approx(2)) and training.held_out[-1] == approx(1.5)


def test_a_family_of_lambdas_is_warned_of():
    problem = study.packets(1, points=(12,))[0]
    family = [dataclasses.replace(problem, reference=lambda x: 1.0) for _ in range(3)]
    with pytest.warns(UserWarning, match="compiles apart"):
        study.train(family, boundary.kernel, 3.0, optax.sgd(0.1), steps=1, loss=lambda problem, method: 0.0)


@pytest.mark.slow
def test_a_crash_never_scores_better_than_a_finished_run():
    problem, method = study.packets(1, points=(30,), time=2.0, dt=0.01)[0], bj.methods.paper()
    hopeless = dataclasses.replace(problem, reference=lambda x: 1e200)
    with pytest.warns(bj.RunWarning):
        scores = [
            study.log_error(p, method) for p in (hopeless, *(dataclasses.replace(problem, dt=dt) for dt in (0.3, 2.0)))
        ]
    assert scores[0] < scores[1] < scores[2]


@pytest.mark.slow
@pytest.mark.optimised
def test_the_learned_edge_beats_the_best_window_as_the_manual_says():
    problems = study.packets(24, boundary_study.SEED, grid="cropped", points=(52,))
    edges = boundary.learned(), boundary.window(4, 3)
    learned, window = (float(boundary_study.cell(study.errors(problems, edge))) for edge in edges)
    assert window / learned == approx(65, rel=0.2)


@pytest.mark.slow
def test_sensitivity_equals_finite_differences():
    problems, weights = study.packets(2, points=(30,), time=2.0, dt=0.01), np.ones((3, 6))

    def edge(weights):
        return boundary.switch(boundary.weighted(weights, 2), boundary.window(5, 4), 0.01)

    slopes = study.sensitivity(problems, edge(weights), bj.methods.paper())
    nudged = (weights * np.exp(step * np.outer(np.eye(3)[0], np.eye(6)[5])) for step in (1e-5, -1e-5))
    up, down = (np.log(study.errors(problems, edge(w), bj.methods.paper())).mean() for w in nudged)
    assert slopes[0, 5] == approx((up - down) / 2e-5, rel=1e-4)


@ignore_trust
@pytest.mark.slow
def test_an_interpolating_edge_grows_and_runs_away():
    rates, runs, steep = [], [], bj.init(lambda x: jnp.exp(-(x**2) / 2), np.linspace(-5, 5, 52))
    for edge in (boundary.window(7, 6), boundary.window(14, 2)):
        method = bj.methods.paper(boundary=edge)
        rates.append(study.growth_modes(steep, dt=0.005, method=method).rates)
        runs.append(study.runaway(steep, lift=0.1, dt=0.002, steps=500, method=method))
    assert rates[0][0].real > rates[1][0].real > 1
    assert abs(rates[1].imag).max() == approx(6.04 / (2 * (10 / 51) ** 2), rel=0.05)  # k²/2 of the stencil.
    closest = [np.diff(run.states.x)[:, -1].min() / (10 / 51) for run in runs]
    assert closest[0] < 1 / 3 and closest[1] > 0.99


@pytest.mark.slow
@pytest.mark.optimised
def test_the_command(tmp_path):
    assert main(["boundary", "--out", str(tmp_path), "--steps", "3"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"edge.npz", "results.md", "training.png", "explanation.png"}
