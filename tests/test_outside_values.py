"""A potential gives the result of the values that it reads now, and gets the time wherever it asks for it."""

import pickle
import types
import warnings
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx

import bohmjax as bj


class Model:
    def __init__(self, height):
        self.parts = {"heights": [height]}

    def __call__(self, x):
        return self.height()

    def height(self):
        return self.parts["heights"][0]


class Slots:
    __slots__ = ("stored",)

    def __init__(self, height):
        self.stored = height

    @property
    def height(self):
        return self.stored


def module(height):
    settings = types.ModuleType("settings")
    settings.height = height
    return settings


HOLDERS = {
    "number": (lambda h: h, lambda held: held),
    "integer in a dict": (lambda h: {"k": int(h)}, lambda held: held["k"]),
    "nested": (lambda h: ([{"k": h}], 0), lambda held: held[0][0]["k"]),
    "array": (lambda h: np.array([h]), lambda held: held[0]),
    "potential": (bj.potentials.eckart, lambda held: held(0.0)),
    "system": (lambda h: bj.System(lambda x: h), lambda held: held.potential(0.0)),
    "object": (Model, lambda held: held(0.0)),
    "bound method": (lambda h: Model(h).height, lambda held: held()),
    "partial": (lambda h: partial(max, h), lambda held: held(0.0)),
    "transformed": (lambda h: jax.grad(lambda x: h * x), lambda held: held(0.0)),
    "module": (module, lambda held: held.height),
    "slot behind a property": (Slots, lambda held: held.height),
    "inside a branch": (lambda h: h, lambda held: jax.lax.cond(jnp.ones(()) > 0, lambda: held, lambda: 0.0)),
}


@jax.jit
def measure(system):
    return system.potential_at(np.zeros(1), 0.0)[0]


@pytest.mark.parametrize("name", HOLDERS)
def test_a_rebound_value_is_noticed(name):
    hold, read = HOLDERS[name]
    system = bj.System(lambda x: read(held))
    for height in (1.0, 2.0):
        held = hold(height)
        assert measure(system) == height
        assert bj.sweep(system.potential, [0.0], progress=False) == height


def test_a_value_changed_in_place_is_noticed():
    model, table, settings = Model(1.0), np.ones(2), module(1)
    systems = [bj.System(f) for f in (model, model.__call__, lambda x: table[1], lambda x: settings.height)]
    assert [measure(system) for system in systems] == [1] * 4
    model.parts["heights"][0] = table[1] = settings.height = 2
    assert [measure(system) for system in systems] == [2] * 4


def test_a_tally_of_calls_compiles_nothing(compilations):
    calls = []

    def potential(x):
        calls.append(1)
        return x

    for _ in range(3):
        measure(bj.System(potential))
    assert len(compilations) == 1


def test_a_function_that_jax_rebuilt_pickles_as_itself():
    rebuilt = jax.tree.map(jnp.asarray, bj.System(partial(field, strength=3.0)))
    assert pickle.loads(pickle.dumps(rebuilt)).potential_at([3.0], 1.0) == 9


def pushed(potential):
    """⟨x⟩ at t = 1 of a packet that starts at rest: half the force, if that is constant."""
    state = bj.init(bj.exact.free_gaussians(0, 1), np.linspace(-12, 12, 64))
    return bj.simulate(state, bj.System(potential), dt=0.1, steps=10, method=bj.methods.split_operator()).final


def mean(state):
    return jnp.average(state.x, weights=jnp.exp(2 * state.logR))


def test_a_new_value_or_lambda_gives_a_new_result_and_no_new_program(compilations):
    trap, table = Slots(1.0), np.ones(3)

    def potential(x):
        return -jax.nn.relu(trap.height) * x * jnp.interp(x, np.arange(3.0), table)

    assert mean(pushed(potential)) == approx(0.5, abs=1e-6)
    compilations.clear()
    trap.stored, table[:] = 0.5, 3
    assert mean(pushed(jax.tree_util.Partial(lambda x: potential(x)))) == approx(0.75, abs=1e-6)
    assert not compilations


def test_an_equinox_module_is_a_potential_with_a_gradient():
    line = eqx.nn.MLP("scalar", "scalar", 2, 1, activation=lambda u: u, key=jax.random.key(0))

    def expected(line):
        return -jax.grad(line)(0.0) / 2

    found, slopes = eqx.filter_jit(eqx.filter_value_and_grad(lambda line: mean(pushed(line))))(line)
    assert found == approx(expected(line), abs=1e-7)
    assert slopes.layers[0].weight[:, 0] == approx(eqx.filter_grad(expected)(line).layers[0].weight[:, 0], abs=1e-7)


def field(x, strength=1.0, t=0.0):
    return strength * t * x


def keyword_only(x, *, time):
    return time * x


def positional_only(x, strength=2.0, t=0.0, /):
    return strength * t * x


@pytest.mark.parametrize(
    ("potential", "expected"),
    [
        (field, 15),
        (partial(field, strength=2.0), 30),
        (partial(field, t=2.0), 6),
        (jax.tree_util.Partial(field, strength=2.0), 30),
        (jax.tree_util.Partial(lambda strength, x, t: strength * t * x, 2.0), 30),
        (jax.jit(field), 15),
        (keyword_only, 15),
        (positional_only, 30),
        (lambda t, x: t * x**2, 45),
        (lambda t: t**2, 9),
        (lambda x, t, time=2: x * t / time, 7.5),
        (lambda x, _: x, 3),
    ],
)
def test_the_time_goes_where_it_is_asked_for(potential, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert bj.System(potential).potential_at([3.0], 5.0) == expected


def test_a_parameter_that_may_not_be_the_time_is_warned_of():
    with pytest.warns(UserWarning, match=r"theta gets the time.*partial\(potential, theta="):
        system = bj.System(lambda x, theta: x * theta)
    assert system.potential_at([3.0], 5.0) == 15
