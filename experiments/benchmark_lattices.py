"""The parts of the benchmark that hold `carried()` and `solve` against other solvers, at equal error."""

import compileall
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import plain_fft
import reference
from solving import atom_in_a_laser, packet
from timing import race, seconds

import bohmjax as bj

ERROR = 1e-5
TOLERANCES = 10 ** -np.arange(4, 9, 0.25)
SIZES = sorted(factor * 2**power for factor in (1, 1.25, 1.5) for power in range(4, 15))
# The start, V, the time, and a grid that holds it all with room to spare.
PROBLEMS = {
    "well": (partial(packet, centre=0, width=0.5), lambda x: (x**2 / 4 - 1) ** 2, np.pi, (-12, 12, 256)),
    "barrier": (
        partial(packet, centre=-8, width=2, momentum=1.6**0.5),
        lambda x: 1 - jnp.tanh(x) ** 2,
        12,
        (-120, 120, 1024),
    ),
    "slope": (
        partial(packet, centre=0, width=1, momentum=40),
        lambda x: 3 * jnp.tanh((x - 200) / 60),
        10,
        (-40, 480, 8192),
    ),
}


def _first(passes, choices):
    return next(choice for choice in choices if passes(choice))


def fitted_fft(start, potential, until, truth, fine):
    """The plain solver with the least box, points and steps that meet the error, all found from the answer."""
    history = [
        reference.split_steps(start(fine), fine, np.asarray(potential(fine)), until * k / 4, 20 * k) for k in (1, 2, 3)
    ]
    density = np.max(np.abs([start(fine), *history, truth]) ** 2, 0)
    outside = (ERROR / 3) ** 2 * np.sum(np.abs(truth) ** 2)
    low, high = (fine[::side][np.argmax(np.cumsum(density[::side]) > outside)] for side in (1, -1))
    exact = reference.between(truth, fine)

    def error(solver, n, steps):
        x = np.linspace(low, high, int(n))
        return np.linalg.norm(solver(start(x), x, np.asarray(potential(x)), until, steps) - exact(x)) / np.linalg.norm(
            start(x)
        )

    n = int(_first(lambda n: error(reference.split_steps, n, 150) < 0.8 * ERROR, SIZES))
    steps = _first(
        lambda steps: error(reference.split_steps, n, steps) < ERROR, np.unique(np.geomspace(1, 300, 40).astype(int))
    )
    x = np.linspace(low, high, n)
    arguments = jax.device_put((start(x), potential(x), x[1] - x[0], until, steps))
    return partial(plain_fft.run, *arguments), f"{n} points, {steps} steps"


# V is closed over, as the plain solver is given its table. As an argument it would be traced at every call.
@partial(jax.jit, static_argnames="potential")
def _carried(state, potential, until, tolerance):
    system = bj.System(potential)
    return bj.simulate(state, system, dt=until, steps=1, tolerance=tolerance, method=bj.methods.carried()).final


@partial(jax.jit, static_argnames="potential")
def _carried_and_judged(state, potential, until, tolerance):
    system = bj.System(potential)
    solution = bj.simulate(state, system, dt=until, steps=1, tolerance=tolerance, method=bj.methods.carried())
    return solution.final, bj.diagnose(solution).trusted


def _in_1d(name, n):
    start, potential, until, grid = PROBLEMS[name]
    fine = np.linspace(*grid)
    truth = reference.split_steps(start(fine), fine, np.asarray(potential(fine)), until, 400)
    theirs, setting = fitted_fft(start, potential, until, truth, fine)
    held = fine[np.abs(start(fine)) > 1e-7]
    ours = partial(_carried, bj.init(start, np.linspace(held[0], held[-1], n)), potential, float(until))
    tolerance = _first(lambda tolerance: reference.relative_error(ours(tolerance), truth, fine) < ERROR, TOLERANCES)
    runs = theirs, partial(ours, tolerance), partial(_carried_and_judged, *ours.args, tolerance)
    plain, *times = np.median(race(*runs), 1)
    print(f"{name}: plain FFT ({setting}) {1e3 * plain:.2f} ms; carried on {n} points, in units of that:")
    labels = f"tolerance {tolerance:.0e}", "with its verdict"
    print(*(f"  {label}: {time / plain:.2f}" for label, time in zip(labels, times, strict=True)), flush=True)


def carried():
    for name, points in (("well", 48), ("barrier", 256), ("slope", 32)):
        _in_1d(name, points)


def potential_2d(x):
    return jnp.sum(x**2 / 2 + 0.02 * x**4) + 0.2 * x[0] * x[1]


def start_2d(x):
    return jnp.exp(-jnp.sum((x - np.array([2.0, -1.0])) ** 2) / 2)


