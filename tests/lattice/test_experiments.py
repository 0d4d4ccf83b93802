"""Boxes, rings, absorbers, levels, arrival times and spin, against exact values and other solvers."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, assert_close, ignore_trust
from hypothesis import given
from hypothesis import strategies as st
from peer_wavepacket import tully
from reference import hamiltonian
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from scipy.special import ndtri

import bohmjax as bj
from bohmjax.methods._lattice import kicks

CARRIED, FFT = bj.methods.carried(), bj.methods.split_operator()
BOX = bj.System(domain=bj.domains.walls(-1, 1))
RING = bj.System(domain=bj.domains.periodic(0, 2 * np.pi))
TURN = np.linspace(0, 2 * np.pi, 64, endpoint=False)
packet = bj.exact.free_gaussians
slow = pytest.mark.slow


def in_box(x, t=0.0):
    turn = -1j * np.pi**2 * t / 8
    return jnp.cos(np.pi * x / 2) * jnp.exp(turn) + jnp.sin(np.pi * x) * jnp.exp(4 * turn)


def on_ring(x, t=0.0):
    return sum(a * jnp.exp(1j * k * x - 0.5j * k**2 * t) for k, a in ((1, 0.2), (2, 1), (4, 0.3j)))


def values(state):
    return np.exp(np.asarray(state.logR) + 1j * np.asarray(state.S))


def test_a_particle_in_a_box(tmp_path):
    state = bj.init(in_box, np.linspace(-1, 1, 33), BOX)
    solution = bj.simulate(state, BOX, dt=0.1, steps=8, save_every=1, tracers=np.linspace(-0.99, 0.99, 9))
    assert bj.l2_error(solution.final, lambda x: in_box(x, 0.8)) < 1e-12
    assert bj.observe.mean(solution.final) == approx(32 / (9 * np.pi**2) * np.cos(0.3 * np.pi**2), abs=1e-9)
    assert bj.observe.energy(solution.final, BOX) == approx(5 * np.pi**2 / 16, abs=1e-9)
    assert (np.abs(solution.tracers) < 1).all() and (np.diff(solution.tracers) > 0).all()
    bj.save(tmp_path / "box.npz", solution)
    assert bj.load(tmp_path / "box.npz").final.ends == ("walls",)


@pytest.mark.slow
def test_a_ring_and_its_tracers():
    starts = np.array([0.5, 3.0, 6.0])
    solution = bj.simulate(
        bj.init(on_ring, TURN, RING), RING, dt=0.05, steps=80, save_every=1, tolerance=1e-8, tracers=starts
    )
    assert bj.l2_error(solution.final, lambda x: on_ring(x, 4.0)) < 1e-10
    assert bj.observe.norm(solution.final) == approx(2 * np.pi * 1.13, abs=1e-9)

    velocity = jax.jit(lambda t, x: jax.jvp(lambda x: jnp.log(on_ring(x, t)).imag, (x,), (jnp.ones(3),))[1])
    targets = np.array([0.2 + 2 * np.pi] * 3)
    events = [lambda t, x, i=i: x[i] - targets[i] for i in range(3)]
    exact = solve_ivp(velocity, (0, 4), starts, rtol=1e-10, atol=1e-10, events=events)
    assert_close(solution.tracers[-1], exact.y[:, -1] % (2 * np.pi), 1e-5)
    assert_close(bj.observe.arrival_times(solution, 0.2), np.concatenate(exact.t_events), 1e-3)
    lines = bj.plot.trajectories(solution).lines
    assert max(np.nanmax(np.abs(np.diff(line.get_ydata()))) for line in lines) < 1


@slow
def test_a_wall_a_ring_and_an_open_axis_at_once():
    system = bj.System(domain=(bj.domains.walls(-1, 1), bj.domains.periodic(0, 2 * np.pi), None))
    free = packet(0.0, 1.0, 1.0)

    def exact(x, t=0.0):
        return in_box(x[0], t) * on_ring(x[1], t) * free(x[2], t)

    x = bj.grids.lattice([(-1, 1), (0, 2 * np.pi * 23 / 24), (-9, 9)], [17, 24, 40])
    solution = bj.simulate(bj.init(exact, x, system), system, dt=3.0, steps=1, tolerance=1e-6, method=CARRIED)
    assert bj.l2_error(solution.final, lambda x: exact(x, 3.0)) < 1e-5
    expected = 32 / (9 * np.pi**2) * np.cos(9 * np.pi**2 / 8), 3.0
    assert_close(bj.observe.mean(solution.final)[::2], np.array(expected), 1e-5)


def absorbed(width, strength, **options):
    system = bj.System(bj.potentials.absorber(-15, 15, width, strength))
    state = bj.init(packet(0.0, 2.0, 3.0), np.linspace(-30, 30, 256))
    starts = bj.grids.quantiles(packet(0.0, 2.0), 200)
    return bj.simulate(state, system, dt=0.5, steps=16, save_every=1, tolerance=1e-6, tracers=starts, **options)


@pytest.mark.slow
def test_an_absorber_takes_the_wave_and_its_tracers():
    solution = absorbed(10.0, 4.0)
    x = np.asarray(solution.final.x)
    matrix = hamiltonian(x, jax.vmap(bj.potentials.absorber(-15, 15, 10.0, 4.0))(x))
    assert_close(values(solution.final), expm(-8j * matrix) @ values(solution.row(0)), 1e-5)
    left = np.sum(np.exp(2 * solution.states.logR), 1) * (x[1] - x[0])
    assert left[-1] < 0.2
    assert_close(np.isfinite(solution.tracers).mean(1), left, 0.1)
    assert np.isfinite(bj.observe.arrival_times(solution, 12.0)).all()


@pytest.mark.parametrize(("width", "strength", "cause"), [(0.5, 50.0, "reflects"), (10.0, 0.01, "ends of the grid")])
def test_an_absorber_that_reflects_or_lets_through_is_doubted(width, strength, cause):
    with pytest.warns(bj.RunWarning, match=cause):
        absorbed(width, strength)


@pytest.mark.slow
def test_levels_and_their_derivatives():
    x = np.linspace(-40, 40, 400)

    def levels(charge):
        energies, states = bj.eigenstates(bj.System(lambda x: -charge / jnp.sqrt(x**2 + 1)), x, 2)
        return jnp.append(energies, jnp.exp(states[0].logR[190]))

    assert levels(1.0)[0] == approx(-0.6697771382, abs=1e-8)
    assert_close(jax.jacrev(levels)(1.0), (levels(1.0001) - levels(0.9999)) / 2e-4, 1e-7)
    with pytest.warns(bj.RunWarning) as warned:
        levels(0.03)
    assert any("level 0 reaches an open end" in str(warning.message) for warning in warned)


@slow
def test_levels_on_a_lattice_too_large_for_a_matrix():
    def helium(x):
        return jnp.sum(-2 / jnp.sqrt(x**2 + 1)) + 1 / jnp.sqrt((x[0] - x[1]) ** 2 + 1)

    lattice = bj.grids.lattice([(-15, 15)] * 2, 128)
    assert bj.eigenstates(bj.System(helium), lattice, 1)[0][0] == approx(-2.2382578241, abs=1e-7)

    def total(omega):  # Two of these levels are equal.
        return bj.eigenstates(bj.System(bj.potentials.harmonic(omega)), lattice[32:96:2, 32:96:2], 3)[0].sum()

    assert_close(jax.value_and_grad(total)(1.0), (5.0, 5.0), 1e-6)


def test_levels_in_a_box_and_too_many_of_them():
    x = np.linspace(-1, 1, 33)
    with pytest.warns(bj.RunWarning, match="do not resolve level"):
        energies, _ = bj.eigenstates(bj.System(lambda x: 1e3 * jnp.abs(x), domain=BOX.domain), x, 8)
    energies, states = bj.eigenstates(bj.System(lambda x: 0.0 * jnp.abs(x), domain=BOX.domain), x, 8)
    assert_close(energies, (np.arange(1, 9) * np.pi) ** 2 / 8, 1e-10)
    assert_close(values(states[0]), np.cos(np.pi * x / 2), 1e-10)


def test_values_and_splines_as_starts():
    x, wave = np.linspace(-10, 10, 128), packet([-2, 2], 0.8, [3, 3], [1, -1])
    expected = bj.init(wave, x)
    heard = np.asarray(expected.logR) > -8
    fine = np.linspace(-9, 9, 4001)
    for start in (np.asarray(wave(x)), CubicSpline(fine, wave(fine)), lambda x: complex(wave(float(x)))):
        state = bj.init(start, x)
        assert_close(values(state), values(expected), 1e-8)
        assert_close(state.v[heard], expected.v[heard], 1e-3)
        assert np.abs(np.diff(state.S)).max() <= np.pi


@pytest.mark.slow
def test_arrival_times_flux_and_records(tmp_path):
    wave, shares = packet(0.0, 1.0, 2.0), (np.arange(400) + 0.5) / 400
    start = bj.init(wave, np.linspace(-10, 10, 128))

    def record(state, t):
        return {"flux": bj.observe.flux(state, 6.0), "time": [t]}

    options = {"dt": 0.1, "steps": 100, "save_every": 5, "tolerance": 1e-7, "method": CARRIED}
    solution = bj.simulate(start, tracers=ndtri(shares), record=record, **options)
    arrivals, x0 = np.asarray(bj.observe.arrival_times(solution, 6.0)), ndtri(shares)
    arrived = np.isfinite(arrivals)
    assert (arrived == (20 + x0 * 26**0.5 > 6)).all() and not arrived.all()
    t = arrivals[arrived]
    assert_close(2 * t + x0[arrived] * np.sqrt(1 + t**2 / 4), 6.0, 1e-3)

    times, flux = solution.records["time"][0], solution.records["flux"]
    assert_close(times, np.linspace(0, 10, 101), 1e-12)
    passed = np.cumsum(np.append(0, flux[1:] + flux[:-1])) * 0.05
    assert_close(passed, (arrivals[None] <= np.asarray(times)[:, None]).mean(1), 3e-3)
    bj.save(tmp_path / "run.npz", solution)
    assert_close(bj.load(tmp_path / "run.npz").records, solution.records, 0)
    assert len(bj.plot.arrivals(solution, 6.0).patches) > 5


@pytest.mark.slow
def test_a_coherent_states_spectrum_and_its_way_back():
    well, start = bj.System(bj.potentials.harmonic()), bj.init(bj.exact.harmonic(2), np.linspace(-10, 10, 64))

    def autocorrelation(state, t):
        return jnp.vdot(values(start), jnp.exp(state.logR + 1j * state.S)) * (20 / 63)

    options = {"steps": 1000, "method": FFT, "record": autocorrelation}
    there = bj.simulate(start, well, dt=0.1, **options)
    energies, intensity = map(np.asarray, bj.observe.spectrum(0.1 * np.arange(1001), there.records))
    for level, share in enumerate(np.exp(-2) * np.array([1, 2, 2, 4 / 3])):
        near = np.abs(energies - level - 0.5) < 0.5
        assert energies[near][intensity[near].argmax()] == approx(level + 0.5, abs=3e-3)
        assert np.trapezoid(intensity[near], energies[near]) == approx(share, abs=1e-3)
    back = bj.simulate(there, well, dt=-0.1, **options)
    assert back.t[-1] == approx(0, abs=1e-12)
    assert_close(values(back.final), values(start), 1e-10)


@pytest.mark.slow
def test_stern_gerlach():
    spinor, wave = np.array([0.6, 0.8j]), packet(0.0, 1.0)
    field = bj.System(lambda z: -2.0 * z * jnp.diag(jnp.array([1.0, -1.0])))
    shares = (np.arange(50) + 0.5) / 50
    state = bj.init(lambda z: spinor * wave(z), np.linspace(-10, 10, 256))
    solution = bj.simulate(state, field, dt=0.5, steps=8, save_every=1, tolerance=1e-7, tracers=ndtri(shares))
    assert ((solution.tracers[-1] > 0) == (shares > 0.64)).all()
    assert_close(bj.observe.populations(solution.final), np.array([0.36, 0.64]), 1e-9)
    assert bj.observe.mean(solution.final) == approx(16 * (0.36 - 0.64), abs=1e-6)
    assert len(bj.plot.populations(solution).lines) == 2


@slow
@pytest.mark.parametrize(("momentum", "until", "kept"), [(10.0, 4000, 0.155174), (20.0, 2000, 0.492992)])
def test_tullys_crossing(momentum, until, kept):
    wave = packet(-10.0, 1.0, momentum)
    solution = bj.solve(lambda x: jnp.array([wave(x), 0]), bj.System(tully, 2000), until=until, near=-10, accuracy=1e-4)
    assert bj.observe.populations(solution.final)[0] == approx(kept, abs=1e-5)


@slow
def test_gradients_through_an_empty_component_and_a_complex_coupling():
    x = np.linspace(-10, 10, 48)

    def potential(x, coupling):
        return jnp.array([[x**2 / 2, 1j * coupling * x], [-1j * coupling * x, (x - 1) ** 2 / 2]])

    def start(x, angle):
        return jnp.array([jnp.cos(angle), 1j * jnp.sin(angle)]) * jnp.exp(-((x - 1) ** 2) / 2)

    def exact(p):
        psi = np.array([start(point, p[1]) for point in x]).ravel()
        psi = expm(-2j * hamiltonian(x, jax.vmap(potential, (0, None))(x, p[0]))) @ psi
        return np.sum(np.abs(psi[1::2]) ** 2) / np.sum(np.abs(psi) ** 2)

    @jax.jit
    @jax.value_and_grad
    def upper(p):
        state, system = bj.init(lambda x: start(x, p[1]), x), bj.System(lambda x: potential(x, p[0]))
        density = jnp.exp(2 * bj.simulate(state, system, dt=0.05, steps=40, method=FFT).final.logR)
        return density[:, 1].sum() / density.sum()

    for p in np.array([[0.3, 0.0], [0.0, 0.0]]):
        slopes = np.array([exact(p + step) - exact(p - step) for step in 1e-5 * np.eye(2)]) / 2e-5
        assert_close(upper(p), (exact(p), slopes), 1e-6)


@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.sampled_from([0.0, 1e-3, 1.0, 10.0]))
def test_a_kick_is_the_matrix_exponential(seed, components, size):
    draw = np.random.default_rng(seed).normal
    matrix = size * (draw(size=(components,) * 2) + 1j * draw(size=(components,) * 2))
    matrix = matrix + matrix.conj().T - 1j * size * np.diag(draw(size=components) ** 2)
    kick = jax.jit(kicks.kick)(kicks.operator(matrix[None], None), np.float64(0.3))
    assert_close(kick[0, ..., 0], expm(-0.3j * matrix), 1e-11)


@slow
@ignore_trust
def test_a_double_slit_in_a_screen_of_height_1e10():
    def screen(x):
        return jnp.where((jnp.abs(x[0]) < 0.3) & (jnp.abs(jnp.abs(x[1]) - 1.5) > 0.5), 1e10, 0)

    state = bj.init(packet([[-5.0, 0.0]], [[0.9, 1.5]], [[4.0, 0.0]]), bj.grids.lattice([(-14, 14)] * 2, 128))
    solution = bj.simulate(state, bj.System(screen), dt=2.5, steps=1, tolerance=1e-4, method=FFT)
    density = np.exp(2 * np.asarray(solution.final.logR)).reshape(128, 128) * (28 / 127) ** 2
    behind = density[72:].sum(0)
    assert solution.ok and 0.1 < behind.sum() < 0.35
    assert behind[64] > 2 * behind[64:74].min()  # A bright fringe behind the middle of the screen.


@slow
def test_a_very_high_step_is_a_wall():
    x, wave = np.linspace(-24, 4, 512), packet(-8.0, 1.5, 2.0)
    system = bj.System(lambda x: jnp.where(x > 0, jnp.inf, 0))
    with pytest.warns(bj.RunWarning, match="a jump, a thin wall"):
        final = bj.simulate(bj.init(wave, x), system, dt=8.0, steps=1, tolerance=1e-5, method=FFT).final
    shift = 2 * 2.0 * (x[1] - x[0])  # Of the phase, by a wall that stands one gap off.
    assert bj.l2_error(final, lambda x: jnp.where(x < 0, wave(x, 8.0) - wave(-x, 8.0), 0)) < shift


def test_a_pickle_without_the_new_fields_opens():
    state = bj.init(in_box, np.linspace(-1, 1, 33))
    old = dataclasses.replace(state), bj.System()
    del vars(old[0])["ends"], vars(old[1])["domain"]
    assert jax.tree.structure(pickle.loads(pickle.dumps(old))) == jax.tree.structure((state, bj.System()))


def spinor(x):
    return jnp.array([1, 0]) * in_box(x)


def run(psi=in_box, x=None, potential=None, domain=None, **options):
    system = bj.System(potential, domain=domain)
    state = bj.init(psi, np.linspace(-1, 1, 33) if x is None else x, system)
    return bj.simulate(state, system, **{"dt": 0.1, "steps": 1} | options)


CASES = {
    "not Hermitian": lambda: run(spinor, potential=lambda x: jnp.array([[0, 1j], [1j, 0]])),
    "creates probability": lambda: run(spinor, potential=lambda x: jnp.array([[1j, 0], [0, -1j]])),
    "3 × 3 matrix.*components": lambda: run(spinor, potential=lambda x: jnp.eye(3)),
    "must be zero at a wall": lambda: run(jnp.cos, domain=BOX.domain),
    r"outside the domain.*linspace\(-1, 1, n\)": lambda: run(x=np.linspace(-2, 2, 33), domain=BOX.domain),
    "endpoint=False": lambda: run(x=np.linspace(0, 2 * np.pi, 33), domain=RING.domain),
    "its length must be theirs": lambda: run(np.ones(32)),
    "cannot run backward": lambda: run(potential=lambda x: -1j * x**2, dt=-0.1),
    "cannot serve a domain.*split_operator": lambda: run(domain=BOX.domain, method=bj.methods.paper()),
    "2 entries for points in 1D": lambda: run(domain=(BOX.domain, None)),
    "domain must be": lambda: bj.System(domain=(-1, 1)),
    "low must be below high": lambda: bj.domains.walls(1, 1),
    "negative strength": lambda: bj.potentials.absorber(0, 1, 1, -1),
    "cannot resolve 30 levels": lambda: bj.eigenstates(BOX, np.linspace(-1, 1, 33), 30),
    "driven potential has no levels": lambda: bj.eigenstates(bj.System(lambda x, t: x * t), TURN, 1),
    "record must be a function": lambda: run(domain=BOX.domain, record=1),
    "evenly spaced": lambda: bj.observe.spectrum([0, 1, 3], [1, 1, 1]),
}


@pytest.mark.parametrize("message", CASES)
def test_the_cause_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()
