"""A census: `diagnose` against the true error, over seeded random runs of every method and feature, good and bad.

Name the kinds to run, or none for all. Each kind keeps to a few shapes, so that it compiles little.
"""

import sys
import warnings
from collections import Counter
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import reference
import solving
from scipy.integrate import solve_ivp
from solving import Problem, packet

import bohmjax as bj

RIGHT, WRONG = 1e-4, 0.05
STEPS = 1500
CARRIED, FFT = bj.methods.carried(), bj.methods.split_operator()
METHODS = {
    "paper": (bj.methods.paper, 52),
    "least squares": (lambda: bj.methods.paper(4), 52),
    "log form": (lambda: bj.methods.bohmian(form="log"), 52),
    "blended form": (bj.methods.bohmian, 52),
    "carried": (bj.methods.carried, 64),
    "split operator": (bj.methods.split_operator, 128),
}


def spread(draw, low, high):
    """Evenly in the logarithm."""
    return np.exp(draw(np.log(low), np.log(high)))


def with_tolerance(start, x, system, until, method, tolerance=1e-7, **options):
    state = bj.init(start, x, system)
    return bj.simulate(state, system, dt=until, steps=1, tolerance=tolerance, method=method, **options)


def in_a_well(name, wave, omega, reach, time):
    (method, points), system = METHODS[name], bj.System(bj.potentials.harmonic(omega))
    state = bj.init(wave, np.linspace(-reach, reach, points), system)
    solution = bj.simulate(state, system, dt=time / STEPS, steps=STEPS, method=method())
    size = np.sqrt(np.trapezoid(np.exp(2 * np.asarray(state.logR)), state.x))
    return solution, bj.l2_error(solution.final, wave.at(solution.t[-1])) / size


def packets(draw, index):
    """One to three, from gentle overlaps to collisions, on windows from cropped to wide. The wave is exact."""
    name = list(METHODS)[index % len(METHODS)]
    on_lattice = name in ("carried", "split operator")
    count, width, omega = int(draw(1, 4)), draw(0.8, 1.6), draw(0.05, 0.6) * (draw() < 0.4)
    centres = np.where(np.arange(3) < count, (np.arange(3) - (count - 1) / 2) * width * draw(1.5, 4), 0)
    momenta = draw(-1, 1, 3) * (2.5 if on_lattice else 0.3 * (draw() < 0.5))
    wave = bj.exact.harmonic(centres, width, momenta, (np.arange(3) < count) * draw(0.4, 1, 3), omega=omega)
    reach = centres.max() + width * (draw(3, 12) if on_lattice else draw(1.5, 8 if "blended" in name else 5.5))
    return in_a_well(name, wave, omega, reach, spread(draw, 0.3, 60))


def fast_starts(draw, index):
    """Momenta on either side of what the lattice holds."""
    wave = bj.exact.harmonic(draw(-2, 2, 3), 1.0, draw(-25, 25, 3), [1, draw() < 0.5, 0], omega=0.0)
    return in_a_well(("carried", "split operator")[index % 2], wave, 0.0, 14, draw(0.02, 0.2))


def landscapes(draw, index):
    """Wells, barriers, steps and gratings, forward or backward in time, under tolerances from loose to tight."""
    problem = Problem.drawn(draw)
    problem.heights[5], until = 0, problem.until * (-1 if draw() < 0.2 else 1)
    method, reach, points = ((CARRIED, draw(4, 16), 256), (FFT, draw(10, 40), 256), (None, draw(1, 5), 52))[index % 3]
    centres = problem.packets[problem.packets[:, 3] > 0, 0]
    x = np.linspace(centres.min() - reach, centres.max() + reach, points)
    until = until / 4 if method is None else until
    solution = with_tolerance(problem.start, x, problem.system(), until, method, spread(draw, 1e-8, 1e-2))
    return solution, reference.relative_error(solution.final, *problem.truth(until), beyond=method is not None)


def barriers(draw, index):
    """True trajectories over Eckart barriers from wide to narrow, and down or up ramps, on few or many points."""
    if index % 2:
        ramp = jax.tree_util.Partial(_ramp, draw(-0.02, 0.007), spread(draw, 1, 8))
        system, start, x = bj.System(ramp, 2000.0), (0.0, draw(0.14, 0.25), draw(0, 4)), np.linspace(-35, 35, 768)
    else:
        system = bj.System(bj.potentials.eckart(draw(0.015, 0.05), spread(draw, 0.5, 4), 7.0), 2000.0)
        start, x = (2.0, draw(0.2, 0.4), draw(9, 14)), np.linspace(-25, 45, 768)
    until, reach = draw(800, 2800), start[1] * draw(2.5, 6)
    state = bj.init(
        bj.exact.free_gaussians(*start), start[0] + np.linspace(-reach, reach, (32, 64)[index % 4 > 1]), system
    )
    solution = bj.simulate(state, system, dt=until / 6000, steps=6000)
    truth = reference.diagonalised(packet(x, *start), x, np.asarray(system.potential_at(x, 0.0)), until, 2000.0)
    truth *= np.exp(complex(state.logR[0], state.S[0])) / packet(np.asarray(state.x[0]), *start)
    return solution, reference.relative_error(solution.final, truth, x, beyond=False)


