"""Fractions that cover a range evenly and never repeat a pattern."""

import numpy as np

GOLDEN = (5**0.5 - 1) / 2


def evenly_mixed(count: int, columns: int) -> np.ndarray:
    """`(count, columns)` multiples of irrational numbers, modulo one. Any run of rows is spread evenly."""
    primes = [k for k in range(2, 8 * columns + 2) if all(k % j for j in range(2, k))]
    steps = np.array([GOLDEN, *np.sqrt([prime for prime in primes if prime != 5])])[:columns]
    return (0.5 + np.arange(count)[:, None] * steps[None]) % 1


def normal_quantiles(shares: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri  # Slow to import.

    return ndtri(shares)
