"""What `solve(like=)` reaches: a census of members between, beside and far from the problems of their plans.

Name the families to run, or none for all. `--seed N` draws other plans.
"""

import argparse
import warnings
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import reference
import sharp
from solving import Problem, packet

import bohmjax as bj

# For each place: how many members a plan gets there, and the range of their distance from its middle, where the
# plan's own two problems are at ±1.
PLACES = {"between": (4, (0, 1)), "beside": (3, (1, 2.5)), "far": (3, (5, 30))}
UNREACHED = 50  # By any packet. The reference leaves out an edge past this, whose resonances its sum cannot resolve.


def square_barrier(width, like=None, height=1.0, accuracy=1e-4):
    system = bj.System(lambda x: jnp.where(abs(x) < width / 2, height, 0.0))
    return bj.solve(bj.exact.free_gaussians(-20.0, 3.0, 1.5), system, until=34.0, accuracy=accuracy, like=like)


def transmission(solution):
    return bj.observe.probability_past(solution.final, 0.0)


def exact_transmission(width, height=1.0):
    """From the transfer matrix, averaged over the packet's momenta."""
    k = np.linspace(0.4, 2.6, 2000)
    inside = jnp.sqrt(k**2 - 2 * height + 0j)
    passed = 1 / (1 + (height * jnp.sin(inside * width) / (k * inside)) ** 2).real
    return jnp.average(passed, weights=np.exp(-18 * (k - 1.5) ** 2))


class Family(NamedTuple):
    """Problems along a line through parameters, with u = ±1 for those of the plan."""

    arguments: Any  # From u to the start, the system and the other arguments of `solve`.
    error: Any  # From u and a final state.
    accuracy: float


def _along(draw, low, high, spread):
    """Random parameters of which some change with u, each by up to its spread."""
    middle, change = draw(low, high), np.multiply(spread, draw(-1, 1, len(low)) * (draw(size=len(low)) < 0.6))
    return lambda u: middle + u * change


def _numpy_for(u):
    return jnp if isinstance(u, jax.Array) else np


def landscapes(draw):
    """The smooth problems of `solving.py`, with heights, places, momenta and the end time changing."""
    base = Problem.drawn(draw)
    changes = _along(draw, np.zeros(9), np.zeros(9), [0.1] * 6 + [0.6, 0.25, 0.03])

    def problem(u):
        change, xp = changes(u), _numpy_for(u)
        moved = base.packets + change[6] * np.eye(4)[0] + change[7] * np.eye(4)[2]
        return base._replace(
            heights=base.heights * xp.exp(change[:6]), packets=moved, until=base.until * xp.exp(change[8])
        )

    def arguments(u):
        own = problem(u)
        static = bj.System(own.static)
        driven = bj.System(lambda x, t: own.static(x) - own.force(t) * x)
        return own.start, driven if base.heights[5] else static, {"until": own.until}

    return Family(arguments, lambda u, final: reference.relative_error(final, *problem(u).truth()), 10 ** draw(-6, -3))


def travellers(draw):
    """A fast packet in a uniform field, whose lattice moves with it."""
    numbers = _along(draw, [0.6, 10, -2, 2], [1.5, 40, 2, 8], [0.03, 1.0, 0.2, 0.0])

    def arguments(u):
        width, momentum, force, until = numbers(u)
        return bj.exact.free_gaussians(0.0, width, momentum), bj.System(lambda x: -force * x), {"until": until}

    def error(u, final):
        width, momentum, force, t = numbers(u)

        def exact(x):
            return sharp.free(x - force * t**2 / 2, t, 0, width, momentum) * np.exp(
                1j * force * t * (x - force * t**2 / 6)
            )

        return sharp.Case(None, None, t, exact, 1.0).error(final)

    return Family(arguments, error, 10 ** draw(-6, -3))


def steps(draw):
    """A barrier or a well with square edges."""
    numbers, until = _along(draw, [-1, 0.5, -1.5, 2.6], [1, 2, 3, 3.2], [0.3, 0.2, 0.3, 0.03]), draw(3, 7)

    def parts(u):
        place, width, height, momentum = numbers(u)
        return place, place + _numpy_for(u).exp(width - 1), height, momentum

    def arguments(u):
        left, right, height, momentum = parts(u)
        system = bj.System(lambda x: height * (x > left) * (x < right))
        return bj.exact.free_gaussians(-15.0, 1.5, momentum), system, {"until": until, "near": -15.0}

    def error(u, final):
        left, right, height, momentum = parts(u)
        edges = [left, right] if right < UNREACHED else [left]
        return sharp.steps(edges, [height, 0][: len(edges)], -15.0, 1.5, momentum, until).error(final)

    return Family(arguments, error, 10 ** draw(-3.5, -2))