def _ramp(rise, steepness, x):
    return rise * jax.nn.sigmoid(steepness * (x - 1))


def long_steps(draw, index):
    problem = Problem.drawn(draw)
    problem.heights[5] = 0
    system, until = problem.system(), spread(draw, 0.3, 8)
    state = bj.init(problem.start, np.linspace(-30, 30, 256), system)
    solution = bj.simulate(state, system, dt=until / 6, steps=6, method=FFT)
    return solution, reference.relative_error(solution.final, *problem.truth(until))


def fine_potentials(draw, index):
    """A grating whose period is near the gap, a jump, or a wall thinner than the gap."""
    grating, wall = spread(draw, 0.3, 30) * (index % 3 == 0), spread(draw, 0.5, 30) * (index % 3 > 0)
    period, place, thickness = draw(0.15, 0.6), draw(-0.5, 0.5), spread(draw, 0.02, 0.3) if index % 3 == 1 else 20.0

    def potential(x):
        return grating * jnp.cos(2 * np.pi * x / period) + jnp.where((x > place) & (x < place + thickness), wall, 0)

    def start(x):
        return packet(x, -2.0, 0.7, 2.0)

    fine, until = np.linspace(-12, 12, 640), draw(0.3, 1.2)
    cells = fine[:, None] + (fine[1] - fine[0]) * np.linspace(-0.5, 0.5, 33) * (wall > 0)
    truth = reference.diagonalised(start(fine), fine, np.mean(np.asarray(potential(cells)), 1), until)
    solution = with_tolerance(
        start, np.linspace(-12, 12, 96), bj.System(potential), until, (CARRIED, FFT)[index % 2], 1e-5
    )
    return solution, reference.relative_error(solution.final, truth, fine)


def pulses(draw, index):
    """One impulse, down to a ten-thousandth of the run, with a tolerance or with fixed steps."""
    until, impulse = 6.0, draw(0.1, 1.5)
    length, middle = until * spread(draw, 1e-4, 0.1), draw(1, 5)

    def force(t, numpy=jnp):
        return (
            numpy.where(abs(t - middle) < length / 2, 1 + numpy.cos(2 * np.pi * (t - middle) / length), 0)
            * impulse
            / length
        )

    x, before = np.linspace(-40, 40, 256), middle - length / 2
    truth = reference.split_steps(packet(x, 0, 1.5), x, 0 * x, before, 1)
    truth = reference.split_steps(truth, x, lambda t: -force(before + t, np) * x, length, 20)
    truth = reference.split_steps(truth, x, 0 * x, until - before - length, 1)
    system, options = bj.System(lambda x, t: -force(t) * x), {"tolerance": 1e-7} if index % 2 else {}
    solution = bj.simulate(
        bj.init(lambda x: packet(x, 0, 1.5), x), system, dt=until / 40, steps=40, method=FFT, **options
    )
    return solution, reference.relative_error(solution.final, truth, x)


def domains(draw, index):
    """A packet in a cosine, on a ring or between walls. The latter is an odd wave on a ring of twice the length."""
    height, width, momentum, until = draw(0, 20), spread(draw, 0.03, 0.3), round(spread(draw, 1, 40)), draw(0.2, 2)
    walls = index % 2

    def start(x):
        numpy = jnp if isinstance(x, jax.Array) else np

        def bump(x):
            return numpy.exp((numpy.cos(x - 1.5) - 1) / (2 * width**2) + 1j * momentum * x)

        return bump(x) - walls * bump(-x)

    domain = bj.domains.walls(0, np.pi) if walls else bj.domains.periodic(0, 2 * np.pi)
    x = np.linspace(0, np.pi, 49) if walls else np.linspace(0, 2 * np.pi, 96, endpoint=False)
    solution = with_tolerance(start, x, bj.System(lambda x: height * jnp.cos(x), domain=domain), until, FFT)
    fine = np.linspace(0, 2 * np.pi, 384, endpoint=False)
    truth = reference.diagonalised(start(fine), fine, height * np.cos(fine), until)
    inside = fine < x[-1]  # Between the run's points too, where the observables read it.
    misses = bj.observe.wave(solution.final)(fine[inside]) - truth[inside]
    return solution, np.linalg.norm(misses) / np.linalg.norm(truth[inside])


