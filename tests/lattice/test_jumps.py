"""Derivatives in the place of a jump and the time of a switch are true or NaN, and never zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import replaying
from helpers import approx
from jax import lax

import bohmjax as bj
from bohmjax._numerics.jumps import Links, displacements, jumps_along

packet, methods = bj.exact.free_gaussians, bj.methods
# Each has one jump between 0.5 and 1.5, at x = a, with a near one.
SPELLINGS = {
    "where": lambda x, a: jnp.where(x < a, x**2, 3.0),
    "squares": lambda x, a: 2.0 * (x**2 >= a**2),
    "sign": lambda x, a: jnp.sign(a - x) - 9 * x,
    "heaviside": lambda x, a: jnp.heaviside(x - a, 0.5),
    "floor": lambda x, a: jnp.floor(x / a),
    "round": lambda x, a: jnp.round((x - a) / 4 + 0.5),
    "remainder": lambda x, a: x % a,
    "floor division": lambda x, a: x // a,
    "index": lambda x, a: jnp.array([1.0, 5.0])[(x / a).astype(int)],
    "digitize": lambda x, a: 1.0 * jnp.digitize(x, a * np.array([-2.0, 1.0, 3.0])),
    "piecewise": lambda x, a: jnp.piecewise(x, [x < a], [jnp.sin, 4.0]),
    "cond": lambda x, a: lax.cond(x > 0, lambda: jnp.where(x < a, 1.0, 0.0), lambda: 7.0),
    "infinite": lambda x, a: jnp.where(x > a, jnp.inf, x),
    "angle": lambda x, a: jnp.arctan2(x - a, -1.0),
}
HIDDEN = {
    "loop": lambda x, a: lax.fori_loop(0, 3, lambda k, v: v + (x > a + 2 * k), 0.0),
    "argmax": lambda x, a: 1.0 * jnp.argmax(jnp.array([x, a])),
    "two that part": lambda x, a: 1.0 * (x > a) + 1.0 * (x > 1.0),
}


def place_and_speed(spelling, a):
    def place(a):
        def function(x, t):
            return spelling(x[0], a)

        jumps = jumps_along(function, Links(jnp.full((1, 1), 0.5), jnp.zeros(1), jnp.ones((1, 1)), jnp.zeros(1)))
        return 0.5 + (jumps.share + displacements(function, jumps, in_space=1, in_time=0))[0]

    return jax.jit(jax.value_and_grad(place))(a)


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_jump_is_found_and_followed_however_it_is_spelled(name):
    assert place_and_speed(SPELLINGS[name], 0.93) == approx((0.93, 1), abs=1e-8)


@pytest.mark.parametrize("name", HIDDEN)
def test_a_jump_whose_cause_is_hidden_has_no_derivative(name):
    assert np.isnan(place_and_speed(HIDDEN[name], 1.0)[1])


@pytest.mark.slow
def test_the_length_of_a_pulse_wherever_it_ends_in_a_step():
    def mean(length, dt):
        system = bj.System(lambda x, t: x * x / 2 - x * jnp.where(t < length, 1.0, 0.0))
        state = bj.init(lambda x: jnp.exp(-x * x / 2), np.linspace(-8, 8, 64), system)
        run = bj.simulate(state, system, dt=dt, steps=10, tolerance=1e-7, method=methods.split_operator())
        return jnp.average(run.final.x, weights=jnp.exp(2 * run.final.logR))

    slope = jax.jit(jax.jacfwd(mean, (0, 1)))
    for length in (1.0, 0.9, 1.5):
        assert slope(length, 0.3) == approx((np.sin(3 - length), 10 * (np.sin(3) - np.sin(3 - length))), abs=1e-4)


def barrier_run(height, width, method):
    state = bj.init(packet(-20.0, 3.0, 1.5), np.linspace(-70, 70, 1024))
    system = bj.System(lambda x: jnp.where(abs(x) < width / 2, height, 0.0))
    return bj.simulate(state, system, dt=17.0, steps=2, method=method)


def passed(height, width, method):
    final = barrier_run(height, width, method).final
    return jnp.average(final.x > 0, weights=jnp.exp(2 * final.logR))


@pytest.mark.slow
def test_chebyshev_follows_a_jump_and_a_method_that_samples_gives_nan():
    assert replaying.transmission(barrier_run(1.0, 1.46, methods.chebyshev())) == approx(
        replaying.exact_transmission(1.46), abs=1e-4
    )
    slopes = jax.jit(jax.grad(passed, (0, 1)))
    right = jax.grad(replaying.exact_transmission, (1, 0))(1.46, 1.0)
    assert slopes(1.0, 1.46, methods.chebyshev()) == approx(right, rel=1e-3)
    assert np.isnan(slopes(1.0, 1.46, methods.split_operator(2))).tolist() == [False, True]


@pytest.mark.slow
def test_chebyshev_with_a_drive_an_absorber_and_a_tolerance():
    system = bj.System(lambda x, t: x**2 / 8 - x * jnp.sin(t) - 0.02j * x**2)
    state = bj.init(packet(0.0, 1.0), np.linspace(-14, 14, 128))
    ours, theirs = (
        bj.simulate(state, system, dt=1.0, steps=2, tolerance=1e-8, method=method, tracers=[0.2])
        for method in (methods.chebyshev(24), methods.split_operator())
    )
    assert bj.l2_error(ours.final, bj.observe.wave(theirs.final)) < 1e-5


@pytest.mark.filterwarnings("ignore:psi0 has fringes")
def test_a_start_with_a_jump_that_moves_has_no_derivative_but_one_with_a_kink_has():
    def norm(width, shape):
        return jnp.exp(2 * bj.init(lambda x: 1e-9 + shape(x, width), np.linspace(-4, 4, 64)).logR).sum()

    assert np.isnan(jax.grad(norm)(1.0, lambda x, a: 1.0 * (abs(x) < a)))
    assert jax.grad(norm)(1.0, lambda x, a: jnp.where(abs(x) < a, a - abs(x), 0)) == approx(2 * 63 / 8, rel=0.02)


@pytest.mark.slow
def test_a_level_follows_the_edge_of_its_well():
    def level(width):
        system = bj.System(lambda x: jnp.where(abs(x) < width, 0.0, 10.0), domain=bj.domains.walls(-4, 4))
        return bj.eigenstates(system, np.linspace(-4, 4, 129), 1)[0][0]

    energy, slope = jax.jit(jax.value_and_grad(level))(1.0)
    assert slope == approx(-2 * energy / (1 + (2 * (10 - energy)) ** -0.5), rel=1e-3)
