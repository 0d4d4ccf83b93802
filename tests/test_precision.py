"""What an accelerator's defaults, or single precision, could lose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx

import bohmjax as bj
from bohmjax._trust.health import energy_and_scale


def test_long_sums_in_single_precision():
    values = np.full((2**21, 2), 0.1, np.float32)
    total = float(values[0, 0]) * len(values)
    found = jax.jit(lambda a: (energy_and_scale(a[:, 0], a[:, 0], a[:, 1])[0], a.sum(0)[0], a.cumsum(0)[-1, 0]))(values)
    assert found == approx((total,) * 3, rel=2e-6)


def test_a_potentials_products_have_full_precision():
    def potential(x):
        return x @ jnp.linalg.matrix_power(np.eye(3) + x[0], 2) @ x

    text = jax.jit(bj.System(potential).potential_at).lower(np.ones((5, 3)), 0.0).as_text()
    assert text.count("dot_general") == text.count("precision = [HIGHEST, HIGHEST]") >= 2


@pytest.mark.parametrize("method", [bj.methods.paper(), bj.methods.bohmian()])
def test_only_a_cpu_gets_its_tuning(start, method):
    traced = jax.jit(lambda state: bj.simulate(state, dt=0.01, steps=2, method=method).final).trace(start)
    on_cpu, on_gpu = (traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cpu", "cuda"))
    assert "optimization_barrier" in on_cpu and "optimization_barrier" not in on_gpu
    assert "round_nearest" not in on_gpu
