import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, assert_close
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import bohmjax as bj
from bohmjax._numerics.fits import regression
from bohmjax._numerics.fits.least_squares import least_squares
from bohmjax._numerics.fits.neighbours import nearest
from bohmjax._numerics.spectral import lattice

seeds = st.integers(0, 2**32 - 1)
derivatives, evaluate = jax.jit(bj.Fit.derivatives), jax.jit(bj.Fit.evaluate)


def samples(seed, n=20):
    generator = np.random.default_rng(seed)
    return np.cumsum(generator.uniform(0.2, 0.6, n)), generator.normal(size=n)


@given(seeds)
def test_weighted_fits_equal_numpys(seed):
    x, y = samples(seed)
    weights = np.random.default_rng(seed).uniform(0.1, 2, 9)
    fit, at = bj.Fit(4, 5, weights), x[10] + 0.05
    curve = np.polynomial.Polynomial.fit(x[6:15], y[6:15], 5, w=weights**0.5)
    assert_close(evaluate(fit, x, y, at), [curve.deriv(k)(at) for k in range(3)], 1e-9)
    assert derivatives(fit, x, y)[1][10] == approx(curve.deriv(2)(x[10]), abs=1e-9)
    end = np.polynomial.Polynomial.fit(x[-9:], y[-9:], 5)
    assert evaluate(fit, x, y, x[-2] + 0.01)[0] == approx(end(x[-2] + 0.01), abs=1e-9)


@pytest.mark.parametrize("h", [1, 3, 4])
@given(seeds)
def test_fast_paths_equal_the_general_fit(h, seed):
    x, y = samples(seed)
    fast = bj.Fit(h, 2 * h, boundary=bj.boundary.window(8, 2))
    general = bj.Fit(h, 2 * h, np.ones(2 * h + 1), boundary=bj.boundary.weighted(np.ones((h, 8)), 2))
    assert_close(derivatives(fast, x, y), derivatives(general, x, y), 1e-8)


@pytest.mark.parametrize("h", [1, 3])
def test_hand_written_derivatives_match_finite_differences(h):
    fit = bj.Fit(h, 2 * h, boundary=bj.boundary.window(8, 2))
    check_grads(jax.jit(fit.derivatives), tuple(map(jnp.asarray, samples(0))), order=1, eps=1e-6)


def test_weights_as_a_function_of_distance():
    x, y = samples(1)
    slope = derivatives(bj.Fit(4, 3, lambda r: jnp.exp(-r)), x, y)[0][9]
    offsets = x[5:14] - x[9]
    assert slope == approx(np.polyfit(offsets, y[5:14], 3, w=np.exp(-abs(offsets) / 2))[-2])


def test_a_basis_of_ones_own_is_exact_on_its_span():
    x = samples(2)[0]
    fit = bj.Fit(3, basis=lambda u: [1, jnp.cos(3 * u), jnp.sin(3 * u)])
    assert_close(derivatives(fit, x, 2 + np.sin(3 * x))[1][3:-3], -9 * np.sin(3 * x[3:-3]), 1e-10)


@pytest.mark.parametrize(
    "build",
    [
        lambda r: bj.boundary.weighted(r(3, 8), 3),
        lambda r: bj.boundary.weighted(r(4, 8), 4, penalties=r(4, 2)),
        lambda r: bj.boundary.kernel(r() / 4),
        lambda r: bj.boundary.gaussian_tail(r(), r()),
        lambda r: bj.boundary.blend([bj.boundary.window(5, 2), bj.boundary.window(6, 4)], r(1) - 2),
        lambda r: bj.boundary.switch(bj.boundary.kernel(r()), bj.boundary.window(4, 3), r() * 1e-12),
        lambda r: bj.boundary.learned(),
    ],
)
@given(seeds)
def test_every_edge_is_exact_for_a_gaussian(build, seed):
    generator, x = np.random.default_rng(seed), samples(seed)[0]
    edge = build(lambda *shape: np.exp(generator.normal(size=shape)))
    assert_close(derivatives(bj.Fit(boundary=edge), x, 1 + x - x**2), (1 - 2 * x, np.full(20, -2.0)), 1e-7)