def absorbers(draw, index):
    """Against the free wave, where the absorber is zero."""
    wave, until = bj.exact.free_gaussians(0.0, 2.0, spread(draw, 0.7, 5)), draw(5, 25)
    system = bj.System(bj.potentials.absorber(-15, 15, spread(draw, 1, 20), spread(draw, 0.05, 100)))
    solution = with_tolerance(wave, np.linspace(-40, 40, 320), system, until, FFT, 1e-6)
    x, _, logR, S = map(np.asarray, solution.final)
    misses = np.abs(np.exp(logR + 1j * S) - wave(x, until))[np.abs(x) < 15]
    return solution, np.linalg.norm(misses) * (x[1] - x[0]) ** 0.5


def components(draw, index):
    """Two displaced wells with a complex coupling."""
    shift, coupling, centre, until = draw(0, 2), draw(0, 1) * np.exp(6j * draw()), draw(-4, 4), draw(1, 8)

    def potential(x):
        return jnp.array([[(x + shift) ** 2 / 2, coupling], [np.conj(coupling), (x - shift) ** 2 / 2]])

    def start(x):
        return jnp.array([1, 0]) * packet(x, centre, 0.7)

    x, fine = np.linspace(centre - draw(3, 9), centre + draw(3, 9), 64), np.linspace(-18, 18, 192)
    solution = with_tolerance(start, x, bj.System(potential), until, CARRIED, spread(draw, 1e-8, 1e-2))
    truth = reference.diagonalised(
        *(np.asarray(a) for a in (jax.vmap(start)(fine), fine, jax.vmap(potential)(fine))), until
    )
    return solution, reference.relative_error(solution.final, truth, fine)


@jax.jit
def _exact_velocity(wave, spin, t, x):
    slopes = jax.vmap(jax.jacfwd(lambda x: wave.log(x, t)))(x.reshape(-1, 2))
    return (slopes.imag + spin * slopes.real @ np.array([[0, -1], [1, 0]])).ravel()


def vortices(draw, index, spin=None):
    """Tracers among three packets in 2D. The error is the furthest that one strays."""
    wave = bj.exact.free_gaussians(draw(-1.5, 1.5, (3, 2)), 0.8, draw(-1, 1, (3, 2)), np.exp(6j * draw(size=3)))
    starts, x = draw(-1.5, 1.5, (12, 2)), bj.grids.lattice([(-11, 11)] * 2, 64)
    solution = with_tolerance(wave, x, bj.System(spin=spin), 1.5, FFT, spread(draw, 1e-8, 1e-2), tracers=starts)
    velocity = partial(_exact_velocity, wave, 0.0 if spin is None else spin[2])
    exact = solve_ivp(velocity, (0, 1.5), starts.ravel(), rtol=1e-8, atol=1e-8)
    return solution, np.abs(solution.tracers[-1].ravel() - exact.y[:, -1]).max()


def spins(draw, index):
    angle = draw(0, np.pi)
    return vortices(draw, index, np.array([np.sin(angle), 0, np.cos(angle)]))


def fields(draw, index):
    """Two packets in a dot with a uniform field, in a gauge that ripples. They turn as in a well that is stiffer."""
    half_field, omega, until, ripple = draw(-1, 1), draw(0, 1) * (draw() < 0.5), draw(0.5, 6), draw(0, 2)
    wavelength, beat, stiffer = spread(draw, 0.3, 10), draw(0, 3) * (index % 4 > 1), np.hypot(omega, half_field)
    wave = bj.exact.harmonic(draw(-1, 1, (2, 2)), 0.9, draw(-1, 1, (2, 2)), draw(0.3, 1, 2), omega=stiffer)

    def chi(x, t):
        return ripple * wavelength / 6 * jnp.sin(2 * np.pi * (x[0] + x[1] / 2) / wavelength + beat * t)

    def exact(x, t):
        cos, sin = jnp.cos(half_field * t), jnp.sin(half_field * t)
        return wave(jnp.array([cos * x[0] - sin * x[1], sin * x[0] + cos * x[1]]), t) * jnp.exp(1j * chi(x, t))

    def potential(x, t=0.0):
        return omega**2 * (x @ x) / 2 - jax.grad(chi, 1)(x, t)

    def vector(x, t=0.0):
        return half_field * jnp.array([-x[1], x[0]]) + jax.grad(chi)(x, t)

    V, A = (potential, vector) if beat else (lambda x: potential(x), lambda x: vector(x))
    x, system = bj.grids.lattice([(-(reach := draw(5, 13)), reach)] * 2, 64), bj.System(V, vector_potential=A)
    solution = with_tolerance(
        lambda x: exact(x, 0.0), x, system, until, (FFT, CARRIED)[index % 2], spread(draw, 1e-7, 1e-2)
    )
    return solution, bj.l2_error(solution.final, lambda x: exact(x, solution.t[-1])) / bj.observe.norm(
        solution.row(0)
    ) ** 0.5


