"""Vector potentials and the spin's own current, against exact results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, approx, assert_close
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, solve_ivp

import bohmjax as bj

observe, slow = bj.observe, pytest.mark.slow
PLACES = np.random.default_rng(0).normal(size=(40, 2))
STARTS = np.array([[1.0, 0.2], [0.5, -0.5], [1.7, 0.6]])
PLANE, RING = bj.grids.lattice([(-8, 8)] * 2, 48), bj.domains.periodic(0, 2 * np.pi)
HALF_LINE = bj.domains.walls(0, np.inf)
ON_RING = np.linspace(0, 2 * np.pi, 16, endpoint=False)


def symmetric(x):
    return jnp.array([-x[1], x[0]]) / 2


def landau(x):
    return jnp.array([0, x[0]])


def well(x):
    return x @ x / 2


def ground(x):
    return jnp.exp(-well(x))


def packet(x):
    return jnp.exp(-((x[0] - 1) ** 2 + x[1] ** 2) / 2 + 1j * x[1]) / np.pi**0.5


def released(z, t):
    return z * jnp.exp(-(z**2) / (2 + 2j * t)) / (1 + 1j * t) ** 1.5


def chi(x):
    return jnp.sin(x[0]) * jnp.cos(0.7 * x[1])


def regauged(x):
    return packet(x) * jnp.exp(1j * chi(x))


FIELD = bj.System(vector_potential=symmetric)
REGAUGED = bj.System(vector_potential=lambda x: symmetric(x) + jax.grad(chi)(x))


@pytest.mark.parametrize("A", [symmetric, pytest.param(landau, marks=slow)])
def test_a_cyclotron_period_changes_the_sign_of_any_wave(A):
    solution = bj.solve(packet, bj.System(vector_potential=A), until=2 * np.pi, near=(1, 0))
    assert bj.l2_error(solution.final, lambda x: -packet(x)) < 1e-5 and bj.diagnose(solution).trusted


@slow
@pytest.mark.parametrize("method", [bj.methods.split_operator(), bj.methods.carried()], ids=["fixed", "carried"])
def test_a_cyclotron_orbit_on_either_lattice(method):
    state = bj.init(packet, bj.grids.lattice([(-11, 11)] * 2, 64), FIELD)
    solution = bj.simulate(state, FIELD, dt=np.pi, steps=2, tolerance=1e-6, method=method, tracers=STARTS[:1])
    assert bj.l2_error(solution.final, lambda x: -packet(x)) < 1e-4 and bj.diagnose(solution, FIELD).trusted
    assert_close(solution.tracers[-1], np.array([[1, -0.2]]), 1e-3)  # It has turned half way round the centre.


@slow
def test_the_levels_of_fock_and_darwin():
    levels = [(2 * n + abs(m) + 1) * 1.25**0.5 - m / 2 for n in range(3) for m in range(-6, 7)]
    found, _ = bj.eigenstates(bj.System(well, vector_potential=landau), bj.grids.lattice([(-7, 7)] * 2, 48), 6)
    assert_close(found, np.sort(levels)[:6], 1e-6)


@given(st.floats(-2, 2), st.floats(0, 0.5))
def test_a_ring_feels_only_the_flux_through_it(flux, ripple):
    ring = bj.System(mass=2.0, domain=RING, vector_potential=lambda x: flux + ripple * jnp.cos(x))
    found, _ = bj.eigenstates(ring, np.linspace(0, 2 * np.pi, 32, endpoint=False), 4)
    assert_close(found, np.sort((np.arange(-6, 7) - flux) ** 2 / 4)[:4], 1e-6)


def test_a_vector_potential_between_walls_changes_no_level():
    box = bj.System(domain=bj.domains.walls(0, np.pi), vector_potential=lambda x: 1 + x**2 / 5)
    assert_close(bj.eigenstates(box, np.linspace(0, np.pi, 129), 2)[0], np.array([0.5, 2]), 1e-6)


@slow
def test_a_flux_shifts_the_fringes_of_packets_that_never_touch_it():
    flux, momenta = 2.0, np.array([[4.0, -2.0], [4.0, 2.0]])
    free = bj.exact.free_gaussians([[-4.0, 9.0], [-4.0, -9.0]], 1.0, momenta)

    def round_the_spot(x):
        return flux / (2 * np.pi) * jnp.array([-x[1], x[0]]) * -jnp.expm1(-(x @ x) / 0.5 - 1e-30) / (x @ x + 5e-31)

    def start(x):  # With the velocities of the free packets.
        return free(x, 0.0) * jnp.exp(1j * flux / (2 * np.pi) * jnp.arctan2(-x[1], -x[0]))

    solution = bj.solve(
        start, bj.System(vector_potential=round_the_spot), until=4.5, near=[[-4, 9], [-4, -9]], accuracy=1e-2
    )
    y = np.linspace(-3, 3, 61)
    screen = np.stack([np.full_like(y, 14), y], 1)
    upper, lower = (bj.exact.free_gaussians([[-4.0, 9 * side]], 1.0, [[4.0, -2 * side]]) for side in (1, -1))
    shifted = jax.vmap(lambda x: upper(x, 4.5) * np.exp(-1j * flux) + lower(x, 4.5))(screen)
    found = abs(observe.wave(solution.final)(screen))
    assert_close(found / found.max(), abs(shifted) / abs(shifted).max(), 0.01)
    assert bj.diagnose(solution).trusted


@slow
def test_a_laser_in_two_gauges():
    def atom(x):
        return -1 / jnp.sqrt(x**2 + 2)

    velocity = bj.System(atom, vector_potential=lambda x, t: jnp.sin(t) / 2)
    length = bj.System(lambda x, t: atom(x) + x * jnp.cos(t) / 2)
    one, other = (
        bj.solve(lambda x: jnp.exp(-(x**2) / 4), each, until=8.0, tracers=[-0.5, 1]) for each in (velocity, length)
    )
    assert bj.l2_error(one.final, lambda x: observe.wave(other.final)(x) * jnp.exp(1j * x * np.sin(8) / 2)) < 1e-3
    assert_close(one.tracers[-1], other.tracers[-1], 1e-4)
    assert observe.flux(one.final, 0.7) == approx(observe.flux(other.final, 0.7), abs=1e-4)
    assert bj.diagnose(one).trusted


@slow
def test_a_laser_on_a_square_well_in_two_gauges():
    def square(x):
        return jnp.where(abs(x) < 1, -2.0, 0.0)

    velocity = bj.System(square, vector_potential=lambda x, t: jnp.sin(2 * t) / 2)
    length = bj.System(lambda x, t: square(x) + x * jnp.cos(2 * t))
    one, other = (
        bj.solve(lambda x: jnp.exp(-(x**2) / 2), each, until=0.8, accuracy=1e-2) for each in (velocity, length)
    )
    assert observe.mean(one.final) == approx(observe.mean(other.final), abs=2e-3) and bj.diagnose(one).trusted


@slow
def test_a_change_of_gauge_moves_no_trajectory():
    one, other = (
        bj.solve(*pair, until=2.0, near=(1, 0), tracers=STARTS) for pair in ((packet, FIELD), (regauged, REGAUGED))
    )
    assert_close(one.tracers[-1], other.tracers[-1], 1e-3)
    arrivals = [observe.arrival_times(each, 0.7, axis=1) for each in (one, other)]
    assert np.isfinite(arrivals[0]).any()
    assert_close(*arrivals, 1e-3)
    assert bj.diagnose(other).trusted


@pytest.mark.slow
def test_what_depends_on_velocity_does_not_depend_on_the_gauge():
    x = bj.grids.lattice([(-7, 9), (-8, 8)], 64)
    one, other = bj.init(packet, x, FIELD), bj.init(regauged, x, REGAUGED)
    inside = np.asarray(one.logR) > -4
    assert_close(np.asarray(other.v)[inside], (np.array([0, 1]) - jax.vmap(symmetric)(one.x))[inside], 1e-8)
    for state, system in ((one, FIELD), (other, REGAUGED)):
        assert observe.flux(state, 0.0, axis=1) == approx(0.5 / np.pi**0.5, abs=1e-6)
        assert observe.energy(state, system) == approx(0.75, abs=1e-6)


@slow
def test_a_field_with_an_absorber_and_components():
    """Each component is a cyclotron orbit, which its own V turns and damps."""
    system = bj.System(lambda x: jnp.array([[0.25, 0], [0, -0.1j]]), vector_potential=symmetric)
    solution = bj.solve(lambda x: packet(x) * jnp.array([0.6, 0.8]), system, until=2 * np.pi, near=(1, 0))
    factors = np.array([0.6j, -0.8 * np.exp(-0.2 * np.pi)])
    assert bj.l2_error(solution.final, lambda x: packet(x) * factors) < 1e-4 and bj.diagnose(solution).trusted


@slow
def test_a_field_along_z_leaves_the_motion_along_it_free():
    system, line = (
        bj.System(vector_potential=lambda x: jnp.append(symmetric(x), 0)),
        bj.exact.free_gaussians(0.0, 2.0, 0.5),
    )
    solution = bj.solve(
        lambda x: ground(x[:2] / 2**0.5) * line(x[2], 0.0), system, until=1.0, near=(0, 0, 0), accuracy=1e-2
    )
    assert bj.l2_error(solution.final, lambda x: ground(x[:2] / 2**0.5) * np.exp(-0.5j) * line(x[2], 1.0)) < 1e-2


@slow
@pytest.mark.every_jax
def test_the_gradient_in_the_strength_of_a_field():
    """The mean follows the classical orbit."""

    def height(B):
        system = bj.System(vector_potential=lambda x: B * symmetric(x))
        state = bj.init(packet, PLANE, system)
        return observe.mean(bj.simulate(state, system, dt=0.25, steps=4, method=bj.methods.split_operator()).final)[1]

    strengths = np.array([0.6, 1.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(height)))(strengths)
    assert_close(found, jax.vmap(jax.value_and_grad(lambda B: (1 - B / 2) * jnp.sin(B) / B))(strengths), 1e-5)


def test_the_current_round_a_ring_is_the_slope_of_its_level():
    def level(flux):
        return bj.eigenstates(bj.System(domain=RING, vector_potential=lambda x: flux), ON_RING, 1)[0][0]

    assert jax.grad(level)(0.3) == approx(0.3, abs=1e-9)


@pytest.mark.parametrize("spinor", [None, pytest.param([0.0, 1.0], marks=slow)])
def test_a_spin_makes_each_point_of_a_round_well_circle(spinor):
    spin, turn, parts = ((0, 0, 1), 1, 1.0) if spinor is None else (True, -1, np.array(spinor))
    solution = bj.solve(
        lambda x: ground(x) * parts, bj.System(well, spin=spin), until=np.pi / 2, near=(0, 0), tracers=STARTS
    )
    assert_close(solution.tracers[-1], turn * STARTS[:, ::-1] * np.array([-1, 1]), 1e-4)
    assert bj.l2_error(solution.final, lambda x: -1j * ground(x) * parts) < 1e-6 and bj.diagnose(solution).trusted


def test_a_spin_adds_to_the_velocity_but_not_to_the_energy_or_the_net_flux():
    system = bj.System(well, spin=(0, 0, 1))
    state = bj.init(ground, PLANE, system)
    inside = np.asarray(state.logR) > -3
    assert_close(np.asarray(state.v)[inside], 2 * jax.vmap(symmetric)(state.x)[inside], 1e-5)
    assert observe.flux(state, 0.4) == approx(0, abs=1e-9) and observe.energy(state, system) == approx(1, abs=1e-7)


@slow
def test_a_spin_along_the_waveguide_of_das_and_duerr():
    guide = bj.System(lambda x: well(x[:2]), domain=(None, None, HALF_LINE), spin=(0, 0, 1))
    starts = np.array([[0.3, -0.2, 0.9], [1.0, 0.5, 1.1]])
    solution = bj.solve(lambda x: x[2] * ground(x), guide, until=1.0, near=(0, 0, 1), tracers=starts)
    assert_close(observe.arrival_times(solution, 1.2, axis=2), np.sqrt(1.2**2 / starts[:, 2] ** 2 - 1), 1e-3)
    assert bj.l2_error(solution.final, lambda x: ground(x[:2]) * np.exp(-1j) * released(x[2], 1.0)) < 1e-3
    assert bj.diagnose(solution).trusted


@slow
def test_a_spin_across_the_waveguide_brings_the_lowest_starts_early():
    """In the plane of the guide that the spin is normal to."""

    def velocity(t, x):
        return [1 / x[1] - x[1] / (1 + t**2), x[0] + t * x[1] / (1 + t**2)]

    guide, starts = bj.System(lambda x: x[0] ** 2 / 2, domain=(None, HALF_LINE), spin=(0, 0, 1)), [[0, 0.1], [-1, 0.3]]
    solution = bj.solve(lambda x: x[1] * ground(x), guide, until=5.0, near=(0, 1), tracers=starts)
    exact = [solve_ivp(velocity, (0, 5), x, events=lambda t, x: x[1] - 2, rtol=1e-10).t_events[0][0] for x in starts]
    assert_close(observe.arrival_times(solution, 2.0, axis=1), np.array(exact), 1e-2)
    assert max(exact) < np.sqrt(2**2 / 0.3**2 - 1) / 2 and bj.diagnose(solution).trusted


@pytest.mark.slow
def test_a_run_with_fields_is_saved_opened_and_continued(tmp_path):
    system = bj.System(domain=RING, vector_potential=lambda x, t: t / 2)
    first = bj.simulate(
        bj.init(lambda x: jnp.exp(1j * x), ON_RING, system), system, dt=0.5, steps=2, record=lambda s, t: s
    )
    bj.save(tmp_path / "run.npz", first)
    opened = bj.load(tmp_path / "run.npz")
    assert_close((opened.states, opened.records), (first.states, first.records), 0)
    assert_close(opened.final.v, np.full(16, 0.5), 1e-9)
    last = bj.simulate(opened, system, dt=0.5, steps=2).final
    phase = quad(lambda t: (1 - t / 2) ** 2 / 2, 0, 2)[0]
    assert bj.l2_error(last, lambda x: jnp.exp(1j * (x - phase))) < 1e-8


def test_a_solution_of_the_third_version_opens():
    old = bj.load(DATA / "solution_v3.npz")
    x, inside = old.final.x, old.final.logR > -3
    assert_close(old.final.v[inside], np.zeros_like(x[inside]), 1e-3)  # The spin's current cancels the field's.
    assert_close(old.final.fields.vector_potential, x[:, ::-1] * np.array([-1, 1]), 1e-12)
    assert bj.diagnose(old, bj.System(vector_potential=lambda x: 2 * symmetric(x), spin=(0, 0, 1))).trusted


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"vector_potential": lambda x: x[0]}, "an entry for each axis"),
        ({"vector_potential": lambda x: jnp.append(x, 0)}, "an entry for each axis"),
        ({"vector_potential": lambda x: 1j * x}, "must be real"),
        ({"vector_potential": (0, 1)}, "lambda x: A"),
        ({"spin": (1, 1, 0)}, "unit vector"),
        ({"spin": (0, 1)}, "unit vector"),
        ({"spin": True}, "spin=True is for two"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bj.init(ground, PLANE, bj.System(**fields))


def test_a_spin_needs_a_plane():
    with pytest.raises(ValueError, match="only in 2D and 3D"):
        bj.solve(bj.exact.free_gaussians(0.0, 1.0), bj.System(spin=(0, 0, 1)), until=1.0)


@pytest.mark.parametrize("method", [bj.methods.paper(), bj.methods.bohmian()], ids=["paper", "bohmian"])
def test_a_method_without_fields_names_one_with_them(method):
    system = bj.System(vector_potential=lambda x: x)
    state = bj.init(bj.exact.free_gaussians(0.0, 1.0), np.linspace(-4, 4, 32), system)
    with pytest.raises(ValueError, match=r"vector potential.*carried"):
        bj.simulate(state, system, dt=0.1, steps=1, method=method)
