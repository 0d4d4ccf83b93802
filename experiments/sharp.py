"""`solve` on jumps, walls, Coulomb's singularity and rough starts, against exact results.

Parts: census levels screen.
"""

import sys
import time
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import bohmjax as bj


class Case(NamedTuple):
    start: Any
    system: bj.System
    until: float
    exact: Any  # ψ at the end, on rows of points.
    norm: float
    near: Any = 0.0

    def solved(self, accuracy, **options):
        options = {"steps": 2, "near": self.near, "until": self.until, "accuracy": accuracy} | options
        return bj.solve(self.start, self.system, **options)

    def error(self, state):
        """On the state's points, and from the probability that the exact wave has past them."""
        x, own = np.asarray(state.x), np.exp(np.asarray(state.logR) + 1j * np.asarray(state.S))
        shape = np.array(state.lattice or len(x))
        exact, volume = self.exact(x), np.prod((x[-1] - x[0]) / (shape - 1))
        beyond = self.norm - volume * np.sum(abs(exact) ** 2)
        if x.ndim == 1 and beyond < 1e-5 * self.norm:  # The difference is then too rough a measure.
            further = np.linspace(0, x[-1] - x[0], 2001)[1:]
            beyond = np.sum(abs(self.exact(np.append(x[0] - further, x[-1] + further))) ** 2) * further[0]
        return np.sqrt((volume * np.sum(abs(own - exact) ** 2) + max(beyond, 0)) / self.norm)


def free(x, t, centre, width, momentum):
    """A normalised free packet."""
    numpy, spread = jnp if isinstance(x, jax.Array) else np, width + 0.5j * t / width
    exponent = -((x - centre - momentum * t) ** 2) / (4 * width * spread) + 1j * momentum * (
        x - centre - momentum * t / 2
    )
    return numpy.exp(exponent) / np.sqrt(spread * np.sqrt(2 * np.pi))


