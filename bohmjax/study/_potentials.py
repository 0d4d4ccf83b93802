"""Ready-made families of one packet in a potential: over barriers, and in anharmonic wells."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from bohmjax import exact, potentials
from bohmjax._jax.shapes import Scalar
from bohmjax._model.system import System
from bohmjax._run.init import init
from bohmjax._support import checks
from bohmjax.study._family import Problem
from bohmjax.study._levels import in_levels

Draw: TypeAlias = Callable[[float, float], float]

END_HEIGHT = 1e-2  # Of |ψ| at the ends of the grid, as a share of its peak.
POINTS = 64
PROTON = 2000.0  # About its mass, in atomic units.


class Drawn(NamedTuple):
    system: System
    centre: float
    width: float
    momentum: float
    time: float


class Kind(NamedTuple):
    drawn: Callable[[Draw], Drawn]
    box: tuple[float, float]  # With so many sines, the reference is right to 1e-9.
    sines: int
    steps: int  # On `POINTS`. They stay stable when the smallest gap has shrunk to about half.


def _eckart(draw: Draw) -> Drawn:
    barrier = potentials.eckart(0.036 * draw(0.8, 1.2), 2.5 * draw(0.95, 1.3), draw(6.5, 7.5))
    return Drawn(System(barrier, PROTON), 2.0, draw(0.22, 0.3), draw(11, 13), 2500.0)


def _downhill(depth: float, steepness: float, centre: float, x: Scalar) -> Scalar:
    return -depth * jax.nn.sigmoid(steepness * (x - centre))


def _ramp(draw: Draw) -> Drawn:
    ramp = jax.tree_util.Partial(_downhill, 0.006835 * draw(0.6, 1.4), draw(1.5, 3.2), draw(0.7, 1.3))
    return Drawn(System(ramp, PROTON), 0.0, draw(0.14, 0.2), draw(0, 1.5), 2500.0)


def _morse_well(draw: Draw) -> Drawn:
    decay = draw(0.1, 0.25)
    well = potentials.morse(0.5 / decay**2, decay)
    return Drawn(System(well), draw(0.5, 1.3), draw(0.65, 0.8), draw(-0.2, 0.2), draw(2.5, 4))


def _double_well(draw: Draw) -> Drawn:
    well = potentials.double_well(draw(0.6, 1.3), draw(1.8, 2.4))
    return Drawn(System(well), draw(-0.3, 0.3), draw(0.45, 0.6), 0.0, draw(2, 3.3))


BARRIERS = {"eckart": Kind(_eckart, (-20, 50), 768, 3000), "ramp": Kind(_ramp, (-40, 44), 896, 5000)}
WELLS = {"morse": Kind(_morse_well, (-9, 31), 256, 2000), "double": Kind(_double_well, (-9, 9), 256, 3000)}


def _family_of(kinds: Mapping[str, Kind], shape: str, count: int, seed: int, points: int) -> list[Problem]:
    if not isinstance(shape, str) or shape not in kinds:
        raise ValueError(f"shape must be {' or '.join(map(repr, kinds))}, not {shape!r:.80}")
    kind, points = kinds[shape], checks.count("points", points, minimum=10)
    steps = math.ceil(kind.steps * (points / POINTS) ** 2)
    draw, problems = np.random.default_rng(checks.seed(seed)).uniform, []
    for _ in range(checks.count("count", count)):
        system, centre, width, momentum, time = kind.drawn(draw)
        start = exact.free_gaussians(centre, width, momentum)
        x = centre + 2 * width * np.sqrt(-np.log(END_HEIGHT)) * np.linspace(-1, 1, points)
        wave = in_levels(start, system, kind.box, kind.sines)
        problems.append(Problem(init(start, x, system), wave.at(time), time / steps, steps, system, wave))
    return problems


def barriers(count: int, seed: int = 0, *, shape: str = "eckart", points: int = POINTS) -> list[Problem]:
    """Random problems of a packet with m = 2000 that meets a barrier, to t = 2500, in atomic units.

    The grid ends where |ψ| is a hundredth of its peak. The references come from diagonalising H in a large box.

    Args:
        count, seed: how many, and which.
        shape: "eckart" is near Wyatt's barrier: a height of 0.036 ± 20%, a width of 2.4 to 3.25, and a packet with σ
            from 0.22 to 0.3 and p from 11 to 13. "ramp" falls by 0.007 ± 40% as a sigmoid of steepness 1.5 to 3.2,
            beside a slow packet with σ from 0.14 to 0.2.
        points: of each grid.

    >>> [problem.state.x.shape for problem in bj.study.barriers(2, points=48)]
    [(48,), (48,)]
    """
    return _family_of(BARRIERS, shape, count, seed, points)


def wells(count: int, seed: int = 0, *, shape: str = "morse", points: int = POINTS) -> list[Problem]:
    """Random problems of a packet with m = 1 in an anharmonic well. Grids and references are as in `barriers`.

    Args:
        count, seed: how many, and which.
        shape: "morse" has a frequency of one and a decay of 0.1 to 0.25. Its packet starts 0.5 to 1.3 from the bottom,
            and runs to a time of 2.5 to 4. "double" has a height of 0.6 to 1.3 and minima at ±1.8 to ±2.4. Its packet
            starts near the top, and runs to a time of 2 to 3.3.
        points: of each grid.

    >>> (problem,) = bj.study.wells(1, shape="double")
    >>> round(float(bj.observe.norm(problem.state)), 3)
    1.0
    """
    return _family_of(WELLS, shape, count, seed, points)
