"""What the waves that are known in closed form share."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex

from bohmjax._jax.shapes import ScalarLike
from bohmjax._support.checks import Reals
from bohmjax._support.struct import Struct

Value: TypeAlias = Complex[Array, ""]


class Wave(Struct):
    """An exact solution. Call it as `wave(x, t)`, or as `wave(x)` for t = 0 to give it to `init`."""

    def log(self, x: Reals, t: ScalarLike = 0.0) -> Value:
        """log ψ at one point, which does not underflow."""
        raise NotImplementedError

    def __call__(self, x: Reals, t: ScalarLike = 0.0) -> Value:
        return jnp.exp(self.log(x, t))

    def at(self, t: ScalarLike, *, log: bool = False) -> Callable[[Reals], Value]:
        """The wave at time t as a function of x alone, for `l2_error`."""
        return jax.tree_util.Partial(_log_psi if log else _psi, self, t=t)


def wave_behind(function: object) -> Wave | None:
    """The wave of which this is `Wave.at`, if it is one."""
    return function.args[0] if isinstance(function, jax.tree_util.Partial) and function.func is _psi else None


# A jitted method does not pickle, so `Wave.at` goes through plain functions.
def _psi(wave: Wave, x: Reals, t: ScalarLike) -> Value:
    return wave(x, t)


def _log_psi(wave: Wave, x: Reals, t: ScalarLike) -> Value:
    return wave.log(x, t)
