"""Pictures of a `Solution`. Each draws on `ax`, or on new axes, and returns the axes.

`trajectories`, `density`, `arrivals` and `movie` also take the `Paths` of `bohmjax.trajectories`.

`exact`, where it appears, is a function `psi(x, t)` such as those of `bohmjax.exact`. `t` picks the
nearest saved row, and None the last.

`density`, `trajectories` and `movie` also draw V and the walls, beyond 2D in the plane through the wave's peak. A run
forgets its system when it is saved or passes through `jit` or `sweep`: then give it as `system=`.
`system=System()` draws none. Of a matrix they draw the lowest entry on the diagonal.
"""

from bohmjax.plot._histories import error, moments, trajectories
from bohmjax.plot._marginal import marginal
from bohmjax.plot._measurements import arrivals, populations, spectrum
from bohmjax.plot._movie import movie
from bohmjax.plot._snapshots import density, velocity
from bohmjax.plot._units import in_units

__all__ = [
    "arrivals",
    "density",
    "error",
    "in_units",
    "marginal",
    "moments",
    "movie",
    "populations",
    "spectrum",
    "trajectories",
    "velocity",
]
