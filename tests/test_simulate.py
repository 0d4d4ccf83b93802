"""The time loop, on the 1D methods whose points are trajectories."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, assert_close, ignore_trust, orders, row

import bohmjax as bj

PLAIN = bj.methods.bohmian(boundary=bj.boundary.window(5, 2), form="log")
WELL = bj.System(bj.potentials.harmonic(0.8, mass=2.0), 2.0)
PACKET = bj.exact.harmonic(1.0, 0.7, 0.5, omega=0.8, mass=2.0)


@pytest.fixture(scope="module")
def packet():
    return bj.init(PACKET, np.linspace(-2, 4, 14), WELL)


@ignore_trust
@pytest.mark.parametrize(("method", "order"), [(bj.methods.paper(), 1), (PLAIN, 4)])
def test_order_in_time(packet, method, order):
    errors = []
    for pieces in (2, 4, 8):
        solution = packet
        for _ in range(pieces):
            solution = bj.simulate(solution, WELL, dt=0.1 / pieces, steps=10, method=method)
        errors.append(bj.l2_error(solution.final, PACKET.at(1.0)))
    assert orders(errors) == approx(order, abs=0.15)


@pytest.mark.parametrize("half_width", [1, 2, 3])
@pytest.mark.slow
def test_order_in_space(wave, half_width):
    method, errors = bj.methods.bohmian(half_width, 2 * half_width, boundary=bj.boundary.window(5, 2), form="log"), []
    for n in (81, 161):
        run = jax.jit(lambda state: bj.simulate(state, dt=1e-3, steps=100, method=method).final)
        errors.append(bj.l2_error(run(bj.init(wave, np.linspace(-10, 10, n))), wave.at(0.1)))
    assert orders(errors) == approx(2 * half_width, abs=0.3)


@pytest.mark.parametrize(("method", "reach"), [(bj.methods.paper(), 8), (None, 8), (bj.methods.carried(), 13)])
@pytest.mark.slow
def test_shift_boost_and_constant_in_v(wave, method, reach):
    def run(shift=0.0, boost=0.0, constant=0.0):
        x = np.linspace(-reach, reach, 52) + shift
        state = bj.init(lambda x: wave(x - shift) * jnp.exp(1j * boost * (x - shift)), x)
        system = bj.System(jax.tree_util.Partial(flat, constant))
        final = bj.simulate(state, system, dt=0.005, steps=200, method=method).final
        carrier = boost * (final.x - shift) - boost**2 / 2 - constant
        return final.x - shift - boost, jnp.exp(final.logR + 1j * (final.S - carrier))

    expected = run()
    for changed in (run(shift=1000.0), run(boost=15.0), run(constant=300.0)):
        assert_close(changed[0], expected[0], 1e-5)
        assert_close(changed[1], expected[1], 1e-6)


def flat(constant, x):
    return constant


def test_a_batch_of_20000_equals_its_members(packet):
    def run(dt):
        return bj.simulate(packet, WELL, dt=dt, steps=10, method=PLAIN).final

    dts = np.linspace(0.001, 0.02, 20_000)
    batch = jax.jit(jax.vmap(run))(dts)
    for i in (0, 16_383, 16_384, 19_999):
        assert_close(row(batch, i), run(dts[i]), 1e-11)


def test_new_values_do_not_recompile(packet, compilations):
    other = dataclasses.replace(packet, logR=np.asarray(packet.logR) + 1)
    bj.simulate(packet, WELL, dt=0.01, steps=10, method=PLAIN)
    compilations.clear()
    bj.simulate(other, bj.System(bj.potentials.harmonic(0.5), 3), dt=np.float32(0.02), steps=10, method=PLAIN, t0=1)
    assert not compilations


def test_memory_follows_rows_not_steps(packet):
    def size(steps):
        run = jax.jit(lambda state: bj.simulate(state, dt=1e-6, steps=steps, method=bj.methods.paper()).final)
        return run.lower(packet).compile().memory_analysis().temp_size_in_bytes

    assert size(10**8) < 100_000


def test_rows_and_going_on_with_a_driven_potential(packet):
    system = bj.System(lambda x, t: -x * jnp.sin(t), 2.0)
    options = {"dt": 0.02, "steps": 50, "save_every": 20, "method": PLAIN, "tracers": [0.3, 9.0]}
    first = bj.simulate(packet, system, **options)
    second = bj.simulate(first, system, **{**options, "tracers": None})
    assert_close((first.t, second.t), (np.array([0, 0.4, 0.8, 1]), np.array([1, 1.4, 1.8, 2])), 1e-12)
    assert_close(row(first.states, 0), packet, 0)
    centre = 1 + 0.25 * 2 + (2 - np.sin(2)) / 2  # Ehrenfest's theorem, with the force sin t.
    stretch = np.hypot(1, 2 / (2 * 2 * 0.7**2))
    assert_close(second.final.x, centre + stretch * (packet.x - 1), 1e-7)
    assert_close(second.tracers[-1], centre + stretch * np.array([-0.7, 8.0]), 1e-6)
    assert bj.diagnose(second, system).trusted
    assert not bj.diagnose(second, WELL).trusted


@pytest.mark.parametrize(("method", "tolerance", "bound"), [(None, 1e-9, 1e-7), (bj.methods.paper(), 1e-6, 2e-3)])
@pytest.mark.optimised
@pytest.mark.slow
def test_tolerance_needs_no_stable_dt(packet, method, tolerance, bound):
    solution = bj.simulate(packet, WELL, dt=3.0, steps=2, tolerance=tolerance, method=method)
    assert bj.l2_error(solution.final, PACKET.at(6.0)) < bound
    assert solution.steps_taken == 2
    with pytest.warns(bj.RunWarning, match="stalled"):
        assert bj.simulate(packet, WELL, dt=3.0, steps=2, tolerance=1e-40, method=method).status == bj.Status.STALLED


def test_a_potential_that_turns_nan_is_named(packet):
    with pytest.warns(bj.RunWarning, match="potential returned a non-finite"):
        solution = bj.simulate(packet, bj.System(lambda x: jnp.sqrt(4.2 - x), 2.0), dt=0.01, steps=200, method=PLAIN)
    assert solution.status == bj.Status.BAD_POTENTIAL
    assert 0 < solution.steps_taken < 200
    assert np.isfinite(np.array(list(solution.states))).all()


def test_bad_traced_values_freeze_only_their_member(packet):
    def run(dt, mass, sign, t0, tracer):
        state, system = dataclasses.replace(packet, x=sign * packet.x), bj.System(mass=mass)
        return bj.simulate(state, system, dt=dt, steps=10, method=bj.methods.paper(), t0=t0, tracers=tracer)

    good, bad = [0.01, 2, 1, 0, 0], [0, -2, -1, np.nan, np.nan]
    batch = jax.vmap(run)(*np.where(np.eye(6, 5, -1), bad, good).T)
    assert batch.status.tolist() == [bj.Status.OK, *[bj.Status.BAD_INPUT] * 5]
    assert bj.diagnose(batch, bj.System(mass=2)).trusted.tolist() == [True, *[False] * 5]
    assert not bj.diagnose(batch, WELL).trusted.any()
    assert "1 finished" in str(batch)
    assert bj.diagnose(batch.member(0)) and not bj.diagnose(batch.member(1))
    assert_close(batch.member(0).row(-1), row(batch.final, 0), 0)
    with pytest.raises(IndexError, match="6 members"):
        batch.member(6)


@ignore_trust
def test_going_on_keeps_a_failure_the_system_and_the_method(packet):
    def run(start, *system, dt=0.01, method=PLAIN):
        return bj.simulate(start, *system, dt=dt, steps=10, method=method)

    sound, failed = run(packet, WELL), run(packet, WELL, dt=5.0)
    assert not failed.ok and run(failed, WELL).status == failed.status
    assert run(failed.final, WELL).ok and run(sound, bj.System()).ok
    with pytest.raises(ValueError, match="give its system again"):
        run(sound)
    assert jax.jit(lambda earlier: run(earlier).status)(sound) == bj.Status.BAD_INPUT
    with pytest.raises(ValueError, match="give method= again"):
        run(run(packet, WELL, method=bj.methods.paper()), WELL, method=None)


def test_float32_stays_float32_and_warns_where_it_will_not_do(wave):
    def run(shift):
        state = bj.init(lambda x: wave(x - shift), np.linspace(-8, 8, 52, dtype=np.float32) + shift)
        return bj.simulate(state, dt=0.005, steps=400)

    solution = run(0)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}
    assert bj.l2_error(solution.final, wave.at(2.0)) < 1e-4
    with pytest.warns(bj.RunWarning, match="rounding in float32"):
        run(10_000)


def test_feedback_leaves_a_right_run_right(packet):
    method = bj.methods.bohmian(boundary=bj.boundary.window(5, 2), feedback=2.0, form="log")
    assert bj.l2_error(bj.simulate(packet, WELL, dt=0.01, steps=100, method=method).final, PACKET.at(1.0)) < 1e-7


def test_importing_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); import bohmjax; assert old.items() <= jax.config.values.items()"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_ordinary_input_just_works():
    state = bj.init(lambda x: jnp.exp(-(x**2) / 18), list(range(-7, 8)), bj.System(mass=np.int64(2)))
    solution = bj.simulate(
        state, bj.System(lambda x: 1, [2]), dt=1, steps=np.float64(3), save_every=np.int32(2), method=PLAIN
    )
    assert solution.t.tolist() == [0, 2, 3]
    exact = bj.exact.free_gaussians(0, 4.5**0.5, amplitudes=(9 * np.pi) ** 0.25 * np.exp(-3j), mass=2)
    assert bj.l2_error(solution.final, exact.at(3)) < 1e-5


def test_a_phase_may_turn_fast():
    x = np.linspace(-3, 3, 12)
    state = bj.init(lambda x: jnp.exp(-(x**2) + 1j * (40 * x + 9 * x**2)), x)
    assert_close(np.diff(state.S), np.diff(40 * x + 9 * x**2), 1e-10)


def test_a_rate_may_only_broadcast_to_its_variable(start):
    class Drift(bj.methods.RungeKutta):
        def variables(self, state, system, t, tracers):
            return tuple(state)

        def rate(self, variables, system, t):
            return (t, *[0 * t] * 3)

        def state(self, carry, system):
            return bj.State(*carry[0])

    moved = jax.jit(lambda state: bj.simulate(state, dt=0.5, steps=4, method=Drift()).final.x)(start)
    assert_close(moved, start.x + 2, 1e-12)
