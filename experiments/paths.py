"""Paths in known waves against independent answers: a census of their estimates, and quantum relaxation.

Name the parts to run, or none for all.
"""

import sys
import warnings

import jax
import numpy as np
from scipy.optimize import curve_fit
from scipy.stats import qmc

import bohmjax as bj

SIDE = np.pi
BOX = [(0, SIDE)] * 2


def square_of_modes(highest):
    return [(i, j) for i in range(1, highest + 1) for j in range(1, highest + 1)]


def relaxing_amplitudes(highest=4, seed=42):
    return np.exp(1j * np.random.default_rng(seed).uniform(0, 2 * np.pi, highest**2)) / highest


def relaxing_wave(highest=4, seed=42):
    return bj.exact.box(square_of_modes(highest), relaxing_amplitudes(highest, seed), 0.0, SIDE)


def as_the_ground_state(count, seed=0):
    x = np.linspace(0, SIDE, 20001)
    return np.interp(qmc.Sobol(2, rng=seed).random(count), (x - np.sin(2 * x) / 2) / SIDE, x)


def h_function(wave, count, until, steps, cells=32):
    paths = bj.trajectories(wave, as_the_ground_state(count), until=until, steps=steps, accuracy=0.03)
    return paths.t, bj.observe.relaxation(paths, wave, BOX, cells)


def relaxation():
    """Valentini's H in a box, from 2¹⁸ starts."""
    print("H at 0, π, 2π, 3π and 4π:", h_function(relaxing_wave(), 2**18, 4 * np.pi, 4)[1].round(3))


def rate():
    """The time of decay against the number of modes, each as a geometric mean over three sets of phases."""
    counts, times = np.array([3, 4, 5, 6, 8]) ** 2, []
    for modes in counts:
        fitted = []
        for seed in range(3):
            t, H = h_function(relaxing_wave(int(modes**0.5), seed), 2**13, 64 * np.pi / modes, 12, cells=16)
            fitted.append(curve_fit(_decay, np.asarray(t), np.asarray(H), (H[0], t[-1] / 4))[0][1])
        times.append(np.exp(np.mean(np.log(fitted))))
        print(f"{modes} modes: τ = {times[-1]:.2f}", flush=True)
    print(f"τ goes as the number of modes to the power {np.polyfit(np.log(counts), np.log(times), 1)[0]:.2f}")


def _decay(t, height, time):
    return height * np.exp(-t / time) + 255 / 2**14  # With what so few starts give at equilibrium.


def random_wave(draw):
    """A wave of ours, the same as an expression of heyoka's, and a time in which its paths wind a good deal."""
    import heyoka as hy

    kind, d = draw.choice(["box", "oscillator", "hydrogen", "packets"]), int(draw.integers(1, 4))
    k, d = int(draw.integers(2, 9)), 3 if kind == "hydrogen" else d
    x, mass = hy.make_vars(*"xyzw")[:d], 1.0 if kind == "hydrogen" else draw.uniform(0.5, 2)
    amplitudes, shape = draw.normal(size=k) + 1j * draw.normal(size=k), (k, d) if d > 1 else (k,)
    terms = []  # Of each, a real size and a phase.
    if kind == "box":
        modes, sides = draw.integers(1, 6, (k, d)), draw.uniform(2, 4, d)
        wave, until = bj.exact.box(modes.reshape(shape), amplitudes, 0.0, sides, mass=mass), draw.uniform(2, 10)
        for numbers in modes * np.pi / sides:
            size = hy.prod([hy.sin(float(n) * each) for n, each in zip(numbers, x, strict=True)])
            terms.append((size, -float(numbers @ numbers / (2 * mass)) * hy.time))
    elif kind == "oscillator":
        modes, omega = draw.integers(0, 5, (k, d)), draw.uniform(0.5, 2, d)
        wave, until = bj.exact.oscillator(modes.reshape(shape), amplitudes, omega=omega, mass=mass), draw.uniform(5, 30)
        for numbers in modes:
            factors = [_hermite(n, float(mass * w) ** 0.5 * each) for n, w, each in zip(numbers, omega, x, strict=True)]
            terms.append((hy.prod(factors), -float(numbers @ omega) * hy.time))
    elif kind == "hydrogen":
        modes = [(n, ell, draw.integers(-ell, ell + 1)) for n in draw.integers(1, 5, k) for ell in [draw.integers(n)]]
        wave, until = bj.exact.hydrogen(modes, amplitudes), draw.uniform(50, 500)
        terms = [_hydrogen(*mode, x) for mode in modes]
    else:
        centres, momenta = draw.uniform(-4, 4, (k, d)), draw.uniform(-2, 2, (k, d))
        wave = bj.exact.free_gaussians(centres.reshape(shape), 1.0, momenta.reshape(shape), amplitudes, mass=mass)
        until, age = draw.uniform(2, 10), hy.time / (2 * mass)
        for centre, momentum in zip(centres.tolist(), momenta.tolist(), strict=True):
            axes = list(zip(x, centre, momentum, strict=True))
            square = hy.sum([(each - c - 2 * p * age) ** 2 for each, c, p in axes]) / (4 * (1 + age**2))
            terms.append((hy.exp(-square), square * age + hy.sum([p * (each - c - p * age) for each, c, p in axes])))
    return kind, wave, taylor_system(x, terms, amplitudes, mass), until * draw.choice([1, -1])


