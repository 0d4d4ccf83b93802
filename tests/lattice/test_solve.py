"""One call from a question to an answer."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import peer_wavepacket
import pytest
import solving
from helpers import approx, assert_close
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

import bohmjax as bj
from bohmjax._solve.lattice import budget

packet = bj.exact.free_gaussians


def asked(problem, accuracy=None, length=1.0, mass=1.0, origin=0.0):
    def start(x):
        return problem.start((x - origin) / length)

    system, until = problem.system(length, mass, origin), problem.until * mass * length**2
    return start, system, bj.solve(start, system, until=until, accuracy=accuracy, steps=4)


BARRIER = solving.Problem(np.array([0, 0, 1.0, 0, 0, 0]), np.ones(4), np.array([[-6, 1.5, 1.3, 1], [0, 1, 0, 0]]), 7.0)


def test_the_estimate_is_honest_in_any_units_and_nothing_compiles_twice(compilations, tmp_path):
    truth = BARRIER.truth()
    for again, (length, mass, origin) in enumerate([(1.0, 1.0, 0.0), (1e-2, 1e5, 30.0)]):
        compilations.clear()
        *_, solution = asked(BARRIER, None, length, mass, origin)
        assert not (again and compilations)
        assert solving.reference.relative_error(solution.final, *truth, length, origin) < solution.estimate < 1e-6
    bj.save(tmp_path / "run.npz", solution)
    assert repr(bj.load(tmp_path / "run.npz")) == repr(solution)


@pytest.mark.slow
def test_the_summary_gives_a_call_that_meets_the_accuracy():
    psi0, system, solution = asked(BARRIER)
    names = {"bj": bj, "psi0": psi0, "system": system, "solution": solution, "until": BARRIER.until}
    repeated = jax.jit(lambda: eval(repr(solution).splitlines()[-1], names))()
    assert solving.reference.relative_error(repeated.final, *BARRIER.truth()) < 1e-6


def test_a_first_answer_on_a_line_compiles_few_kernels(tmp_path):
    """Each takes 17 ms. There are about 64: for ψ, for V, for the rows and for the fingerprint of the system."""
    script = (
        "import bohmjax as bj, jax; jax.config.update('jax_enable_x64', True)\n"
        "bj.solve(bj.exact.free_gaussians(-8.0, 2.0, 1.3), bj.System(bj.potentials.eckart()), until=16.0, tracers=40)"
    )
    flags = {"XLA_FLAGS": f"--xla_dump_to={tmp_path}", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | flags, check=True)
    kernels = sum(dump.read_text().count(" fusion(") for dump in tmp_path.glob("*after_optimizations.txt"))
    assert kernels == approx(64, rel=0.25)


def test_a_slice_of_the_census_is_trusted_and_within_its_accuracy():
    draw = np.random.default_rng(2).uniform
    for solution, error, accuracy in (solving.question(draw) for _ in range(4)):
        assert bj.diagnose(solution) and error < accuracy


def test_rows_records_and_tracers_are_those_of_the_exact_wave():
    wave = packet(1.0, 0.5, -3.0)
    solution = bj.solve(wave, until=-30.0, steps=6, save_every=4, tracers=[1.5], record=lambda state, t: (t, state.x))
    assert_close(solution.t, np.array([0, -20, -30]), 1e-12)
    assert_close(solution.records[0], -5.0 * np.arange(7), 1e-12)
    assert_close(solution.records[1][np.array([0, 4, 6])], solution.states.x, 0)
    assert_close(solution.tracers[:, 0], 1 - 3 * solution.t + 0.5 * np.hypot(1, 2 * solution.t), 1e-4)
    for row, t in enumerate(np.asarray(solution.t)):
        assert bj.l2_error(solution.row(row), wave.at(t)) < 1e-6
        assert np.abs(np.diff(np.exp(2 * (solution.states.logR[row] - solution.states.logR[row].max())))).max() < 0.05


@pytest.mark.slow
def test_a_thin_barrier_far_ahead_of_a_fast_packet():
    """It lies between the first points, and the frame could hop over it. Its effect is nearly a phase."""
    barrier = bj.System(bj.potentials.gaussian(30.0, 0.01, 300.0))
    wave = packet(0.0, 2.0, 40.0)
    solution = bj.solve(wave, barrier, until=10.0, accuracy=1e-3, steps=1)
    turn = np.exp(-0.3j * np.sqrt(2 * np.pi) / 40)
    assert abs(1 - turn) > 0.018
    assert bj.observe.overlap(bj.init(wave.at(10.0), solution.final.x), solution.final) == approx(turn, abs=5e-4)


@pytest.mark.parametrize("pulse", [lambda u: 1 + jnp.cos(2 * jnp.pi * u), lambda u: 1.0], ids=["smooth", "square"])
def test_a_short_pulse_between_the_rows(pulse):
    def kick(x, t):
        return -30 * x * jnp.where(abs(t - 50.3) < 0.005, pulse((t - 50.3) / 0.01), 0)

    solution = bj.solve(packet(0.0, 5.0), bj.System(kick), until=100.0, steps=3, accuracy=1e-4)
    assert bj.observe.mean(solution.final) == approx(0.3 * 49.7, abs=1e-3)


@pytest.mark.parametrize("force", np.geomspace(20, 60, 4))
@pytest.mark.slow
def test_a_force_does_not_take_the_wave_round_the_band(force):
    """Steps of any length are exact in a uniform field, so only the lattice limits them."""
    for potential in (lambda x: -force * x, lambda x, t: -force * x * 1.5 * t / 2):
        system = bj.System(potential, mass=300.0)
        state = bj.init(packet(0.0, 1.0), np.linspace(-12, 12, 64), system)
        solved = bj.solve(packet(0.0, 1.0), system, until=4.0, steps=1, accuracy=1e-3)
        carried = bj.simulate(state, system, dt=4.0, steps=1, tolerance=1e-5, method=bj.methods.carried())
        for solution in (solved, carried):
            assert bj.observe.mean(solution.final) == approx(force * 8 / 300, abs=1e-4)


def test_an_absorber_and_a_ring():
    free, system = packet(0.0, 2.0, 3.0), bj.System(bj.potentials.absorber(-15, 15, 10, 4))
    solution = bj.solve(free, system, until=7.0, accuracy=1e-4, steps=7, tracers=100)
    x = np.linspace(-30, 40, 400)
    truth = expm(-7j * solving.reference.hamiltonian(x, system.potential_at(x, 0))) @ free(x)
    assert np.linalg.norm(bj.observe.wave(solution.final)(x) - truth) < 1e-4 * np.linalg.norm(free(x))
    assert np.isfinite(solution.tracers[-1]).mean() == approx(bj.observe.norm(solution.final), abs=0.15)
    with pytest.warns(bj.RunWarning, match="absorber reflects"):
        bj.solve(free, bj.System(bj.potentials.absorber(-15, 15, 1.0, 50)), until=7.0, accuracy=1e-2, steps=1)

    ring = bj.System(lambda x: 40 * jnp.cos(9 * x), domain=bj.domains.periodic(0, 2 * np.pi))
    final = bj.solve(lambda x: jnp.exp(9 * jnp.cos(x) + 110j * x), ring, until=0.3, steps=1).final
    x = np.linspace(0, 2 * np.pi, 512, endpoint=False)
    truth = solving.reference.diagonalised(np.exp(9 * np.cos(x) + 110j * x), x, 40 * np.cos(9 * x), 0.3)
    assert np.linalg.norm(bj.observe.wave(final)(x) - truth) < 1e-6 * np.linalg.norm(truth)


def test_coupled_wells_in_two_dimensions_with_a_tracer():
    stiffness, centre, mass = np.array([[1, 0.3], [0.3, 2]]), np.array([2.0, -1.0]), np.array([1, 3.0])
    wave = bj.exact.coupled_oscillators(stiffness, centre, 0.6, mass=mass)
    system = bj.System(lambda x: x @ stiffness @ x / 2, mass)
    solution = bj.solve(wave, system, until=3.0, near=centre, steps=3, tracers=centre)
    assert bj.l2_error(solution.final, wave.at(3.0)) < solution.estimate < 1e-4
    assert_close(solution.tracers[-1, 0], bj.observe.mean(solution.final), 1e-4)


def test_a_potential_with_no_value_matters_only_where_the_wave_goes():
    system = bj.System(lambda x: x**2 / 2 + 0 * jnp.sqrt(9 - x))
    assert bj.l2_error(bj.solve(bj.exact.harmonic(2.0), system, until=3.0).final, bj.exact.harmonic(2.0).at(3.0)) < 1e-6
    with pytest.warns(bj.RunWarning, match="non-finite value"):
        assert bj.solve(packet(0, 1, 9), system, until=3.0).status == bj.Status.BAD_POTENTIAL


@pytest.mark.slow
@pytest.mark.optimised
def test_an_atom_in_a_laser_at_the_default_accuracy():
    assert bj.observe.mean(solving.atom_in_a_laser(None).final) == approx(6.385736, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["I2", "squeezed"])
def test_molecules(name):
    case = solving.MOLECULES[name]
    solution = bj.solve(case.wave(), bj.System(case.potential, case.mass), until=case.time, accuracy=1e-3)
    assert solving.error_of(solution.final, case) < min(solution.estimate, 1e-4)


@pytest.mark.slow
def test_a_thin_barrier_is_right_although_the_accuracy_is_out_of_reach(monkeypatch):
    monkeypatch.setitem(budget.WORK, 1, 1e8)  # So that it gives up sooner.
    barrier = bj.System(lambda x: jnp.where(jnp.abs(x) < 0.05, 10.0, 0))
    with pytest.warns(bj.RunWarning, match="where V jumps"):
        solution = bj.solve(packet(-30.0, 4.0, 1.5), barrier, until=45.0)
    assert bj.observe.probability_past(solution.final, 0.5) == approx(0.677, abs=0.005)
    assert not bj.diagnose(solution).trusted


@pytest.mark.slow
def test_float32_is_named_as_the_limit():
    with jax.enable_x64(False), pytest.warns(bj.RunWarning, match="rounding in float32"):
        solution = bj.solve(packet(0.0, 1.0), until=1.0, accuracy=1e-9)
    assert solution.final.x.dtype == np.float32 and solution.estimate < 1e-3


@pytest.mark.slow
def test_a_spline_and_a_level_as_starts_in_a_box():
    box, x = bj.System(domain=bj.domains.walls(-1, 1)), np.linspace(-1, 1, 2001)
    solution = bj.solve(CubicSpline(x, np.cos(np.pi * x / 2) + np.sin(np.pi * x)), box, until=0.8)
    assert bj.observe.mean(solution.final) == approx(-0.3544, abs=1e-4)
    energies, states = bj.eigenstates(box, x[::50], 2)
    final = bj.solve(states[1], box, until=0.8).final
    assert complex(bj.observe.overlap(states[1], final)) == approx(np.exp(-0.8j * energies[1]), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", peer_wavepacket.PROBLEMS)
def test_the_wavepacket_package_agrees(name):
    x, start, potential, mass, until = peer_wavepacket.PROBLEMS[name]
    system = bj.System(potential, mass)
    final = bj.simulate(
        bj.init(start, x, system), system, dt=until / 400, steps=400, method=bj.methods.split_operator()
    ).final
    table, psi = np.asarray(system.potential_at(x, 0)), np.asarray(jax.vmap(start)(x))
    assert_close(np.exp(final.logR + 1j * final.S), peer_wavepacket.evolved(x, psi, table, mass, until, 1e-9), 1e-6)


def test_the_wavepacket_package_has_the_same_levels():
    x, charge = np.linspace(-40, 40, 400), 1.0
    energies, _ = bj.eigenstates(bj.System(lambda x: -charge / jnp.sqrt(x**2 + 1)), x, 2)
    assert_close(energies, peer_wavepacket.levels(x, -1 / np.sqrt(x**2 + 1), 2), 1e-10)


def gaussian(x):
    return jnp.exp(-jnp.sum(x**2))


CASES = {
    "until must be positive": lambda: bj.solve(gaussian, until=0),
    "until must be one number": lambda: bj.solve(gaussian, until=[1, 2]),
    "near must be finite": lambda: bj.solve(gaussian, until=1, near=np.nan),
    "near must be one point": lambda: bj.solve(gaussian, until=1, near=np.zeros((2, 2, 2))),
    "accuracy must be positive": lambda: bj.solve(gaussian, until=1, accuracy=0),
    "must be below one": lambda: bj.solve(gaussian, until=1, accuracy=3),
    "cannot be normalised": lambda: bj.solve(lambda x: jnp.exp(1j * x), until=1),
    "cannot be normalised, as": lambda: bj.solve(lambda x: (1 + x**2) ** -0.25, until=1),
    "give near= a position inside": lambda: bj.solve(lambda x: jnp.maximum(1e-3 - abs(x - 1e6), 0), until=1),
    "several axes: give near=": lambda: bj.solve(lambda x: gaussian(x) * x[1], until=1),
    "for values give init": lambda: bj.solve(np.ones(64), until=1),
    "jit, vmap, grad and sweep hide.*like=": lambda: jax.jit(lambda: bj.solve(gaussian, until=1))(),
    "which jit, vmap, grad and sweep hide.*like=": lambda: jax.grad(
        lambda k: bj.solve(gaussian, bj.System(lambda x: k * x), until=1).t[0]
    )(1.0),
}


@pytest.mark.parametrize("message", CASES)
def test_the_cause_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()
