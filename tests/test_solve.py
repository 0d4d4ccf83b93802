"""One call from a question to an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import peer_wavepacket
import pytest
import solving
from helpers import approx, assert_close
from scipy.interpolate import CubicSpline

import bohmjax as bj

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
def test_the_summary_repeats_the_run():
    psi0, system, solution = asked(BARRIER)
    repeated = eval(
        repr(solution).partition("To repeat the run:")[2].strip(), {"bj": bj, "psi0": psi0, "system": system}
    )
    assert bj.l2_error(repeated.final, bj.observe.wave(solution.final)) < 1e-9  # Rounding may steer the points apart.


@pytest.mark.slow
@pytest.mark.parametrize("name", ["I2", "squeezed"])
def test_molecules(name):
    case = solving.MOLECULES[name]
    solution = bj.solve(case.wave(), bj.System(case.potential, case.mass), until=case.time, accuracy=1e-3)
    assert solving.error_of(solution.final, case) < 1e-3


@pytest.mark.slow
def test_a_thin_barrier_is_right_although_the_accuracy_is_out_of_reach():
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
    "near must be one point": lambda: bj.solve(gaussian, until=1, near=np.zeros((2, 2))),
    "accuracy must be positive": lambda: bj.solve(gaussian, until=1, accuracy=0),
    "must be below one": lambda: bj.solve(gaussian, until=1, accuracy=3),
    "cannot be normalised": lambda: bj.solve(lambda x: jnp.exp(1j * x), until=1),
    "cannot be normalised, as": lambda: bj.solve(lambda x: (1 + x**2) ** -0.25, until=1),
    "give near= a position inside": lambda: bj.solve(lambda x: jnp.maximum(1e-3 - abs(x - 1e6), 0), until=1),
    "several axes: give near=": lambda: bj.solve(lambda x: gaussian(x) * x[1], until=1),
    "for values give init": lambda: bj.solve(np.ones(64), until=1),
    "under jit.*simulate call": lambda: jax.jit(lambda: bj.solve(gaussian, until=1))(),
    "under jit, vmap, grad": lambda: jax.grad(lambda k: bj.solve(gaussian, bj.System(lambda x: k * x), until=1).t[0])(
        1.0
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_the_cause_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()
