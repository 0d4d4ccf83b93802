import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, approx, assert_close

import bohmjax as bj


def check_against_finite_differences(loss, point, tolerance, step=1e-5, forward=False):
    both, point = jax.jit(jax.value_and_grad(loss)), np.array(point, float)  # One program gives the values too.
    expected = np.array([(both(point + e)[0] - both(point - e)[0]) / (2 * step) for e in step * np.eye(len(point))])
    assert abs(expected).min() > 1e-8
    np.testing.assert_allclose(both(point)[1], expected, rtol=tolerance)
    if forward:
        slope = jax.jit(lambda p: jax.jvp(loss, (p,), (np.ones(len(point)),))[1])(point)
        np.testing.assert_allclose(slope, expected.sum(), rtol=tolerance)


@pytest.mark.slow
def test_both_modes_for_weights_kernels_wave_and_potential(wave):
    def loss(p):
        edge = bj.boundary.weighted(jnp.exp(-p[0] * np.arange(18).reshape(3, 6) / 6), 2)
        method = bj.methods.paper(3, 4, boundary=edge, weights=lambda r: jnp.exp(-((r / p[1]) ** 2)))
        system = bj.System(lambda x: p[2] * jnp.cos(x), p[3])
        state = bj.init(lambda x: wave(x * p[4]), np.linspace(-6, 6, 24), system)
        return bj.l2_error(bj.simulate(state, system, dt=0.02, steps=30, method=method).final, wave.at(0.6))

    check_against_finite_differences(loss, [1.0, 0.8, 0.01, 1.1, 1.0], 1e-4, forward=True)


@pytest.mark.slow
def test_through_carried_with_a_tolerance_and_tracers():
    def loss(p):
        state = bj.init(bj.exact.free_gaussians(-2, 1, p[0]), np.linspace(-10, 6, 64))
        system = bj.System(bj.potentials.eckart(p[1], 1.5))
        solution = bj.simulate(
            state, system, dt=1.0, steps=1, tolerance=1e-10, method=bj.methods.carried(), tracers=[-1.0]
        )
        return bj.observe.probability_past(solution.final, 0.0) + solution.tracers[-1, 0] / 1000

    check_against_finite_differences(loss, [1.5, 0.8], 1e-3, step=1e-3)


@pytest.mark.slow
def test_through_the_weights_of_local_fits():
    state = bj.init(lambda x: -jnp.sum(x**2 + x**4 / 50) / 2, bj.grids.gaussian([0, 0], 0.7, 64), log=True)

    def loss(p):
        method = bj.methods.scattered(2, neighbours=16, weights=lambda r: jnp.exp(-p[0] * r**2))
        return bj.observe.width(bj.simulate(state, dt=0.05, steps=5, method=method).final).sum()

    check_against_finite_differences(loss, [1.0], 1e-4)


@pytest.mark.slow
def test_finite_for_crashed_runs_and_right_for_their_neighbours(start):
    def loss(scale, dt, limit):
        system = bj.System(lambda x: scale * jnp.sqrt(limit - x))
        solution = bj.simulate(start, system, dt=dt, steps=100, method=bj.methods.paper())
        return solution.final.x.std(), solution.status

    dts, limits = np.array([0.01, 0.3, 0.01, 0.01]), np.array([20, 20, 8.05, 0])
    batch = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True), (None, 0, 0)))
    (_, status), slopes = batch(0.01, dts, limits)
    assert status.tolist() == [bj.Status.OK, bj.Status.UNSTABLE, bj.Status.BAD_POTENTIAL, bj.Status.BAD_POTENTIAL]
    assert np.isfinite(slopes).all()
    (up, _), (down, _) = (batch(scale, np.full(4, 0.01), np.full(4, 20.0))[0] for scale in (0.0101, 0.0099))
    assert slopes[0] == approx((up[0] - down[0]) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_the_gradient_of_the_readme():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1], names)
    weights, gradient = names["edge"].weights, names["gradient"].weights
    for change in np.random.default_rng(0).normal(0, 1e-4, (3, *weights.shape)):
        up, down = (names["error"](0.01, bj.boundary.weighted(weights + side * change, 2)) for side in (1, -1))
        assert np.sum(gradient * change) == approx((up - down) / 2, rel=1e-3, abs=0)


def test_finite_at_zero_error():
    flat = bj.init(lambda x: 1.0, np.arange(4))
    assert bj.l2_error(flat, lambda x: 1.0) == 0
    assert_close(jax.grad(lambda a: bj.l2_error(flat, lambda x: a))(1.0), 0.0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "bohmian", "split_operator", "chebyshev", "carried", "scattered"])
def test_a_run_and_its_gradient_lower_for_cuda_and_tpu(name):
    x = bj.grids.gaussian([0, 0], 1, 64) if name == "scattered" else np.linspace(-4, 4, 20)
    state = bj.init(lambda x: jnp.exp(-jnp.sum(x**2)), x.astype(np.float32))

    def loss(state):
        final = bj.simulate(state, dt=0.01, steps=4, method=getattr(bj.methods, name)()).final
        return bj.l2_error(final, lambda x: jnp.exp(-jnp.sum(x**2)))

    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"])(state)
    assert exported.platforms == ("cuda", "tpu")
    assert "xf64" not in exported.mlir_module()
