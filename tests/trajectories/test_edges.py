"""The laboratory for edges: one's own, the exact one, the network, and their comparison."""

import dataclasses

import boundary_study
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from helpers import DATA, approx, assert_close, ignore_trust
from hypothesis import given
from hypothesis import strategies as st

import bohmjax as bj
from bohmjax import boundary, study
from bohmjax.methods import bohmian

seeds = st.integers(0, 2**32 - 1)


class Nudged(boundary.Edge):
    """A parabola through the outer three points, plus what a network makes of the third difference."""

    model: eqx.nn.MLP
    gain: float = 0.1

    def derivatives(self, x, logR, S, t):
        log_psi = logR + 1j * S
        slopes, third = jnp.diff(log_psi[:3]) / jnp.diff(x[:3]), jnp.diff(log_psi, 3)[0]
        curvature = 2 * (slopes[1] - slopes[0]) / (x[2] - x[0])
        gates = self.gain * self.model(abs(third + 1)[None])
        return slopes[0] + curvature * (x[:3] - x[:2].mean()), curvature + gates * third / (x[1] - x[0]) ** 2

    def reach(self):
        return 4


def nudged(seed, width=4):
    return Nudged(eqx.nn.MLP(1, 3, width, 1, jnp.tanh, key=jax.random.key(seed)))


class Returns(boundary.Edge):
    found: object
    outer: int = bj.static(default=3)

    def derivatives(self, x, logR, S, t):
        return self.found

    def rows(self, half_width):
        return self.outer


@jax.jit
def at_end(edge, x, log_psi):
    return jnp.stack(edge.derivatives(x, log_psi.real, log_psi.imag, 0.0))


@jax.jit
def on_grid(method, x, log_psi):
    of_logR, of_S = method.derivatives(x, log_psi.real, log_psi.imag)
    return jnp.array(of_logR) + 1j * jnp.array(of_S)


def rough_tail(draw):
    x = np.cumsum(draw(0.24, 0.26, 28)) - 6
    return x, -(x**2) / 8 + np.log1p(draw(0.05, 0.5) * np.exp((draw(0.5, 1) + 1j * draw(-1, 1)) * x))


# One's own


def test_an_edge_may_serve_eight_rows():
    found = np.arange(8) * 1j, np.arange(8) + 0j
    whole = on_grid(bohmian(boundary=Returns(found, 8)), *rough_tail(np.random.default_rng(0).uniform))
    assert_close((whole[:, :8], whole[:, :-9:-1]), (np.array(found),) * 2, 0)


@pytest.mark.parametrize(
    ("edge", "error", "message"),
    [
        (Returns((np.ones(5, complex),) * 2), ValueError, r"each of shape \(3,\).*rows\(self, half_width\)"),
        (Returns(np.ones(3, complex)), ValueError, "a slope and a curvature"),
        (Returns((np.ones(3),) * 2), TypeError, "complex"),
        (boundary.Edge(), NotImplementedError, "derivatives or curves"),
    ],
)
def test_a_wrong_edge_is_named(edge, error, message, start):
    with pytest.raises(error, match=message):
        bj.simulate(start, dt=0.01, steps=1, method=bohmian(boundary=edge))


@pytest.mark.slow
def test_an_edge_with_an_equinox_network_is_scored_explained_and_trained():
    (problem,), edge = study.packets(1, points=(24,), time=1.0, dt=0.02), nudged(0)
    slopes = study.sensitivity(problem, edge)
    up, down = (study.errors(problem, dataclasses.replace(edge, gain=0.1 * np.exp(h)))[0] for h in (1e-4, -1e-4))
    assert slopes.gain == approx(np.log(up / down) / 2e-4, rel=1e-4)
    assert slopes.model.layers[0].weight.shape == (4, 1)

    training = study.train(problem, Nudged, edge.model, optax.adam(0.1), steps=4)
    assert training.loss[-1] < training.loss[0] and training.parameters(jnp.ones(1)).shape == (3,)


def test_an_edge_of_ones_own_is_saved_and_loaded_like_another(tmp_path):
    path, edge = tmp_path / "edge.npz", dataclasses.replace(nudged(0), gain=0.25)
    for wrap in (lambda edge: edge, lambda edge: boundary.blend([boundary.learned(), edge], [0.5])):
        boundary.save(path, wrap(edge))
        loaded = boundary.load(path, like=wrap(nudged(1)))
        assert_close(loaded, wrap(edge), 0)
        assert jax.tree.structure(loaded) == jax.tree.structure(wrap(edge))
    boundary.save(path, edge)
    for like, message in (
        (None, "like=Nudged"),
        (nudged(1, 5), r"\(4,\) in the file"),
        (Returns(1.0), "holds a Nudged"),
    ):
        with pytest.raises(ValueError, match=message):
            boundary.load(path, like)


def test_keys_and_short_floats_survive_a_file(tmp_path):
    def edge(seed):
        return Returns({"key": jax.random.key(seed), "short": jnp.full(2, seed / 3, jnp.bfloat16), "count": seed})

    boundary.save(tmp_path / "edge.npz", edge(1))
    found = boundary.load(tmp_path / "edge.npz", like=edge(2)).found
    assert all(
        np.all(found[name] == value) and type(found[name]) is type(value) for name, value in edge(1).found.items()
    )


