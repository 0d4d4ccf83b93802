"""A sum of eigenstates, each turning at its own energy."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Num

from bohmjax._jax.shapes import ScalarLike
from bohmjax._model.guide import Coordinates, Guide, Parts, pair_product, value_of
from bohmjax._numerics.spectral.phasor import cos_and_sin
from bohmjax._support import checks
from bohmjax._support.checks import Reals
from bohmjax._support.struct import static
from bohmjax.exact._wave import Value, Wave

QuantumNumbers = tuple[tuple[int, ...], ...]


class Superposed(Wave, Guide):
    def __call__(self, x: Reals, t: ScalarLike = 0.0) -> Value:
        return value_of(self, x, t)

    def log(self, x: Reals, t: ScalarLike = 0.0) -> Value:
        """The logarithm of the sum, which does underflow."""
        return jnp.log(self(x, t))


class Eigenstates(Superposed):
    modes: QuantumNumbers = static()
    amplitudes: Num[Array, " k"]

    def _energies(self, dtype: Any) -> Array:
        raise NotImplementedError

    def _states(self, x: Coordinates) -> tuple[Array, Array]:
        """The real and the imaginary part of each, `(k, lanes)`."""
        raise NotImplementedError

    def _point_shape(self) -> tuple[int, ...]:
        return np.shape(self.modes)[1:] * (len(self.modes[0]) > 1)

    def _parts(self, x: Coordinates, t: Array) -> Parts:
        real, imag = pair_product(turned(self.amplitudes, self._energies(t.dtype), t), self._states(x))
        return real.sum(0, keepdims=True), imag.sum(0, keepdims=True)


def turned(amplitudes: Num[Array, " k"], energies: Array, t: Array) -> tuple[Array, Array]:
    """c exp(−iEt) as a pair, `(k, lanes)`."""
    at_start = [part(amplitudes).astype(t.dtype)[:, None] for part in (jnp.real, jnp.imag)]
    return pair_product(at_start, cos_and_sin(-jnp.asarray(energies, t.dtype)[:, None] * t[None]))


def checked_amplitudes(amplitudes: Any, count: int) -> Any:
    values: Any = jnp.asarray(amplitudes) if checks.is_traced(amplitudes) else np.asarray(amplitudes)
    if values.dtype.kind not in "fciu" or values.shape not in ((), (count,)):
        raise ValueError(f"amplitudes must be {count} numbers, one for each mode, not {amplitudes!r:.80}")
    if not checks.is_traced(values) and not (np.isfinite(values).all() and values.any()):
        raise ValueError(f"amplitudes must be finite and not all zero, not {amplitudes!r:.80}")
    return values.reshape(-1)[np.arange(count) % values.size] + 0j


def checked_modes(modes: Any, amplitudes: Any, lowest: int | None) -> tuple[QuantumNumbers, Any]:
    if checks.is_traced(modes):
        raise TypeError("modes shape the program and cannot be traced: close over them, as a list or a NumPy array")
    numbers = np.asarray(modes)
    if numbers.dtype.kind not in "iu" or numbers.ndim not in (1, 2) or not numbers.size:
        raise ValueError(f"modes must be whole numbers of shape (k,) or (k, d), not {modes!r:.80}")
    if lowest is not None and numbers.min() < lowest:
        raise ValueError(f"these modes are counted from {lowest}, so {numbers.min()} is none of them")
    return tuple(map(tuple, numbers.reshape(len(numbers), -1).tolist())), checked_amplitudes(amplitudes, len(numbers))
