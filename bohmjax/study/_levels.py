"""Reference waves in any static 1D potential, from the levels of a large box."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from bohmjax._jax.shapes import Scalar, ScalarLike
from bohmjax._model.system import System
from bohmjax._support.struct import Struct
from bohmjax.exact import Wave


class SineSeries(Struct):
    """Σ terms · sin(k (x − low))."""

    low: float
    k: Float[np.ndarray, " sines"]
    terms: Complex[np.ndarray | Array, " sines"]

    def __call__(self, x: Scalar) -> Complex[Array, ""]:
        return jnp.sum(self.terms * jnp.sin(self.k * (x - self.low)))


class Levels(Struct):
    """ψ(x, t) as a sum over levels, each a sine series."""

    start: SineSeries
    energies: Float[np.ndarray, " levels"]
    states: Float[np.ndarray, "sines levels"]
    amplitudes: Complex[np.ndarray, " levels"]

    def __call__(self, x: Scalar, t: ScalarLike) -> Complex[Array, ""]:
        return self.at(t)(x)

    def at(self, t: ScalarLike) -> SineSeries:
        numpy = jnp if isinstance(t, Array) or isinstance(self.states, Array) else np
        now = self.amplitudes * numpy.exp(-1j * self.energies * t)
        return SineSeries(self.start.low, self.start.k, self.states @ now.real + 1j * (self.states @ now.imag))


@jax.jit
def _sampled(start: Wave, system: System, x: Float[Array, " n"]) -> tuple[Array, Array]:
    return jax.vmap(start)(x), system.potential_at(x, 0.0)


def in_levels(start: Wave, system: System, box: tuple[float, float], sines: int) -> Levels:
    """The wave must keep clear of the walls of the box, and of momenta near π·sines / its length."""
    (low, high), order = box, np.arange(1, sines + 1)
    x, k = low + (high - low) * order / (sines + 1), np.pi * order / (high - low)
    psi, potential = (np.asarray(each, np.result_type(each.dtype, np.float64)) for each in _sampled(start, system, x))
    basis = np.sin(np.outer(k, x - low))
    to_terms = basis * (2 / (sines + 1))
    energies, states = np.linalg.eigh(np.diag(k**2 / (2 * float(system.mass))) + (to_terms * potential) @ basis.T)
    terms = to_terms @ psi
    return Levels(SineSeries(low, k, terms), energies, states, states.T @ terms)