@pytest.mark.parametrize("unit", [1e-3, -1.0, 1e3])
def test_a_switch_gives_its_fallback_the_documented_share(unit):
    x, y = np.arange(6.0), np.sin(np.arange(6.0))
    edge = bj.boundary.switch(bj.boundary.window(6, 2), bj.boundary.window(5, 4), 0.5)
    roughness = np.diff(y, 3)[0] ** 2 + np.diff(y, 4)[0] ** 2
    share = roughness / (roughness + 0.25)
    mixed = np.polyadd((1 - share) * np.polyfit(x, y, 2), share * np.polyfit(x[:5], y[:5], 4))
    expected = [np.polyval(np.polyder(mixed, k), x[:3]) for k in range(3)]
    curves = edge.curves(*map(jnp.asarray, (unit * x, y, unit * x[:3])))
    assert_close([curve * unit**k for k, curve in enumerate(curves)], expected, 1e-10)


def test_a_mix_shows_the_whole_grid_to_an_edge_that_has_no_reach():
    class Whole(bj.boundary.Edge):
        def curves(self, x, y, at):
            return bj.boundary.window(20, 2).curves(x, y, at)

    mixed = bj.boundary.blend([bj.boundary.window(5, 2), Whole()], 1.0)
    assert_close(*(derivatives(bj.Fit(boundary=edge), *samples(3)) for edge in (mixed, Whole())), 1e-10)


def test_zero_weights_have_finite_gradients():
    def total(weights):
        return bj.Fit(boundary=bj.boundary.weighted(weights, 2)).derivatives(*samples(3))[1].sum()

    weights = np.tile(np.arange(8) < 5, (3, 1)).astype(float)
    slope = jax.jit(jax.grad(total))(weights)[0, 6]
    nudged = weights + 1e-8 * np.outer(np.eye(3)[0], np.eye(8)[6])
    assert slope == approx((jax.jit(total)(nudged) - jax.jit(total)(weights)) / 1e-8, rel=1e-4)


def test_constant_stencils_equal_the_general_fit():
    y = samples(4)[1]
    slope, curvature = derivatives(bj.Fit(4, 8, np.ones(9)), np.arange(20.0), y)
    assert_close(lattice.slope(jnp.asarray(y), 0, 4)[4:-4], slope[4:-4], 1e-10)
    assert_close(lattice.curvature_and_ripple(jnp.asarray(y), 0, 4)[0][4:-4], curvature[4:-4], 1e-10)


def test_regression_equals_the_general_fit_and_differentiates_exactly():
    x = np.random.default_rng(0).normal(size=(200, 3)) @ np.array([[1, 0.5, 0], [0, 2, 0.3], [0, 0, 0.5]])
    (a, b, c), metric, weights = x.T, np.array([1, 2, 3.0]), np.linspace(0.5, 2, 200)

    @jax.jit
    def fit(values):
        result, design = regression.regress(x, values, (1, 2, 3), weights)
        general = least_squares(design, values[1], weights)
        return result.coefficients[1], general, result.derivatives(design, metric)

    noisy, general, (gradients, laplacians) = fit(np.stack([a * b * c + b**3, np.sin(a)]))
    assert_close(noisy, general, 1e-9)
    assert_close((gradients[0], laplacians[0]), (np.stack([b * c, a * c + 3 * b**2, a * b], 1), 12 * b), 1e-9)


@given(st.integers(1, 7), st.integers(2, 5), st.none() | st.integers(1, 4))
def test_the_basis_is_as_large_as_predicted(d, degree, coupling):
    limits = regression.coupling_limits(d, degree, coupling)
    factors = regression.hermite_basis(d, limits).factors
    assert len(np.unique(factors, axis=1).T) == len(factors.T) == regression.basis_size(d, limits)


def test_neighbours_equal_scipys():
    from scipy.spatial import KDTree

    x = np.random.default_rng(0).normal(size=(3000, 2))
    assert (np.sort(nearest(x, x, 6)) == np.sort(KDTree(x).query(x, 6)[1])).all()


def test_the_sides_of_an_edge_may_slice_with_plain_numbers():
    class Side(bj.boundary.Edge):
        points: int

        def curves(self, x, y, at):
            return bj.boundary.window(self.points, 2).curves(x, y, at)

        def reach(self):
            return self.points

    class Uneven(bj.boundary.Edge):
        def sides(self, points, half_width):
            return Side(5), Side(6)

    x = np.linspace(-1, 1, 12)
    np.testing.assert_allclose(bj.Fit(boundary=Uneven()).derivatives(x, x**2)[0], 2 * x, atol=1e-10)
