"""Where a known V has no value, or falls so fast that the particle would fall into it."""

import math

import numpy as np

from bohmjax._jax.shapes import Values
from bohmjax._model.sharp import HIGHEST_WALL, Sharp
from bohmjax._model.system import lowest_surface
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._numerics.spectral import cells
from bohmjax._numerics.spectral.lattice import WALLS

LOCATION_EXPONENT = 0.6  # A singularity is located to this power of the rounding, in gaps.
DIRECTIONS = 256  # From which it is approached.
SHEET = 7  # A point is within this factor as near from 95% of all directions, and a sheet is not.


def undefined(sharp: Sharp, values: Values) -> np.ndarray:
    """The points at which these known values are NaN or −inf, and V is so beside them too."""
    found = ~(lowest_surface(values) > -np.inf)
    if found.any():
        aside = sharp.frame.xi[found] * (1 - sharp.eps**0.4) + sharp.eps**0.5 * evenly_mixed(2, len(sharp.mass))[1]
        found[found] = ~(lowest_surface(sharp.at(sharp.frame.points(aside))) > -np.inf)
    return found


def refuse_collapse(sharp: Sharp, found: cells.Roughest) -> None:
    """Refuse a singularity that is strong enough for the particle to fall into it."""
    d, frame = len(sharp.mass), sharp.frame
    zooms = math.ceil(math.log(sharp.eps**LOCATION_EXPONENT / (found.size / frame.spacing).max(), cells.SHRINK))
    found = cells.roughest(sharp.compressed, found.corners, found.size, zooms, sharp.eps)
    directions = np.random.default_rng(0).normal(size=(DIRECTIONS, d))
    radius = 2**9 * np.linalg.norm(found.size * sharp.mass**0.5)  # In coordinates that have a mass of one.
    rays = radius * directions / np.linalg.norm(directions, axis=1, keepdims=True) / sharp.mass**0.5
    near, middle, far = (lowest_surface(sharp.at(found.place + scale * rays)) for scale in (1, 2, 4))
    beyond = (abs(frame.coordinates(found.place + 4 * rays)) > 1) & (np.array(frame.ends) == WALLS)
    is_free = ~beyond.any(1) & (far < sharp.level + HIGHEST_WALL / sharp.inertia.min())
    fall, next_fall = (middle - near)[is_free], (far - middle)[is_free]
    falls = (fall > next_fall) & (next_fall * sharp.inertia.min() > 1)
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
