"""Paths in the arrays of other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, assert_close

import bohmjax as bj
from bohmjax import exact, tabulated_wave, trajectories

PAIR, STARTS = exact.free_gaussians([-3.0, 3.0], 1.0, [1.5, -1.5]), np.array([-3.5, -2.0, 2.7])
BEATING = exact.box([1, 2], [1.0, 0.5], 0.0, np.pi)  # Its period is 4π/3.


def table_of(wave, t, x, domain=None):
    return tabulated_wave(t, x, jax.vmap(wave, (None, 0))(x, t), domain)


def test_uneven_arrays_with_a_high_energy_and_components_are_read_between_their_points():
    t, x = np.linspace(0, 1, 41)[::-1] ** 1.1, np.sinh(np.linspace(-2, 2, 161)) * 3

    def wave(x, t):
        return PAIR(x, t)[..., None] * jnp.exp(-50j * t) * jnp.array([[1, 2j]])

    table = table_of(wave, t, x)
    assert_close(table(np.array([0.123, 99.0]), 0.456), wave(np.array([0.123, 99.0]), 0.456), 1e-8)
    assert np.isnan(table(0.0, 1.5)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bohmjax.RunWarning")
@pytest.mark.parametrize(("times", "points", "is_fine"), [(161, 321, True), (9, 321, False), (161, 41, False)])
def test_coarse_arrays_are_doubted_and_their_estimate_holds(times, points, is_fine):
    table = table_of(PAIR, np.linspace(0, 3, times), np.linspace(-16, 16, points))
    paths, truth = (trajectories(wave, STARTS, until=3.0, steps=3, accuracy=1e-6) for wave in (table, PAIR))
    assert (paths.ok == is_fine).all() and (abs(paths.x - truth.x).max(0) <= 2 * paths.estimate + 1e-9).all()
    assert is_fine or "too coarse" in str(paths)


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "mass"), [(4 * np.pi / 3 + 0.3, 1.0), (0.1, 0.1)], ids=["aliased", "another mass"])
def test_smooth_arrays_whose_flow_is_wrong_are_doubted(dt, mass):
    table = table_of(BEATING, dt * np.arange(9), np.linspace(0, np.pi, 35)[1:-1], bj.domains.walls(0, np.pi))
    with pytest.warns(bj.RunWarning, match="does not carry the wave's density"):
        assert not trajectories(table, [1.0, 2.0], bj.System(mass=mass), until=dt, steps=1, accuracy=1e-3).ok.any()


@pytest.mark.slow
def test_a_path_that_leaves_the_table_is_not_ok():
    table = table_of(exact.free_gaussians(0.0, 1.0), np.linspace(0, 2, 41), np.linspace(-10, 10, 161))
    with pytest.warns(bj.RunWarning, match="wider table"):
        assert trajectories(table, [1.0, 9.0], until=2.0, steps=1).ok.tolist() == [True, False]


@pytest.mark.slow
def test_a_derivative_passes_through_the_values():
    t, x = np.linspace(0, 1, 21), np.linspace(-9, 9, 91)

    def end(width):
        return trajectories(table_of(exact.free_gaussians(0.0, width), t, x), [1.0], until=1.0, steps=1).x[-1, 0]

    assert jax.jit(lambda width: jax.jvp(end, (width,), (1.0,)))(1.0)[1] == approx(-0.5 / 1.25**0.5, rel=1e-5)


@pytest.mark.slow
def test_what_wavepacket_returns():
    import wavepacket as wp

    line = wp.grid.PlaneWaveDof(0, 2 * np.pi, 48)
    grid, k, c = wp.grid.Grid(line), np.array([1, 2, -1]), np.array([1.0, 0.4j, 0.3])
    equation = wp.expression.SchroedingerEquation(wp.operator.CartesianKineticEnergy(grid, 0, 1.0))
    start = wp.builder.product_wave_function(grid, lambda x: np.exp(1j * np.outer(x, k)) @ c)
    t, states = zip(*wp.solver.ChebychevSolver(equation, 0.05, (0, 300)).propagate(start, 0.0, 120), strict=True)
    ring = bj.domains.periodic(0, 2 * np.pi)
    table = tabulated_wave(t, line.dvr_points, [state.data for state in states], ring)

    def wave(x, t):
        return jnp.sum(c * jnp.exp(1j * k * x - 0.5j * k**2 * t))

    paths, truth = (
        trajectories(each, [1.0, 5.5], bj.System(domain=ring), until=6.0, steps=3) for each in (table, wave)
    )
    assert_close(paths.x, truth.x, 1e-6)


@pytest.mark.slow
def test_what_qmsolve_returns():
    import qmsolve

    def start(particle):
        return np.exp(-((particle.x + 1) ** 2) / 4 - particle.y**2 / 2 + 1j * particle.x)

    hamiltonian = qmsolve.Hamiltonian(qmsolve.SingleParticle(), lambda particle: 0 * particle.x, 96, 24.0, 2)
    simulation = qmsolve.TimeSimulation(hamiltonian, "split-step")
    simulation.run(start, total_time=1.0, dt=1 / 32, store_steps=32)
    axis = hamiltonian.particle_system.x[0]
    table = tabulated_wave(np.linspace(0, 1, 33), (axis, axis), simulation.Ψ.swapaxes(1, 2))  # It stores y before x.
    # Its momenta are not quite those of its points, so its packet has another mass, and drifts.
    momenta = np.linspace(-np.pi * 96 // 2 / 12, np.pi * 96 // 2 / 12, 96)
    stretch = (momenta[1] - momenta[0]) * 96 * (axis[1] - axis[0]) / (2 * np.pi)
    packet = exact.free_gaussians([[-1.0, 0.0]], [[1.0, 0.5**0.5]], [[1.0, 0.0]], mass=stretch**-2)

    def truth(x, t):
        return packet(x - stretch * momenta[48] * t, t)

    paths, truth = (trajectories(each, [[-1.5, 0.3], [0.0, -1.0]], until=1.0, steps=2) for each in (table, truth))
    assert_close(paths.x, truth.x, 1e-6)


T, X, ONES = np.arange(5.0), np.arange(6.0), np.ones((5, 6))


@pytest.mark.parametrize(
    ("words", "call"),
    {
        "with the times first": lambda: tabulated_wave(T, X, ONES.T),
        "axes as a tuple": lambda: tabulated_wave(T, np.ones((6, 6)), ONES),
        "at least 4": lambda: tabulated_wave(T[:3], X, ONES[:3]),
        "descending order": lambda: tabulated_wave(T, X[::-1], ONES),
        "not finite at t = 4": lambda: tabulated_wave(T, X, np.where(T[:, None] > 3, np.nan, ONES)),
        "outside the domain": lambda: tabulated_wave(T, X, ONES, bj.domains.walls(1, 5)),
        "do not fill": lambda: tabulated_wave(T, X, ONES, bj.domains.periodic(0, 50)),
        "known from t = 0 to 4": lambda: trajectories(tabulated_wave(T, X, ONES), [1.0], until=5.0),
    }.items(),
)
def test_bad_arrays_are_named(words, call):
    with pytest.raises(ValueError, match=words):
        call()
