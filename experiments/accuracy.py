"""The L² error of `carried()` against the number of points, with one set of defaults."""

import warnings
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import reference

import bohmjax as bj
from bohmjax.exact import free_gaussians


class Case(NamedTuple):
    wave: Any  # A function that makes it, since the precision is not set at import.
    time: float
    potential: Any = None
    mass: float = 1.0
    box: tuple[float, float] | None = None  # Of the split-operator reference. None if `wave` is exact.


STANDARD = {
    "two packets": Case(bj.exact.paper_wave, 50),
    "coherent state": Case(lambda: bj.exact.harmonic(2), 2 * np.pi, lambda x: x**2 / 2),
    "colliding packets": Case(lambda: free_gaussians([-4, 4], 0.7, [3, -3], 2**-0.5), 2),
    "double well": Case(lambda: free_gaussians(0, 0.5), np.pi, lambda x: (x**2 / 4 - 1) ** 2, box=(-12, 12)),
    "Eckart barrier": Case(lambda: free_gaussians(-8, 2, 1.6**0.5), 12, lambda x: jnp.cosh(x) ** -2, box=(-140, 140)),
}
# None of these was run while the method's constants were chosen.
HELD_OUT = {
    "deuteron in a double well": Case(
        lambda: free_gaussians(-0.6, 0.12), 1200, lambda x: 0.006 * ((x / 0.7) ** 2 - 1) ** 2, 3670, (-2.5, 2.5)
    ),
    "well with a shaken centre": Case(
        lambda: free_gaussians(0.5, 0.6), 12, lambda x, t: jnp.cosh(0.6 * x - 0.5 * jnp.sin(0.9 * t)) * 3, box=(-10, 10)
    ),
    "smooth step": Case(lambda: free_gaussians(-9, 1.5, 2), 9, lambda x: 0.9 * jnp.tanh(x / 1.5), box=(-80, 80)),
    "three packets in a well": Case(
        lambda: bj.exact.harmonic([-4, 0.5, 3], [0.5, 1, 0.8], [0, 2, -1], [0.6, -0.6, 0.5j], omega=0.7),
        10,
        lambda x: 0.245 * x**2,
    ),
    "washboard": Case(lambda: free_gaussians(0, 1.5, 0.5), 6, lambda x: 0.4 * jnp.cos(x) - 0.2 * x, box=(-80, 80)),
}
PROBLEMS = STANDARD | HELD_OUT
STATIC = [case for case in PROBLEMS.values() if case.potential and case is not HELD_OUT["well with a shaken centre"]]


@cache
def _truth(case, steps):
    x, table = np.linspace(*case.box, 2048), jax.jit(bj.System(case.potential).potential_at)
    static = np.array_equal(table(x, 0.0), table(x, 1.0))
    potential = np.asarray(table(x, 0.0)) if static else lambda t: np.asarray(table(x, t))
    return reference.split_steps(np.asarray(case.wave()(x)), x, potential, case.time, steps, case.mass), x


def error_of(final, case, steps=1000):
    """Against the exact wave, or so many split steps in NumPy."""
    if case.box is None:
        return float(bj.l2_error(final, case.wave().at(case.time)))
    return reference.relative_error(final, *_truth(case, steps))


def _shared_potential(case):
    """The static cases differ only in which term has a weight, so they share one compiled program."""
    if case.potential and case not in STATIC:
        return case.potential
    weights = np.array([float(case is other) for other in STATIC])
    return lambda x: jnp.sum(weights * jnp.stack([other.potential(x) for other in STATIC]))


def carried_error(case, points):
    system, wave = bj.System(_shared_potential(case), float(case.mass)), case.wave()
    state = bj.init(wave, np.linspace(*bj.grids.window(wave), points), system)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bj.RunWarning)
        solution = bj.simulate(state, system, dt=case.time, steps=1, tolerance=1e-10, method=bj.methods.carried())
    return error_of(solution.final, case) if solution.ok else np.inf


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| problem | 64 points | 256 | 512 |")
    for name, case in PROBLEMS.items():
        print(f"| {name} |", *(f"{carried_error(case, n):.0e} |" for n in (64, 256, 512)), flush=True)