def _product_error(final, potential, centres, until):
    """From points spread as |ψ|², against a product of 1D waves."""
    fine, x = np.linspace(-8, 20, 192), np.asarray(final.x)
    table = np.asarray(jax.vmap(potential)(fine))
    factors = (reference.diagonalised(packet(fine, centre, 0.7), fine, table, until) for centre in centres)
    exact = np.prod([reference.between(factor, fine)(column) for factor, column in zip(factors, x.T, strict=True)], 0)
    return np.sqrt(np.mean(np.abs(1 - exact / np.exp(np.asarray(final.logR) + 1j * np.asarray(final.S))) ** 2))


def clouds(draw, index):
    decay, until, centres = spread(draw, 0.003, 0.5), draw(0.5, 5), np.array([1.0, -0.5])
    well = bj.potentials.morse(0.5 / decay**2, decay)
    state = bj.init(lambda x: -jnp.sum((x - centres) ** 2) / 1.96, bj.grids.gaussian(centres, 0.7, 512), log=True)
    solution = bj.simulate(state, bj.System(well), dt=until / 100, steps=100, method=bj.methods.scattered())
    return solution, _product_error(solution.final, well, centres, float(solution.t[-1]))


def trains(draw, index):
    """Four Morse wells along axes that are turned a little or a lot, so that the wave is a product of 1D waves."""
    decay, until, centres = spread(draw, 0.003, 0.4), spread(draw, 0.3, 8), draw(-1, 1.5, 4)
    rotation = np.linalg.qr(np.eye(4) + draw(-1, 1, (4, 4)) * spread(draw, 0.01, 1))[0]
    rotation *= np.sign(np.diag(rotation))
    well, reach = bj.potentials.morse(0.5 / decay**2, decay), draw(3, 9)
    system, method = bj.System(lambda x: well(rotation @ x)), bj.methods.tensor([(-reach, reach)] * 4, 28, 6)
    state = method.init(lambda x: -jnp.sum((rotation @ x - centres) ** 2) / 1.96, system, trajectories=128, log=True)
    solution = bj.simulate(state, system, dt=until / 40, steps=40, method=method)
    final = bj.State(solution.final.x @ rotation.T, *list(solution.final)[1:])
    return solution, _product_error(final, well, centres, float(solution.t[-1]))


def questions(draw, index):
    return solving.question(draw)[:2]


COUNTS = {
    packets: 450,
    fast_starts: 40,
    landscapes: 150,
    barriers: 120,
    long_steps: 40,
    fine_potentials: 48,
    pulses: 50,
    domains: 60,
    absorbers: 50,
    components: 40,
    vortices: 20,
    spins: 20,
    fields: 40,
    clouds: 24,
    trains: 40,
    questions: 20,
}


def runs(kind, count, seed):
    """The error and the report of each. A run that stopped counts as wrong."""
    draw = np.random.default_rng(seed).uniform
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        made = (kind(draw, index) for index in range(count))
        return [(float(error) if solution.ok else np.inf, bj.diagnose(solution)) for solution, error in made]


def row(name, results):
    bands = Counter((int(not error < RIGHT) + (not error <= WRONG), report.trusted) for error, report in results)
    cells = [f"{bands[band, True]} / {bands[band, False]}" for band in range(3)]
    worst = max((error for error, report in results if report.trusted), default=0)
    return f"| {name} | {len(results)} | {' | '.join(cells)} | {worst:.1g} |"


def main(names):
    jax.config.update("jax_enable_x64", True)
    print(f"| kind | runs | trusted / doubted below {RIGHT:g} | between | above {WRONG:g} | worst trusted |")
    everything = []
    for kind, count in COUNTS.items():
        if not names or kind.__name__ in names:
            everything += (results := runs(kind, count, seed=1))
            print(row(kind.__name__.replace("_", " "), results), flush=True)
            for index, (error, report) in enumerate(results):
                if (error < RIGHT and not report.trusted) or (report.trusted and not error <= WRONG):
                    print(f"  run {index} has an error of {error:.1e}:", report, file=sys.stderr)
    print(row("all", everything))


if __name__ == "__main__":
    main(sys.argv[1:])
