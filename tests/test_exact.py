"""The exact wave of coupled oscillators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st

from bohmjax import exact


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_coupled_oscillators_lower_for_accelerators(platform):
    def value(stiffness, t):
        return exact.coupled_oscillators(stiffness, 1.0, 0.7)(jnp.ones(3), t).real

    with jax.enable_x64(False):
        program = jax.export.export(jax.jit(jax.value_and_grad(value, 1)), platforms=[platform])(jnp.eye(3), 1.0)
    assert "geev" not in program.mlir_module()  # LAPACK's name for eig, which CUDA would run on the host.


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_the_phase_of_coupled_oscillators_is_continuous(seed):
    """Against log det of the classical spread, unwrapped along a fine line of times."""
    d, generator, times = 8, np.random.default_rng(seed), np.linspace(0, 12, 2400)
    root = generator.normal(size=(d, d))
    stiffness, width = root @ root.T / d + 0.2 * np.eye(d), np.exp(generator.uniform(-1.2, 1.2, d))
    squares, axes = np.linalg.eigh(stiffness)
    turn = np.outer(times, squares**0.5)[:, None]
    spread = (axes * np.cos(turn)) @ axes.T + (axes * np.sin(turn) / squares**0.5) @ axes.T * (0.5j / width**2)
    phase = jax.vmap(exact.coupled_oscillators(stiffness, 0.0, width).log, (None, 0))(np.zeros(d), times).imag
    assert_close(phase, -np.unwrap(np.angle(np.linalg.det(spread))) / 2, 1e-9)
