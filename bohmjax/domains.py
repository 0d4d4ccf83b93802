"""Bounded axes, for `System(potential, mass, domain)`.

One of these bounds every axis. To choose for each, give a tuple with None for an open axis.
"""

from typing import Any

from bohmjax._jax.shapes import ScalarLike
from bohmjax._model.domain import Interval, interval
from bohmjax._numerics.spectral.lattice import PERIODIC, WALLS
from bohmjax._support import checks

__all__ = ["periodic", "walls"]


def _checked_interval(kind: str, low: ScalarLike, high: ScalarLike) -> Any:
    check = checks.real if kind == WALLS else checks.finite
    ends = [check(name, value) for name, value in (("low", low), ("high", high))]
    if any(end.ndim for end in ends):
        raise ValueError("low and high must each be one number: for several axes give System a tuple of domains")
    if not checks.is_traced(ends) and not ends[0] < ends[1]:
        raise ValueError(f"low must be below high, not {low} and {high}")
    return interval(kind, *ends)


def walls(low: ScalarLike, high: ScalarLike) -> Interval:
    """Hard walls, at which ψ is zero. Its lattice is `numpy.linspace(low, high, n)`.

    Either end may be infinite, as in `walls(0, numpy.inf)`. The lattice then goes as far that way as the wave does.

    >>> box = bj.System(domain=bj.domains.walls(0, np.pi))
    >>> bj.eigenstates(box, np.linspace(0, np.pi, 33), 3)[0].round(6).tolist()
    [0.5, 2.0, 4.5]
    """
    return _checked_interval(WALLS, low, high)


def periodic(low: ScalarLike, high: ScalarLike) -> Interval:
    """A ring, on which `high` is `low` again. Its lattice is `numpy.linspace(low, high, n, endpoint=False)`."""
    return _checked_interval(PERIODIC, low, high)
