"""Sums of the bound states of hydrogen."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Int

from bohmjax._model.guide import Coordinates, pair_product
from bohmjax._support.checks import Numbers
from bohmjax.exact._modes import Eigenstates, checked_modes
from bohmjax.exact._wave import Wave

UNROLLED = 4  # Steps of a recurrence. More are a loop, which compiles faster.
TAIL = 20  # Past the turning point 2n², in decay lengths n: ψ is then below 1e-6.


def _polynomials(degrees: np.ndarray, rule: Callable[[int, int], tuple[float, ...]], u: Array, first: Array) -> Array:
    """For each mode k, p[degree] from p[j + 1] = (a + b u) p[j] − c p[j − 1], where `rule(k, j)` is (a, b, c)."""
    if not degrees.any():
        return first

    def climb(pair: tuple[Array, Array], abc: Array) -> tuple[tuple[Array, Array], None]:
        return ((abc[0] + abc[1] * u) * pair[0] - abc[2] * pair[1], pair[0]), None

    rows = [[rule(k, j) if j < degree else (1, 0, 0) for k, degree in enumerate(degrees)] for j in range(max(degrees))]
    table = np.array(rows, u.dtype).transpose(0, 2, 1)[..., None]
    return lax.scan(climb, (first, 0 * first), jnp.asarray(table), unroll=len(rows) <= UNROLLED)[0][0]


def _powers(base: tuple[Array, Array], exponents: np.ndarray) -> tuple[Any, Any]:
    """Of a complex number that is a pair, by squaring: one row for each exponent."""
    power: tuple[Any, Any] = 1, 0
    for bit in range(int(exponents.max()).bit_length()):
        is_set = (exponents >> bit & 1).astype(bool)[:, None]
        power = pair_product(power, (jnp.where(is_set, base[0], 1), jnp.where(is_set, base[1], 0)))
        base = pair_product(base, base)
    return power


class _Hydrogen(Eigenstates):
    def _mass(self) -> np.ndarray:
        return np.ones(())

    def _energies(self, dtype: Any) -> Array:
        return jnp.asarray(-0.5 / np.array(self.modes)[:, 0] ** 2, dtype)

    def _states(self, x: Coordinates) -> tuple[Array, Array]:
        """By recurrences for the normalised Laguerre and Legendre functions, which overflow for no n."""
        (n, ell, signed), dtype = np.array(self.modes).T, x[0].dtype
        m, alpha = abs(signed), 2 * ell + 1

        def column(values: Any) -> np.ndarray:
            return np.asarray(values, dtype)[:, None]

        def laguerre(k: int, j: int) -> tuple[float, ...]:
            scale = ((j + 1) * (j + alpha[k] + 1)) ** -0.5
            return (2 * j + alpha[k] + 1) * scale, -scale, (j * (j + alpha[k])) ** 0.5 * scale

        def legendre(k: int, j: int) -> tuple[float, ...]:
            below, above = (math.sqrt((i**2 - m[k] ** 2) / abs(4 * i**2 - 1)) for i in (m[k] + j, m[k] + j + 1))
            return 0, 1 / above, below / above

        r = jnp.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + jnp.finfo(dtype).tiny ** 0.5)[None]
        rho, per_r = column(2 / n) * r, 1 / r
        log_heights = [math.log(4 / each**4) - math.lgamma(a + 1) for each, a in zip(n, alpha, strict=True)]
        lowest = jnp.exp(column(np.array(log_heights) / 2 + ell * np.log(2 / n)) + column(ell) * jnp.log(r) - rho / 2)
        sectoral = np.sqrt([np.prod(1 + 0.5 / np.arange(1, each + 1)) / (4 * np.pi) for each in m])
        radial = _polynomials(n - ell - 1, laguerre, rho, lowest * column(sectoral * (-1.0) ** np.maximum(signed, 0)))
        size = _polynomials(ell - m, legendre, x[2][None] * per_r, radial)
        real, imag = _powers((x[0][None] * per_r, x[1][None] * per_r), m)
        return size * real, size * imag * column(np.sign(signed))

    def _windows(self) -> np.ndarray:
        n = max(mode[0] for mode in self.modes)
        return np.outer(np.ones(3), [-1, 1]) * (2 * n**2 + TAIL * n)


def hydrogen(modes: Int[ArrayLike, "k 3"], amplitudes: Numbers) -> Wave:
    """A sum of the normalised bound states R_nl(r) Y_lm(θ, φ) of hydrogen, in atomic units.

    Args:
        modes: (n, l, m) of each, `(k, 3)`. Y has the phase of Condon and Shortley, as in SciPy.
        amplitudes: real or complex, `(k,)`. The sum is not renormalised.

    >>> ground = bj.exact.hydrogen([(1, 0, 0)], [1.0])
    >>> round(float(abs(ground(jnp.zeros(3))) ** 2 * np.pi), 6)
    1.0
    """
    numbers, amplitudes = checked_modes(modes, amplitudes, lowest=None)
    for mode in numbers:
        if len(mode) != 3 or not abs(mode[2]) <= mode[1] < mode[0]:
            raise ValueError(f"modes must be a list of (n, l, m) with |m| ≤ l < n, such as [(2, 1, 1)], not {mode}")
    return _Hydrogen(numbers, amplitudes)
