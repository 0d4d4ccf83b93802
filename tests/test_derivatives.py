"""Derivatives of every method in both modes, with optimisation, and those that a cache or a shortcut could spoil."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stiffer_well
from helpers import approx

import bohmjax as bj

pytestmark = pytest.mark.every_jax
LINE, CLOUD = np.linspace(-1, 1, 32), bj.grids.gaussian([0, 0], 1, 64)
# The points, the options, and the error of the steps.
RUNS = {
    "paper": (4 * LINE, {"method": bj.methods.paper(), "steps": 200}, 2e-2),
    "bohmian": (5 * LINE, {"method": bj.methods.bohmian()}, 1e-5),
    "bohmian with a tolerance": (5 * LINE, {"method": bj.methods.bohmian(), "tolerance": 1e-9}, 1e-5),
    "log form": (5 * LINE, {"method": bj.methods.bohmian(form="log")}, 1e-5),
    "carried": (10 * LINE, {"method": bj.methods.carried()}, 1e-6),
    "split_operator": (10 * LINE, {"method": bj.methods.split_operator(), "tolerance": 1e-9}, 1e-6),
    "scattered": (CLOUD, {"method": bj.methods.scattered(2)}, 1e-6),
}


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", RUNS)
def test_the_response_to_a_stiffer_well(name):
    stiffer_well.check_response(*RUNS[name])


def by_jvp(gain):
    scaled = jax.custom_jvp(lambda a: a + 0.0)
    scaled.defjvp(lambda values, slopes: (scaled(values[0]), gain * slopes[0]))
    return scaled


def by_vjp(gain):
    scaled = jax.custom_vjp(lambda a: a + 0.0)
    scaled.defvjp(lambda a: (a, None), lambda _, slope: (gain * slope,))
    return scaled


@pytest.mark.parametrize(("rule", "kind"), [(by_jvp, float), (by_vjp, float), (by_jvp, jnp.array)])
def test_custom_rules_that_differ_only_in_what_they_read_are_told_apart(rule, kind):
    def slope(gain):
        return jax.grad(lambda force: bj.sweep(rule(gain), force[None], progress=False).sum())(jnp.ones(()))

    def energy(gain):
        state = bj.init(lambda x: -jnp.sum((x - 2) ** 2) / 4, CLOUD + 2, log=True)
        return jax.grad(lambda force: bj.observe.energy(state, bj.System(lambda x: rule(gain)(force) * x[0])))(1.0)

    assert [slope(kind(1.0)), slope(kind(3.0))] == [1, 3]
    assert [energy(kind(1.0)), energy(kind(3.0))] == approx([2, 6], rel=1e-5)


@pytest.mark.slow
def test_a_run_takes_the_second_of_two_custom_rules():
    state = bj.init(bj.exact.free_gaussians(0.0, 1.0), np.linspace(-5, 5, 30))

    def speed(force, gain):
        system = bj.System(lambda x: -by_jvp(gain)(force) * x)
        return bj.simulate(state, system, dt=0.01, steps=10, method=bj.methods.paper()).final.v.mean()

    assert [jax.grad(speed)(1.0, gain) for gain in (1.0, 3.0)] == approx([0.1, 0.3], rel=1e-3)


def test_equal_custom_rules_share_a_program(compilations):
    bj.sweep(by_jvp(2.0), [1.0], progress=False)
    compilations.clear()
    bj.sweep(by_jvp(2.0), [1.0], progress=False)
    assert not compilations
