"""The problems of a first course: jumps, hard walls, hydrogen, slits and kicks, against exact results."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sharp
from helpers import approx, ignore_trust
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from scipy.interpolate import CubicSpline

import bohmjax as bj
from bohmjax._numerics.spectral import cells
from bohmjax._solve.lattice import sizes

mean, norm, past = bj.observe.mean, bj.observe.norm, bj.observe.probability_past
packet, walls, slow = bj.exact.free_gaussians, bj.domains.walls, pytest.mark.slow
BALL = -special.ai_zeros(2)[0] / 2 ** (1 / 3)  # The levels of V = x above a floor.


@given(st.floats(0.01, 0.99), st.booleans())
def test_a_jump_anywhere_has_its_exact_fourier_series(place, is_ring):
    table = cells.gauss_values(
        lambda x: 1.0 * (x < place), np.zeros(1), np.ones(1) / 512, [512], cells.Refinement(30, 1e-16)
    )
    found = cells.on_lattice(table, [16], [is_ring])[:, 0]
    turns = np.pi * np.arange(1, 48) * (1 + is_ring)
    x = np.arange(len(found))[:, None] / 16
    terms = (np.sin(turns * x) + np.sin(turns * (place - x))) if is_ring else np.cos(turns * x) * np.sin(turns * place)
    terms *= special.erfc((turns / (16 * np.pi) - 1) / cells.ROLL_OFF) / 2
    np.testing.assert_allclose(found, place + 2 * (terms / turns).sum(1), atol=1e-7)


@slow
@pytest.mark.parametrize("kind", sharp.COUNTS, ids=lambda kind: kind.__name__)
def test_random_problems_are_trusted_and_right(kind):
    draw = np.random.default_rng(0).uniform
    for index in range(4 if kind is sharp.rough_starts else 3):
        solution, error, accuracy = sharp.asked(kind, draw, index)
        assert bj.diagnose(solution).trusted and error < accuracy


@slow
def test_a_square_barrier():
    barrier = bj.System(lambda x: jnp.where(abs(x) < 0.73, 1.0, 0.0))
    solution = bj.solve(packet(-12.0, 1.5, 1.3), barrier, until=16.0, accuracy=1e-4, steps=2)
    assert mean(solution.final) == approx(0.679119, abs=2e-4)


def test_radial_hydrogen_beats():
    case = sharp.hydrogen(1.0, 0, [1.0, 1.0], 10.0, 60.0)
    final = case.solved(1e-3).final
    assert case.error(final) < 1e-3
    assert mean(final) == approx(3.75 - 32 * np.sqrt(2) / 81 * np.cos(3.75), abs=1e-3)


@pytest.mark.parametrize(
    "system", [bj.System(lambda x: jnp.where(x < 0, jnp.inf, x)), bj.System(lambda x: x, domain=walls(0, np.inf))]
)
def test_a_ball_bounces(system):
    solution = bj.solve(lambda x: jnp.exp(-((x - 10) ** 2) / 2), system, until=10.0, near=10.0, accuracy=1e-3, steps=2)
    assert mean(solution.final) == approx(9.486097, abs=1e-4)


@slow
def test_a_box_written_into_the_potential_and_the_call_that_repeats_it():
    system = bj.System(lambda x: 1e10 * ((x <= 0) | (x >= 1)))

    def psi0(x):
        return jnp.sin(np.pi * x) + jnp.sin(2 * np.pi * x)

    solution = bj.solve(psi0, system, until=0.3, near=0.3, tracers=5, steps=2)
    names = {"bj": bj, "psi0": psi0, "system": system, "until": 0.3, "solution": solution}
    again = eval(repr(solution).partition("or grad:")[2].strip(), names)
    for run in (solution, again):
        assert mean(run.final) == approx(0.5 - 16 / 9 / np.pi**2 * np.cos(0.45 * np.pi**2), abs=1e-8)


@slow
def test_the_far_end_of_a_half_line_is_no_wall():
    system = bj.System(domain=walls(0, np.inf))
    state = bj.init(lambda x: x * jnp.exp(-(x**2) / 2), np.linspace(0, 20, 129), system)
    final = bj.simulate(state, system, dt=2.0, steps=1).final
    assert mean(final) == approx(2 * np.sqrt(5 / np.pi), abs=1e-8)
    with pytest.warns(bj.RunWarning, match="ends of the grid"):
        bj.simulate(state, system, dt=20.0, steps=1)
    with pytest.warns(bj.RunWarning, match="reaches an open end"):
        bj.eigenstates(bj.System(lambda x: x / 500, domain=system.domain), state.x, 1)


@slow
def test_a_wall_that_moves():
    """In its own frame it is a mirror."""
    piston = bj.System(lambda x, t: jnp.where(x > 1 - 2 * t, jnp.inf, 0))
    final = bj.solve(packet(-3.0, 0.7), piston, until=2.0, near=-3.0, accuracy=0.05, steps=1).final
    in_frame = sharp.mirror(0.0, np.inf, 4.0, 0.7, 2.0, 2.0)
    exact = sharp.Case(None, piston, 2.0, lambda x: in_frame.exact(x + 3) * np.exp(-2j * (x + 5)), 1.0)
    assert exact.error(final) < 0.05


@slow
def test_no_tracer_leaves_a_disc():
    disc = bj.System(lambda x: jnp.where(x @ x < 9, 0, jnp.inf))
    solution = bj.solve(
        packet([[0.0, 0]], 0.5, [[4, 0]]), disc, until=0.9, near=[0, 0], accuracy=0.1, tracers=30, steps=20
    )
    assert 2.6 < np.linalg.norm(solution.tracers, axis=-1).max() < 3


@slow
def test_a_single_slit_and_a_lorentzian():
    slit = bj.solve(lambda x: jnp.where(abs(x) < 0.5, 1.0, 0.0), until=0.4, accuracy=0.05, steps=1).final
    assert past(slit, -0.5) - past(slit, 0.5) == approx(0.37789, abs=1e-3)
    case = sharp.lorentzian(1.0, 2.0)
    final = case.solved(None, steps=1).final
    assert abs(bj.observe.wave(final)(0.0)) == approx(0.59939, abs=1e-5) and case.error(final) < 1e-6


@slow
def test_asking_for_more_never_gives_less(monkeypatch):
    monkeypatch.setitem(sizes.MOST_POINTS, 1, 2**17)  # So that it gives up sooner.
    case = sharp.slit(-0.5, 0.5, [0.0], [1.0], 0.1)
    with pytest.warns(bj.RunWarning, match=r"ask for an accuracy of \S+, or smooth the start"):
        errors = [case.error(case.solved(accuracy, steps=1).final) for accuracy in (0.1, 0.03, 1e-6)]
    assert errors[0] > errors[1] >= errors[2]  # Both of those end at the most points.


def pair(a, b):
    return jnp.exp(-((a + 22) ** 2) - (b - 22) ** 2)


@pytest.mark.parametrize(
    ("psi0", "near", "expected"),
    [
        (lambda q: pair(q[0], q[1]) + pair(q[1], q[0]), [-22.0, 22.0], np.pi),
        (lambda x: jnp.exp(-((x - 200) ** 2)) + jnp.exp(-((x + 200) ** 2)), 200.0, np.sqrt(2 * np.pi)),
        (lambda x: jnp.sum(jnp.maximum(1 - (x - np.array([0, 3000])) ** 2, 0) ** 8), [[0.0], [3000.0]], 0.866104),
    ],
)
def test_every_part_is_found(psi0, near, expected):
    assert norm(bj.solve(psi0, until=0.01, near=near, steps=1, accuracy=1e-3).final) == approx(expected, rel=1e-4)


@slow
@ignore_trust
def test_a_train_finds_two_particles_exchanged():
    def log_psi(x):
        one = np.array([9.0, 0, -9, 0])
        return jnp.logaddexp(-jnp.sum((x - one) ** 2) / 2, -jnp.sum((x + one) ** 2) / 2)

    solution = bj.solve(log_psi, until=0.1, near=[9.0, 0, -9, 0], log=True, steps=2, accuracy=0.1)
    assert norm(solution.final) == approx(2 * np.pi**2, rel=1e-2)


KNOTS = np.linspace(-20, 20, 81)


@pytest.mark.parametrize(
    "potential", [lambda x: math.pow(x, 2) / 2 if abs(x) < 20 else 200.0, CubicSpline(KNOTS, KNOTS**2 / 2)]
)
def test_functions_that_jax_cannot_trace(potential):
    system = bj.System(potential)
    solution = bj.solve(lambda x: math.exp(-((x - 1) ** 2) / 2), system, until=2.0, accuracy=1e-4, steps=2)
    assert mean(solution.final) == approx(np.cos(2), abs=1e-5)
    assert bj.diagnose(solution, system).trusted and bj.observe.energy(solution.final, system) == approx(1, abs=1e-5)
    with pytest.raises(TypeError, match=r"potentials\.tabulated"):
        bj.simulate(solution, system, dt=0.1, steps=1)


@slow
@pytest.mark.parametrize(
    "pulse", [lambda u: jnp.exp(-np.pi * u**2), lambda u: 1.0 * (abs(u) < 0.5)], ids=["smooth", "square"]
)
def test_a_rotor_takes_fifty_kicks(pulse):
    """Between kicks it revives, so the kicks act as one. The pulses are not quite instant."""

    def kicks(x, t):
        return 0.2 * jnp.cos(x) * pulse((t % (4 * np.pi) - 6.0) / 4e-3) / 4e-3

    system = bj.System(kicks, domain=bj.domains.periodic(0, 2 * np.pi))
    final = bj.solve(lambda x: 1.0, system, until=200 * np.pi).final
    shares = abs(np.fft.fft(np.exp(np.asarray(final.logR) + 1j * np.asarray(final.S)))[:20] / len(final.x)) ** 2
    np.testing.assert_allclose(shares, special.jv(np.arange(20), 10) ** 2, atol=2e-4)


def test_hydrogen_s_levels_are_right_or_warned_of():
    system = bj.System(lambda r: -1 / r, domain=walls(0, 60))
    assert bj.eigenstates(system, np.linspace(0, 60, 513), 3)[0] == approx([-1 / 2, -1 / 8, -1 / 18], abs=2e-4)
    with pytest.warns(bj.RunWarning, match="has not converged"):
        bj.eigenstates(bj.System(lambda r: -5 / r, domain=system.domain), np.linspace(0, 60, 513), 3)
    floor = bj.System(lambda x: x if x > 0 else math.inf, domain=walls(-2, 20))
    assert bj.eigenstates(floor, np.linspace(-2, 20, 513), 3)[0][:2] == approx(BALL, abs=2e-4)


@slow
def test_the_derivative_of_a_level_of_hydrogen():
    def level(charge):
        return bj.eigenstates(bj.System(lambda r: -charge / r, domain=walls(0, 30)), np.linspace(0, 30, 257), 1)[0][0]

    assert np.array(jax.jit(jax.value_and_grad(level))(1.0)) == approx([-0.5, -1], abs=1e-3)


@slow
def test_levels_of_a_disc_a_corner_and_hydrogen_in_space():
    def lowest(potential, reach, points, d):
        return bj.eigenstates(bj.System(potential), bj.grids.lattice([(-reach, reach)] * d, points), 1)[0][0]

    assert lowest(lambda x: jnp.where(x @ x < 1, 0, jnp.inf), 1.3, 64, 2) == approx(
        special.jn_zeros(0, 1)[0] ** 2 / 2, abs=3e-3
    )
    # The L-shaped membrane of Fox, Henrici and Moler (1967).
    assert lowest(lambda x: 1e10 * ((abs(x).max() > 1) | (x > 0).all()), 1.3, 64, 2) == approx(9.6397238 / 2, abs=0.01)
    assert lowest(lambda x: -1 / jnp.linalg.norm(x), 10, 64, 3) == approx(-0.5, abs=3e-3)


def test_simulate_names_solve_and_no_absurd_number_of_points():
    system = bj.System(lambda x: jnp.where(x > 0.1, 1e10, 0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bj.simulate(
            bj.init(packet(-4.0, 1.0, 2.0), np.linspace(-14, 14, 64)),
            system,
            dt=0.05,
            steps=60,
            method=bj.methods.split_operator(),
        )
    message = str(caught[-1].message)
    assert "solve" in message and not any(word.isdigit() and int(word) > 2**18 for word in message.split())


LINE = np.linspace(-10, 10, 64)
CASES = {
    "no ground state.*1/r\\^1 at x = 0": lambda: bj.eigenstates(bj.System(lambda x: -1 / abs(x)), LINE, 1),
    "no ground state.*Soften": lambda: bj.solve(packet(1.0, 1.0), bj.System(lambda x: -1 / abs(x)), until=1.0),
    "no ground state.*1/r\\^2": lambda: bj.eigenstates(
        bj.System(lambda x: -1 / (x + 10) ** 2, domain=walls(-10, 10)), LINE, 1
    ),
    "is −inf around": lambda: bj.eigenstates(bj.System(lambda x: jnp.where(x > 1, -jnp.inf, 0)), LINE, 1),
    r"gets one point.*x\[0\]": lambda: bj.solve(lambda x, y: x * y, until=1.0),
    "not the whole grid": lambda: bj.init(lambda x: np.ones(len(x)), LINE),
    "the potential cannot take": lambda: bj.solve(packet(0.0, 1.0), bj.System(lambda x: np.zeros(len(x))), until=1.0),
    "linear Schrödinger equation only": lambda: bj.System(lambda x, psi: abs(psi) ** 2),
    "mass varies with position": lambda: bj.System(mass=lambda x: 1 + x**2),
    "solve each by itself": lambda: bj.solve(lambda x: jnp.exp(-((abs(x) - 1e7) ** 2)), until=1.0, near=1e7),
}


@pytest.mark.parametrize("message", CASES)
def test_the_cause_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()
