import dimensions
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, assert_close, ignore_trust, orders

import bohmjax as bj


@ignore_trust
@pytest.mark.slow
def test_the_morse_chain():
    points = bj.grids.gaussian([1, 0, 0, 0], 0.5**0.5, 4096)
    means, widths, _ = dimensions.chain_errors(points, bj.methods.scattered(5), 80)
    assert means < 1e-3 and widths < 2e-3


def test_coupled_oscillators_keep_their_gaussian():
    assert dimensions.oscillator_error(6, 256) < 1e-6


@pytest.mark.slow
@ignore_trust
def test_thirty_oscillators_and_twelve_rotated_wells():
    assert dimensions.oscillator_error(30, 2048) < 1e-6
    assert dimensions.rotated_error(12, 8192, 3) < 5e-3


@pytest.mark.slow
@ignore_trust
@pytest.mark.parametrize(("bend", "momentum"), [(0, 3), (0.4, 4)])
def test_the_reactions(bend, momentum):
    carried, reference = dimensions.transmissions(bend, momentum)
    assert carried == approx(reference, abs=3e-5)


@pytest.mark.slow
@ignore_trust
@pytest.mark.parametrize(("degree", "neighbours"), [(2, 24), (4, 60)])
def test_local_fits_converge_at_their_order(degree, neighbours):
    medians, _ = zip(
        *dimensions.local_errors(bj.methods.scattered(degree, neighbours=neighbours), (256, 4096)), strict=True
    )
    assert orders(medians) / 2 > degree - 1.25  # The order of a second derivative; 16 times the points quarter the gap.


@pytest.mark.slow
def test_the_double_slit_and_its_tracers():
    wave = bj.exact.free_gaussians([[0, 3], [0, -3]], 0.7, [2, 0], 2**-0.5)
    across, later = bj.exact.free_gaussians([3, -3], 0.7), bj.exact.free_gaussians([3, -3], 0.7).at(6.0)
    starts = np.stack([np.full(10, 0.7), bj.grids.quantiles(across, 10)], 1)
    state = bj.init(wave, bj.grids.lattice([(-5.5, 5.5), (-8.5, 8.5)], [40, 64]))
    solution = bj.simulate(state, dt=6.0, steps=1, tolerance=1e-7, tracers=starts)
    assert bj.l2_error(solution.final, wave.at(6.0)) < 1e-4
    expected = np.stack([np.full(10, 12 + 0.7 * np.hypot(1, 6 / 0.98)), bj.grids.quantiles(later, 10)], 1)
    assert_close(solution.tracers[-1], expected, 1e-2)


@pytest.mark.parametrize("name", ["carried", "split_operator", "scattered", "local"])
@pytest.mark.slow
def test_three_dimensions_with_a_mass_an_axis(name):
    mass, stiffness = np.array([1, 2, 0.7]), np.eye(3) + 0.2 * (np.eye(3, k=1) + np.eye(3, k=-1))
    centre, system = np.array([0.5, 0, -0.3]), bj.System(lambda x: x @ stiffness @ x / 2, mass)
    wave = bj.exact.coupled_oscillators(stiffness, centre, 0.7, [0, 0.5, 0], mass=mass)
    on_lattice = name in ("carried", "split_operator")
    x = bj.grids.lattice([(-5.5, 5.5)] * 3, 32) if on_lattice else bj.grids.gaussian(centre, 0.7, 256)
    method = bj.methods.scattered(2, neighbours=40) if name == "local" else getattr(bj.methods, name)()
    solution = bj.simulate(bj.init(wave, x, system), system, dt=0.01, steps=30, method=method, tracers=centre)
    assert bj.l2_error(solution.final, wave.at(0.3)) < 1e-4
    # The centre of a Gaussian is a trajectory, and there the slope of |ψ| is zero.
    assert_close(jax.grad(lambda x: wave.log(x, 0.3).real)(solution.tracers[-1, 0]), np.zeros(3), 1e-3)


def test_nodes_and_misplaced_points_are_not_trusted_and_a_fold_is_caught():
    x = bj.grids.gaussian([0, 0], 0.5**0.5, 512)

    def run(psi, dt=0.001):
        return bj.simulate(bj.init(psi, x, log=True), dt=dt, steps=3, method=bj.methods.scattered(2))

    with pytest.warns(bj.RunWarning, match="nodes"):
        assert not bj.diagnose(run(lambda x: jnp.log(x[0] + 0j) - x @ x / 2)).trusted
    with pytest.warns(bj.RunWarning, match="density of the points"):
        run(lambda x: -x @ x * 2)
    with pytest.warns(bj.RunWarning, match="crossed"):
        assert run(lambda x: -x @ x / 2 * (1 + 30j), dt=0.02).status == bj.Status.CROSSED


def test_points_on_a_curve_are_degenerate():
    angle = np.linspace(0, 6, 512)
    state = bj.init(lambda x: -x @ x / 2, np.stack([np.cos(angle), np.sin(angle)], 1), log=True)
    with pytest.warns(bj.RunWarning, match="stopped determining"):
        assert bj.simulate(state, dt=0.001, steps=3, method=bj.methods.scattered(2)).status == bj.Status.DEGENERATE
