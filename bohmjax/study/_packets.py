"""A ready-made family: sums of Gaussian packets, whose evolution is known exactly."""

from collections.abc import Sequence

import numpy as np

from bohmjax import exact, potentials
from bohmjax._model.system import System
from bohmjax._run.init import init
from bohmjax._support import checks
from bohmjax.study._family import Problem

MARGINS = {"cropped": (1.7, 2.5), "wide": (3.1, 3.9)}  # Past the outer centres, in widths of a packet.


def packets(
    count: int,
    seed: int = 0,
    *,
    grid: str = "cropped",
    points: Sequence[int] = (40, 52, 64),
    most_packets: int = 3,
    time: float = 5.0,
    dt: float = 0.005,
) -> list[Problem]:
    """Random problems of overlapping packets, still or moving, free or in a shallow well, with m = 1.

    The packets have σ from 1.3 to 1.6, lie 4 to 6 apart, and have amplitudes from 0.6 to 1. Half the
    problems move, with momenta that differ by up to ±0.15, and a third lie in a well with ω up to 0.1.
    One problem in eight is a single packet.

    Args:
        count, seed: how many, and which. The waves depend on these alone.
        grid: "cropped" ends 1.7 to 2.5 σ past the outer centres, and "wide" 3.1 to 3.9 σ.
        points: the grid sizes, taken in turn.
        most_packets: in one wave.
        time, dt: the end time and the step.
    """
    if grid not in MARGINS:
        raise ValueError(f"grid must be 'cropped' or 'wide', not {grid!r}")
    most = checks.count("most_packets", most_packets, minimum=2)
    generator, steps, problems = np.random.default_rng(checks.seed(seed)), round(time / dt), []
    for i in range(checks.count("count", count)):
        draw = generator.uniform
        used = np.arange(most) < (1 if i % 8 == 7 else generator.integers(2, most + 1))
        width, centres = draw(1.3, 1.6), np.cumsum(draw(4, 6, most))
        centres = np.where(used, centres - centres[used].mean(), 0)
        momenta = (draw(-1, 1) + draw(-0.15, 0.15, most)) * (draw() < 0.5)
        # A common momentum must not set the packets out of phase, or nodes form between them.
        amplitudes = used * draw(0.6, 1, most) * np.exp(1j * momenta.mean() * centres)
        omega, margin = draw(0.03, 0.1) * (draw() < 1 / 3), width * draw(*MARGINS[grid])
        wave = exact.harmonic(centres, width, momenta, amplitudes, omega=omega)
        system = System(potentials.harmonic(omega))
        x = np.linspace(centres[used].min() - margin, centres[used].max() + margin, points[i % len(points)])
        problems.append(Problem(init(wave, x, system), wave.at(steps * dt), dt, steps, system))
    return problems
