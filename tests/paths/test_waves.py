"""The sums of eigenstates, against SciPy's functions and the Schrödinger equation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import bohmjax as bj
from bohmjax import exact
from bohmjax._model.guide import Guide

SEEDS = st.integers(0, 2**32 - 1)


def amplitudes_from(draw, count):
    return draw.normal(size=count) + 1j * draw.normal(size=count)


def hydrogen_state(n, ell, m, x):
    r = np.linalg.norm(x)
    norm = np.sqrt((2 / n) ** 3 * special.factorial(n - ell - 1) / (2 * n * special.factorial(n + ell)))
    radial = norm * (2 * r / n) ** ell * np.exp(-r / n) * special.eval_genlaguerre(n - ell - 1, 2 * ell + 1, 2 * r / n)
    return radial * special.sph_harm_y(ell, m, np.arccos(x[2] / r), np.arctan2(x[1], x[0]))


@given(SEEDS)
def test_hydrogen_is_scipys(seed):
    draw, modes = np.random.default_rng(seed), [(1, 0, 0), (2, 1, -1), (3, 2, 1), (4, 3, -2), (9, 2, 0), (30, 25, 23)]
    c, x, t = amplitudes_from(draw, 6), draw.normal(size=3) * 10 ** draw.uniform(-1, 3), draw.uniform(-50, 50)
    terms = [hydrogen_state(*mode, x) * np.exp(0.5j * t / mode[0] ** 2) for mode in modes]
    assert abs(exact.hydrogen(modes, c)(x, t) - c @ terms) <= 1e-10 * abs(c) @ np.abs(terms)


@given(SEEDS)
def test_a_box_and_an_oscillator_are_their_formulas(seed):
    draw, modes = np.random.default_rng(seed), np.array([(1, 2), (3, 1), (2, 40)])
    c, x, t, (mass, omega, side) = amplitudes_from(draw, 3), draw.uniform(0, 1, 2), 0.3, draw.uniform(1, 2, (3, 2))
    k = modes * np.pi / (side + 1)
    terms = np.prod(np.sqrt(2 / (side + 1)) * np.sin(k * (x + 1)) * np.exp(-0.5j * k**2 / mass * t), 1)
    assert_close(exact.box(modes, c, -1.0, side, mass=mass)(x, t), c @ terms, 1e-10)
    xi, norm = (
        np.sqrt(mass * omega) * x,
        (mass * omega / np.pi) ** 0.25 / np.sqrt(2.0**modes * special.factorial(modes)),
    )
    terms = np.prod(norm * special.eval_hermite(modes, xi) * np.exp(-(xi**2) / 2 - 1j * (modes + 0.5) * omega * t), 1)
    assert_close(exact.oscillator(modes, c, omega=omega, mass=mass)(x, t), c @ terms, 1e-10)


@settings(max_examples=6)
@given(SEEDS)
def test_the_flow_that_is_written_out_is_the_gradient_of_the_phase(seed):
    draw = np.random.default_rng(seed)
    modes, c = draw.integers(1, 6, (5, d := draw.integers(1, 4))), amplitudes_from(draw, 5)  # Some come twice.
    x, t, (mass, size) = list(draw.uniform(0, 1, (d, 4))), draw.uniform(-3, 3, 4), draw.uniform(1, 2, (2, d))
    wave = exact.box(modes, c, -size, 1.5, mass=mass) if seed % 2 else exact.oscillator(modes, c, omega=size, mass=mass)
    assert_close(*jax.jit(lambda wave: (wave._momentum(x, t), Guide._momentum(wave, x, t)))(wave), 1e-8)


def test_a_box_is_zero_outside_and_survives_a_pickle():
    wave = pickle.loads(pickle.dumps(exact.box([1], [1.0], 0.0, 2.0)))
    assert_close(wave(np.array([-0.5, 1.0, 2.5])), np.array([0, 1, 0]), 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["open", "walls", "ring"])
def test_a_superposition_of_eigenstates_guides_as_the_exact_one(kind):
    c, starts = np.array([1.0, 0.5j, -0.4]), [0.3, 0.9, 1.6]
    if kind == "open":
        system, x, known = bj.System(bj.potentials.harmonic()), np.linspace(-8, 8, 48), exact.oscillator
    elif kind == "walls":
        system, x = bj.System(domain=bj.domains.walls(0, 2)), np.linspace(0, 2, 33)
        known = lambda modes, c: exact.box(modes + 1, c, 0.0, 2.0)  # noqa: E731
    else:
        system = bj.System(domain=bj.domains.periodic(0, 2 * np.pi), vector_potential=lambda x: 0.2)
        x, k = np.linspace(0, 2 * np.pi, 16, endpoint=False), np.array([0, 1, -1])

        def known(modes, c):
            return lambda x, t: jnp.sum(c * jnp.exp(1j * k[modes] * x - 0.5j * (k[modes] - 0.2) ** 2 * t))

    energies, states = bj.eigenstates(system, x, 3)
    own = [known(np.array([n]), np.ones(1))(x[len(x) // 2 - 2], 0.0) for n in range(3)]
    turns = np.array([each / np.exp(1j * state.S[len(x) // 2 - 2]) for each, state in zip(own, states, strict=True)])
    wave = exact.superposition(energies, states, c * turns / abs(turns))  # The phase of an eigenstate is arbitrary.
    ours, theirs = (
        bj.trajectories(each, starts, system, until=9.0, steps=3) for each in (wave, known(np.arange(3), c))
    )
    assert_close(ours.x, theirs.x, 1e-6)


@pytest.mark.parametrize(
    ("words", "call"),
    {
        "counted from 1": lambda: exact.box([0, 1], [1, 1], 0, 1),
        "whole numbers": lambda: exact.oscillator([0.5], [1]),
        "one for each mode": lambda: exact.oscillator([0, 1], [1, 2, 3]),
        "not all zero": lambda: exact.oscillator([0], [0]),
        "high − low": lambda: exact.box([1], [1], 1, 0),
        "each of the 2 axes": lambda: exact.box([(1, 1)], [1], 0, [1, 2, 3]),
        "l < n": lambda: exact.hydrogen([(1, 1, 0)], [1]),
        "one point of shape": lambda: exact.hydrogen([(1, 0, 0)], [1])(np.zeros(2)),
        "as many states": lambda: exact.superposition([1.0], [], [1]),
    }.items(),
)
def test_bad_input_is_named(words, call):
    with pytest.raises(ValueError, match=words):
        call()
