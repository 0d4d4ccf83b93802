"""A potential with jumps, kinks, singularities or hard walls, as a lattice should see it. docs/sharp.md says why.

Its values at the points would put a jump at the nearest one. So it is projected on the waves that the lattice holds,
and where it is higher than any of those it becomes a soft wall from which they reflect as from the true one.
"""

import math
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.namespace import constant, namespace
from bohmjax._jax.shapes import PerAxis, PerPoint, Rows, Scalar, Values
from bohmjax._model import frames
from bohmjax._model.frames import Frame
from bohmjax._model.system import lowest_surface
from bohmjax._numerics.spectral import cells
from bohmjax._numerics.spectral.cell_jumps import with_jumps_placed
from bohmjax._numerics.spectral.lattice import PERIODIC

# A soft wall is the true one blurred by a Gaussian, at the height whose decay length puts the node of a slow wave on
# the true surface. That length is DECAY widths of the blur, and PENETRATION times the true wall's own decay length.
BLUR = 0.6  # In gaps. With less, a wall stands over a hundredth of a gap off as it moves between the points.
DECAY, PENETRATION = 0.805, 0.64
# The blur rounds a corner off, which shows when it is made WIDER_BLUR. Adding CORNER times the difference restores it.
WIDER_BLUR, CORNER = 1.5, 1.5
THIN = 5  # In gaps. A wall that the blur leaves below its full height within this distance is raised to it.
HIGHEST_WALL = 1e6  # In the lattice's largest kinetic energy. A higher wall is no harder.
HIGHEST_SURFACE = 4  # The same for one surface of a matrix, where another is low.
LOWEST = -1e4  # Only a singularity goes below this, and in a volume that does not count.
RINGING = 1e-6  # Of the blur, which is done by FFT.
FIRST_CELLS, OVERLAP = 2**11, 0.9  # Of a search over the whole lattice,
AROUND = 4  # and the gaps that one covers round a given place.
SAME_FINENESS = 2  # In m·gap². The axes within this of the finest are those that walls face.
STATIC_CELLS, DRIVEN_CELLS = 2**15, 2**9  # The fewest of a quadrature. A driven V is projected at every step.
FELT = 1 / 3  # Of the bound on a shift in energy: what a jump or a cusp causes.


class Projection(NamedTuple):
    values: Values
    left_out: PerPoint  # The mean square of V's waves past the band.
    wall: PerPoint  # The soft walls' part of the values, in the largest kinetic energy.


class Sharp(NamedTuple):
    """V in a frame at rest."""

    at: Callable[[Rows], Values]
    frame: Frame
    mass: PerAxis
    level: Scalar  # A usual value of V where the wave is.
    eps: float

    @property
    def inertia(self) -> PerAxis:
        """One over twice the kinetic energy of a wave that turns by a radian in each gap."""
        return self.mass * self.frame.spacing**2

    @property
    def _rings(self) -> list[bool]:
        return [end == PERIODIC for end in self.frame.ends]

    @property
    def _gaps(self) -> list[int]:
        return [n - (not is_ring) for n, is_ring in zip(self.frame.shape, self._rings, strict=True)]

    def _tiles(self, counts: list[int]) -> tuple[PerAxis, PerAxis]:
        """The lowest corner and the size of so many cells that tile the lattice."""
        shares = (np.array(self._gaps) / counts).astype(self.mass.dtype)
        return self.frame.centre - self.frame.half_width, self.frame.spacing * shares

    def compressed(self, x: Rows) -> Float[Array, "m k"]:
        """Smooth wherever V is, and finite."""
        xp, values = namespace(x), self.at(x)
        values = values - self.level * _identity(values)
        values = (values.real + values.imag).reshape(len(x), -1) * (self.inertia.max() * 2 / np.pi**2)
        return xp.arcsinh(xp.nan_to_num(values, nan=np.inf).clip(-1e30, 1e30))

    def roughest(self, share: float, around: Rows | None = None) -> cells.Roughest:
        """Where V is least smooth in cells of about this share of a gap: anywhere, or `around` these places."""
        d, (low, whole) = len(self.mass), self._tiles([1] * len(self.mass))
        if around is None:
            count = round(FIRST_CELLS ** (1 / d))
            size, first = whole / (count * OVERLAP), max(self._gaps) / (count * OVERLAP)
            corners = cells.tiling(low, (whole - size) / (count - 1), [count] * d)
        else:
            size, first = AROUND * self.frame.spacing, AROUND
            corners = (around - size / 2).clip(low, low + whole - size)
        zooms = max(math.ceil(math.log(share / first, cells.SHRINK)), 0)
        return cells.roughest(lambda x: constant(self.compressed(x)), *constant((corners, size)), zooms, self.eps)

    def projected(
        self, least_cells: int, plan: cells.Refinement | None, wall_inertia: Scalar | None = None
    ) -> Projection:
        """V for the lattice.

        Args:
            least_cells: of the quadrature, before any is halved.
            plan: for halving them, on known values. With None, jumps are placed in a way that JAX can transform.
            wall_inertia: m·gap² of the axes that walls face. None is the largest.
        """
        xp, inertia = namespace(self.mass), self.inertia.max() if wall_inertia is None else wall_inertia
        kinetic, like = np.pi**2 / (2 * inertia), self.at(self.frame.centre[None])
        one, parts = _identity(like), 1 + xp.iscomplexobj(like)

        def columns(x: Rows) -> Float[Array, "m k"]:
            values = self.at(x) - self.level * one
            floor = lowest_surface(values)
            height = xp.where(floor > -np.inf, xp.minimum(floor, HIGHEST_WALL * kinetic), HIGHEST_WALL * kinetic)[
                :, None
            ]
            is_wall = height > kinetic
            soft = xp.where(is_wall, 0, values.reshape(len(x), -1))
            soft = xp.hstack([soft.real.clip(LOWEST * kinetic, HIGHEST_SURFACE * kinetic), soft.imag][:parts]) / kinetic
            square = xp.minimum((soft**2).sum(1, keepdims=True), HIGHEST_SURFACE**2)
            return xp.hstack([soft, square, is_wall.astype(soft.dtype), is_wall * height / kinetic])

        finer = max(int((least_cells / math.prod(self._gaps)) ** (1 / len(self.mass))), 1)
        counts = [finer * n for n in self._gaps]
        table = cells.gauss_values(columns, *self._tiles(counts), counts, plan)
        if plan is None:
            table = with_jumps_placed(columns, table, *self._tiles(counts))
        *soft, square = cells.on_lattice(table[..., :-2], self._gaps, self._rings).reshape(-1, table.shape[-1] - 2).T
        soft, wall = xp.stack(soft, 1), xp.zeros_like(square)
        if xp is not np or table[..., -2].any():
            blur = BLUR * xp.maximum(inertia / self.inertia, 1) ** 0.5
            share, strength = xp.moveaxis(cells.on_lattice(table[..., -2:], self._gaps, self._rings, blur), -1, 0)
            wider = None  # A line has no corners.
            if len(blur) > 1:
                wider = cells.on_lattice(table[..., -2:-1], self._gaps, self._rings, WIDER_BLUR * blur)[..., 0]
            wall = _soft_wall(share, strength, wider)
        values = soft if parts == 1 else soft[:, : like.size] + 1j * soft[:, like.size :]
        values = values.reshape(-1, *like.shape[1:]) + wall.reshape(-1, *[1] * (like.ndim - 1)) * one
        return Projection(kinetic * values + self.level * one, kinetic**2 * (square - (soft**2).sum(1)), wall)


