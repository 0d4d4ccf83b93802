"""A sum of eigenstates that are known on a lattice."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Num

from bohmjax._jax.namespace import namespace
from bohmjax._model import frames
from bohmjax._model.domain import Domain, Interval, checked_domain
from bohmjax._model.frames import Frame
from bohmjax._model.guide import Coordinates, Parts, pair_product
from bohmjax._model.state import State, check_shapes
from bohmjax._model.table import Table, table_fields
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import OPEN, PERIODIC, WALLS
from bohmjax._support import checks
from bohmjax._support.checks import Numbers, Reals
from bohmjax.exact._modes import Superposed, checked_amplitudes, turned
from bohmjax.exact._wave import Wave

FINER = {1: 4, 2: 3}  # By dimension, and otherwise two: the states' Fourier series give the splines more points.


class _Superposition(Superposed, Table):
    energies: Array
    amplitudes: Num[Array, " k"]

    def _from_fields(self, x: Coordinates, t: Array) -> Parts:
        states = self.spline.at(x).reshape(2, len(self.energies), -1, len(t))
        real, imag = pair_product(states, [part[:, None] for part in turned(self.amplitudes, self.energies, t)])
        return real.sum(0), imag.sum(0)


def superposition(energies: Reals, states: Sequence[State], amplitudes: Numbers) -> Wave:
    """Σ c exp(−iEt) ψ over what `eigenstates` returns. It is exact in time, and interpolated between the points.

    It keeps the states' domain and is zero past their lattice. It does not know the mass, so give `trajectories` the
    system. The error of the states themselves is not part of a path's estimate: `eigenstates` warns of that.

    Args:
        energies: `(k,)`.
        states: k states on one even lattice.
        amplitudes: real or complex, `(k,)`. The sum is not renormalised.

    >>> energies, states = bj.eigenstates(bj.System(bj.potentials.harmonic()), np.linspace(-8, 8, 64), 2)
    >>> wave = bj.exact.superposition(energies, states, [1.0, 0.0])
    >>> round(float(abs(wave(0.0, 5.0)) ** 4 * np.pi), 6)
    1.0
    """
    energies = checks.finite("energies", energies)
    if isinstance(states, State) or not isinstance(states, Sequence) or energies.shape != (len(states),) or not states:
        raise ValueError("give as many states as energies, as in superposition(*eigenstates(system, x, k), amplitudes)")
    for state in states:
        check_shapes(state)
    x, shape = checks.known(states[0].x), frames.shape_of(states[0])
    if x is None:
        raise TypeError("the states' points shape the splines and cannot be traced: call superposition outside jit")
    if not all(state.x.shape == x.shape and np.array_equal(state.x, x) for state in states):
        raise ValueError("the states must share one lattice: take them from one call of eigenstates")
    if len(shape) != x[0].size or not frames.is_even(x, shape):
        raise ValueError("the states must lie on an even lattice, as those of eigenstates do")

    frame = frames.spanning(x.astype(float), shape, states[0].ends)
    fields = table_fields(None, *_on_finer_axes(frame, states), _domain_of(frame))
    return _Superposition(*fields, energies, checked_amplitudes(amplitudes, len(states)))


def _on_finer_axes(frame: Frame, states: Sequence[State]) -> tuple[list[np.ndarray], Any]:
    """The axes, and the values on them, with the states and their components on one more axis."""
    parts = [(checks.on_host(state.logR), checks.on_host(state.S)) for state in states]
    xp, factor = namespace(*jax.tree.leaves(parts)), FINER.get(len(frame.shape), 2)
    values = xp.concatenate([(xp.exp(logR) * xp.exp(1j * S)).T.reshape(-1, *frame.shape) for logR, S in parts])
    finer = tuple(
        factor * (n - (end == WALLS)) + (end == WALLS) for n, end in zip(frame.shape, frame.ends, strict=True)
    )
    lows, gaps = frame.centre - frame.half_width, frame.spacing / factor
    axes = [low + gap * np.arange(n) for low, gap, n in zip(lows, gaps, finer, strict=True)]
    return axes, xp.moveaxis(fourier.refined(values, frame.ends, finer), 0, -1)


def _domain_of(frame: Frame) -> Domain:
    lows = frame.centre - frame.half_width
    highs = frame.centre + frame.half_width + frame.spacing * (np.array(frame.ends) == PERIODIC)
    axes = zip(frame.ends, lows, highs, strict=True)
    return checked_domain([None if end == OPEN else Interval(end, low, high) for end, low, high in axes])
