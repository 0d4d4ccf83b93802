"""What `solve` reaches when told only the question. Name the parts to run: problems census."""

import sys
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import reference
from accuracy import PROBLEMS, Case, error_of

import bohmjax as bj


def packet(x, centre, width, momentum=0.0):
    return (jnp if isinstance(x, jax.Array) else np).exp(
        -(((x - centre) / width) ** 2) / 4 + 1j * momentum * (x - centre)
    )


def molecule(depth, decay, mass, centre, width, until, box):
    return Case(lambda: bj.exact.free_gaussians(centre, width), until, bj.potentials.morse(depth, decay), mass, box)


# In atomic units. Each box holds the faint part that dissociates.
MOLECULES = {
    "I2": molecule(0.02, 0.98, 115666, -0.4, 0.067, 41341, (-1.3, 32)),
    "OH": molecule(0.1994, 1.189, 1728.5, 0.3, 0.13, 35000, (-1.2, 40)),
    "squeezed": molecule(10, 0.3, 400, 2, 0.05, 300, (-4, 16)),
}


def timed(*arguments, **options):
    began = time.perf_counter()
    solution = bj.solve(*arguments, **options)
    verdict = "trusted" if bj.diagnose(solution) else "doubted"
    return (
        solution,
        f"{solution.estimate:.0e} | {verdict} | {len(solution.final.x)} | {time.perf_counter() - began:.0f} |",
    )


def problems():
    print("| problem | error | estimate | verdict | points | seconds |")
    for name, case in (MOLECULES | PROBLEMS).items():
        accuracy = 1e-3 if name in MOLECULES else None
        solution, row = timed(case.wave(), bj.System(case.potential, case.mass), until=case.time, accuracy=accuracy)
        error = error_of(solution.final, case, steps=6000 if name == "OH" else 1000)
        print(f"| {name} | {error:.0e} | {row}", flush=True)
    solution = atom_in_a_laser(None)
    print(f"| atom in a laser | mean {bj.observe.mean(solution.final):.6f} | {solution.estimate:.0e} |", flush=True)
    slits = bj.exact.free_gaussians([[0, 3], [0, -3]], 0.7, [[2, 0], [2, 0]])
    solution, row = timed(slits, until=6.0, near=[0, 0])
    print(f"| double slit | {bj.l2_error(solution.final, slits.at(6.0)) / 2**0.5:.0e} | {row}", flush=True)


def atom_in_a_laser(accuracy):
    """Three cycles at 800 nm on a soft-core atom. Faint, fast electrons fly hundreds of its widths."""
    until = 6 * np.pi / 0.057

    def start(x):
        return (1 + jnp.sqrt(x**2 + 2)) * jnp.exp(-jnp.sqrt(x**2 + 2))

    def potential(x, t):
        return -1 / jnp.sqrt(x**2 + 2) + 0.06 * x * jnp.sin(np.pi * t / until) ** 2 * jnp.sin(0.057 * t)

    return bj.solve(start, bj.System(potential), until=until, accuracy=accuracy)


class Problem(NamedTuple):
    """Two packets among any mix of a well, a barrier, a step, a grating and a drive, in units with m = 1."""

    heights: np.ndarray
    scales: np.ndarray
    packets: np.ndarray
    until: float

    @classmethod
    def drawn(cls, draw):
        heights = draw([0, 0, -2, -1, 0, 0], [1, 0.02, 3, 1, 0.6, 0.5]) * (
            draw(size=6) < [0.4, 0.2, 0.6, 0.3, 0.2, 0.15]
        )
        packets = draw([-7, 0.5, -1, 0.3], [4, 1.8, 3, 1], (2, 4))
        packets[1, 3] *= draw() < 0.4
        return cls(heights, draw(0.6, 2, 4), packets, draw(0.5, 7))

    def start(self, x):
        return sum(weight * packet(x, *shape) for *shape, weight in self.packets)

    def static(self, x):
        numpy, (well, quartic, barrier, step, grating, _) = jnp if isinstance(x, jax.Array) else np, self.heights
        smooth = barrier * (1 - numpy.tanh(x / self.scales[0]) ** 2) + step * numpy.tanh(x / self.scales[1])
        return well * x**2 / 2 + quartic * x**4 + smooth + grating * numpy.cos(x * self.scales[2])

    def force(self, t):
        return self.heights[5] * (jnp if isinstance(t, jax.Array) else np).sin(self.scales[3] * t)

    def system(self, length=1.0, mass=1.0, origin=0.0):
        energy = 1 / (mass * length**2)
        if not self.heights[5]:
            return bj.System(lambda x: energy * self.static((x - origin) / length), mass)
        return bj.System(
            lambda x, t: energy * (self.static((x - origin) / length) - self.force(energy * t) * (x - origin) / length),
            mass,
        )

    def truth(self, until=None):
        """ψ at the end, and its grid."""
        reach, rate = (30, 240) if self.heights[1] else (90, 60)  # A quartic well confines, and makes the tails fast.
        x = np.linspace(-reach, reach, 1536)
        static, until = self.static(x), self.until if until is None else until
        potential = (lambda t: static - self.force(t) * x) if self.heights[5] else static
        return reference.split_steps(self.start(x), x, potential, until, int(rate * abs(until)) + 1), x


def question(draw):
    """A random problem in random units: `solve`'s answer, its true error and the accuracy asked for."""
    problem, (length, mass, accuracy) = Problem.drawn(draw), 10 ** draw([-2, 0, -7], [2, 5, -2])
    origin = 1000 * length * (draw() < 0.5)
    system, until = problem.system(length, mass, origin), problem.until * mass * length**2
    solution = bj.solve(lambda x: problem.start((x - origin) / length), system, until=until, accuracy=accuracy, steps=4)
    return solution, reference.relative_error(solution.final, *problem.truth(), length, origin), accuracy


def census(count=200):
    draw = np.random.default_rng(2).uniform
    answers = (question(draw) for _ in range(count))
    ratios = [error / accuracy for solution, error, accuracy in answers if bj.diagnose(solution)]
    print(
        f"{len(ratios)} of {count} trusted; error / accuracy: median {np.median(ratios):.1g}, worst {max(ratios):.2g}"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ["problems", "census"]:
        {"problems": problems, "census": census}[part]()
