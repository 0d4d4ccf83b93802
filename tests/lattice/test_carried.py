"""The node-safe method and the reference solver, in 1D."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from accuracy import PROBLEMS, carried_error
from helpers import ROOT, approx, assert_close, ignore_trust, orders
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

import bohmjax as bj
from bohmjax._model.frames import Frame, Wave
from bohmjax.methods._lattice import steering

CARRIED, FFT = bj.methods.carried(), bj.methods.split_operator()
STEERED = jax.jit(steering.steered, static_argnums=3)


def run(state, time, system=None, **options):
    return bj.simulate(state, system or bj.System(), dt=time, steps=1, tolerance=1e-9, method=CARRIED, **options)


@pytest.mark.slow
def test_the_papers_wave_with_64_points(wave):
    final = run(bj.init(wave, np.linspace(-12, 12, 64)), 50.0).final
    assert bj.l2_error(final, wave.at(50.0)) < 1e-5
    assert bj.observe.norm(final) == approx(1 + np.exp(-9 / 4), abs=1e-8)


def test_going_on_many_times_costs_no_accuracy():
    wave = bj.exact.free_gaussians([3, -3], 0.7)
    solution = bj.init(wave, np.linspace(-8.5, 8.5, 64))
    for _ in range(20):
        solution = run(solution, 0.3)
    assert bj.l2_error(solution.final, wave.at(6.0)) < 1e-5


def test_a_window_that_cuts_off_the_wave_is_named(wave):
    with pytest.warns(bj.RunWarning, match="start window cuts off the wave"):
        run(bj.init(wave, np.linspace(-8, 8, 64)), 1.0)


def test_no_dt_is_unstable(wave):
    solution = bj.simulate(bj.init(wave, np.linspace(-12, 12, 64)), dt=0.5, steps=50, method=CARRIED)
    assert bj.l2_error(solution.final, wave.at(25.0)) < 1e-5


def allowed(name):
    """By the number of points, a few times the error that the manual states."""
    manual = (ROOT / "docs/carried.md").read_text("utf-8")
    row = next(line for line in manual.splitlines() if line.lower().startswith(f"| {name.lower()} |"))
    return {n: 4 * float(figure) for n, figure in zip((64, 256, 512), row.split("|")[2:5], strict=True)}


@pytest.mark.parametrize("name", ["two packets", "colliding packets", "Eckart barrier"])
def test_standard_problems(name):
    assert carried_error(PROBLEMS[name], 256) < allowed(name)[256]


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_errors_are_those_of_the_manual(name):
    errors = {n: carried_error(PROBLEMS[name], n) for n in allowed(name)}
    assert all(errors[n] < bound for n, bound in allowed(name).items()), errors
    assert errors[512] < max(errors[256], 1e-8)


@pytest.mark.slow
def test_the_frame_of_a_bound_wave_comes_to_rest():
    system, wave = bj.System(bj.potentials.harmonic()), bj.exact.harmonic(2.0, 0.5)
    state = bj.init(wave, np.linspace(-2, 6, 256))
    solution = bj.simulate(state, system, dt=np.pi, steps=8, save_every=1, tolerance=1e-9, method=CARRIED)
    assert np.ptp(solution.states.x[-3:], axis=0).max() < 0.05  # The wave swings through 4 between them.
    assert bj.l2_error(solution.final, wave.at(8 * np.pi)) < 1e-6


@given(st.integers(0, 10**6))
def test_steering_keeps_the_wave_and_is_the_same_in_numpy_and_jax(seed):
    draw, mass = np.random.default_rng(seed).uniform, np.array([1.7])
    wave = bj.exact.free_gaussians(draw(-3, 3, 2), draw(0.6, 1.2, 2), 5 + draw(-2, 2, 2))

    def carrier(frame, phase):
        return np.exp(1j * (frame.phase(frame.xi) + phase)) / np.sqrt(frame.spacing)

    frame = Frame(*draw([-2, 18, 4, -1], [2, 22, 6, 1])[:, None], (192,), ("open",))
    before = Wave(frame, np.asarray(wave(frame.x))[None] / carrier(frame, 0.0), np.float64(0))
    arguments = before, steering.supports(before, 1e-22)[0], mass, 0, np.float64(draw(-0.3, 0.3)), draw(1, 2)
    after = steering.steered(*arguments)
    assert_close(after.wave.envelope[0] * carrier(after.wave.frame, after.wave.phase), wave(after.wave.frame.x), 1e-9)
    assert_close(STEERED(*arguments), after, 1e-9)


@pytest.mark.slow
def test_no_tolerance_stalls_a_crowded_lattice():
    wave = bj.exact.free_gaussians(0.0, 1.0, 40.0)
    state, slope = bj.init(wave, np.linspace(-8, 8, 32)), bj.System(lambda x: 3 * jnp.tanh((x - 200) / 60))
    for tolerance in np.geomspace(3e-9, 1e-8, 20):
        assert bj.simulate(state, slope, dt=10.0, steps=1, tolerance=tolerance, method=CARRIED).ok


@pytest.mark.slow
def test_a_spike_in_a_well_is_met_with_checked_steps():
    """The steps in the well are alike, and most go unchecked until the packet reaches the spike."""
    x, wave = np.linspace(-20, 20, 512), bj.exact.harmonic(12.0)
    system = bj.System(lambda x: x**2 / 2 + 30 * jnp.exp(-((x / 0.3) ** 2)))
    final = bj.simulate(bj.init(wave, x), system, dt=6.0, steps=1, tolerance=1e-7, method=FFT).final
    truth = reference.diagonalised(np.asarray(wave(x)), x, np.asarray(system.potential_at(x, 0)), 6.0)
    assert reference.relative_error(final, truth, x) < 1e-5


def test_a_start_with_a_node_in_any_units():
    finals = []
    for length, mass in ((1.0, 1.0), (1e-4, 3e3)):
        time, system = mass * length**2, bj.System(mass=mass)
        wave = bj.exact.free_gaussians([length, -length], length, amplitudes=[1, -1], mass=mass)
        state = bj.init(wave, length * (np.arange(64) - 32) / 3.3, system)
        assert state.logR[32] < -30
        final = run(state, 3 * time, system).final
        assert bj.l2_error(final, wave.at(3 * time)) < 1e-6
        finals.append((final.x / length, np.exp(final.logR) * length**0.5))
    assert_close(*finals, 1e-5)


@pytest.mark.parametrize(
    ("method", "reach", "time"), [(CARRIED, 12, 20.0), (bj.methods.bohmian(), 8, 4.0), (FFT, 25, 4.0)]
)
@pytest.mark.slow
def test_tracers_follow_the_exact_flow(wave, method, reach, time):
    shares = (np.arange(25) + 0.5) / 25
    starts, state = bj.grids.quantiles(wave, 25), bj.init(wave, np.linspace(-reach, reach, 96))
    solution = bj.simulate(state, dt=time / 4, steps=4, save_every=1, tolerance=1e-8, method=method, tracers=starts)
    assert (np.diff(solution.tracers) > 0).all()
    x = np.linspace(-150, 150, 300_001)
    cumulative = np.cumsum(abs(wave(x, time)) ** 2)
    assert_close(np.interp(solution.tracers[-1], x, cumulative / cumulative[-1]), shares, 1e-3)
    velocity = jax.jit(lambda t, x: jax.jvp(lambda x: wave.log(x, t).imag, (x,), (jnp.ones(25),))[1])
    assert_close(solution.tracers[-1], solve_ivp(velocity, (0, time), starts, rtol=1e-9, atol=1e-9).y[:, -1], 5e-3)


@ignore_trust
@pytest.mark.slow
def test_eckart_transmission_equals_the_exact_value():
    def transmitted(k):
        sinh = np.sinh(np.pi * k) ** 2
        return sinh / (sinh + np.cosh(np.pi * 7**0.5 / 2) ** 2) * np.exp(-8 * (k - 1.6**0.5) ** 2) * (8 / np.pi) ** 0.5

    wave = bj.exact.free_gaussians(-14, 2, 1.6**0.5)  # Clear of the barrier, as the formula assumes.
    state = bj.init(wave, np.linspace(*bj.grids.window(wave), 512))
    final = run(state, 40.0, bj.System(bj.potentials.eckart())).final
    assert bj.observe.probability_past(final, 0) == approx(quad(transmitted, 0, 4)[0], abs=1e-4)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.slow
def test_the_reference_has_its_order(order):
    wave, system = bj.exact.harmonic(2, 0.5, 1), bj.System(bj.potentials.harmonic())
    solution, errors = bj.init(wave, np.linspace(-12, 12, 128)), []
    for pieces in (1, 2):
        run = solution
        for _ in range(pieces):
            run = bj.simulate(run, system, dt=0.05 / pieces, steps=40, method=bj.methods.split_operator(order))
        errors.append(bj.l2_error(run.final, wave.at(2.0)))
    assert orders(errors) == approx(order, abs=0.1)


def test_the_reference_equals_the_wavepacket_package():
    import wavepacket as wp

    grid = wp.grid.Grid(wp.grid.PlaneWaveDof(-10, 10, 128))
    x, packet = grid.dofs[0].dvr_points, bj.exact.free_gaussians(0.5, 0.5, 1.0)
    hamiltonian = wp.operator.CartesianKineticEnergy(grid, 0, 1.5) + wp.operator.Potential1D(
        grid, 0, lambda x: (x**2 / 4 - 1) ** 2
    )
    psi = wp.builder.product_wave_function(grid, lambda x: np.asarray(packet(x)))
    solver = wp.solver.OdeSolver(wp.expression.SchroedingerEquation(hamiltonian), dt=2.0, rtol=1e-10, atol=1e-12)
    expected = solver.step(psi, 0.0).data / np.sqrt(x[1] - x[0])
    system = bj.System(bj.potentials.double_well(), 1.5)
    final = bj.simulate(bj.init(packet, x, system), system, dt=0.002, steps=1000, method=FFT).final
    assert_close(np.exp(final.logR + 1j * final.S), expected, 1e-7)


@pytest.mark.slow
def test_a_velocity_made_for_another_mass_is_refused_under_jit_too():
    state = bj.init(bj.exact.free_gaussians(0, 1, 2), np.linspace(-8, 8, 32))

    def status(mass):
        return bj.simulate(state, bj.System(mass=mass), dt=1e-3, steps=1, method=bj.methods.carried()).status

    assert jax.vmap(status)(np.array([1, 2, 1836, 0.01])).tolist() == [0, 0, *[bj.Status.BAD_INPUT] * 2]
