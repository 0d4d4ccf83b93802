"""Paths in known waves, against what is known of them and against SciPy's integrator."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import paths as experiments
import pytest
from helpers import DATA, approx, assert_close, ignore_trust
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_simpson, solve_ivp

import bohmjax as bj
from bohmjax import exact, observe, trajectories

PACKET = exact.free_gaussians(0.0, 1.0)
MOVING_NODE = partial(exact.oscillator, [(0, 0), (1, 0), (1, 1)], omega=[1.0, 0.5**0.5])
NODE = MOVING_NODE(np.array([1.0, 0.5**0.5, 0.5]))
RING = bj.System(domain=bj.domains.periodic(0, 1))


@pytest.fixture(scope="module")
def spreading():
    return trajectories(PACKET, [0.7, -8.0, 60.0], until=10.0, steps=4)


def test_a_packet_stretches_its_paths_even_where_it_underflows(spreading):
    assert_close(spreading.x, np.outer(np.hypot(1, spreading.t / 2), [0.7, -8, 60]), 1e-9)
    assert bj.diagnose(spreading).trusted and spreading.lyapunov is None and "Trusted" in str(spreading)


def test_backward_from_a_later_time_and_with_the_waves_own_mass(spreading):
    back = trajectories(exact.free_gaussians(0.0, 1.0, mass=2.0), spreading.x[-1], t0=20.0, until=0.0, steps=4)
    assert_close(back.x[::-1], spreading.x, 1e-9)


@given(st.floats(-12, 12))
def test_units_change_nothing(decades):
    size = 10.0**decades
    paths = trajectories(exact.free_gaussians(0.0, size), [0.7 * size, size, 2 * size], until=10 * size**2, steps=4)
    assert paths.x[-1, 0] / size == approx(0.7 * 26**0.5, rel=1e-9) and 1e-7 < paths.accuracy / size < 2e-6


def test_hydrogens_electron_circles_the_axis_and_one_on_it_holds_up_no_other():
    starts = np.array([[2.0, 0, 1], [0, 0.5, -3], [0, 0, 1], [1e-7, 0, 1]])
    with pytest.warns(bj.RunWarning, match="2 of 4 paths met a node"):
        paths = trajectories(exact.hydrogen([(3, 2, -2)], [1.0]), starts, until=7.0, steps=2)
    across = starts[:2, 0] + 1j * starts[:2, 1]
    assert_close(paths.x[-1, :2, 0] + 1j * paths.x[-1, :2, 1], across * np.exp(-2j * 7 / abs(across) ** 2), 1e-6)
    assert paths.ok.tolist() == [True, True, False, False] and np.isnan(paths.x[1:, 2:]).all()
    assert bj.diagnose(paths).doubts["paths"] == 0.5 and "further from nodes" in bj.diagnose(paths).reasons[0]


@given(st.integers(0, 2**32 - 1))
def test_on_a_line_each_path_keeps_the_probability_to_its_left(seed):
    draw = np.random.default_rng(seed).uniform
    wave, x = exact.box([1, 2, 3, 5], draw(0.2, 1, 4) * np.exp(1j * draw(0, 7, 4)), 0.0, 2.0), np.linspace(0, 2, 20001)
    paths = trajectories(wave, draw(0.1, 1.9, 4), until=draw(-3, 3), steps=1, accuracy=1e-6)
    before, after = (
        np.interp(row, x, cumulative_simpson(abs(wave(x, t)) ** 2, x=x, initial=0))
        for row, t in zip(paths.x, paths.t, strict=True)
    )
    assert_close(before, after, 1e-6)


def test_a_path_turns_back_in_a_brief_collision():
    wave = exact.free_gaussians([-800.0, 800.0], 1.0, [500.0, -500.0])
    assert trajectories(wave, [-800.0], until=4.0, steps=1, accuracy=1e-3).x[-1, 0] == approx(-1200, abs=2e-3)


def test_a_function_that_is_zero_somewhere_stops_a_path_there():
    with pytest.warns(bj.RunWarning, match="left the region"):
        paths = trajectories(lambda x, t: jnp.where(x < 1, jnp.exp(1j * x), 0), [0.0, -5.0], until=2.0, steps=5)
    assert paths.ok.tolist() == [False, True] and np.isnan(paths.x[:, 0]).tolist() == [False] * 3 + [True] * 3


@pytest.mark.slow
@pytest.mark.optimised
@ignore_trust
def test_a_slice_of_the_census_against_scipy():
    wave, starts = experiments.relaxing_wave(), experiments.as_the_ground_state(16)
    c, n = experiments.relaxing_amplitudes().reshape(4, 4), np.arange(1, 5)

    def velocity(t, x):
        (along_x, along_y), slopes = (
            f * np.exp(-0.5j * n**2 * t) for f in (np.sin(x[:, None] * n), n * np.cos(x[:, None] * n))
        )
        return (np.array([slopes[0] @ c @ along_y, along_x @ c @ slopes[1]]) / (along_x @ c @ along_y)).imag

    truth = [solve_ivp(velocity, (0, 3), start, "DOP853", rtol=3e-14, atol=1e-14).y[:, -1] for start in starts]
    for accuracy in (1e-2, 1e-5, 1e-7):
        paths = trajectories(wave, starts, until=3.0, steps=1, accuracy=accuracy)
        errors = np.linalg.norm(paths.x[-1] - np.array(truth), axis=1)
        assert paths.ok.mean() >= 0.9 and (errors <= 2 * accuracy)[paths.ok].all()
    assert "too sensitive" in str(trajectories(wave, starts, until=40.0, steps=1, accuracy=1e-7))


@pytest.mark.slow
def test_an_exponent_is_that_of_two_nearby_paths():
    starts, gap = np.array([[1.2, 1.4], [-1.0, 0.1]]), 1e-11
    exponents = trajectories(NODE, starts, until=200.0, steps=1, accuracy=1e-3, lyapunov=True).lyapunov
    beside = np.concatenate([starts, starts + gap / 2**0.5])
    ends = jax.jit(lambda x: trajectories(NODE, x, until=200.0, steps=1, accuracy=1e-12).x[-1])(beside)
    assert_close(exponents[1], np.log(np.linalg.norm(ends[3] - ends[1]) / gap) / 200, 0.005)
    assert exponents[1] > 0.02 > 2 * abs(exponents[0])


@pytest.mark.slow
def test_derivatives_in_both_modes_and_the_flow_keeps_the_probability():
    c, starts = jnp.array([1.0, 0.7, 0.5]), jnp.array([[0.5, 0.4], [-1.0, 0.1], [-(0.5**0.5) / 0.7, 0.0]])

    def ends(c, starts, until):
        return trajectories(MOVING_NODE(c), starts, until=until, steps=2, accuracy=1e-8).x[-1, :2]

    # The third start is on the nodal line, and must not spoil the derivatives of the others.
    stretch, wave = jax.jit(jax.jacfwd(ends, 1))(c, starts, 3.0)[0, :, 0], MOVING_NODE(c)
    plain = jax.jit(lambda *inputs: ends(*inputs).sum())
    after = abs(wave(jax.jit(ends)(c, starts, 3.0)[0], 3.0)) ** 2
    assert np.linalg.det(stretch) * after == approx(abs(wave(starts[0])) ** 2, rel=1e-6)
    in_c, in_time = jax.jit(jax.grad(plain, (0, 2)))(c, starts, 3.0)
    step = np.array([0, 0, 1e-5])
    assert in_c[2] == approx((plain(c + step, starts, 3.0) - plain(c - step, starts, 3.0)) / 2e-5, rel=1e-5)
    assert in_time == approx((plain(c, starts, 3.00001) - plain(c, starts, 2.99999)) / 2e-5, rel=1e-5)


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_batch_of_written_waves_by_vmap_and_by_sweep_is_saved_whole(tmp_path):
    def run(width):
        wave = lambda x, t: jnp.exp(-(x**2) / (4 * width**2 + 2j * t))  # noqa: E731
        return trajectories(wave, jnp.array([1.0, 2.0]), until=2.0, steps=2)

    widths = np.array([0.5, 1.0, 2.0])
    for batch in (jax.jit(jax.vmap(run))(widths), bj.sweep(run, widths, progress=False)):
        assert_close(batch.x[:, -1], np.outer(np.hypot(1, widths**-2), [1, 2]), 1e-8)
    bj.save(tmp_path / "batch.npz", batch)
    assert bj.diagnose(bj.load(tmp_path / "batch.npz")).trusted.tolist() == [True] * 3 and "batch" in str(batch)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_an_accelerator(platform):
    ends = jax.jit(lambda x: trajectories(NODE, x, until=1.0, steps=1).x[-1])
    text = ends.trace(np.ones((8, 2), np.float32)).lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text and "while" in text


def test_new_numbers_compile_nothing(spreading, compilations):
    trajectories(exact.free_gaussians(1.0, 2.0), [0.1, 0.2, 0.3], t0=1.0, until=3.0, steps=4, accuracy=1e-4)
    assert not compilations


def test_under_jit_a_count_is_drawn_from_a_wave_that_is_known():
    wave = exact.box([1], [1.0], 0.0, 2.0)
    assert jax.jit(lambda: trajectories(wave, 9, until=1.0, steps=1).x)()[-1].mean() == approx(1, abs=0.02)


def test_float32_stays_float32():
    paths = trajectories(NODE, np.float32([[1.2, 1.4]]), until=3.0, steps=1)
    assert paths.x.dtype == np.float32 and paths.ok.all() and paths.estimate < 1e-3


def test_a_global_that_changes_is_read_anew():
    def wave(x, t):
        return jnp.exp(1j * momentum * x)

    for momentum in (1.0, 3.0):
        assert trajectories(wave, [0.0], until=1.0, steps=1).x[-1, 0] == approx(momentum)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "parts", "rate"),
    [
        (bj.System(spin=(0, 0, 1)), 1.0, 1.0),
        (bj.System(spin=True), np.array([0.6, 0.8j]), 0.6**2 - 0.8**2),
        (bj.System(mass=2.0, vector_potential=lambda x, t: t * jnp.array([x[1], -x[0]])), 1.0, 0.25),
    ],
    ids=["fixed spin", "two components", "vector potential"],
)
def test_a_spin_or_a_field_turns_a_state_at_rest(system, parts, rate):
    paths = trajectories(lambda x, t: jnp.exp(-x @ x / 2) * parts, [[1.0, 0.0]], system, until=1.0, steps=1)
    assert_close(paths.x[-1, 0], np.array([np.cos(rate), np.sin(rate)]), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wave", "system", "measure", "mean", "slack"),
    [
        (exact.box([2], [1.0], 0.0, 1.0), bj.System(), lambda x: x**2, 1 / 3 - 1 / (8 * np.pi**2), 1e-4),
        (exact.hydrogen([(1, 0, 0), (4, 3, 0)], [1, 1]), bj.System(), lambda x: (x**2).sum(1) ** -0.5, 17 / 32, 2e-2),
        (lambda x, t: x[1] * jnp.exp(-((x[0] - 30) ** 2) - x[1] ** 2), bj.System(), lambda x: x[:, 1] ** 2, 0.75, 1e-2),
        (
            lambda x, t: jnp.exp(-jnp.sum((x - 3) ** 2) / 4) + jnp.exp(-jnp.sum((x + 3) ** 2) / 4) / 2,
            bj.System(mass=np.ones(5)),
            lambda x: x[:, 0] > 0,
            0.8,
            6e-2,
        ),
    ],
    ids=["box", "hydrogen", "written", "five dimensions"],
)
def test_a_count_is_drawn_from_the_density(wave, system, measure, mean, slack):
    paths = trajectories(wave, 2001, system, until=0.01, steps=1)
    assert np.mean(measure(np.asarray(paths.x[0]))) == approx(mean, abs=slack)


def test_an_arrival_between_two_rows_and_a_visit_that_only_grazes():
    swinging = exact.harmonic(0.0, None, 2.0)  # x = x₀ + 2 sin t.
    paths = trajectories(swinging, [0.0, -0.5 + 1e-6, -1.0], until=2 * np.pi, steps=1, accuracy=1e-10)
    first = np.arcsin([0.75, 1 - 5e-7])
    assert_close(observe.arrival_times(paths, 1.5)[:2], first, 1e-6)
    assert observe.arrival_times(paths, 1.5)[2] == np.inf and observe.arrival_times(paths, 0.0)[0] == 0
    assert_close(observe.dwell_times(paths, 1.5, np.inf), np.r_[np.pi - 2 * first, 0], 1e-6)


@pytest.mark.slow
def test_visits_round_a_ring():
    paths = trajectories(lambda x, t: jnp.exp(2j * np.pi * x), [0.1, 0.9], RING, until=-100 / np.pi, steps=3)
    assert_close(paths.x[-1], np.array([0.1, 0.9]), 1e-9)
    assert_close(observe.arrival_times(paths, 0.5), -np.array([0.6, 0.4]) / (2 * np.pi), 1e-9)
    assert_close(observe.dwell_times(paths, 0.7, 1.45), np.full(2, 75 / np.pi), 1e-9)


@pytest.mark.slow
def test_the_mean_dwell_time_is_the_integral_of_the_probability():
    wave, x, t = exact.box([1, 2, 3], [1.0, 0.7j, 0.5], 0.0, 2.0), np.linspace(0.5, 1.2, 201), np.linspace(0, 2, 201)
    inside = [np.trapezoid(abs(wave(x, each)) ** 2, x) / 1.74 for each in t]
    dwelt = observe.dwell_times(trajectories(wave, 1000, until=2.0, steps=1, accuracy=1e-5), 0.5, 1.2)
    assert dwelt.mean() == approx(np.trapezoid(inside, t), rel=1e-3)


@pytest.mark.slow
def test_the_derivative_of_an_arrival():
    def arrival(momentum):
        paths = trajectories(exact.oscillator([0, 1], [1, 1j * momentum]), jnp.array([0.0, -9.0]), until=1.0, steps=1)
        return observe.arrival_times(paths, 0.2)[0]

    at = jax.jit(arrival)
    assert jax.jit(jax.grad(arrival))(0.5) == approx((at(0.5001) - at(0.4999)) / 2e-4, rel=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
@ignore_trust
def test_relaxation_in_a_box():
    _, H = experiments.h_function(experiments.relaxing_wave(), 2**14, np.pi, 1)
    assert_close(H - np.array([0.521, 0.227]), np.array([0.005, 0.02]), 0.008)  # So few starts add about that much.


def test_a_file_and_a_pickle_hold_the_paths_and_say_what_they_lack(spreading, tmp_path):
    bj.save(tmp_path / "paths.npz", spreading)
    loaded, released = bj.load(tmp_path / "paths.npz"), bj.load(DATA / "paths_v1.npz")
    assert str(loaded) == str(spreading) == str(pickle.loads(pickle.dumps(spreading)))
    assert_close(loaded.x, spreading.x, 0)
    assert_close(released.x[:, :2], spreading.x[:, :2], 1e-9)
    assert released.ok.tolist() == [True, True] and released.lyapunov[0] == approx(np.log(26) / 20)
    with pytest.raises(ValueError, match="make the paths again"):
        observe.arrival_times(loaded, 1.0)
    np.savez(tmp_path / "cut.npz", **dict(np.load(tmp_path / "paths.npz")) | {"ok": np.ones(2, bool)})
    with pytest.raises(ValueError, match="damaged"):
        bj.load(tmp_path / "cut.npz")


@pytest.mark.slow
def test_a_crowd_is_drawn_as_a_few_lines_and_animated(spreading):
    crowd = trajectories(NODE, 300, until=1.0, steps=3)
    ax = bj.plot.trajectories(crowd)
    assert 1 <= len(ax.lines) <= 30 and "of 300 paths" in ax.texts[0].get_text()
    assert_close(ax.collections[-1].get_offsets(), crowd.x[-1], 0)
    assert_close(bj.plot.trajectories(spreading).lines[1].get_ydata(), spreading.x[:, 1], 0)
    assert "gif" in bj.plot.movie(spreading, frames=2, progress=False)._repr_html_()
    plt.close("all")


@pytest.mark.parametrize(
    ("words", "call"),
    {
        "tabulated_wave": lambda: trajectories(np.ones(9), [0.0], until=1.0),
        "until must differ": lambda: trajectories(PACKET, [0.0], until=0.0),
        r"shape \(m, 2\)": lambda: trajectories(NODE, [0.0, 1.0], until=1.0),
        "or a whole number": lambda: trajectories(PACKET, 0.5, until=1.0),
        "starts must be finite": lambda: trajectories(PACKET, [np.nan], until=1.0),
        "behind a wall": lambda: trajectories(exact.box([1], [1], 0, 1), [2.0], until=1.0),
        "give both the same": lambda: trajectories(PACKET, [0.0], bj.System(mass=2.0), until=1.0),
        "spin=True is for two": lambda: trajectories(NODE, [[0.0, 1.0]], bj.System(spin=True), until=1.0),
        "does not tell its dimension": lambda: trajectories(lambda x, t: jnp.exp(-x @ x), 9, until=1.0),
        "draw them outside": lambda: jax.jit(lambda c: trajectories(MOVING_NODE(c), 9, until=1.0))(np.ones(3)),
        "must be a Solution": lambda: bj.plot.moments(bj.load(DATA / "paths_v1.npz")),
        "GB": lambda: trajectories(PACKET, 10**9, until=1.0, steps=10**4),
    }.items(),
)
def test_bad_input_to_trajectories_is_named(words, call):
    with pytest.raises((ValueError, TypeError, MemoryError), match=words):
        call()
