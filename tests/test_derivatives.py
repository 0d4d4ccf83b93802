"""Derivatives of every method in both modes, with optimisation, and those that a cache or a shortcut could spoil."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import approx, assert_close

import bohmjax as bj
from bohmjax.methods._tensor import krylov

pytestmark = pytest.mark.every_jax
TIME = 0.2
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
    "tensor": (None, {"method": bj.methods.tensor([(-9, 9)] * 2, 32, 2, potential_rank=1)}, 1e-6),
}


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", RUNS)
def test_the_response_to_a_stiffer_well(name):
    """A packet's centre swings as cos(ωt), whatever its width."""
    x, options, bound = RUNS[name]
    options = {"steps": 10, **options}

    def log_psi(x):
        return -jnp.sum((x - 0.25) ** 2) / 4

    def centre(omega):
        system = bj.System(lambda x: omega**2 * jnp.sum(x**2) / 2)
        state = options["method"].init(log_psi, system, log=True) if x is None else bj.init(log_psi, x, log=True)
        final = bj.simulate(state, system, dt=TIME / options["steps"], **options).final
        if options["method"].points_are_trajectories and x is not None:
            return final.x.mean(), state.x.mean()
        return bj.observe.mean(final).mean(), 0.25

    # The width goes as √(cos² + sin² / 4ω²), and a trajectory keeps its distance from the centre in widths.
    def exact(omega, start):
        cos, sin = jnp.cos(omega * TIME), jnp.sin(omega * TIME)
        return 0.25 * cos + (start - 0.25) * jnp.sqrt(cos**2 + sin**2 / (4 * omega**2))

    for mode in (jax.jacfwd, jax.grad):
        slope, start = jax.jit(mode(centre, has_aux=True))(1.5)
        assert slope == approx(jax.grad(exact)(1.5, start), abs=bound * 0.25 * 1.5 * TIME**2)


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


def test_the_derivative_of_a_long_krylov_step_is_right_or_nan():
    generator = np.random.default_rng(1)
    levels, change = np.linspace(-1, 1, 200), generator.normal(size=(200, 200))
    vector = np.exp(-((30 * (levels + 1)) ** 2)) + 1e-9 + 0j  # The run needs few terms, and its derivative many.

    @jax.jit
    def slope(matrix):
        def moved(matrix):
            return krylov.as_complex(
                krylov.exponential(lambda b, v: v @ b.T, matrix, krylov.as_parts(vector), 1e-10)[0]
            )

        return jax.jvp(moved, (matrix,), (change,))[1]

    expected = scipy.linalg.expm_frechet(-60j * np.diag(levels), -1j * change)[1] @ vector
    assert_close(slope(60 * np.diag(levels)), expected, 1e-6)
    assert np.isnan(slope(2000 * np.diag(levels))).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_long_steps_of_a_train_on_fine_points():
    method = bj.methods.tensor([(-5, 5)] * 2, 96, 6, potential_rank=1)

    def system(coupling):
        return bj.System(lambda x: jnp.sum(x**4) / 4 + coupling * x[0] * x[1])

    state = method.init(lambda x: -jnp.sum((x - 0.5) ** 2), system(0.1), trajectories=2, log=True)

    @jax.jit
    def mean(coupling):
        return bj.observe.mean(bj.simulate(state, system(coupling), dt=0.3, steps=4, method=method).final)[0]

    assert jax.jacfwd(mean)(0.1) == approx((mean(0.1001) - mean(0.0999)) / 2e-4, rel=1e-3)
