"""A user's function means what it means at one point, however it is spelled."""

import math
import time
import warnings
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import bohmjax as bj
from bohmjax._support import pointwise

PACKET = bj.exact.free_gaussians(-6.0, 1.0, 1.2)
EDGES = np.linspace(-2, 2, 71)


def mean(potential, start=PACKET, until=6.0, **options):
    final = bj.solve(start, bj.System(potential), until=until, accuracy=1e-3, steps=1, **options).final
    return np.average(np.reshape(final.x, (len(final.x), -1))[:, 0], weights=np.exp(2 * np.asarray(final.logR)))


def pulse_that_changes_its_argument(x, t):
    t -= 1.0
    return -x * np.exp(-t * t)


def bump_that_catches_every_error(x):
    try:
        return math.exp(-x * x)
    except Exception:
        return 0.0


def in_pieces(x):
    return jnp.select([(low <= x) & (x < high) for low, high in pairwise(EDGES)], [0.5] * 70)


PAIRS = {
    "vectorised from an integer": (
        np.vectorize(lambda x: 0.9 if abs(x) < 0.4 else 0),
        lambda x: jnp.where(abs(x) < 0.4, 0.9, 0.0),
    ),
    "changes its argument": (pulse_that_changes_its_argument, lambda x, t: -x * jnp.exp(-((t - 1) ** 2))),
    "catches every error": (bump_that_catches_every_error, lambda x: jnp.exp(-x * x)),
    "applied at an index": (lambda x: jnp.stack([x, x]).at[0].apply(jnp.cos)[0] / 4, lambda x: jnp.cos(x) / 4),
    "branch cut": (lambda x: jnp.sqrt(1 - (x + 0j)).imag / 4, lambda x: jnp.sqrt(jnp.maximum(x - 1, 0)) / 4),
    "many pieces": (in_pieces, lambda x: jnp.where((x >= -2) & (x < 2), 0.5, 0.0)),
    "mask times a power": (lambda x: (x > 0) * x**2.5, lambda x: jnp.maximum(x, 0) ** 2.5),
    "mask times infinity": (lambda x: (x > 1) * jnp.inf, lambda x: jnp.where(x > 1, jnp.inf, 0.0)),
}


