"""Derivatives through a train, with optimisation, and those that a short Krylov series could spoil."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import stiffer_well
from helpers import approx, assert_close

import bohmjax as bj
from bohmjax.methods._tensor import krylov

pytestmark = pytest.mark.every_jax


@pytest.mark.slow
@pytest.mark.optimised
def test_the_response_to_a_stiffer_well():
    stiffer_well.check_response(None, {"method": bj.methods.tensor([(-9, 9)] * 2, 32, 2, potential_rank=1)}, 1e-6)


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
