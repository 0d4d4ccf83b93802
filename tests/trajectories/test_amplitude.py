"""True trajectories in the amplitude form, and the edge that continues their tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, approx, assert_close, ignore_trust
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.integrate import cumulative_simpson
from scipy.interpolate import BarycentricInterpolator, CubicSpline

import bohmjax as bj
from bohmjax import boundary
from bohmjax._numerics.fits import stencils
from bohmjax._numerics.spectral.phasor import cos_and_sin
from bohmjax.methods import bohmian

STARTS = np.linspace(-7.5, 7.5, 31)
seeds = st.integers(0, 2**32 - 1)


def points(seed, n=24):
    return np.cumsum(np.random.default_rng(seed).uniform(0.2, 0.3, n)) - 3


@jax.jit
def derivatives(method, x, log_psi):
    of_logR, of_S = method.derivatives(x, log_psi.real, log_psi.imag)
    return jnp.array(of_logR) + 1j * jnp.array(of_S)


def run(start, *system, dt=0.01):
    """Most runs here have this shape, and share one program."""
    return bj.simulate(start, *system, dt=dt, steps=5000, tracers=None if isinstance(start, bj.Solution) else STARTS)


def quantile(wave, t, x):
    fine = np.linspace(-200, 200, 80_001)
    running = cumulative_simpson(np.abs(jax.vmap(wave.at(t))(fine)) ** 2, x=fine, initial=0)
    return CubicSpline(fine, running / running[-1])(x)


# The fit


@pytest.mark.parametrize(
    "build",
    [
        lambda r: bohmian(),
        lambda r: bohmian(2, boundary=boundary.continuation(r(3, 4), r(12), bend=r(), rough=r()), carrier=r(5)),
        lambda r: bohmian(3, 4, boundary=boundary.kernel(r()), weights=r(7), form="amplitude"),
    ],
)
@given(seeds)
def test_it_is_exact_for_any_gaussian(build, seed):
    generator, x = np.random.default_rng(seed), points(seed)
    method = build(lambda *shape: np.exp(generator.normal(size=shape) / 2))
    a, b = generator.normal(size=2) + 20j * generator.normal(size=2)
    assert_close(derivatives(method, x, a * x + b * x**2 / 2), np.stack([a + b * x, b + 0 * x]), 1e-7)


@given(seeds)
def test_the_stencil_is_scipys_interpolant(seed):
    x, y = points(seed), np.random.default_rng(seed).normal(size=24)
    offset = stencils.differences(jnp.asarray(x), 4)
    predicted = y + (stencils.centre_weights(offset, stencils.reciprocal(offset)) * stencils.differences(y, 4)).sum(0)
    for j, reach in ((1, 1), (3, 3), (12, 4), (21, 2)):
        around = np.r_[j - reach : j, j + 1 : j + reach + 1]
        assert predicted[j] == approx(BarycentricInterpolator(x[around], y[around])(x[j]), abs=1e-10)


def test_hand_written_derivatives_match_finite_differences():
    def predictions(x, y):
        offset = stencils.differences(x, 3)
        weights = stencils.centre_weights(offset, stencils.reciprocal(offset))
        return stencils.totals(weights * cos_and_sin(stencils.differences(y, 3))[1], weights**2)

    check_grads(jax.jit(predictions), (jnp.asarray(points(0, 10)), 9 * jnp.asarray(points(1, 10))), order=1, eps=1e-6)


def test_cos_and_sin_equal_numpys():
    angle = np.random.default_rng(0).uniform(-20, 20, 10_000)
    assert_close(cos_and_sin(angle), (np.cos(angle), np.sin(angle)), 5e-15)


def test_the_continuation_predicts_an_exponential_tail():
    x, rate = np.linspace(0, 6, 24), 1.2 - 0.8j  # It fades toward the left end, and runs out there.
    echo = 1e-3 * np.exp(rate * x)
    truth = rate**2 * echo / (1 + echo) ** 2 - 1
    plain, continued = (
        abs(derivatives(bohmian(boundary=edge), x, np.log1p(echo) - x**2 / 2)[1, 0] - truth[0])
        for edge in (boundary.continuation(np.zeros((3, 4))), boundary.continuation())
    )
    assert continued < plain / 4


# Runs


@pytest.mark.parametrize(("reach", "bound"), [(8, 1e-5), (12, 1e-6)])
@pytest.mark.optimised
def test_the_papers_wave_is_right_at_t_50(wave, reach, bound):
    start = bj.init(wave, np.linspace(-reach, reach, 52))
    solution = run(start)
    assert bj.l2_error(solution.final, wave.at(50.0)) < bound
    assert_close(quantile(wave, 50.0, solution.final.x), quantile(wave, 0.0, start.x), 1e-5)
    assert_close(quantile(wave, 50.0, solution.tracers[-1]), quantile(wave, 0.0, STARTS), 1e-5)
    between = np.linspace(-60, 60, 301)
    assert_close(bj.observe.wave(solution.final)(between), jax.vmap(wave.at(50.0))(between), bound)


@pytest.mark.parametrize(("margin", "bound"), [(9, 3e-6), (5, 6e-5)])
@pytest.mark.optimised
@ignore_trust
@pytest.mark.slow
def test_new_sums_of_packets_are_right_at_t_30(margin, bound):
    draw, errors = np.random.default_rng(3).uniform, []
    for count in (2, 3, 2, 2, 3, 2) * 2:
        centres = np.cumsum(draw(4, 6, 3)) - 8
        wave = bj.exact.free_gaussians(centres, draw(1.3, 1.6), amplitudes=draw(0.5, 1, 3) * (np.arange(3) < count))
        solution = run(bj.init(wave, np.linspace(centres[0] - margin, centres[count - 1] + margin, 52)), dt=0.006)
        errors.append(bj.l2_error(solution.final, wave.at(30.0)))
        assert solution.ok and (bj.diagnose(solution) or errors[-1] > 1e-3)
    assert np.exp(np.log(errors).mean()) < bound


@pytest.mark.optimised
def test_it_runs_backward_as_well_as_forward(wave):
    start = bj.init(wave, np.linspace(-8, 8, 52))
    forward, backward = run(start, dt=0.004).final, run(start, dt=-0.004).final
    assert_close((backward.x, backward.logR, -backward.S), (forward.x, forward.logR, forward.S), 1e-7)


@pytest.mark.optimised
def test_a_collision_is_doubted_and_sent_to_carried():
    wave = bj.exact.free_gaussians([-4, 4], 0.7, [3, -2.9], [1, 0.9])
    with pytest.warns(bj.RunWarning, match=r"methods.carried\(\)"):
        assert not bj.diagnose(run(bj.init(wave, np.linspace(-6.5, 6.5, 52)), dt=4e-4))


@ignore_trust
@pytest.mark.optimised
@pytest.mark.slow
def test_going_on_keeps_the_form(start, tmp_path):
    old = bj.simulate(start, dt=0.01, steps=5, method=bohmian(form="log"))
    for first, method, name in ((old, bohmian(form="log"), "bohmian"), (run(start, dt=1e-3), bohmian(), "amplitude")):
        bj.save(tmp_path / "run.npz", first)
        assert np.load(tmp_path / "run.npz")["method"] == name
        options = {"dt": 0.01, "steps": 5 if name == "bohmian" else 5000}
        again = bj.simulate(bj.load(tmp_path / "run.npz"), **options)
        assert_close(again.final, bj.simulate(first, method=method, **options).final, 0)


@pytest.mark.slow
def test_both_modes_reach_the_edge_the_interior_the_carrier_and_the_tracers(wave):
    def loss(p):
        edge = boundary.continuation(p[0] * np.ones((3, 4)), jnp.exp(-p[1] * np.arange(9) / 9))
        options = {"weights": jnp.exp(-p[2] * np.arange(-3, 4) ** 2 / 9), "carrier": jnp.exp(-p[3] * np.arange(6) / 6)}
        system = bj.System(lambda x: p[4] * jnp.cos(x / 2), p[5])
        state = bj.init(wave, np.linspace(-6, 6, 24), system)
        method = bohmian(3, 5, boundary=edge, form="amplitude", **options)
        solution = bj.simulate(state, system, dt=0.03, steps=30, method=method, tracers=[0.4])
        return bj.l2_error(solution.final, wave.at(0.9)) + solution.tracers[-1, 0]

    point, along = np.array([0.9, 1.0, 1.0, 1.0, 0.01, 1.1]), jax.jit(lambda p, e: jax.jvp(loss, (p,), (e,)))
    expected = np.array([(along(point + e, e)[0] - along(point - e, e)[0]) / 2e-4 for e in 1e-4 * np.eye(6)])
    assert abs(expected).min() > 1e-8
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(point), expected, rtol=1e-3)
    np.testing.assert_allclose([along(point, e)[1] for e in np.eye(6)], expected, rtol=1e-3)


def test_the_gradient_of_the_fit_is_finite_at_a_gaussian():
    def total(method, x):
        return jnp.abs(derivatives(method, x, 0j * x) - 1).sum()

    slopes = jax.jit(jax.grad(total))(bohmian(2), points(0, 12))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


# Arguments and files


@pytest.mark.parametrize(
    "argument",
    [{"degree": 6}, {"phase_degree": 4}, {"phase_half_width": 3}, {"feedback": 0.1}, {"weights": np.ones(7)}],
)
def test_a_call_that_describes_the_log_form_keeps_it_and_says_so(argument, recwarn):
    named = bohmian(form="log", **argument)
    assert not recwarn and named.amplitude.half_width == 3
    with pytest.warns(UserWarning, match=f'{next(iter(argument))}=.* takes the log form.*form="amplitude"'):
        assert jax.tree.structure(bohmian(**argument)) == jax.tree.structure(named)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bohmian(form="amplitud"), 'form must be "amplitude" or "log"'),
        (lambda: bohmian(form="amplitude", feedback=1.0), "amplitude form has no feedback"),
        (lambda: bohmian(form="amplitude", basis=jnp.sin), "amplitude form has no basis"),
        (lambda: bohmian(form="amplitude", phase_degree=4), "amplitude form has no phase_degree"),
        (lambda: bohmian(form="log", carrier=np.ones(4)), "log form has no carrier"),
        (lambda: bohmian(carrier=6.0), "two or more gaps"),
        (lambda: bohmian(carrier=[1, -1]), "no negative weight"),
        (lambda: boundary.continuation(np.ones(3)), r"shape \(3, 4\)"),
        (lambda: boundary.continuation(rough=0), "rough must be positive"),
        (lambda: bj.simulate(bj.init(jnp.cosh, np.arange(9.0)), dt=0.1, steps=1), "needs 10"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_log_form_refuses_a_continuation(start):
    with pytest.raises(TypeError, match='form="amplitude"'):
        bj.simulate(start, dt=0.01, steps=1, method=bj.methods.paper(boundary=boundary.continuation()))


def test_a_stored_continuation_opens_and_old_kinds_stay_readable_by_old_releases(tmp_path):
    expected = boundary.continuation(np.arange(12.0).reshape(3, 4), [3, 2, 1], bend=0.5, rough=0.25, caution=2)
    assert_close(boundary.load(DATA / "edge_v2.npz"), expected, 0)
    for edge, version in ((boundary.kernel(2.0), 1), (boundary.learned(), 2)):
        boundary.save(tmp_path / "edge.npz", edge)
        assert np.load(tmp_path / "edge.npz")["version"] == version