def test_stored_edges_of_version_3_open():
    assert_close(boundary.load(DATA / "edge_v3.npz"), boundary.network(0, hidden=[2]), 0)
    assert_close(boundary.load(DATA / "edge_v3_own.npz", like=Returns(np.zeros(3))).found, np.arange(3.0), 0)


# The floor


@ignore_trust
@pytest.mark.slow
def test_an_exact_edge_leaves_only_the_error_of_the_interior_in_either_direction_of_time():
    wave = bj.exact.free_gaussians([-2.5, 2.5], 1.4, [0.6, 0.5], np.exp([-1.4j, 1.4j]))  # In phase, so with no node.
    start, method = bj.init(wave, np.linspace(-5, 5, 40)), bohmian(boundary=boundary.exact(lambda x, t: wave(x, t), 8))
    for dt in (0.01, -0.01):
        solution = bj.simulate(start, dt=dt, steps=200, method=method)
        assert bj.l2_error(solution.final, wave.at(200 * dt)) < 1e-9


@pytest.mark.slow
def test_a_comparison_has_the_floor_where_the_wave_is_known():
    known, unknown, stale = study.packets(3, points=(24,), time=1.0, dt=0.02)
    stale = dataclasses.replace(stale, wave=known.wave)
    result = study.compare([known, stale], {"parabola": boundary.window(3, 2)})
    floor = result.errors["floor, 3 rows"]
    assert floor[0] < result.errors["parabola"][0] / 10 and np.isnan(floor[1])
    assert f"{floor[0]:.1e}" in repr(result) and "needs a Problem's wave=" in repr(result)
    assert dataclasses.replace(unknown, reference=lambda x: 1.0, wave=None).wave is None


def test_a_run_that_stopped_counts_as_an_error_of_one():
    result = study.Comparison({"mine": np.array([np.inf, 1e-4]), "floor, 3 rows": np.array([1e-6, 1e-8])})
    assert result.typical == approx({"mine": 1e-2, "floor, 3 rows": 1e-7}) and "stopped" in repr(result)
    assert [line.get_ydata().tolist() for line in result.plot().lines] == [[1e-4, 1], [1e-8, 1e-6]]
    plt.close("all")


# The network


def test_a_fresh_network_equals_the_edge_that_it_corrects():
    tail = rough_tail(np.random.default_rng(0).uniform)
    expected = on_grid(bohmian(form="amplitude"), *tail)
    assert_close(on_grid(bohmian(form="amplitude", boundary=boundary.network(3)), *tail), expected, 1e-12)
    assert_close(at_end(boundary.network(3), *tail), expected[:, :6], 1e-10)


@given(seeds)
def test_the_network_is_blind_to_units_frames_scales_and_ends(seed):
    draw = np.random.default_rng(seed).uniform
    (x, log_psi), network = rough_tail(draw), boundary.network()
    slope, curvature = at_end(network, x, log_psi)
    correction = abs(curvature - at_end(boundary.network(0), x, log_psi)[1]).max()

    unit, boost = 10 ** draw(-6, 6) * np.sign(draw(-1, 1)), draw(-9, 9)
    changed = log_psi + 1j * boost * x + draw(-30, 30) + 1j * draw(-9, 9)
    new_slope, new_curvature = at_end(network, unit * (x + draw(-9, 9)), changed)
    assert_close((new_slope * unit - 1j * boost, new_curvature * unit**2), (slope, curvature), 1e-3 * correction)


@given(seeds)
def test_the_network_is_exact_for_a_gaussian(seed):
    draw = np.random.default_rng(seed).uniform
    (x, _), (a, b) = rough_tail(draw), draw(-1, 1, 2) + 9j * draw(-1, 1, 2)
    assert_close(at_end(boundary.network(), x, a * x + b * x**2 / 2), np.stack([a + b * x, b + 0 * x])[:, :6], 1e-8)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("family", "bound"), [("Morse wells", 1 / 2), ("three packets", 1 / 3)])
def test_the_network_beats_the_learned_edge_on_new_problems(family, bound):
    problems = boundary_study.FAMILIES[family]()
    learned, network = (
        np.minimum(study.errors(problems, edge), 1) for edge in (boundary.learned(), boundary.network())
    )
    assert np.exp(np.log(network / learned).mean()) < bound


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: boundary.exact(bj.exact.paper_wave(), 9), "at most 8"),
        (lambda: boundary.exact(1.0), r"psi\(x, t\)"),
        (lambda: boundary.network(hidden=[8]), "give a seed"),
        (lambda: boundary.network(0, hidden=8), "list of widths"),
        (lambda: study.wells(1, shape="square"), "'morse' or 'double'"),
        (lambda: study.compare(study.packets(1), [boundary.learned()]), "dict by name"),
        (lambda: bj.Fit(boundary=boundary.network(0)).derivatives(np.arange(30.0), np.ones(30)), "S together"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
