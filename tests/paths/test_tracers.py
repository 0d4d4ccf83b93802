"""The tracers of `solve`, against exact paths."""

import jax
import numpy as np
import paths as experiments
import pytest
from helpers import approx, assert_close, ignore_trust
from scipy.special import ndtri

import bohmjax as bj
from bohmjax import observe
from bohmjax.exact import free_gaussians

PACKET = free_gaussians(0.0, 1.0)


@pytest.mark.slow
def test_a_tracer_turns_back_in_a_collision_on_a_ring():
    start, ring = free_gaussians([-8.0, 8.0], 1.0, [20.0, -20.0]), bj.System(domain=bj.domains.periodic(-60, 60))
    assert bj.solve(start, ring, until=2.0, near=-8.0, tracers=[-8.0], steps=1).tracers[-1, 0] == approx(-32, abs=5e-3)


@pytest.mark.slow
def test_a_tracer_in_a_tail_is_right_or_doubted():
    def ask(start, like=None):
        return bj.solve(PACKET, until=10.0, accuracy=1e-2, tracers=[start], like=like)

    assert ask(8.0).tracers[-1, 0] == approx(8 * 26**0.5, rel=1e-4)
    for start, like in ((30.0, None), (8.0, ask(0.0))):
        with pytest.warns(bj.RunWarning, match="tracers"):
            ask(start, like)


@pytest.mark.slow
def test_a_tracer_that_may_pass_a_barrier_or_turn_back_is_doubted():
    packet, barrier = free_gaussians(-8.0, 2.0, 1.3), bj.System(bj.potentials.eckart(1.0))
    exact = bj.solve(packet, barrier, until=60.0, steps=1)
    watershed = -8 - 2 * ndtri(float(observe.probability_past(exact.final, 0.0)))
    plan = bj.solve(packet, barrier, until=60.0, steps=1, accuracy=1e-2)
    with pytest.warns(bj.RunWarning, match="tracers"):
        bj.solve(packet, barrier, until=60.0, steps=1, tracers=[watershed], like=plan)


def test_a_tracer_to_ten_digits():
    solution = bj.solve(PACKET, until=10.0, accuracy=1e-10, tracers=[0.7], steps=2)
    assert solution.tracers[-1, 0] == approx(0.7 * 26**0.5, abs=1e-10)
    assert 0 < bj.diagnose(solution).doubts["tracers"] < 1e-10


@pytest.mark.slow
def test_a_visit_between_two_rows_is_found_in_a_file_too(tmp_path):
    wave = free_gaussians([-8.0, 8.0], 1.0, [4.0, -4.0])
    bj.save(tmp_path / "run.npz", bj.solve(wave, until=4.0, near=-8.0, tracers=[-7.5], steps=1))
    both = bj.load(tmp_path / "run.npz"), bj.trajectories(wave, [-7.5], until=4.0, steps=1)
    assert_close(*(observe.arrival_times(each, -1.5) for each in both), 2e-4)
    assert_close(*(observe.dwell_times(each, -1.5, 0.0) for each in both), 1e-3)


@pytest.mark.slow
@ignore_trust
def test_the_doubt_is_not_far_below_the_error():
    draw = np.random.default_rng(5)
    for index in (1, 2, 3):
        error, solution = experiments.tracer_run(draw, index)
        assert error < 2 * experiments.tracer_doubt(solution)


@pytest.mark.slow
def test_a_crowd_in_a_plane_is_stepped_by_a_compiled_program():
    wave = free_gaussians([[0.0, 2.0], [0.0, -2.0]], 1.0, [[1.0, 0.0]] * 2)
    solution = bj.solve(wave, until=2.0, near=[0, 2], tracers=5000, steps=1)
    truth = bj.trajectories(wave, jax.device_get(solution.tracers[0, ::100]), until=2.0, steps=1)
    assert_close(solution.tracers[-1, ::100], truth.x[-1], 1e-3)