@pytest.mark.parametrize("name", PAIRS)
def test_two_spellings_have_the_same_values(name):
    x = np.linspace(-5, 5, 20_001) + 1e-5
    np.testing.assert_allclose(*(bj.System(f).potential_at(x, 0.7) for f in PAIRS[name]), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_two_spellings_have_the_same_answer(name):
    assert mean(PAIRS[name][0]) == approx(mean(PAIRS[name][1]), abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*one point at a time")
def test_a_sum_is_over_the_axes_of_one_point():
    options = {"start": lambda x: jnp.exp(-x @ x / 2), "until": 2.0, "near": [0.0, 0.0]}
    ours, plain = (mean(lambda x, xp=xp: -0.3 * x[0] - 3 * xp.exp(-xp.sum(x**2)), **options) for xp in (np, jnp))
    assert ours == approx(plain, abs=1e-3)


@pytest.mark.parametrize("kind", ["cond", "switch", "piecewise", "jit", "scan"])
def test_a_global_is_read_anew_inside_a_function_that_jax_has_seen(kind):
    def inner(x):
        return height * x

    def body(_, x):
        return inner(x)

    jitted = jax.jit(inner)
    potential = {
        "cond": lambda x: lax.cond(x < 0, jnp.sin, inner, x),
        "switch": lambda x: lax.switch(1, [jnp.sin, inner], x),
        "piecewise": lambda x: jnp.piecewise(x, [x > 0], [inner]),
        "jit": lambda x: jitted(x),
        "scan": lambda x: lax.fori_loop(0, 1, body, x),
    }[kind]
    under_jit = jax.jit(lambda system: system.potential_at(np.ones(1), 0.0))
    for height in (0.1, 1.0):
        assert bj.System(potential).potential_at([1.0], 0.0) == under_jit(bj.System(potential)) == height
    assert bj.init(lambda x: potential(x) * jnp.exp(-x), [1.0, 2.0]).logR[0] == approx(-1)


def test_a_caught_error_is_refused_only_where_it_changes_the_values(start):
    def either(x):
        try:
            return math.exp(-x * x) / 10
        except TypeError:
            return jnp.exp(-x * x) / 10

    options = {"dt": 0.01, "steps": 2, "method": bj.methods.paper()}
    with pytest.raises(TypeError, match="its `except` hides that"):
        bj.simulate(start, bj.System(bump_that_catches_every_error), **options)
    assert jax.jit(bj.System(either).potential_at)(np.zeros(1), 0.0) == approx([0.1])
    x = np.linspace(-4, 4, 52)
    assert bj.init(bump_that_catches_every_error, x).logR == approx(-(x**2))


def spellings(centre, radius, height, slope):
    """Of a narrow ball on a slope, in 1D or 2D."""

    def shifted(x):
        x -= centre
        return (height if np.sum(x * x) < radius**2 else 0) + slope * np.ravel(x + centre)[0]

    def guarded(x):
        try:
            ball = height * float(distance(x) < radius)
        except TypeError:
            ball = 0
        return ball + slope * first(x)

    def first(x):
        return x[0] if np.ndim(centre) else x

    def distance(x):
        return np.hypot(x[0] - centre[0], x[1] - centre[1]) if np.ndim(centre) else np.abs(x - centre)

    def offsets(x):
        return (x.T - centre).T

    inside = np.vectorize(lambda r: height if r < radius else 0)
    return [
        shifted,
        guarded,
        lambda x: jnp.where(jnp.sum((x - centre) ** 2) < radius**2, height, 0) + slope * first(x),
        lambda x: lax.cond(jnp.sum((x - centre) ** 2) < radius**2, lambda: height, lambda: 0.0) + slope * first(x),
        lambda x: np.where(distance(x) < radius, height, 0) + slope * first(x),
        lambda x: height * (np.linalg.norm(offsets(x)) < radius) + slope * first(x),
        lambda x: height * np.all(distance(x) < radius) + slope * first(x),
        lambda x: height * ((offsets(x) ** 2).sum() < radius**2) + slope * first(x),
        lambda x: inside(distance(x)) + slope * first(x),
        lambda x: (height if math.sqrt(distance(x) ** 2) < radius else 0) + slope * first(x),
    ]


@settings(max_examples=6)
@given(st.integers(0, 2**32), st.sampled_from([(), (2,)]))
def test_every_spelling_of_a_random_function_is_read_alike(seed, shape):
    """A handful of the points are in the ball, so that a check of some would miss it."""
    draw = np.random.default_rng(seed).uniform
    x, (radius, height, slope) = draw(-9, 9, (5000, *shape)), draw([1e-3, 0.1, -1], [0.1, 0.9, 1]).tolist()
    centre = x[17] + radius / 3
    expected = (
        height * (((x - centre) ** 2).reshape(len(x), -1).sum(1) < radius**2) + slope * x.reshape(len(x), -1)[:, 0]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pointwise, "ALL_CHECKED", 0)
        for number, function in enumerate(spellings(centre, radius, height, slope)):
            given = x.copy()
            np.testing.assert_allclose(bj.System(function).potential_at(given, 0), expected, 0, 1e-12, err_msg=number)
            np.testing.assert_array_equal(given, x)


def test_a_start_an_absorber_and_a_vector_potential_in_numpy():
    x = bj.grids.lattice([(-6, 6)] * 2, 24)

    def measured(xp):
        def field(x):
            return xp.array([-x[1], x[0]]) * xp.exp(-xp.sum(x**2) / 9)

        def potential(x):
            return xp.max(abs(x)) + edge(x)  # NumPy's call then holds one of JAX's.

        edge, system = bj.potentials.absorber(-4, 4, 2, 1), bj.System(potential, vector_potential=field)
        state = bj.init(lambda x: xp.exp(-xp.sum(x**2) / 4), x, system)
        return state.logR, state.fields.vector_potential, bj.observe.energy(state, system)

    for ours, plain in zip(measured(np), measured(jnp), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-9)


def test_whole_arrays_that_were_believed_and_then_differ_are_never_passed_over(monkeypatch):
    def potential(x):
        return 0.3 * (np.linalg.norm([x - 12.0]) < 2) + 0 * x  # In a list, nothing sees the sum over the points.

    monkeypatch.setattr(pointwise, "ALL_CHECKED", 0)
    function = pointwise.PointFunction("V", potential, 2, np.zeros(()))
    assert not function(np.linspace(-1, 1, 100)).any()
    with pytest.raises(ValueError, match="other values for an array"):
        function(np.linspace(11, 13, 100))
    assert function(np.linspace(11, 13, 100)) == approx([0.3] * 100)


def test_a_function_that_takes_arrays_is_called_seldom_and_a_slow_one_says_its_cost(monkeypatch):
    calls, x = [], bj.grids.lattice([(-5, 5)] * 3, 80).reshape(-1, 3)
    bj.System(lambda x: calls.append(1) or np.exp(-(x[0] ** 2) - x[1] * x[2])).potential_at(x, 0)
    assert len(calls) < len(x) / 100
    calls.clear()
    monkeypatch.setattr(time, "perf_counter", lambda: 4e-6 * len(calls))
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=r"512,000 points take 2\.0 s.* 34 minutes.*jax"):
        warnings.simplefilter("error")
        bj.System(lambda x: calls.append(1) or np.exp(-np.sum(x**2))).potential_at(x, 0)
    assert len(calls) < 2000