def boxes(draw):
    """Three levels between walls that are written into V or given as a domain."""
    numbers, is_in_v = _along(draw, [-1, 1, 0.2], [0, 2, 1], [0.04, 0.04, 0.3]), draw() < 0.5
    levels, until = np.array([1, 2, 5]), draw(0.2, 1)

    def wave(u, x, t):
        (low, high, weight), xp = numbers(u), _numpy_for(x)
        k = np.pi * levels / (high - low)
        return sum(
            w * xp.sin(each * (x - low)) * xp.exp(-0.5j * each**2 * t)
            for w, each in zip((1, weight, 0.3), k, strict=True)
        )

    def arguments(u):
        low, high, _ = numbers(u)
        in_v = bj.System(lambda x: jnp.where((x > low) & (x < high), 0.0, jnp.inf))
        system = in_v if is_in_v else bj.System(domain=bj.domains.walls(low, high))
        return lambda x: wave(u, x, 0), system, {"until": until, "near": 0.3}

    def error(u, final):
        low, high, weight = numbers(u)
        return sharp.Case(
            None,
            None,
            until,
            lambda x: wave(u, x, until) * (x >= low) * (x <= high),
            (high - low) / 2 * (1.09 + weight**2),
        ).error(final)

    return Family(arguments, error, 10 ** draw(-5, -3))


def pulses(draw):
    """A force that is switched on and off, in an anharmonic well."""
    numbers, until = _along(draw, [0.3, -1, 0.5], [1.5, 0.3, 2], [0.1, 0.25, 0.3]), draw(3, 4)
    x = np.linspace(-16, 16, 384)

    def parts(u):
        on, length, force = numbers(u)
        return on, on + _numpy_for(u).exp(length), force

    def well(x):
        return x**2 / 2 + x**4 / 100

    def arguments(u):
        on, off, force = parts(u)
        system = bj.System(lambda x, t: well(x) - force * x * ((t > on) & (t < off)))
        return lambda x: packet(x, 0.5, 0.7), system, {"until": until}

    def error(u, final):
        (on, off, force), psi = parts(u), packet(x, 0.5, 0.7)
        for time, strength in zip(np.diff(np.clip([0, on, off, until], 0, until)), (0, force, 0), strict=True):
            psi = reference.diagonalised(psi, x, well(x) - strength * x, time)
        return reference.relative_error(final, psi, x)

    return Family(arguments, error, 10 ** draw(-6, -3))


def planes(draw):
    """A packet in a harmonic well in 2D."""
    numbers = _along(draw, [0.5, 0.5, -2, -1, 0.5], [1.5, 1.5, 2, 1, 1], [0.04, 0.04, 0.4, 0.4, 0.03])
    until = draw(1, 4)

    def wave(u):
        own = numbers(u)
        return bj.exact.harmonic([[own[2], 0.0]], own[4], [[0.0, own[3]]], omega=own[:2])

    def arguments(u):
        system = bj.System(lambda x: jnp.sum((numbers(u)[:2] * x) ** 2) / 2)
        return wave(u), system, {"until": until, "near": [0.0, 0.0]}

    def error(u, final):
        return sharp.Case(None, None, until, jax.vmap(wave(u).at(until)), 1.0).error(final)

    return Family(arguments, error, 10 ** draw(-4, -2))


PLANS = {landscapes: 12, travellers: 4, steps: 5, boxes: 3, pulses: 5, planes: 3}


def members(family, draw):
    """For each: its place, whether it is trusted, and its error over the accuracy."""

    def ask(u, like=None):
        start, system, options = family.arguments(u)
        return bj.solve(start, system, **options, steps=2, accuracy=family.accuracy, like=like)

    plan = [ask(-1.0), ask(1.0)]
    replay = jax.jit(lambda u: ask(u, plan))
    for place, (count, distances) in PLACES.items():
        for u in draw(*distances, count) * np.sign(draw(-1, 1, count)):
            solution = replay(u)
            trusted = bj.diagnose(solution).trusted
            error = family.error(u, solution.final) / family.accuracy if trusted else np.inf
            if (trusted and not error < 1) or (place == "between" and not trusted):
                print(f"  at u = {u:.2f}, with an error of {error:.2g} accuracies:", solution, flush=True)
            yield place, trusted, error


def row(name, results):
    counts = Counter((place, trusted) for place, trusted, _ in results)
    cells = " | ".join(f"{counts[place, True]} / {counts[place, False]}" for place in PLACES)
    return f"| {name} | {cells} | {max(error for _, trusted, error in results if trusted):.2g} |"


def census(names, seed):
    print(f"| family | trusted / doubted: {' | '.join(PLACES)} | worst trusted error / accuracy |")
    everything = []
    for index, (family, count) in enumerate(PLANS.items()):
        if not names or family.__name__ in names:
            draw = np.random.default_rng([seed, index]).uniform
            everything += (results := [each for _ in range(count) for each in members(family(draw), draw)])
            print(row(family.__name__, results), flush=True)
            jax.clear_caches()
    print(row("all", everything))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", bj.RunWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    census(**vars(parser.parse_args()))
