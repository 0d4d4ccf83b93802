"""Derivatives of `solve(like=)` in each kind of problem, against differences of two calls that plan for themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx

import bohmjax as bj

packet, mean, walls = bj.exact.free_gaussians, bj.observe.mean, bj.domains.walls
pytestmark = pytest.mark.slow


def in_a_box(x, length):
    return jnp.sin(np.pi * x / length) + jnp.sin(2 * np.pi * x / length)


def final_mean(solution):
    return jnp.sum(mean(solution.final))


def last_tracer(solution):
    return solution.tracers[-1].sum()


def kept(solution):
    return bj.observe.norm(solution.final)


def well(x):
    return jnp.sum(x**2 / 2 + x**4 / 20)


def surfaces(x, coupling):
    return jnp.array(
        [[0.2 * jnp.tanh(x), coupling * jnp.exp(-(x**2))], [coupling * jnp.exp(-(x**2)), -0.2 * jnp.tanh(x)]]
    )


# By name: the arguments of `solve` for a parameter near one, and what is measured.
KINDS = {
    "start and tracers": (
        lambda p: (packet(p, 0.8, 0.5), bj.System(well), {"tracers": jnp.array([p / 2])}),
        last_tracer,
    ),
    "mass, far away": (
        lambda p: (packet(0.0, 1.0, 30.0), bj.System(lambda x: jnp.tanh(x / 20 - 2), p), {}),
        final_mean,
    ),
    "end time": (lambda p: (packet(1.0, 0.8), bj.System(well), {"until": 2 * p}), final_mean),
    "drive": (lambda p: (packet(0.0, 0.8), bj.System(lambda x, t: well(x) - x * jnp.sin(p * t)), {}), final_mean),
    "switch": (lambda p: (packet(0.0, 0.8), bj.System(lambda x, t: well(x) - x * (t < p)), {}), final_mean),
    "height of a jump": (
        lambda p: (packet(-6.0, 1.0, 3.0), bj.System(lambda x: 3 * p * (x > 0)), {"accuracy": 1e-3}),
        final_mean,
    ),
    "jump that moves": (
        lambda p: (packet(-4.0, 1.0, 2.0), bj.System(lambda x, t: 2.0 * (x > p * t - 2)), {"accuracy": 3e-3}),
        final_mean,
    ),
    "wall in V": (
        lambda p: (packet(-6.0, 1.0, 4.0), bj.System(lambda x: jnp.where(x > p, jnp.inf, 0.0)), {"accuracy": 1e-4}),
        final_mean,
    ),
    "end of a domain": (lambda p: (lambda x: in_a_box(x, 3 * p), bj.System(domain=walls(0, 3 * p)), {}), final_mean),
    "ring with a flux": (
        lambda p: (
            lambda x: jnp.exp(2 * jnp.cos(x - 3)),
            bj.System(jnp.cos, domain=bj.domains.periodic(0, 2 * np.pi), vector_potential=lambda x: 0.3 * p),
            {"tracers": [3.0]},
        ),
        last_tracer,
    ),
    "absorber": (
        lambda p: (
            packet(0.0, 1.0, 4.0),
            bj.System(lambda x: -0.1j * p * jnp.maximum(abs(x) - 5, 0) ** 4 / 9),
            {"accuracy": 1e-3},
        ),
        kept,
    ),
    "components": (
        lambda p: (lambda x: packet(-4.0, 1.0, 3.0)(x) * np.array([1, 0]), bj.System(lambda x: surfaces(x, p)), {}),
        lambda solution: bj.observe.populations(solution.final)[0],
    ),
    "field in 2D": (
        lambda p: (
            packet([[1.0, 0.0]], 0.8, [[0.0, 1.0]]),
            bj.System(vector_potential=lambda x: p * jnp.array([-x[1], x[0]]) / 2),
            {"near": [1.0, 0.0], "accuracy": 1e-3},
        ),
        final_mean,
    ),
    "hard disc in 2D": (
        lambda p: (
            packet([[-5.0, 0.0]], 0.8, [[3.0, 0.0]]),
            bj.System(lambda x: jnp.where(x @ x < p**2, jnp.inf, 0.0)),
            {"near": [-5.0, 0.0], "accuracy": 0.05},
        ),
        final_mean,
    ),
    "well in 3D": (
        lambda p: (packet([[1.0, 0, 0]], 0.7), bj.System(lambda x: p * x @ x / 2), {"near": [1.0, 0, 0], "until": 1.0}),
        final_mean,
    ),
    "train": (
        lambda p: (
            lambda x: jnp.exp(-jnp.sum((x - np.eye(4)[0]) ** 2) / 2),
            bj.System(lambda x: x @ x / 2 + 0.2 * p * x[1:] @ x[:-1]),
            {"near": np.zeros(4), "steps": 20},
        ),
        final_mean,
    ),
}
CHANGES = {"hard disc in 2D": 0.1}


@pytest.mark.parametrize("name", KINDS)
def test_a_derivative_is_true(name):
    (arguments, measure), change = KINDS[name], CHANGES.get(name, 0.02)

    def ask(parameter, like=None):
        start, system, options = arguments(parameter)
        return bj.solve(start, system, **{"until": 2.0, "steps": 2} | options, like=like)

    def measured(parameter):
        solution = ask(parameter, plan)
        return measure(solution), bj.diagnose(solution).trusted

    plan = [ask(1 - change), ask(1 + change)]
    (below, above), ((value, trusted), slope) = (
        map(measure, plan),
        jax.jit(jax.value_and_grad(measured, has_aux=True))(1.0),
    )
    assert trusted and abs(value - (below + above) / 2) < abs(above - below) / 10
    assert slope == approx((above - below) / (2 * change), rel=change / 2)
