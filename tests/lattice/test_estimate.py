"""The estimate of `solve` on problems that its methods were not built for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import symmetries
from helpers import approx, ignore_trust
from scipy.integrate import solve_ivp

import bohmjax as bj

gaussians, walls, periodic = bj.exact.free_gaussians, bj.domains.walls, bj.domains.periodic
slow = pytest.mark.slow


def values_of(state):
    return np.exp(np.asarray(state.logR, float) + 1j * np.asarray(state.S, float))


def relative_error(state, right):
    return np.linalg.norm(values_of(state) - right) / np.linalg.norm(right)


def sines_in_a_box(count):
    """Their numbers, their kinetic energies, and the exact matrix of x."""
    n = np.arange(1, count + 1)
    odd, squares = (n[:, None] + n) % 2, (n[:, None] ** 2 - n**2) ** 2 + np.eye(count)
    return n, (np.pi * n) ** 2 / 2, np.eye(count) / 2 - 8 * odd * np.outer(n, n) / np.pi**2 / squares


def in_a_tilted_box(slope, t, x):
    n, kinetic, position = sines_in_a_box(400)
    energies, vectors = np.linalg.eigh(np.diag(kinetic) + slope * position)
    return np.sin(np.pi * np.outer(x, n)) @ (vectors @ (np.exp(-1j * t * energies) * vectors[0]))


def lowest_sine(x):
    return jnp.sin(np.pi * x).prod()


def test_a_slope_at_a_wall():
    solution = bj.solve(lowest_sine, bj.System(lambda x: 300 * x, domain=walls(0, 1)), until=0.3, near=0.5, steps=1)
    assert relative_error(solution.final, in_a_tilted_box(300, 0.3, solution.final.x)) < solution.estimate < 1e-6


@slow
@pytest.mark.optimised
def test_a_slope_at_a_wall_in_a_plane():
    system = bj.System(lambda x: 100 * x[0], domain=walls(0, 1))
    solution = bj.solve(lowest_sine, system, until=5.0, near=[0.5, 0.5], accuracy=1e-4, steps=1)
    x, y = np.asarray(solution.final.x).T
    right = in_a_tilted_box(100, 5.0, x) * in_a_tilted_box(0, 5.0, y)
    assert relative_error(solution.final, right) < solution.estimate < 1e-4


@slow
def test_a_slope_at_a_wall_that_swings():
    n, kinetic, position = sines_in_a_box(60)

    def change(t, shares):
        return -1j * (kinetic * shares + 80 * np.sin(15 * t) * (position @ shares))

    shares = solve_ivp(change, (0, 0.3), (n == 1) + 0j, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    system = bj.System(lambda x, t: 80 * x * jnp.sin(15 * t), domain=walls(0, 1))
    solution = bj.solve(lowest_sine, system, until=0.3, near=0.5, accuracy=1e-5, steps=1)
    assert relative_error(solution.final, np.sin(np.pi * np.outer(solution.final.x, n)) @ shares) < 1e-5


def test_a_packet_that_crosses_a_jump_at_the_seam_of_a_ring_between_two_rows():
    n = np.arange(-300, 301)
    apart = n[:, None] - n
    position = 1j * (-1.0) ** apart * (apart != 0) / np.where(apart == 0, 1, apart)
    energies, vectors = np.linalg.eigh(np.diag(n**2 / 2) + 10 * position)
    first = 0.2 / np.sqrt(np.pi) * np.exp(-((0.2 * (n - 40)) ** 2))
    shares = vectors @ (np.exp(-0.15j * energies) * (vectors.conj().T @ first))
    system = bj.System(lambda x: 10 * x, domain=periodic(-np.pi, np.pi))
    solution = bj.solve(lambda x: jnp.exp(-(x**2) / 0.16 + 40j * x), system, until=0.15, accuracy=1e-3, steps=1)
    assert relative_error(solution.final, np.exp(1j * np.outer(solution.final.x, n)) @ shares) < 1e-3


@pytest.mark.parametrize(
    ("centre", "near", "width", "height"),
    [
        (0.33, 0.33, 1e-3, 30.0),
        pytest.param(0.33, 0.332, 1e-3, -0.3, marks=slow),
        pytest.param(1.7, 0.0, 1e-3, 0.5, marks=slow),
        pytest.param([0.3, -0.4], [0.3, -0.4], 0.04, 2.0, marks=slow),
    ],
    ids=["named", "a dip beside near", "unnamed", "in a plane"],
)
def test_a_narrow_part_on_a_wide_one(centre, near, width, height):
    def wave(x, t=0.0):
        def packet(centre, width):
            spread = 1 + 0.5j * t / width**2
            return (jnp.exp(-((x - centre) ** 2) / (4 * width**2 * spread)) / jnp.sqrt(spread)).prod()

        return packet(0.0, 1.0) + height * packet(np.array(centre), width)

    solution = bj.solve(lambda x: wave(x), until=10 * width**2, near=near, accuracy=1e-3, steps=1)
    assert relative_error(solution.final, jax.vmap(wave, (0, None))(solution.final.x, 10 * width**2)) < 1e-3


@slow
@pytest.mark.parametrize("size", [100.0, 1e-15])
def test_a_field_that_is_switched_on_and_off_in_any_units(size):
    def field(x, t):
        return jnp.where((t > 1.25 * size**2) & (t < 3.75 * size**2), -x[1] / size**3, 0.0) * np.diag([1.0, -1.0])

    def start(x):
        return np.ones(2) * jnp.exp(-x @ x / 4 / size**2)

    solution = bj.solve(start, bj.System(field), until=4 * size**2, near=[0.0, 0.0])
    assert bj.observe.width(solution.final)[1] / size == approx(np.sqrt(5 + 3.75**2), rel=1e-5)


@slow
@pytest.mark.parametrize("size", [1e-16, 1e20])
def test_a_wave_with_a_node_at_near_is_found_in_any_units(size):
    def start(x):
        return x[0] * x[1] / size**2 * jnp.exp(-x @ x / 4 / size**2)

    solution = bj.solve(start, until=2 * size**2, near=[0.0, 0.0], steps=1)
    assert bj.observe.width(solution.final) / size == approx([np.sqrt(6)] * 2, rel=1e-5)
    assert bj.grids.window(gaussians(0.0, size)) == approx(
        size * np.array(bj.grids.window(gaussians(0.0, 1.0))), rel=1e-3, abs=0
    )


@slow
@ignore_trust
@pytest.mark.parametrize("replays", [False, True])
def test_the_rounding_of_a_large_phase_is_in_the_estimate(replays):
    with jax.enable_x64(False):
        solution = bj.solve(gaussians(0.0, 1.0, 100.0), until=100.0, accuracy=1e-3, steps=1)
        if replays:
            solution = bj.solve(gaussians(0.0, 1.0, 100.0), until=100.0, steps=1, like=solution)
        words, estimate = str(bj.diagnose(solution)), float(solution.estimate)
    right = jax.vmap(gaussians(0.0, 1.0, 100.0).at(100.0))(np.asarray(solution.final.x, float))
    assert 1e-3 < relative_error(solution.final, right) < estimate
    assert "rounding" in words and "float64" in words


def landau_gauge(x):
    return jnp.array([-x[1], 0.0])


def plane(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


@slow
def test_levels_in_a_field_that_does_not_close_round_a_torus():
    side = np.sqrt(6 * np.pi)
    system = bj.System(domain=periodic(0, side), vector_potential=landau_gauge)
    x = plane(*[np.linspace(0, side, 24, endpoint=False)] * 2)
    with pytest.warns(bj.RunWarning) as caught:
        bj.eigenstates(system, x, 3)
    assert any("vector potential is not periodic" in str(each.message) for each in caught)
    assert np.isnan(jax.jit(lambda system: bj.eigenstates(system, x, 3)[0])(system)[2])


@slow
@ignore_trust
def test_a_wave_is_doubted_only_if_it_reaches_the_seam_of_such_a_field():
    def asked(half, **options):
        system = bj.System(domain=periodic(-half, half), vector_potential=landau_gauge)
        return bj.solve(gaussians([[0.0, 0.0]], 0.7), system, until=2.0, near=[0, 0], accuracy=1e-2, steps=1, **options)

    assert bj.diagnose(asked(9.0)).trusted
    system = bj.System(domain=periodic(-2.0, 2.0), vector_potential=landau_gauge)
    state = bj.init(gaussians([[0.0, 0.0]], 0.7), plane(*[np.linspace(-2, 2, 24, endpoint=False)] * 2), system)
    simulated = bj.simulate(state, system, dt=0.02, steps=100, method=bj.methods.split_operator())
    for solution in (solved := asked(2.0), asked(2.0, like=solved), simulated):
        assert "vector potential is not periodic" in str(bj.diagnose(solution))


def test_levels_of_a_finite_well_between_walls():
    system = bj.System(lambda x: 10 - 10 * (abs(x) < 1), mass=50.0, domain=walls(-3, 3))
    assert bj.eigenstates(system, np.linspace(-3, 3, 1025), 10)[0][9] == approx(2.312322, abs=1e-5)


@slow
def test_levels_of_a_ribbon_in_a_field():
    system = bj.System(domain=(periodic(0, 10), walls(-4, 4)), vector_potential=landau_gauge)
    energies = bj.eigenstates(system, plane(np.linspace(0, 10, 32, endpoint=False), np.linspace(-4, 4, 41)), 10)[0]
    assert energies[0] - 0.5 == approx(4.9e-7, rel=0.02)


@slow
def test_levels_of_an_l_shaped_billiard():
    system = bj.System(lambda x: jnp.where((x[0] > 0) & (x[1] > 0), jnp.inf, 0.0), domain=walls(-1, 1))
    energies = bj.eigenstates(system, plane(*[np.linspace(-1, 1, 65)] * 2), 3)[0]
    assert 2 * energies == approx([9.63972, 15.19725, 19.73921], rel=3e-4)  # Trefethen and Betcke, 2006.


@slow
@pytest.mark.optimised
def test_bloch_oscillations():
    system = bj.System(lambda x: 5 * jnp.sin(np.pi * x) ** 2 + 0.1 * x)
    solution = bj.solve(gaussians(0.0, 5.0), system, until=20 * np.pi)
    assert bj.observe.mean(solution.final) == approx(-2.43402, abs=1e-5)


@slow
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_start_does_not_matter(scale):
    system = bj.System(bj.potentials.harmonic())
    solution = bj.solve(lambda x: scale * jnp.exp(-((x - 1) ** 2) / 2), system, until=2.0, tracers=[1.0])
    final = solution.final
    assert bj.observe.mean(final) == approx(np.cos(2), abs=1e-6)
    assert bj.observe.energy(final, system) == approx(1.0, abs=1e-6)
    assert bj.observe.probability_past(final, np.cos(2)) == approx(0.5, abs=1e-6)
    assert abs(bj.observe.wave(final)(np.cos(2))) / scale == approx(1.0, abs=1e-6)
    assert bj.observe.arrival_times(solution, 0.0)[0] == approx(np.pi / 2, abs=1e-5)


def test_a_constant_in_a_sharp_potential_between_walls():
    def solved(constant):
        system = bj.System(lambda x: constant + abs(x - 0.3), domain=walls(0, 1))
        return bj.solve(lowest_sine, system, until=0.2, near=0.5, accuracy=1e-3, steps=1).final

    assert relative_error(solved(1e5), values_of(solved(0.0)) * np.exp(-2e4j)) < 1e-3


@slow
@pytest.mark.parametrize("field", ["potential", "vector_potential"])
def test_a_field_that_turns_nan_is_named(field):
    with pytest.warns(bj.RunWarning, match="NaN.*at all times"):
        solution = bj.solve(gaussians(1.0, 0.7), bj.System(**{field: lambda x, t: x * jnp.sqrt(1 - t) / 2}), until=2.0)
    assert solution.t[-1] == approx(1.0, abs=0.01)


@slow
def test_a_run_that_is_far_too_long_is_given_up_early():
    with pytest.warns(bj.RunWarning, match=r"shorten the run.*about t = \de\+0[345]"):
        solution = bj.solve(gaussians(1.0, 0.7), bj.System(lambda x: x**2 / 2 + x**4 / 10), until=1e9)
    assert solution.t[-1] < 200  # The whole budget of work would reach thousands.


def test_a_tracer_behind_a_wall_is_refused():
    box, in_v = bj.System(domain=walls(0, 1)), bj.System(lambda x: jnp.where(abs(x - 0.5) < 0.5, 0, jnp.inf))
    for system in (box, in_v):
        with pytest.raises(ValueError, match=r"tracer 1 starts at 2\.0, behind a wall"):
            bj.solve(lowest_sine, system, until=1.0, near=0.5, tracers=[0.5, 2.0])
    with pytest.raises(ValueError, match="behind a wall"):
        bj.simulate(bj.init(lowest_sine, np.linspace(0, 1, 33), box), box, dt=0.1, steps=1, tracers=[2.0])


@slow
def test_a_traced_tracer_behind_a_wall_is_bad_input():
    box = bj.System(domain=walls(0, 1))
    plan, state = bj.solve(lowest_sine, box, until=0.1, near=0.5), bj.init(lowest_sine, np.linspace(0, 1, 33), box)
    for run in (
        lambda start: bj.solve(lowest_sine, box, until=0.1, steps=1, tracers=start, like=plan),
        lambda start: bj.simulate(state, box, dt=0.1, steps=1, tracers=start),
    ):
        assert bj.diagnose(jax.vmap(run)(np.array([[0.5], [2.0]]))).trusted.tolist() == [True, False]


@slow
def test_a_slice_of_the_census_of_symmetries():
    problems = [symmetries.drawn_pair(0, number)[0] for number in range(18)]
    quick = [number for number, each in enumerate(problems) if len(each.kinds) == 1 and not each.has_cusp]
    outcomes = [symmetries.outcome(0, number) for number in quick]
    assert not [str(each) for each in outcomes if each.is_wrong]
    assert sum(each.is_trusted for each in outcomes) >= 0.9 * len(outcomes)


def test_a_state_is_read_right_at_its_own_points():
    for half in np.random.default_rng(0).uniform(3, 6, 8):
        x = plane(np.linspace(-half, half, 64, endpoint=False), np.linspace(-4, 4, 65))
        values = np.exp(np.sin(np.pi * x[..., 0] / half)) * np.cos(np.pi * x[..., 1] / 8)
        state = bj.init(values + 0j, x, bj.System(domain=(periodic(-half, half), walls(-4, 4))))
        assert abs(bj.observe.wave(state)(x) - values).max() < 1e-9


def test_an_exact_zero_in_a_faint_tail_is_not_read_as_a_peak():
    x = np.linspace(-40, 40, 257)
    logR = np.maximum(-(x**2), -36.0)
    logR[30] = -np.inf
    assert bj.observe.norm(bj.State(x, 0 * x, logR, 0 * x)) == approx(np.sqrt(np.pi / 2), rel=1e-5)


@slow
def test_a_field_between_walls_whose_axes_have_unequal_gaps():
    def final(counts):
        x = np.stack(np.meshgrid(*(np.linspace(-4, 4, n) for n in counts), indexing="ij"), -1)
        system = bj.System(domain=walls(-4, 4), vector_potential=lambda x: jnp.array([0.3 * x[1], 0.0]))
        start = bj.init(np.exp(-((x - 0.3) ** 2).sum(-1) + 1j * x[..., 0]), x, system)
        return bj.simulate(start, system, dt=0.25, steps=2, method=bj.methods.chebyshev()).final

    assert bj.observe.mean(final((97, 33))) == approx(bj.observe.mean(final((33, 33))), abs=1e-5)
