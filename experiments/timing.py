"""Clocks for the benchmarks."""

import time

import jax
import numpy as np


def seconds(function):
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def race(*functions, rounds=41):
    """Warm times `(functions, rounds)`, taken in turns so that a busy machine slows all alike."""
    return np.array([[seconds(function) for function in functions] for _ in range(rounds + 1)])[1:].T


def warm(function, rounds=3):
    return np.median(race(function, rounds=rounds))