def _polynomial(series, x):
    total = 0 * x
    for coefficient in series[::-1]:
        total = total * x + float(coefficient)
    return total


def _hermite(n, x):
    from scipy.special import factorial, hermite

    return _polynomial(np.round(hermite(n).c[::-1]), x) / float(2**n * factorial(n)) ** 0.5


def _hydrogen(n, ell, m, x):
    import heyoka as hy
    from scipy.special import binom, factorial

    r, across = hy.sqrt(hy.sum([each**2 for each in x])), hy.sqrt(x[0] ** 2 + x[1] ** 2)
    laguerre = [(-1) ** j * binom(n + ell, n - ell - 1 - j) / factorial(j) for j in range(n - ell)]
    legendre = np.polynomial.Legendre.basis(ell).convert(kind=np.polynomial.Polynomial).deriv(abs(m)).coef
    norm = (2 / n) ** 3 * factorial(n - ell - 1) / (2 * n * factorial(n + ell))
    norm *= (2 * ell + 1) / (4 * np.pi) * factorial(ell - abs(m)) / factorial(ell + abs(m))
    radial = (2 / float(n) * r) ** int(ell) * hy.exp(-r / float(n)) * _polynomial(laguerre, 2 / float(n) * r)
    angular = _polynomial(legendre, x[2] / r) * (across / r) ** int(abs(m)) * (-1.0) ** int(max(m, 0))
    return float(norm) ** 0.5 * radial * angular, float(m) * hy.atan2(x[1], x[0]) + hy.time / float(2 * n**2)


def taylor_system(x, terms, amplitudes, mass=1.0):
    """The equations of the paths in Σ amplitude · size · exp(i phase), for heyoka."""
    import heyoka as hy

    turned = [
        (float(abs(c)) * size, phase + float(np.angle(c))) for c, (size, phase) in zip(amplitudes, terms, strict=True)
    ]
    real, imag = (hy.sum([size * part(phase) for size, phase in turned]) for part in (hy.cos, hy.sin))
    density = float(mass) * (real**2 + imag**2)
    return [(each, (real * hy.diff(imag, each) - imag * hy.diff(real, each)) / density) for each in x]


def by_heyoka(system, starts, times):
    """In extended precision, at its rounding."""
    import heyoka as hy

    wide = np.longdouble
    taylor, rows = hy.taylor_adaptive(system, np.zeros(len(system), wide), fp_type=wide, compact_mode=True), []
    for start in starts.reshape(len(starts), -1):
        taylor.time, taylor.state[:] = wide(times[0]), start
        found = taylor.propagate_grid(np.array(times, wide), max_steps=10**5)[-1]
        rows.append(np.pad(found.astype(float), ((0, len(times) - len(found)), (0, 0)), constant_values=np.nan))
    return np.stack(rows, 1)


