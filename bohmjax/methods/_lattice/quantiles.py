"""On a line a trajectory keeps its quantile of |ψ|², so it needs no time steps and cannot cross another."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from bohmjax._jax.namespace import constant, namespace
from bohmjax._jax.shapes import Scalar, ScalarLike, Tracers
from bohmjax._model import frames
from bohmjax._model.frames import Wave
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import WALLS, cell_of, lagrange_series
from bohmjax.methods._lattice import health
from bohmjax.methods._lattice.tracers import FELT

FINER = 4  # Cells in each gap of the lattice.
REACH = 4  # The density in a cell is the polynomial through twice as many points.
NEWTON_STEPS = 3
TILT = 2048  # In roundings, across the lattice: it keeps the order of tracers across an empty stretch.
_INTEGRALS = (
    lagrange_series(REACH) / np.arange(2 * REACH, 0, -1)[:, None]
)  # Of each point's weight, from a cell's start.


class Shares(NamedTuple):
    """What each tracer keeps. The nearer tail is counted, so that both have full precision."""

    tail: Float[Array, " m"]  # The probability before it, or on the right minus that after it.
    is_right: Bool[Array, " m"]
    past: Float[Array, " m"]  # How far it lies past an end of the lattice, in half widths.


class Quantiles:
    """The probability of one wave before and after each place."""

    def __init__(self, wave: Wave) -> None:
        (frame, envelope, _), dtype = wave, wave.frame.centre.dtype
        xp, eps, is_walled = namespace(envelope), float(np.finfo(dtype).eps), WALLS in frame.ends
        self.frame, self.cells = frame, FINER * (frame.shape[0] - 1)
        fine = fourier.refined(envelope, frame.ends, (self.cells + 1 if is_walled else FINER * frame.shape[0],))
        density = frames.density(fine)[: self.cells + 1]
        density = density / density.sum() + eps**2 / self.cells
        self.density = xp.concatenate([density[REACH - 1 : 0 : -1], density, density[-2 : -REACH - 1 : -1]])
        weights = enumerate(_INTEGRALS.sum(0).tolist())
        # In noise the polynomial may be negative.
        shares = abs(reduce(xp.add, (weight * self.density[k : k + self.cells] for k, weight in weights)))
        before, after = xp.concatenate([xp.zeros((2, 1), dtype), xp.stack([shares, shares[::-1]])], 1).cumsum(1)
        tilt = TILT * eps * np.linspace(-1, 1, self.cells + 1, dtype=dtype)
        self.tables = xp.stack([before * (1 + tilt), after[::-1] * (tilt - 1)]) / before[-1]

    def _terms(self, cell: Array) -> Array:
        """Of the polynomial by which the probability rises within each cell, the highest power first."""
        if len(cell) > self.cells:
            return self._terms(np.arange(self.cells))[:, cell]  # type: ignore[arg-type]
        nearby = self.density[cell[None] + np.arange(2 * REACH, dtype=np.int32)[:, None]]
        return (_INTEGRALS.astype(nearby.dtype)[..., None] * nearby[None]).sum(1)

    def _curve(self, is_right: Array, cell: Array) -> tuple[Array, Array, list[Array]]:
        """A table at the start of each cell, its rise there, and the terms of that."""
        side, (*terms, _) = is_right.astype(np.int32), self._terms(cell)
        low = self.tables[side, cell]
        rise = self.tables[side, cell + 1] - low
        return low, rise, [*terms, rise - sum(terms)]

    def shares_at(self, x: Tracers) -> Shares:
        xp, xi = namespace(self.tables, x), self.frame.coordinates(x[:, None])[:, 0]
        inside = xp.clip(xi, -1, 1)
        index = (inside + 1) * (self.cells / 2)
        cell = xp.clip(xp.nan_to_num(cell_of(index)), 0, self.cells - 1).astype(np.int32)
        is_right = self.tables[0, cell] > 0.5
        low, _, terms = self._curve(is_right, cell)
        return Shares(low + _rise_and_slope(terms, index - cell.astype(index.dtype))[0], is_right, xi - inside)

    def places_of(self, shares: Shares, steps: int = NEWTON_STEPS) -> Tracers:
        (tail, is_right, past), xp = shares, namespace(self.tables, shares.tail)
        cell = xp.where(is_right, *(xp.searchsorted(table[1:-1], tail) for table in self.tables[::-1])).astype(np.int32)
        low, rise, terms = self._curve(is_right, cell)
        rise = abs(rise) + np.finfo(tail.dtype).tiny ** 0.5
        offset = xp.clip((tail - low) / rise, 0, 1)
        for _ in range(steps):
            value, slope = _rise_and_slope(terms, offset)
            offset = xp.clip(offset + (tail - low - value) / xp.maximum(slope, rise / 8), -1e-3, 1 + 1e-3)
        xi = (cell.astype(offset.dtype) + offset) * (2 / self.cells) - 1
        return self.frame.points((xp.clip(xi, -1, 1) + past)[:, None])[:, 0]


def _rise_and_slope(terms: list[Array], offset: Array) -> tuple[Array, Array]:
    """A polynomial without a constant term, by Horner's rule."""
    value, slope = reduce(
        lambda so_far, term: (so_far[0] * offset + term, so_far[1] * offset + so_far[0]),
        terms[1:],
        (terms[0], 0 * offset),
    )
    return value * offset, slope * offset + value


def follow_quantiles(now: Wave, then: Wave, starts: Tracers) -> Tracers:
    return Quantiles(now).places_of(Quantiles(then).shares_at(starts))


def quantile_doubt(now: Wave, shares: Shares, error: ScalarLike) -> Scalar:
    """How far a tracer may be off in a wave with this L² error, in widths. It moves a share P by up to 2 error √P."""
    table, xp = Quantiles(now), namespace(now.envelope)
    slack = FELT * error * xp.sqrt(abs(shares.tail)) + (FELT * error) ** 2
    low, middle, high = (table.places_of(shares._replace(tail=shares.tail + way * slack), 1) for way in (-1, 0, 1))
    return constant(xp.maximum(high - middle, middle - low).max() / health.widths(*now[:2])[0])
