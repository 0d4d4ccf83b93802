"""Long steps, which the split operator allows, must not hide an error."""

import jax
import numpy as np
import pytest
from helpers import approx, assert_close

import bohmjax as bj

FFT = bj.methods.split_operator()


@pytest.mark.parametrize(("system", "tolerance"), [(bj.System(), None), (bj.System(bj.potentials.eckart(1e-3)), 1e-6)])
def test_a_wave_that_wraps_round_the_box_in_one_step_is_doubted(system, tolerance):
    state = bj.init(bj.exact.free_gaussians(0, 1, 10), np.linspace(-12, 12, 256))
    assert bj.diagnose(bj.simulate(state, system, dt=0.4, steps=1, method=FFT, tolerance=tolerance))
    with pytest.warns(bj.RunWarning, match="ends of the grid"):
        bj.simulate(state, system, dt=2.4, steps=1, method=FFT, tolerance=tolerance)


@pytest.mark.slow
def test_tracers_obey_the_tolerance_or_are_doubted():
    state = bj.init(bj.exact.free_gaussians([[0, 0]], 0.7), bj.grids.lattice([(-14, 14)] * 2, 80))
    solution = bj.simulate(state, dt=3, steps=1, method=FFT, tracers=[1, 0], tolerance=1e-7)
    assert_close(solution.tracers[-1, 0], np.array([np.hypot(1, 3 / 0.98), 0]), 1e-3)
    with pytest.warns(bj.RunWarning, match="tracers left the flow"):
        bj.simulate(state, dt=3, steps=1, method=FFT, tracers=[1, 0])


@pytest.mark.slow
def test_the_response_to_a_potential_that_is_zero():
    state = bj.init(bj.exact.free_gaussians(-8, 2, 1.3), np.linspace(-40, 40, 128))

    def mean(height):
        system = bj.System(bj.potentials.eckart(height, 2.0))
        return bj.observe.mean(bj.simulate(state, system, dt=12, steps=1, tolerance=1e-7, method=FFT).final)

    both = jax.jit(lambda height: jax.jvp(mean, (height,), (1.0,)))
    assert both(0.0)[1] == approx((both(1e-3)[0] - both(-1e-3)[0]) / 2e-3, rel=1e-3)
