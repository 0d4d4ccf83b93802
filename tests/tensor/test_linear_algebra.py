"""The sinc basis, the skeleton and the exponential of a train, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close

from bohmjax._numerics.linalg import low_rank
from bohmjax.methods._tensor import krylov, sinc


def test_the_numerics_agree_with_numpy():
    generator = np.random.default_rng(0)
    u = np.concatenate([generator.uniform(-2, 9, 20), [3, 3.005, 3.02]])
    values, slopes = jax.jit(sinc.basis, static_argnums=1)(u, 8)
    offsets = u[None] - np.arange(8)[:, None]
    assert_close((values, slopes), (np.sinc(offsets), (np.sinc(offsets + 1e-5) - np.sinc(offsets - 1e-5)) / 2e-5), 1e-9)

    matrix = generator.normal(size=(30, 3)) @ generator.normal(size=(3, 12))
    rows, shares, sizes = jax.jit(low_rank.skeleton, static_argnums=2)(matrix, np.ones(30), 5, 1e-12)
    assert_close(shares @ matrix[rows], matrix, 1e-12)
    assert np.count_nonzero(sizes) == 3


def test_the_exponential_cuts_a_long_time_into_pieces():
    def moved(phases):
        vector, error = krylov.exponential(lambda b, v: b[None] * v, phases, krylov.as_parts(np.ones(200) + 0j), 1e-8)
        return krylov.as_complex(vector), error

    phases = np.linspace(-1, 1, 200)
    (found, error), (_, too_long) = (jax.jit(moved)(reach * phases) for reach in (45, 200))
    assert np.linalg.norm(found - np.exp(-45j * phases)) / 200**0.5 < error < 1e-7
    assert too_long > 1


@pytest.mark.slow
@pytest.mark.parametrize("eigenvector", [False, True])
def test_the_exponential_and_its_derivative(eigenvector):
    """An eigenvector ends the recurrence at once, but its derivative needs the whole spectrum."""
    generator = np.random.default_rng(1)
    modes, change = np.linalg.qr(generator.normal(size=(40, 40)))[0], generator.normal(size=(40, 40))
    operator = modes * np.linspace(-3, 9, 40) @ modes.T
    vector = modes[:, 5] + 0j if eigenvector else generator.normal(size=40) + 1j

    def moved(matrix):
        return krylov.as_complex(krylov.exponential(lambda b, v: v @ b.T, matrix, krylov.as_parts(vector), 1e-12)[0])

    expected = [part @ vector for part in scipy.linalg.expm_frechet(-1j * operator, -1j * change)]
    assert_close((moved(operator), jax.jvp(moved, (operator,), (change,))[1]), expected, 1e-9)