def census(seed=1, waves=40, count=64):
    """Random waves, accuracies and rows, against the Taylor integrator heyoka."""
    draw, results = np.random.default_rng(seed), {}
    for _ in range(waves):
        kind, wave, system, until = random_wave(draw)
        accuracy, steps = draw.choice([None, None, 1e-2, 1e-4, 1e-8]), int(draw.choice([1, 7, 100]))
        paths = jax.device_get(bj.trajectories(wave, count, until=until, steps=steps, accuracy=accuracy))
        truth = by_heyoka(system, paths.x[0], paths.t)
        errors = np.linalg.norm(paths.x.reshape(truth.shape) - truth, axis=2).max(0)
        results.setdefault(kind, []).append([paths.ok, errors / paths.accuracy, errors / paths.estimate])
    print(
        "| Waves | Paths | ok | Largest error of those ÷ accuracy | Error ÷ estimate: median | largest | No reference |"
    )
    for kind, parts in (*results.items(), ("all", [part for each in results.values() for part in each])):
        ok, excess, ratio = np.concatenate(parts, 1)
        cells = (
            f"{ok.mean():.1%} | {np.nanmax(excess[ok > 0]):.2f} | {np.nanmedian(ratio):.0e} | {np.nanmax(ratio):.1f}"
        )
        print(f"| {kind} | {len(ok)} | {cells} | {np.isnan(excess[ok > 0]).sum()} |")


def tracer_run(draw, index):
    """`solve` on packets in a harmonic well or none: the largest error of its tracers in widths, and the run."""
    d, k, omega = (1, 2, 2, 1, 2, 3)[index % 6], draw.integers(1, 4), draw.choice([0.0, 0.7])
    shape, k = ((k, d) if d > 1 else (k,)), int(k)
    sizes = draw.uniform(0.6, 1.2, shape) if d < 3 else 0.85
    wave = bj.exact.harmonic(draw.uniform(-2, 2, shape), sizes, draw.uniform(-2, 2, shape) / d**0.5, omega=omega)
    is_ring = index % 6 == 3 and not omega  # The wave never gets round, but its tracers are integrated.
    system = bj.System(
        bj.potentials.harmonic(omega) if omega else None, domain=bj.domains.periodic(-60, 60) if is_ring else None
    )
    accuracy, steps = draw.choice([1e-2, 1e-3, 1e-4, 1e-6][: 5 - d]), int(draw.choice([1, 20]))
    options = {"until": draw.uniform(1, 4), "steps": steps}
    solution = bj.solve(wave, system, near=np.zeros(d) if d > 1 else 0.0, accuracy=accuracy, tracers=24, **options)
    truth = bj.trajectories(wave, solution.tracers[0], accuracy=1e-7, **options)
    widths = jax.lax.map(bj.observe.width, solution.states)
    return float(np.max(abs(solution.tracers - truth.x) / widths[:, None])), solution


def tracer_doubt(solution):
    """In widths. The report scales it down where a loose accuracy has raised its limit."""
    return bj.diagnose(solution).doubts["tracers"] * max(float(solution._note.accuracy) / 3e-3, 1)


def tracers(seed=1, count=60):
    """The doubt "tracers" of `solve` against their true error."""
    draw, rows = np.random.default_rng(seed), []
    for index in range(count):
        error, solution = tracer_run(draw, index)
        report = bj.diagnose(solution)
        rows.append((solution.tracers[0, 0].size, report.trusted, error, error / tracer_doubt(solution)))
    print("| Dimensions | Runs | Trusted | Largest error of those, in widths | Error ÷ doubt: median | largest |")
    for d in (1, 2, 3):
        _, trusted, error, ratio = np.array([row for row in rows if row[0] == d]).T
        cells = f"{error[trusted > 0].max():.0e} | {np.median(ratio):.2f} | {ratio.max():.1f}"
        print(f"| {d} | {len(error)} | {trusted.sum():.0f} | {cells} |")


PARTS = {part.__name__: part for part in (census, tracers, relaxation, rate)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", bj.RunWarning)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
