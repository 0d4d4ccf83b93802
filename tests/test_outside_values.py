"""A function is compiled again when, and only when, a value that it reads from outside has changed."""

import types
from functools import partial

import jax
import numpy as np
import pytest

import bohmjax as bj


class Model:
    def __init__(self, height):
        self.parts = {"heights": [height]}

    def __call__(self, x):
        return self.height()

    def height(self):
        return self.parts["heights"][0]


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


def test_a_tally_of_calls_is_no_change():
    calls, counts, total = [], {"n": 0}, 0

    def potential(x):
        nonlocal total
        calls.append(1)
        counts["n"] += 1
        total += 1
        return x

    for _ in range(3):
        measure(bj.System(potential))
    assert len(calls) == counts["n"] == total == 1
