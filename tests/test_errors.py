"""Bad input is refused before anything is compiled, with its cause."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bohmjax as bj

X = np.linspace(-3, 3, 21)
CLOUD = np.random.default_rng(0).normal(size=(100, 3))


def gaussian(x):
    return jnp.exp(-jnp.sum(x**2))


def moving(x):
    return gaussian(x) * jnp.exp(2j * x)


def run(psi=gaussian, x=X, system=None, **options):
    return bj.simulate(bj.init(psi, x), system or bj.System(), **{"dt": 0.01, "steps": 5, **options})


CASES = {
    "not sorted": lambda: run(x=[0, 2, 1, 3]),
    "descending": lambda: run(x=X[::-1]),
    "repeated point": lambda: run(x=[0, 1, 1, 2]),
    "x must be finite": lambda: run(x=[0, 1, np.nan]),
    "x must be a real": lambda: run(x="abc"),
    "too few points for the fit": lambda: run(x=X[:6]),
    "too high for a window of 7": lambda: bj.methods.paper(3, 7),
    "too high for a window of 4": lambda: bj.boundary.window(4, 4),
    "ψ is zero at x = 0.*carried": lambda: run(lambda x: x * gaussian(x)),
    "changes sign.*carried": lambda: run(lambda x: (x - 0.1) * gaussian(x)),
    "zero at every point": lambda: run(x=X + 100),
    "psi0 is not finite": lambda: run(jnp.sqrt),
    "cannot trace psi0": lambda: jax.jit(lambda x: bj.init(lambda x: np.exp(-(x**2)), x))(X),
    "cannot trace the potential": lambda: run(system=bj.System(lambda x: 1.0 if x > 0 else 0.0)),
    "cannot trace psi:": lambda: bj.l2_error(bj.init(gaussian, X), math.exp),
    "one number for one point": lambda: run(system=bj.System(lambda x: jnp.ones(3))),
    "creates probability": lambda: run(system=bj.System(lambda x: 1j * x)),
    "potentials.tabulated": lambda: bj.System(X),
    r"x\[0\], x\[1\]": lambda: bj.System(lambda x, y: x * y),
    "name the time t": lambda: bj.System(lambda x, k: k * x**2),
    "one entry an axis": lambda: run(system=bj.System(bj.potentials.eckart([1, 2]))),
    "give energy the state's t": lambda: bj.observe.energy(bj.init(gaussian, X), bj.System(lambda x, t: x * t)),
    "has no edge": lambda: bj.study.errors([], bj.boundary.window(5, 2), bj.methods.carried()),
    "give init and simulate the same system": lambda: run(moving, system=bj.System(mass=1836)),
    "call it with its parameters": lambda: run(system=bj.System(bj.potentials.eckart)),
    "mass must be positive": lambda: bj.System(mass=0),
    "mass has 2 entries": lambda: run(x=CLOUD, system=bj.System(mass=[1, 2])),
    "dt must be positive": lambda: run(dt=0),
    "dt must be positive and finite": lambda: run(dt=np.nan),
    "dt must be one number": lambda: run(dt=[0.1, 0.2]),
    "steps must be a whole number of at least 1": lambda: run(steps=2.5),
    "steps must be a whole number, not True": lambda: run(steps=True),
    "save_every must be": lambda: run(save_every=0),
    "tolerance must be positive": lambda: run(tolerance=0),
    "GB of memory.*save_every": lambda: run(steps=2 * 10**9, save_every=1),
    "method must be a Method": lambda: run(method=bj.methods.paper),
    "tracers must be": lambda: run(tracers=CLOUD),
    "one state has": lambda: bj.simulate(bj.State(X, X, X[1:], X), dt=1, steps=1),
    "must not be negative": lambda: bj.boundary.weighted(-np.ones((3, 5)), 2),
    r"shape \(rows, points\)": lambda: bj.boundary.weighted(np.ones(5), 2),
    "weights for 2 outer points": lambda: bj.methods.paper(boundary=bj.boundary.weighted(np.ones((2, 5)), 2)),
    "3 non-zero weights": lambda: bj.boundary.weighted(np.eye(3, 5), 2),
    "threshold must be positive": lambda: bj.boundary.switch(bj.boundary.kernel(2), bj.boundary.window(5, 4), 0),
    "each edge must be": lambda: bj.boundary.switch(bj.boundary.kernel(2), bj.boundary.window),
    "an edge with weights": lambda: bj.study.sensitivity([], bj.boundary.window(5, 2)),
    "sweep is empty": lambda: bj.sweep(jnp.sin, []),
    "sweep is ragged: .*'a'.* has 2": lambda: bj.sweep(jnp.sin, {"a": [1, 2], "b": [1]}),
    "sweep is ragged: the rows": lambda: bj.sweep(jnp.sin, [[1, 2], [1]]),
    "evenly spaced": lambda: run(x=np.sinh(X / 3), method=bj.methods.carried()),
    "rectangular lattice": lambda: run(x=CLOUD, method=bj.methods.carried()),
    "table's x has a repeated": lambda: bj.potentials.tabulated([3, 2, 2, 1], [0, 1, 2, 3]),
    "table's values must be finite": lambda: bj.potentials.tabulated([1, 2, 3], [0, np.inf, 2]),
    "too few points: a basis of 35": lambda: run(x=CLOUD[:30]),
    "span only 2 of 3": lambda: run(x=CLOUD @ np.array([[1, 0, 1], [0, 1, 1], [0, 0, 0]])),
    "basis of .* GB of memory": lambda: run(x=np.tile(CLOUD, 10) / 9, method=bj.methods.scattered(8, coupling=8)),
    "wave that decays": lambda: bj.grids.window(lambda x: 1.0),
}


@pytest.mark.parametrize("message", CASES)
def test_the_cause_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()


@pytest.mark.parametrize("key", [jax.random.key, jax.random.PRNGKey, jnp.asarray])
def test_a_seed_may_be_a_key(key, wave):
    for draw in (
        lambda seed: bj.grids.random(wave, 8, seed=seed),
        lambda seed: bj.grids.gaussian([0, 0], 1.0, 8, seed=seed),
        lambda seed: bj.grids.product([wave, wave], 8, seed=seed),
        lambda seed: bj.study.packets(1, seed, points=(52,))[0].state.x,
    ):
        first, again, other = (draw(key(number)) for number in (1, 1, 2))
        assert np.array_equal(first, again) and not np.array_equal(first, other)
