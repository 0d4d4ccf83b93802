"""`solve(like=)`: its answers, its verdicts, and what it refuses."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import replaying
import sharp
from helpers import DATA, approx, assert_close, ignore_trust

import bohmjax as bj

packet, observe = bj.exact.free_gaussians, bj.observe
slow = pytest.mark.slow


def swing(centre=1.0, like=None, omega=1.0, momentum=0.0, extra=lambda x: 0.0, **options):
    system = bj.System(lambda x: (omega * x) ** 2 / 2 + extra(x))
    return bj.solve(packet(centre, 0.7, momentum), system, **{"until": 2.0, "steps": 4} | options, like=like)


@cache
def plan():
    return [swing(0.5), swing(1.5)]


def test_each_member_of_a_batch_has_its_own_estimate_and_verdict(tmp_path):
    centres = np.array([0.5, 1.0, 1.5, 5.0, 60.0])
    batch = jax.vmap(lambda centre: swing(centre, plan()))(centres)
    assert bj.diagnose(batch).trusted.tolist() == [True] * 3 + [False] * 2
    for index, centre in enumerate(centres[:4]):
        error = bj.l2_error(batch.member(index).final, bj.exact.harmonic(centre, 0.7).at(2.0))
        assert error < batch.estimate[index] < 4 * error + 1e-9
    bj.save(tmp_path / "batch.npz", batch)
    loaded = bj.load(tmp_path / "batch.npz")
    assert_close(loaded.estimate[:4], batch.estimate[:4], 0)
    for index in (3, 4):
        assert "add to like a result" in str(loaded.member(index)) and "plan's window" in str(loaded.member(index))


def test_a_saved_result_serves_and_rows_records_and_tracers_are_right(tmp_path):
    bj.save(tmp_path / "plan.npz", plan()[1])
    like, wave = bj.load(tmp_path / "plan.npz"), bj.exact.harmonic(1.5, 0.7)
    solution = swing(1.5, like, steps=7, save_every=3, tracers=3, record=lambda state, t: (observe.mean(state), t))
    assert_close(solution.t, np.array([0, 3, 6, 7]) * 2 / 7, 1e-15)
    assert_close(solution.records, (1.5 * np.cos(np.linspace(0, 2, 8)), np.linspace(0, 2, 8)), 1e-6)
    assert_close(solution.tracers[:, 1], 1.5 * np.cos(solution.t), 1e-4)
    assert bj.l2_error(solution.row(2), wave.at(solution.t[2])) < 1e-6
    assert observe.overlap(solution.final, wave.at(2.0)) == approx(1, abs=1e-6)
    assert "like=solution" in str(solution) and bj.plot.trajectories(solution).lines


def test_a_plan_in_a_file_of_version_4_still_serves():
    solution = swing(1.0, bj.load(DATA / "solution_v4_plan.npz"))
    assert bj.l2_error(solution.final, bj.exact.harmonic(1.0, 0.7).at(2.0)) < 1e-6


@slow
@pytest.mark.parametrize("domain", [None, bj.domains.walls(-4.0, 7.0), bj.domains.periodic(-4.0, 7.0)])
def test_the_sums_of_a_replay_are_the_usual_integrals(domain):
    def ask(like=None):
        return bj.solve(packet(2.0, 0.5, 2.0), bj.System(domain=domain), until=2.0, steps=1, like=like).final

    ours = bj.solve(packet(2.0, 0.5, 2.0), bj.System(domain=domain), until=2.0, steps=1)
    for measure in (observe.norm, observe.mean, observe.width, lambda state: observe.probability_past(state, 3.3)):
        assert measure(ask(ours)) == approx(measure(ours.final), abs=1e-5)


@slow
@ignore_trust
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"momentum": 14.0, "until": 0.1}, "plan's band"),
        ({"until": 6.0}, "energies span more"),
        ({"extra": lambda x: 1.0 * (abs(x - 0.3) < 0.004)}, "V has a jump"),
        ({"extra": lambda x: jnp.where(x < -1, jnp.nan, 0.0)}, "non-finite value"),
    ],
)
def test_a_member_that_leaves_its_plan_is_told_how(change, words):
    assert words in " ".join(bj.diagnose(swing(1.0, plan(), **change)).reasons)


@slow
@ignore_trust
@pytest.mark.parametrize(
    ("drive", "words"),
    [
        (lambda t: 4 * jnp.sin(90 * t), "more steps"),
        (lambda t: 50 * jnp.exp(-(((t - 1.003) / 3e-4) ** 2)), "more steps"),
        (lambda t: 9.0 * (abs(t - 1.003) < 1e-3), "switches more often"),
    ],
)
def test_a_drive_that_the_steps_cannot_follow_is_doubted(drive, words):
    def ask(drive, like=None):
        return bj.solve(
            packet(0.0, 0.7), bj.System(lambda x, t: x**2 / 2 - x * drive(t)), until=2.0, steps=1, like=like
        )

    assert words in " ".join(bj.diagnose(ask(drive, ask(jnp.sin))).reasons)


@ignore_trust
def test_a_part_of_the_start_outside_the_window_is_doubted():
    solution = bj.solve(packet([1.0, 70.0], 0.7), bj.System(lambda x: x**2 / 2), until=2.0, steps=4, like=plan())
    assert solution.estimate > 0.5 and "plan's window" in str(solution)


@slow
def test_square_barriers_against_transfer_matrices():
    like, widths = [replaying.square_barrier(width, accuracy=1e-3) for width in (0.5, 2.0)], np.array([0.5, 0.9, 1.46])

    def passed(width):
        solution = replaying.square_barrier(width, like, accuracy=1e-3)
        return replaying.transmission(solution), bj.diagnose(solution).trusted

    (found, trusted), slopes = bj.sweep(jax.value_and_grad(passed, has_aux=True), widths, progress=False)
    right, right_slopes = jax.vmap(jax.value_and_grad(replaying.exact_transmission))(widths)
    assert trusted.all() and abs(found - right).max() < 1e-4 and abs(slopes / right_slopes - 1).max() < 1e-2


HARDER = {
    "hydrogen": (
        sharp.hydrogen(1.0, 0, [1, 0.5], 3.0)._replace(
            start=lambda r: 2 * r * jnp.exp(-r) + r * (2 - r) * jnp.exp(-r / 2) / 32**0.5
        ),
        1e-2,
    ),
    "slit": (sharp.slit(-0.5, 0.5, [0.0], [1.0], 0.1)._replace(start=lambda x: 1.0 * (abs(x) < 0.5)), 0.1),
    "slow tail": (sharp.lorentzian(1.0, 2.0), 1e-2),
    "slanted mirror": (sharp.mirror(0.0, np.inf, 4.0, 0.8, 2.5, 2.0, angle=0.4), 0.05),
    "long flight": (sharp.Case(packet(0.0, 1.0), bj.System(), 5e3, lambda x: sharp.free(x, 5e3, 0, 1.0, 0), 1.0), 1e-6),
    "backward": (
        sharp.Case(packet(0.0, 1.0, 9.0), bj.System(), -3.0, lambda x: sharp.free(x, -3.0, 0, 1.0, 9.0), 1.0),
        1e-6,
    ),
}


@slow
@pytest.mark.parametrize("name", HARDER)
def test_a_replay_of_its_own_plan_meets_the_accuracy(name):
    case, accuracy = HARDER[name]
    assert case.error(case.solved(accuracy, like=case.solved(accuracy)).final) < accuracy


@slow
def test_a_plan_from_a_coarse_pass_has_the_window_that_its_accuracy_needs():
    def ask(like=None):
        system = bj.System(lambda x: 0.96 * (x > 0.337) * (x < 1.114))
        return bj.solve(
            packet(-15.0, 1.5, 2.784), system, until=3.162, near=-15.0, steps=2, accuracy=4.25e-3, like=like
        )

    assert bj.diagnose(ask(ask())).trusted


@slow
def test_a_slice_of_the_census():
    draw = np.random.default_rng(5).uniform
    for family in (replaying.landscapes, replaying.travellers, replaying.pulses):
        for place, trusted, error in replaying.members(family(draw), draw):
            assert error < 2 if trusted else place != "between"


@slow
def test_tracers_and_a_spin_in_2d_follow_those_of_the_plan():
    def ask(like=None, tracers=4):
        system = bj.System(lambda x: x @ x / 2, spin=(0, 0, 1))
        return bj.solve(
            packet([[1.0, 0.0]], 0.6), system, until=1.0, near=[1.0, 0], steps=2, tracers=tracers, like=like
        )

    first = ask()
    assert_close(ask(first).tracers, first.tracers, 2e-2)
    assert_close(ask(first, first.tracers[0]).tracers, first.tracers, 1e-3)


@slow
def test_the_memory_of_a_gradient_grows_as_the_root_of_the_steps():
    def ask(force, steps, like=None):
        system = bj.System(lambda x, t: x**2 / 2 - force * x * jnp.sin(t))
        return bj.solve(
            packet(0.0, 0.7), system, until=2.0, steps=steps, save_every=steps, record=lambda s, t: 0, like=like
        )

    def memory(steps):
        slope = jax.jit(jax.grad(lambda force: observe.mean(ask(force, steps, like).final)))
        return slope.lower(1.0).compile().memory_analysis().temp_size_in_bytes

    like = ask(1.0, 1)
    assert memory(64 * 96) < 8 * memory(96)


@slow
def test_the_memory_of_a_gradient_does_not_depend_on_the_factors_of_its_steps(monkeypatch):
    def ask(force, like=None):
        system = bj.System(lambda x, t: x**2 / 2 - force * x * jnp.sin(t))
        return bj.solve(packet(0.0, 0.7), system, until=2.0, steps=1, like=like)

    def memory(steps):
        monkeypatch.setattr("bohmjax._solve.lattice.planning.FEWEST_STEPS", steps)
        slope = jax.jit(jax.grad(lambda force: observe.mean(ask(force, like).final)))
        return slope.lower(1.0).compile().memory_analysis().temp_size_in_bytes

    like = ask(1.0)
    assert memory(6143) < 1.1 * memory(6144)  # The first is a prime.


@slow
def test_single_precision_lowers_for_cuda_and_tpu():
    def loss(width, like=None):
        system = bj.System(lambda x, t: jnp.where(abs(x) < width, t < 1, 0.0))
        solution = bj.solve(packet(-4.0, 1.0, 2.0), system, until=2.0, steps=1, accuracy=2e-2, like=like)
        return solution if like is None else (observe.mean(solution.final), solution.estimate)

    with jax.enable_x64(False):
        like = loss(1.0)
        both = jax.jit(jax.value_and_grad(lambda width: loss(width, like), has_aux=True))
        with jax.numpy_rank_promotion("raise"):
            assert "xf64" not in jax.export.export(both, platforms=["cuda", "tpu"])(1.0).mlir_module()
        (_, estimate), slope = both(1.0)
    assert estimate < 2e-2 and slope == approx((loss(1.05, like)[0] - loss(0.95, like)[0]) / 0.1, rel=0.02)


@slow
def test_under_shard_map_and_to_second_order():
    def mean(root):
        return observe.mean(swing(root**2, plan()).final)

    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    shared = jax.jit(jax.shard_map(jax.vmap(mean), mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")))
    assert_close(shared(jnp.array([1.0, 1.1])), np.array([1, 1.21]) * np.cos(2), 1e-6)
    assert jax.jit(jax.hessian(mean))(1.0) == approx(2 * np.cos(2), abs=1e-6)


@slow
def test_the_kicks_of_a_rotor():
    def ask(like=None):
        system = bj.System(lambda x, t: 50 * jnp.cos(x) * (t % 1 < 0.02), domain=bj.domains.periodic(0, 2 * np.pi))
        return bj.solve(lambda x: 1.0, system, until=3.0, near=1.0, accuracy=1e-4, steps=3, like=like)

    first = ask()
    assert bj.l2_error(ask(first).final, observe.wave(first.final)) < 1e-4


def test_a_bad_traced_value_is_bad_input():
    def status(mass):
        return bj.solve(packet(1.0, 0.7), bj.System(lambda x: x**2 / 2, mass), until=2.0, steps=4, like=plan()).status

    assert jax.vmap(status)(np.array([1.0, -1.0])).tolist() == [bj.Status.OK, bj.Status.BAD_INPUT]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jax.jit(swing)(1.0), TypeError, r"like=\[low, high\]"),
        (lambda: jax.jit(lambda like: swing(1.0, like))(plan()), TypeError, "close over it"),
        (lambda: swing(1.0, []), ValueError, "like is empty"),
        (lambda: swing(1.0, plan()[0].final), TypeError, "a result of solve"),
        (lambda: swing(1.0, bj.load(DATA / "solution_v2.npz")), ValueError, "like has no plan"),
        (lambda: swing(1.0, plan(), until=-2.0), ValueError, "other sign"),
        (lambda: swing(1.0, [plan()[0], swing(until=-1.0)]), ValueError, "direction of time"),
        (
            lambda: bj.solve(jnp.sin, bj.System(domain=bj.domains.walls(0, 3)), until=1, like=plan()),
            ValueError,
            "domain",
        ),
        (lambda: swing(1.0, plan(), extra=lambda x: np.cos(x)), TypeError, "jax.numpy"),
    ],
)
def test_what_cannot_serve_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
