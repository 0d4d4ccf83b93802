"""A potential with jumps, kinks, singularities or hard walls, as a lattice should see it. docs/sharp.md says why.

Its values at the points would put a jump at the nearest one. So it is projected on the waves that the lattice holds,
and where it is higher than any of those it becomes a soft wall from which they reflect as from the true one.
"""

import math
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.namespace import constant, namespace
from bohmjax._model.frames import Frame
from bohmjax._model.system import lowest_surface
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._numerics.spectral import cells
from bohmjax._numerics.spectral.lattice import PERIODIC, WALLS
from bohmjax._support.shapes import PerAxis, PerPoint, Rows, Scalar, Values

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
LOCATION_EXPONENT = 0.6  # A singularity is located to this power of the rounding, in gaps.
DIRECTIONS = 256  # From which it is approached.
SHEET = 7  # A point is within this factor as near from 95% of all directions, and a sheet is not.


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
    def _inertia(self) -> PerAxis:
        """One over twice the kinetic energy of a wave that turns by a radian in each gap."""
        return constant(self.mass * self.frame.spacing**2)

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

    def _compressed(self, x: Rows) -> Float[Array, "m k"]:
        """Smooth wherever V is, and finite."""
        xp, values = namespace(x), self.at(x)
        values = values - self.level * _identity(values)
        values = (values.real + values.imag).reshape(len(x), -1) * (self._inertia.max() * 2 / np.pi**2)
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
        return cells.roughest(lambda x: constant(self._compressed(x)), *constant((corners, size)), zooms, self.eps)

    def projected(
        self, least_cells: int, plan: cells.Refinement | None, wall_inertia: Scalar | None = None
    ) -> Projection:
        """V for the lattice.

        Args:
            least_cells: of the quadrature, before any is halved.
            wall_inertia: m·gap² of the axes that walls face. None is the largest.
        """
        xp, inertia = namespace(self.mass), self._inertia.max() if wall_inertia is None else wall_inertia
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
        *soft, square = cells.on_lattice(table[..., :-2], self._gaps, self._rings).reshape(-1, table.shape[-1] - 2).T
        soft, wall = xp.stack(soft, 1), xp.zeros_like(square)
        if xp is not np or table[..., -2].any():
            blur = BLUR * xp.maximum(inertia / self._inertia, 1) ** 0.5
            share, strength = xp.moveaxis(cells.on_lattice(table[..., -2:], self._gaps, self._rings, blur), -1, 0)
            wider = cells.on_lattice(table[..., -2:-1], self._gaps, self._rings, WIDER_BLUR * blur)[..., 0]
            wall = _soft_wall(share, strength, wider)
        values = soft if parts == 1 else soft[:, : like.size] + 1j * soft[:, like.size :]
        values = values.reshape(-1, *like.shape[1:]) + wall.reshape(-1, *[1] * (like.ndim - 1)) * one
        return Projection(kinetic * values + self.level * one, kinetic**2 * (square - (soft**2).sum(1)), wall)

    def undefined(self, values: Values) -> np.ndarray:
        """The points at which these known values are NaN or −inf, and V is so beside them too."""
        found = ~(lowest_surface(values) > -np.inf)
        if found.any():
            aside = self.frame.xi[found] * (1 - self.eps**0.4) + self.eps**0.5 * evenly_mixed(2, len(self.mass))[1]
            found[found] = ~(lowest_surface(self.at(self.frame.points(aside))) > -np.inf)
        return found

    def refuse_collapse(self, found: cells.Roughest) -> None:
        """Refuse a singularity that is strong enough for the particle to fall into it. For known values."""
        d, frame = len(self.mass), self.frame
        zooms = math.ceil(math.log(self.eps**LOCATION_EXPONENT / (found.size / frame.spacing).max(), cells.SHRINK))
        found = cells.roughest(self._compressed, found.corners, found.size, zooms, self.eps)
        directions = np.random.default_rng(0).normal(size=(DIRECTIONS, d))
        radius = 2**9 * np.linalg.norm(found.size * self.mass**0.5)  # In coordinates that have a mass of one.
        rays = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True) / self.mass**0.5
        near, middle, far = (lowest_surface(self.at(found.place + scale * rays)) for scale in (1, 2, 4))
        beyond = (abs(frame.coordinates(found.place + 4 * rays)) > 1) & (np.array(frame.ends) == WALLS)
        is_free = ~beyond.any(1) & (far < self.level + HIGHEST_WALL / self._inertia.min())
        fall, next_fall = (middle - near)[is_free], (far - middle)[is_free]
        falls = (fall > next_fall) & (next_fall * self._inertia.min() > 1)
        if not found.misfit or falls.sum() < DIRECTIONS / 8:
            return
        power, fall = np.log2(np.median(fall[falls] / next_fall[falls])), fall[falls]
        across = 1 if np.quantile(fall, 0.95) > SHEET**power * fall.min() else d
        across += 2 * (not is_free.all())  # A node acts as two more dimensions.
        is_critical = power > 1.98 and fall.min() * radius**2 * 4 / 3 > 1.01 * (across - 2) ** 2 / 8
        if is_critical or power > min(across - 0.02, 2.02):
            place = np.round(found.place / frame.spacing, 3) * frame.spacing + 0.0
            raise ValueError(
                f"V has no ground state: it falls as −1/r^{power:.2g} at x = {place.squeeze()}, and the particle "
                "would fall into that point. Soften it, as in −1/√(x² + 1), or for a radial problem give the system "
                "domains.walls(0, inf)"
            )


def _identity(values: Values) -> np.ndarray:
    return np.eye(values.shape[1], dtype=np.int8)[None] if values.ndim > 1 else np.ones(1, np.int8)


def _soft_wall(share: Array, strength: Array, wider: Array) -> PerPoint:
    """From the blurred share of space that is wall, and the blurred V there, in the largest kinetic energy."""
    xp, eps = namespace(share), float(np.finfo(share.dtype).eps)
    special, noise = import_module("scipy.special" if xp is np else "jax.scipy.special"), max(RINGING, 100 * eps)
    share = fullest = xp.maximum(share - noise, 0)
    if_flat = special.ndtr(WIDER_BLUR * special.ndtri(constant(wider).clip(noise, 1 - noise)))
    filled = share + CORNER * xp.maximum(share - if_flat, 0) * (share.ndim > 1)
    for axis in range(share.ndim):
        fullest = xp.stack([xp.roll(fullest, shift, axis) for shift in range(-THIN, THIN + 1)]).max(0)
    height = xp.maximum(strength / (share + eps), 1)
    decay = DECAY * BLUR + PENETRATION / (np.pi * xp.sqrt(height))
    return xp.minimum(height * share, filled / (fullest + RINGING) / (np.pi * decay) ** 2).ravel()
