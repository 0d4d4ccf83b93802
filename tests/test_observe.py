"""Observables, exact waves, potentials, units and starting grids, against closed forms and SciPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import CubicSpline

import bohmjax as bj
from bohmjax import observe

STIFFNESS, MASSES = np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([1.0, 3.0])


@pytest.mark.parametrize("t", [0.0, 0.7, 11.3])
def test_exact_waves_solve_the_equation_and_are_continuous(t):
    cases = [
        (bj.exact.harmonic([[1, 0], [-1, 1]], 0.6, [0.5, -1], [1, 2j], omega=1.3, mass=MASSES), np.diag(1.69 * MASSES)),
        (bj.exact.coupled_oscillators(STIFFNESS, [1, 0], [0.5, 0.9], [0.3, -1], mass=MASSES), STIFFNESS),
    ]
    x = np.array([0.3, -0.2])
    for wave, stiffness in cases:
        kinetic = -jnp.sum(jnp.diag(jax.jacfwd(jax.jacfwd(wave))(x, t)) / MASSES) / 2
        change = (wave(x, t + 1e-6) - wave(x, t - 1e-6)) / 2e-6
        assert 1j * change == approx(kinetic + x @ stiffness @ x / 2 * wave(x, t), abs=1e-7)
        assert abs(np.diff(jax.vmap(wave, (None, 0))(x, np.linspace(0, 12, 4000)))).max() < 0.05


@pytest.mark.parametrize("x", [np.linspace(-6, 8, 80), 1 + np.sinh(np.linspace(-2.6, 2.6, 80))])
@pytest.mark.slow
def test_a_chirped_gaussian_on_even_and_uneven_points(x):
    system, packet = (bj.System(bj.potentials.harmonic(1, mass=2), 2.0), bj.exact.free_gaussians(-2, 0.5, 6, 3, mass=2))
    state, variance = bj.init(packet.at(1.0), x, system), 0.5
    values = observe.norm(state), observe.mean(state), observe.width(state), observe.energy(state, system)
    assert_close(values, (9, 1, variance**0.5, (36 + 1) / 4 + 1 + variance), 1e-7)
    assert observe.probability_past(state, 1.3) == approx(stats.norm.sf(1.3, 1, variance**0.5), abs=1e-8)
    expected = (1 - (x - 1) ** 2 / (2 * variance)) / (8 * variance)
    assert_close(observe.quantum_potential(state, system)[25:55], expected[25:55], 1e-6)


@pytest.mark.slow
def test_a_fast_heavy_wave_with_a_node():
    system = bj.System(mass=50.0)
    state = bj.init(lambda x: x * jnp.exp(-(x**2) / 2 + 40j * x), np.linspace(-8, 8, 81), system)
    other = bj.init(lambda x: jnp.exp(-((x - 1) ** 2) / 2 + 40j * x), np.linspace(-7, 9, 70), system)
    at = np.array([-0.03, 1.234, 50])
    assert_close(observe.wave(state)(at), at * np.exp(-(at**2) / 2 + 40j * at), 1e-9)
    assert observe.energy(state, system) == approx((1600 + 1.5) / 100)
    assert observe.overlap(state, other) == approx(np.pi**0.5 * np.exp(-0.25) / 2)


@pytest.mark.parametrize("cloud", [True, False])
@pytest.mark.slow
def test_two_dimensions(cloud):
    x = bj.grids.gaussian([1, 0], [0.5, 1], 1024) if cloud else bj.grids.lattice([(-4, 6), (-9, 9)], [48, 40])
    system, packet = bj.System(mass=MASSES), bj.exact.free_gaussians([[1, 0]], [0.5, 1], [2, 0], 2)
    state = bj.init(packet.log, x, system, log=True)
    values = observe.norm(state), observe.mean(state), observe.width(state), observe.energy(state, system)
    assert_close(values, (4, np.array([1, 0]), np.array([0.5, 1]), 2.5 + 1 / 24), 1e-6)
    assert observe.overlap(state, state) == approx(4)
    assert bj.l2_error(state, lambda x: packet(x) / 2) == approx(1)
    assert observe.probability_past(state, 0.5, 1) == approx(stats.norm.sf(0.5), abs=5e-3 if cloud else 1e-6)
    assert observe.wave(state)([1.1, 0.3]) == approx(packet(np.array([1.1, 0.3])))


def test_a_lattice_may_come_in_any_order():
    rows = np.stack(np.meshgrid(np.arange(3), np.arange(4)), -1).reshape(-1, 2)
    assert bj.init(lambda x: 1.0, rows).lattice == (3, 4)


@given(st.integers(0, 1000), st.sampled_from([1, -1]))
def test_a_table_is_scipys_natural_spline_and_straight_outside(seed, direction):
    generator = np.random.default_rng(seed)
    x, values = np.cumsum(generator.uniform(0.1, 1, 8)), generator.normal(size=8)
    spline, potential = (
        CubicSpline(x, values, bc_type="natural"),
        bj.potentials.tabulated(x[::direction], values[::direction]),
    )
    at = np.linspace(x[0], x[-1], 30)
    assert_close(potential(at), spline(at), 1e-10)
    assert potential(x[-1] + 2) == approx(values[-1] + 2 * spline(x[-1], 1))


def test_potentials_and_units():
    assert bj.potentials.morse(2, 0.5, 1)(3) == approx(2 * (1 - np.exp(-1)) ** 2)
    assert bj.potentials.eckart(2, 0.5, 1)(2) == approx(2 / np.cosh(2) ** 2)
    units = bj.units
    assert 1 / (units.eV * units.fs) == approx(0.6582119569)  # ħ in eV·fs
    assert 1 / (2 * units.eV * units.angstrom**2) == approx(3.80998, rel=1e-5)  # ħ²/2m in eV·Å²
    assert units.proton_mass / units.amu == approx(1.007276, rel=1e-6)


@pytest.mark.parametrize(("centre", "width"), [(0, 1), (1000, 0.3), (3e-9, 1e-10)])
def test_window_and_quantiles_at_any_scale(centre, width):
    packet = bj.exact.free_gaussians(centre, width, 5)
    assert_close((np.array(bj.grids.window(packet, np.exp(-9))) - centre) / width, np.array([-6, 6]), 1e-2)
    assert_close((bj.grids.quantiles(packet, 20) - centre) / width, stats.norm.ppf((np.arange(20) + 0.5) / 20), 1e-6)


def test_the_outward_grid_meets_the_papers_condition(wave):
    x = bj.grids.outward(wave, 60)
    shares = abs(wave(x[1:-1])) ** 2 / (1 + np.exp(-9 / 4)) * (x[2:] - x[:-2]) / 2
    assert abs(len(x) - 60) <= 3
    assert_close(shares, np.full(len(shares), 1 / 60), 1e-8)


def test_thinned_random_points_keep_their_distance_and_distribution():
    shares = stats.norm.cdf(bj.grids.random(bj.exact.free_gaussians(0, 1), 300, seed=1))
    assert np.diff(shares).min() > 0.499 / 300
    assert stats.kstest(shares, "uniform").pvalue > 0.1


def test_crossing_time():
    x = np.arange(4.0)
    assert bj.grids.crossing_time(bj.State(x, [0, 1, -3, -3], x, x)) == 0.25
    assert bj.grids.crossing_time(bj.State(x, x, x, x)) == np.inf


def test_points_for_products_and_for_any_wave():
    x = bj.grids.product([lambda x: jnp.exp(-abs(x)), bj.exact.free_gaussians(3, 2)], 2048)
    assert stats.kstest(x[:, 0], stats.laplace(scale=0.5).cdf).statistic < 5e-3
    assert_close((x.mean(0), x.std(0)), (np.array([0, 3]), np.array([0.5**0.5, 2])), 1e-6)
    banana = bj.grids.sample(
        lambda x: -(x[0] ** 2 + (x[1] - x[0] ** 2) ** 2) / 4, bj.grids.gaussian([0, 0], 1, 2048), log=True
    )
    assert stats.kstest(banana[:, 1] - banana[:, 0] ** 2, "norm").pvalue > 0.01
    assert stats.kstest(banana[:, 0], "norm").pvalue > 0.01


@pytest.mark.slow
def test_a_lattice_that_is_hidden_by_jit_gives_nan_and_not_a_wrong_number():
    wave, x = bj.exact.free_gaussians([[1.0, 0.0]], 1.0), bj.grids.lattice([(-6, 6)] * 2, 24)

    def measure(x):
        state = bj.init(wave, x)
        return jnp.stack([observe.mean(state)[0], observe.norm(state), 2 * observe.probability_past(state, 1.0)])

    assert_close(jax.jit(measure)(x), np.ones(3), 1e-4)
    for hidden in (x.reshape(-1, 2), x.swapaxes(0, 1)):
        assert_close(measure(hidden), np.ones(3), 1e-4)
        assert np.isnan(jax.jit(measure)(hidden)).all()
    assert bj.init(wave, np.sinh(x / 3)).lattice is None


def test_the_share_of_a_cloud_has_a_slope():
    state = bj.init(lambda x: jnp.exp(-x @ x / 4), bj.grids.gaussian([0, 0], 1.0, 1024))
    share, slope = jax.value_and_grad(observe.probability_past, 1)(state, 0.0)
    assert (share, slope) == (0.5, approx(-((2 * np.pi) ** -0.5), rel=0.03))


@pytest.mark.filterwarnings("ignore:psi must be called one point")
def test_grids_read_a_plain_function_where_it_is_defined_and_keep_its_symmetry():
    low, high = bj.grids.window(lambda x: math.sqrt(x - 100) * math.exp(100 - x), 1e-3, near=101)
    assert (low, high) == pytest.approx((100, 108.85), abs=0.01)
    points = bj.grids.outward(lambda x: jnp.exp(-(x**2) / 4), 50)
    assert_close(points, -points[::-1], 1e-7)