def fixed_steps(steps=200):
    """A packet in a coupled anharmonic well, on the same points and steps as by hand."""
    x, system = bj.grids.lattice([(-7, 7)] * 2, 64), bj.System(potential_2d)
    state, tables = bj.init(start_2d, x), [jax.vmap(jax.vmap(f))(x) for f in (start_2d, potential_2d)]
    for name in ("split_operator", "carried"):
        eager = partial(bj.simulate, system=system, dt=6 / steps, steps=steps, method=getattr(bj.methods, name)())
        jitted = jax.jit(lambda state, eager=eager: eager(state).final)
        runs = partial(plain_fft.run, *tables, 14 / 63, 6.0, steps), partial(jitted, state), partial(eager, state)
        plain, *times = np.median(race(*runs, rounds=11), 1)
        print(f"{name}: by hand {1e3 * plain:.0f} ms; jitted {times[0] / plain:.2f} times that;", end=" ")
        print(f"eager {times[1] / times[0]:.2f} times the jitted")


def carried_2d():
    """The same well, with a tolerance and at equal error."""

    def plain(half_width, n, steps):
        x = bj.grids.lattice([(-half_width, half_width)] * 2, n)
        tables = (jax.vmap(jax.vmap(f))(x) for f in (start_2d, potential_2d))
        return partial(plain_fft.run, *tables, 2 * half_width / (n - 1), 6.0, steps), x[:, 0, 0]

    finest, fine = plain(9, 128, 400)
    truth = np.asarray(finest())

    def error(psi, x, y):
        exact = reference.between(reference.between(truth, fine)(x).T, fine)(y).T
        return np.sqrt(np.sum(np.abs(psi - exact) ** 2) * (x[1] - x[0]) * (y[1] - y[0]) / np.pi)

    def plain_error(*setting):
        run, x = plain(*setting)
        return error(run(), x, x)

    n = _first(lambda n: plain_error(7, n, 200) < 0.8 * ERROR, (32, 36, 40, 48, 64))
    steps = _first(lambda steps: plain_error(7, n, steps) < ERROR, range(10, 200, 4))
    ours = partial(_carried, bj.init(start_2d, bj.grids.lattice([(-4, 8), (-7, 5)], 56)), potential_2d, 6.0)

    def our_error(final):
        x = np.reshape(final.x, (56, 56, 2))
        return error(np.exp(final.logR + 1j * final.S).reshape(56, 56), x[:, 0, 0], x[0, :, 1])

    tolerance = _first(lambda tolerance: our_error(ours(tolerance)) < ERROR, TOLERANCES)
    times = np.median(race(plain(7, n, steps)[0], partial(ours, tolerance), rounds=11), 1)
    print(
        f"2D well: plain FFT ({n}² points, {steps} steps) {1e3 * times[0]:.1f} ms;",
        f"carried {times[1] / times[0]:.2f} times that",
    )


START_SCRIPT = 'import jax, jax.numpy as jnp, numpy as np; jax.config.update("jax_enable_x64", True)\n'
PLAIN_SCRIPT = """import plain_fft
x = np.linspace(-70, 90, 512)
plain_fft.run(np.exp(-((x + 8) ** 2) / 16 + 1.26j * x), np.cosh(x) ** -2, x[1] - x[0], 12.0, 100).block_until_ready()"""
_SOLVE = "import bohmjax as bj\nassert bj.diagnose(bj.solve(lambda x: jnp.exp({}), bj.System(lambda x: {}), {}))"
_PAPER = """import bohmjax as bj
state = bj.init(bj.exact.paper_wave(), np.linspace(-8, 8, 52))
assert bj.diagnose(bj.simulate(state, dt=0.01, steps=500, method=bj.methods.{}()))"""
SCRIPTS = {
    "solve, a 1D barrier": _SOLVE.format("-(x + 8)**2 / 16 + 1.3j * x", "jnp.cosh(x)**-2", "until=16.0, tracers=40"),
    "solve, a 2D well": _SOLVE.format(
        "-((x[0] - 2)**2 + (x[1] + 1)**2) / 2",
        "jnp.sum(x**2 / 2 + 0.02 * x**4) + 0.2 * x[0] * x[1]",
        "until=6.0, near=[0, 0], tracers=40",
    ),
    "solve, a 3D bump": _SOLVE.format(
        "-((x[0] + 4)**2 + (x[1] - 0.3)**2 + x[2]**2) / 4 + 2j * x[0]",
        "2 * jnp.exp(-x @ x / 2)",
        "until=4.0, near=[-4, 0, 0], accuracy=1e-2, tracers=40",
    ),
    "paper(), the paper's wave": _PAPER.format("paper"),
    "bohmian(), the paper's wave": _PAPER.format("bohmian"),
}


def fresh(text):
    """The number that a new process prints last, if any."""
    run = subprocess.run([sys.executable, "-c", text], cwd=Path(__file__).parent, check=True, capture_output=True)
    return [float(word) for word in run.stdout.split()[-1:]]