def steps(edges, heights, centre, width, momentum, until):
    """V is zero, and then has each height from its edge on. The packet is a sum over scattering states."""
    edges, heights = np.array(edges, float), np.append(0.0, heights)

    def exact(x):
        thresholds = np.sqrt(2 * heights[-1:].clip(0))  # The states have a branch point at each.
        cuts = np.unique(np.clip([0, *thresholds, np.inf], max(momentum - 3.5 / width, 0), momentum + 3.5 / width))
        u = np.pi * (np.arange(1500) + 0.5) / 1500
        k = (cuts[:-1, None] + np.diff(cuts)[:, None] * (1 - np.cos(u)) / 2).ravel()
        weights = (np.diff(cuts)[:, None] * np.sin(u) / 2 * np.pi / 1500).ravel()
        numbers = np.sqrt(k**2 - 2 * heights[:, None] + 0j)
        lefts, rights = np.append(edges[0], edges), np.append(edges, edges[-1])
        across = np.exp(1j * numbers * (rights - lefts)[:, None])
        back, onward = np.zeros_like(numbers), np.ones_like(numbers)  # What returns, and what goes right.
        for j in reversed(range(len(edges))):
            seen, ratio = back[j + 1] * across[j + 1] ** 2, numbers[j + 1] / numbers[j]
            back[j] = (1 + seen - ratio * (1 - seen)) / (1 + seen + ratio * (1 - seen))
            onward[j + 1] = across[j] * (1 + back[j]) / (1 + seen)
        incoming = np.exp(-((width * (k - momentum)) ** 2) + 1j * k * (edges[0] - centre) - 0.5j * k**2 * until)
        onward = np.cumprod(onward, 0) * weights * incoming * (width**2 / (2 * np.pi**3)) ** 0.25
        psi = np.zeros(len(x), complex)
        for j in range(len(heights)):
            inside = np.flatnonzero(np.searchsorted(edges, x) == j)
            for part in np.array_split(inside, len(inside) // 512 + 1):
                psi[part] = np.exp(1j * np.outer(x[part] - lefts[j], numbers[j])) @ onward[j]
                if j < len(edges):
                    psi[part] += np.exp(1j * np.outer(rights[j] - x[part], numbers[j])) @ (onward * across * back)[j]
        return psi

    system = bj.System(lambda x: jnp.sum(jnp.where(x > edges, np.diff(heights), 0)))
    return Case(lambda x: free(x, 0, centre, width, momentum), system, until, exact, 1.0, centre)


def hydrogen(charge, ell, weights, until, outer=np.inf):
    """The lowest radial states of one angular momentum."""

    def exact(r, t=until):
        psi = 0
        for n, weight in enumerate(weights, ell + 1):
            size = np.sqrt(charge * special.factorial(n - ell - 1) / special.factorial(n + ell)) / n
            rho = 2 * charge * np.maximum(r, 0) / n
            state = size * rho ** (ell + 1) * np.exp(-rho / 2) * special.eval_genlaguerre(n - ell - 1, 2 * ell + 1, rho)
            psi = psi + weight * state * np.exp(0.5j * (charge / n) ** 2 * t)
        return psi

    system = bj.System(lambda r: (ell * (ell + 1) / (2 * r) - charge) / r, domain=bj.domains.walls(0, outer))
    return Case(lambda r: exact(r, 0.0), system, until, exact, np.sum(np.abs(weights) ** 2), 1.0)


def mirror(place, height, distance, width, momentum, until, angle=None):
    """A flat wall, on a line or at an angle in the plane. The wave is a packet less its mirror image."""
    normal = np.ones(1) if angle is None else np.array([np.cos(angle), np.sin(angle)])

    def depth(x):
        return (x if angle is None else x @ normal) - place

    def wave(x, t):
        along = 1 if angle is None else free(x @ (normal[::-1] * [-1, 1]), t, 0.0, width, momentum / 2)
        return along * (free(depth(x), t, -distance, width, momentum) - free(-depth(x), t, -distance, width, momentum))

    system = bj.System(lambda x: jnp.where(depth(x) > 0, height, 0.0))
    norm = 1 - np.exp(-((distance / width) ** 2) / 2 - 2 * (momentum * width) ** 2)
    near = ((place - distance) * normal).squeeze()
    return Case(lambda x: wave(x, 0.0), system, until, lambda x: wave(x, until) * (depth(x) < 0), norm, near)


def slit(low, high, momenta, weights, until):
    """Plane waves that are cut off at both ends, whose free evolution is a sum of Fresnel integrals."""

    def start(x):
        return jnp.where((x > low) & (x < high), jnp.sum(np.array(weights) * jnp.exp(1j * np.array(momenta) * x)), 0)

    def exact(x):
        def from_edge(edge, k):
            return special.erf((x - edge - k * until) / np.sqrt(2j * until)) * np.exp(1j * k * (x - k * until / 2)) / 2

        return sum(w * (from_edge(low, k) - from_edge(high, k)) for k, w in zip(momenta, weights, strict=True))

    fine = low + (high - low) * (np.arange(10**4) + 0.5) / 10**4
    norm = (high - low) * np.mean(abs(np.exp(1j * np.outer(fine, momenta)) @ weights) ** 2)
    return Case(start, bj.System(), until, exact, norm, (low + high) / 2)


def sinc(band, until):
    def exact(x):
        ends = [special.erf((side * band * until - x) / np.sqrt(-2j * until)) for side in (1, -1)]
        return np.exp(0.5j * x**2 / until) * (ends[0] - ends[1]) * np.sqrt(np.pi / (2j * until)) / (2 * band)

    return Case(lambda x: jnp.sinc(band * x / np.pi), bj.System(), until, exact, np.pi / band)


def lorentzian(width, until):
    def exact(x):
        halves = [special.wofz((side * x + 1j * width) / np.sqrt(2j * until)) for side in (1, -1)]
        return width / 2 * np.sqrt(np.pi / (2j * until)) * sum(halves)

    return Case(lambda x: 1 / (1 + (x / width) ** 2), bj.System(), until, exact, np.pi * width / 2)


def apart(centres, widths, weights, until):
    """Free packets that do not overlap. `solve` is told of the first."""

    def wave(x, t):
        packets = [free(x, t, *each, 0.0) for each in zip(centres, widths, strict=True)]
        return sum(
            w * (each if np.ndim(centres) == 1 else each.prod(-1)) for w, each in zip(weights, packets, strict=True)
        )

    return Case(
        lambda x: wave(x, 0.0), bj.System(), until, lambda x: wave(x, until), np.sum(np.square(weights)), centres[0]
    )


def spread(draw, low, high, *size):
    """Evenly in the logarithm."""
    return np.exp(draw(np.log(low), np.log(high), *size))


def jumps(draw, index):
    edges = np.cumsum([draw(-1, 1), *spread(draw, 0.05, 2, 2)])
    heights, width = draw(-2, 4, 3) * [1, draw() < 0.5, draw() < 0.3], draw(1.5, 2)
    heights[0] *= 30 * (index % 5 == 4) + 1 if heights[0] > 0 else 1
    momentum = draw(2.2, 3)
    return steps(edges, heights, -9 * width, width, momentum, draw(8, 16) * width / momentum), spread(draw, 1e-4, 2e-2)


def coulomb(draw, index):
    charge, ell = spread(draw, 0.5, 3), index % 3
    outer = np.inf if index % 2 else 45 * (ell + 2) / charge
    return hydrogen(charge, ell, draw(0.2, 1, 2), draw(2, 20) / charge**2, outer), spread(draw, 5e-4, 2e-2)


def hard_walls(draw, index):
    angle = draw(0, 2 * np.pi) if index % 3 == 2 else None
    distance, momentum = draw(1, 6), draw(1, 3.5)
    case = mirror(
        draw(-3, 3),
        (np.inf, 1e10)[index % 2],
        distance,
        draw(0.7, 1.2),
        momentum,
        draw(0.6, 2) * distance / momentum,
        angle,
    )
    return case, spread(draw, 1e-6, 1e-2) if angle is None else 0.05


def rough_starts(draw, index):
    low, length, until = draw(-2, 2), spread(draw, 0.3, 3), spread(draw, 0.05, 2)
    k = np.pi / length
    return [
        (slit(low, low + length, [draw(-3, 3)], [1.0], until), draw(0.03, 0.1)),
        (
            slit(low, low + length, [k, -k], np.exp(1j * k * low * np.array([-1, 1])) * [1, -1], until),
            spread(draw, 3e-4, 1e-2),
        ),
        (sinc(k, until), draw(0.02, 0.1)),
        (lorentzian(length, until), spread(draw, 1e-4, 1e-2)),
    ][index % 4]


def parts(draw, index):
    shape = (3,) if index % 2 else (3, 2)
    centres = (np.arange(3) * spread(draw, 25, 400 if index % 2 else 40))[:, None] * draw(0.8, 1, (3, len(shape)))
    centres = (centres * np.sign(draw(-1, 1, centres.shape))).reshape(shape) + draw(-5, 5)
    return apart(centres, draw(0.6, 1.5, shape), spread(draw, 1e-2, 1, 3), draw(0.5, 2)), spread(draw, 1e-5, 1e-3)


COUNTS = {jumps: 30, coulomb: 24, hard_walls: 24, rough_starts: 24, parts: 12}


def asked(kind, draw, index):
    """The solution, its true error and the accuracy asked for."""
    case, accuracy = kind(draw, index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = case.solved(accuracy)
    return solution, case.error(solution.final), accuracy


def census():
    print("| kind | runs | trusted | error over accuracy: median | worst | longest, s |")
    for kind, count in COUNTS.items():
        if len(sys.argv) > 2 and kind.__name__ not in sys.argv:
            continue
        draw, ratios, seconds = np.random.default_rng(3).uniform, [], []
        for index in range(count):
            began = time.perf_counter()
            solution, error, accuracy = asked(kind, draw, index)
            ratios += [error / accuracy] * bj.diagnose(solution).trusted
            seconds.append(time.perf_counter() - began)
            if error > accuracy / 1.2 or not bj.diagnose(solution):
                print(
                    f"  run {index}: {error:.1e} for {accuracy:.1e}, estimated {solution.estimate:.1e}", file=sys.stderr
                )
        cells = f"{len(ratios)} | {np.median(ratios):.1g} | {max(ratios):.2g} | {max(seconds):.0f}"
        print(f"| {kind.__name__.replace('_', ' ')} | {count} | {cells} |", flush=True)


def is_screen(x, y):
    return (abs(x) <= 0.25) & (abs(abs(y) - 1.5) >= 0.5)


def before_screen(x, y):
    return (jnp if isinstance(x, jax.Array) else np).exp(-((x + 6) ** 2) / 4 - y**2 / 16 + 4j * x)


def double_slit(**options):
    system = bj.System(lambda x: jnp.where(is_screen(*x), 1e10, 0.0))
    return bj.solve(lambda x: before_screen(*x), system, until=3.5, near=[-6, 0], accuracy=0.05, **options)


def by_differences(points):
    """What passes the screen, on a grid that fits it with so many points in a unit of length."""
    x, y = np.meshgrid(np.arange(-16 * points, 16 * points) / points, (np.arange(13 * points) / points), indexing="ij")
    is_free, radius = ~is_screen(x, y), 2 * points**2

    def scaled(psi):
        """(H − radius) / radius, for a wave that is even in y."""
        wide = np.pad(psi, 1, "reflect")
        return is_free * (wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]) * np.float32(-0.25)

    orders = np.arange(int(3.5 * radius * 1.02) + 40)
    weights = (2 * (-1j) ** orders * special.jv(orders, 3.5 * radius)).astype(np.complex64)
    older = (before_screen(x, y) * is_free).astype(np.complex64)
    last, total = scaled(older), weights[0] / 2 * older
    for weight in weights[1:]:
        older, last, total = last, 2 * scaled(last) - older, total + weight * last
    density = abs(total) ** 2 * np.where(y == 0, 0.5, 1)
    return density[x > 0].sum(dtype=float) / density.sum(dtype=float)


def levels():
    radial = bj.System(lambda r: -1 / r, domain=bj.domains.walls(0, np.inf)), np.linspace(0, 60, 513)
    in_space = bj.System(lambda x: -1 / jnp.linalg.norm(x)), bj.grids.lattice([(-10, 10)] * 3, 64)
    for name, problem in (("513 radial points", radial), ("64³ points", in_space)):
        print(f"hydrogen's lowest level on {name} is off by {abs(bj.eigenstates(*problem, 1)[0][0] + 0.5):.1e}")


def screen():
    for tracers in (None, 40):
        began = time.perf_counter()
        solution = double_slit(tracers=tracers)
        seconds, passed = time.perf_counter() - began, bj.observe.probability_past(solution.final, 0.0)
        print(f"{tracers=}: {passed:.4f} passes; estimate {solution.estimate:.2g}, {seconds:.0f} s", flush=True)
    points = np.array([8, 16, 24])
    shares = list(map(by_differences, points))
    limit = np.linalg.solve(points[:, None] ** -np.array([0, 4 / 3, 2]), shares)[0]  # Corners give the first power.
    print(f"finite differences: {np.round(shares, 4)}, which extrapolate to {limit:.4f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:2] or ["census", "levels", "screen"]:
        {"census": census, "levels": levels, "screen": screen}[part]()
