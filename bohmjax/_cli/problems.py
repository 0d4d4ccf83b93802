"""The standard problems that `bohmjax run` knows by name."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bohmjax import exact, grids, potentials
from bohmjax._jax.shapes import PerAxis, Scalar
from bohmjax._model.system import System


class Standard(NamedTuple):
    wave: exact.Wave
    system: System
    time: float
    method: str
    points: int  # On each axis of a lattice, or in all.
    windows: Sequence[tuple[float, float]] | None = None  # Of a lattice. None finds it in 1D.
    is_exact: bool = False  # Whether `wave` solves the problem at every time.
    barrier: float | None = None  # Where the transmission is counted.
    tracers: Callable[[], Float[np.ndarray, "m d"]] | None = None
    degree: int = 4  # Of the scattered method.
    cloud: tuple[Sequence[float], float] | None = None  # The centre and spread of a Gaussian |ψ|².

    @property
    def dimensions(self) -> int:
        if self.cloud is not None:
            return len(self.cloud[0])
        return 1 if self.windows is None else len(self.windows)


def _double_slit() -> Standard:
    wave = exact.free_gaussians([[0, 3], [0, -3]], 0.7, [2, 0], 2**-0.5)
    across = exact.free_gaussians([3, -3], 0.7)

    def tracers() -> Float[np.ndarray, "m 2"]:
        return np.stack([np.zeros(48), grids.quantiles(across, 48)], 1)

    return Standard(wave, System(), 6.0, "carried", 64, [(-5.5, 5.5), (-8.5, 8.5)], is_exact=True, tracers=tracers)


def _reaction(bend: float, momentum: float) -> Standard:
    def potential(x: PerAxis) -> Scalar:
        barrier = 0.00625 / jnp.cosh(2 * x[0]) ** 2
        off_path = x[1] + bend * (x[0] ** 2 - 1)
        return barrier + 0.0053 * off_path**2

    wave = exact.free_gaussians([[-1, 0]], 0.25, [momentum, 0], mass=2000)
    windows, cloud = [(-3, 1), (-2, 2)], ([-1, 0], 0.25)
    return Standard(wave, System(potential, 2000), 1500.0, "carried", 128, windows, barrier=0.0, cloud=cloud)


def _morse_chain() -> Standard:
    wells = potentials.morse(12.5, 0.2)
    system = System(lambda x: wells(x) + 0.3 * jnp.sum(x[1:] * x[:-1]))
    centre, spread = [1, 0, 0, 0], 0.5**0.5
    return Standard(
        exact.free_gaussians([centre], spread), system, 3.14, "scattered", 4096, degree=5, cloud=(centre, spread)
    )


PROBLEMS: dict[str, Callable[[], Standard]] = {
    "two-packets": lambda: Standard(exact.paper_wave(), System(), 50.0, "carried", 64, is_exact=True),
    "coherent-state": lambda: Standard(
        exact.harmonic(2.0), System(potentials.harmonic()), 2 * np.pi, "carried", 64, is_exact=True
    ),
    "colliding-packets": lambda: Standard(
        exact.free_gaussians([-4, 4], 0.7, [3, -3], 2**-0.5), System(), 2.0, "carried", 256, is_exact=True
    ),
    "double-well": lambda: Standard(
        exact.free_gaussians(0, 0.5), System(potentials.double_well()), np.pi, "carried", 256
    ),
    "eckart-barrier": lambda: Standard(
        exact.free_gaussians(-8, 2, 1.6**0.5), System(potentials.eckart()), 12.0, "carried", 256, barrier=0.0
    ),
    "double-slit": _double_slit,
    "reaction": lambda: _reaction(0.0, 3.0),
    "curved-reaction": lambda: _reaction(0.4, 4.0),
    "morse-chain": _morse_chain,
}