def projected_for_series(sharp: Sharp, least_cells: int, plan: cells.Refinement | None) -> Projection:
    """What it leaves out is given as the shift in energy that this could cause."""
    xp, inertia = namespace(sharp.mass), sharp.inertia
    inertia = xp.where(inertia < SAME_FINENESS * inertia.min(), inertia, 0).max()
    values, left_out, wall = sharp.projected(least_cells, plan, inertia)
    is_inside = frames.off_walls(sharp.frame).reshape(-1, *[1] * (values.ndim - 1))
    # ψ is zero on a wall, and a singularity there would only slow the series.
    return Projection(
        xp.where(is_inside, values, values[np.argmax(is_inside)][None]), left_out * 2 * inertia / np.pi**2, wall
    )


def usual_level(values: Values, density: Array) -> Scalar:
    """The median of V over a wave."""
    xp, (values, density) = namespace(values, density), constant((values, density))
    heights = xp.nan_to_num(lowest_surface(values), nan=np.inf, neginf=np.inf, posinf=np.inf)
    order = xp.argsort(heights)
    running = xp.cumsum((density.ravel() * (heights < np.inf))[order])
    return xp.nan_to_num(heights[order[xp.sum(running < running[-1] / 2)]], posinf=0)


def _identity(values: Values) -> np.ndarray:
    return np.eye(values.shape[1], dtype=np.int8)[None] if values.ndim > 1 else np.ones(1, np.int8)


def _soft_wall(share: Array, strength: Array, wider: Array | None) -> PerPoint:
    """From the blurred share of space that is wall, and the blurred V there, in the largest kinetic energy."""
    xp, eps = namespace(share), float(np.finfo(share.dtype).eps)
    noise = max(RINGING, 100 * eps)
    share = fullest = filled = xp.maximum(share - noise, 0)
    if wider is not None:
        special = import_module("scipy.special" if xp is np else "jax.scipy.special")
        if_flat = special.ndtr(WIDER_BLUR * special.ndtri(wider.clip(noise, 1 - noise)))
        filled = share + CORNER * xp.maximum(share - if_flat, 0)
    for axis in range(share.ndim):
        fullest = reduce(xp.maximum, [xp.roll(fullest, shift, axis) for shift in range(-THIN, THIN + 1)])
    height = xp.maximum(strength / (share + eps), 1)
    decay = DECAY * BLUR + PENETRATION / (np.pi * xp.sqrt(height))
    return xp.minimum(height * share, filled / (fullest + RINGING) / (np.pi * decay) ** 2).ravel()
