"""Runs that look sound and are wrong must be doubted, and the cure that is named must work."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
import trust
from helpers import approx, ignore_trust

import bohmjax as bj

CARRIED, FFT = bj.methods.carried(), bj.methods.split_operator()


def run(potential, packet, x, **options):
    system = bj.System(potential)
    return bj.simulate(bj.init(bj.exact.free_gaussians(*packet), np.linspace(*x), system), system, **options)


def points_advised(warnings):
    return int(re.search(r"use about (\d+) points", str(warnings[-1].message))[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[pytest.mark.optimised] * (kind is trust.barriers)) for kind in trust.COUNTS],
    ids=lambda kind: kind.__name__,
)
def test_no_wrong_run_is_trusted_and_no_right_run_doubted(kind):
    results = trust.runs(kind, max(trust.COUNTS[kind] // 6, 4), seed=0)
    wrong = [report for error, report in results if not error <= trust.WRONG]
    right = [report for error, report in results if error < trust.RIGHT]
    assert wrong or right
    assert [report for report in wrong if report.trusted or not report.reasons] == []
    assert [report for report in right if not report.trusted] == []


@pytest.mark.slow
def test_a_grating_whose_period_is_the_gap():
    def diffracted(points):
        def pulse(x, t):
            return 60 * jnp.cos(4 * jnp.pi * x) * jnp.exp(-(((t - 0.03) / 0.005) ** 2))

        final = run(pulse, (0.0, 2.0), (-16, 16, points), dt=0.002, steps=30, tolerance=1e-7, method=CARRIED).final
        free = bj.exact.free_gaussians(0.0, 2.0)(final.x, 0.06)
        return 1 - abs(np.trapezoid(np.conj(free) * np.exp(final.logR + 1j * final.S), final.x)) ** 2

    with pytest.warns(bj.RunWarning, match="V has detail between the points") as caught:
        diffracted(65)
    assert diffracted(points_advised(caught)) == approx(0.124, abs=1e-3)


@pytest.mark.parametrize("length", [1.0, 0.01])
@pytest.mark.slow
def test_a_short_pulse_is_found(length):
    def kick(x, t):
        return -0.3 * x * jnp.where(abs(t - 50) < length / 2, 1 + jnp.cos(2 * jnp.pi * (t - 50) / length), 0) / length

    final = run(kick, (0.0, 5.0), (-100, 100, 256), dt=100 / 7, steps=7, tolerance=1e-6, method=FFT).final
    assert np.average(final.x, weights=np.exp(2 * final.logR)) == approx(15, abs=1e-3)


@pytest.mark.slow
def test_a_momentum_past_the_lattice():
    def mean(points):
        final = run(None, (-10.0, 2.0, 21.0), (-30, 30, points), dt=10 / 21, steps=1, method=FFT).final
        return np.average(final.x, weights=np.exp(2 * final.logR))

    with pytest.warns(bj.RunWarning, match="largest wave number") as caught:
        mean(200)
    assert mean(points_advised(caught)) == approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("half_width", "height"), [(0.5, 2.0), (0.05, 10.0)])
def test_a_jump_between_the_points(half_width, height):
    def wall(x):
        return jnp.where(abs(x) < half_width, height, 0.0)

    with pytest.warns(bj.RunWarning, match="a jump, a thin wall"):
        run(wall, (-12.0, 2.0, 1.5), (-60, 60, 1024), dt=1.0, steps=15, tolerance=1e-4, method=FFT)


@pytest.mark.optimised
@pytest.mark.slow
def test_high_walls_are_named_before_the_units():
    def walls(x):
        return jnp.where(abs(x) > 5, 1e10, 0.0)

    with pytest.warns(bj.RunWarning) as caught:
        run(walls, (0.0, 0.7, 3.0), (-4.5, 4.5, 52), dt=3.0, steps=1, tolerance=1e-6)
    assert "wall" in str(caught[-1].message).partition("ħ")[0]


@ignore_trust
def test_diagnose_tells_a_potential_from_its_negative(start):
    def slope(sign):
        return bj.System(lambda x: 0.01 * sign * x)

    solution = bj.simulate(start, slope(1.0), dt=0.01, steps=10, method=bj.methods.paper())
    assert bj.diagnose(solution, slope(1.0)).trusted
    assert "another system" in bj.diagnose(solution, slope(-1.0)).reasons[0]