def cold():
    """Whole fresh processes, from the first import to the verdict."""
    compileall.compile_dir(Path(bj.__file__).parent, quiet=1)  # As pip does, and has done for JAX.
    scripts = (partial(fresh, START_SCRIPT + text) for text in (PLAIN_SCRIPT, *SCRIPTS.values()))
    plain, *times = np.median(race(*scripts, rounds=3), 1)
    print(f"a fresh script with the plain FFT: {plain:.2f} s; in units of that:")
    print(*(f"  {name}: {time / plain:.2f}" for name, time in zip(SCRIPTS, times, strict=True)), sep="\n")


def laser():
    for accuracy in (1e-4, 1e-6):
        print(f"an atom in a laser, to {accuracy:g}: {seconds(partial(atom_in_a_laser, accuracy)):.1f} s")


def compiling():
    state = bj.init(PROBLEMS["barrier"][0], np.linspace(-26, 10, 256))

    def mean(height):
        system = bj.System(bj.potentials.eckart(height))
        solution = bj.simulate(state, system, dt=12.0, steps=1, tolerance=1e-6, method=bj.methods.carried())
        return jnp.sum(jnp.exp(2 * solution.final.logR) * solution.final.x)

    run, gradient = (seconds(lambda f=f: jax.jit(f).lower(1.0).compile() and 0) for f in (mean, jax.grad(mean)))
    print(f"compiling carried with a tolerance: {run:.1f} s; its gradient {gradient / run:.1f} times that")


def wavepacket():
    """Each gets the loosest tolerance at which it is within the error of a dense matrix exponential."""
    import peer_wavepacket as peer
    from scipy.linalg import expm

    for name, (x, start, potential, mass, until) in peer.PROBLEMS.items():
        psi, system = np.asarray(jax.vmap(start)(x)), bj.System(potential, mass)
        table = np.asarray(system.potential_at(x, 0))
        exact = (expm(-1j * until * reference.hamiltonian(x, table, mass)) @ psi.ravel()).reshape(psi.shape)
        state = bj.init(start, x, system)

        def ours(tolerance, state=state, system=system, until=until):
            final = bj.simulate(
                state, system, dt=until, steps=1, tolerance=tolerance, method=bj.methods.split_operator()
            ).final
            return np.exp(np.asarray(final.logR) + 1j * np.asarray(final.S))

        def meets(solver, exact=exact, psi=psi):
            tolerances = 10 ** -np.arange(4, 12, 0.5)
            return partial(
                solver, _first(lambda t: np.linalg.norm(solver(t) - exact) < ERROR * np.linalg.norm(psi), tolerances)
            )

        times = np.median(race(meets(partial(peer.evolved, x, psi, table, mass, until)), meets(ours), rounds=3), 1)
        print(f"{name}: wavepacket {1e3 * times[0]:.0f} ms; ours {times[1] / times[0]:.2f} times that", flush=True)

    x, atom = np.linspace(-30, 30, 256), bj.System(lambda x: -1 / jnp.sqrt(x**2 + 1))
    table = np.asarray(atom.potential_at(x, 0))
    times = np.median(race(partial(peer.levels, x, table, 2), lambda: bj.eigenstates(atom, x, 2), rounds=7), 1)
    print(f"levels: wavepacket {1e3 * times[0]:.0f} ms; ours {times[1] / times[0]:.2f} times that")


_CYCLOTRON = """import bohmjax as bj
def start(x): return jnp.exp(-((x[0] - 1)**2 + x[1]**2) / 2 + 1j * x[1]) / np.pi**0.5
field = bj.System(vector_potential=lambda x: jnp.array([-x[1], x[0]]) / 2)
final = bj.solve(start, field, until=2 * np.pi, near=(1, 0), accuracy=1e-2).final
print(bj.l2_error(final, lambda x: -start(x)))"""
# Points, steps and extent. Each is the quickest of about ten that were tried for its error.
_CRANK_NICOLSON = (192, 160, 16), (320, 280, 17)


def qmsolve():
    """A cyclotron period, in fresh processes. Its finite differences cannot reach our error, so it gets looser ones."""
    theirs = [f"import peer_qmsolve; print(peer_qmsolve.cyclotron_error{each})" for each in _CRANK_NICOLSON]
    scripts = [partial(fresh, text) for text in (START_SCRIPT + _CYCLOTRON, *theirs)]
    times = np.median(race(*scripts, rounds=3), 1)
    for name, script, time in zip(("solve", "qmsolve", "qmsolve"), scripts, times, strict=True):
        print(f"{name}: an error of {script()[0]:.1e} in {time:.1f} s, or {time / times[0]:.2f} times ours")


PARTS = [carried, fixed_steps, carried_2d, cold, laser, compiling, wavepacket, qmsolve]
