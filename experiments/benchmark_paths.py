"""Paths in a known wave: beside heyoka and diffrax, in a fresh process, and by the million."""

import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from benchmark_lattices import PLAIN_SCRIPT, START_SCRIPT, fresh
from paths import as_the_ground_state, relaxing_amplitudes, relaxing_wave, square_of_modes
from timing import race

import bohmjax as bj

UNTIL, ACCURACIES = 4 * np.pi, (3e-2, 1e-4)
IN_HYDROGEN = """import bohmjax as bj
wave = bj.exact.hydrogen([(1, 0, 0), (2, 1, 1), (3, 2, -1)], [1, 1, 1])
assert bj.trajectories(wave, 100, until=50.0).ok.mean() > 0.9"""
A_MILLION = """import bohmjax as bj, resource
wave = bj.exact.box([(1, 1), (1, 2), (2, 1), (2, 2)], [1, 1j, -1, 0.5], 0.0, np.pi)
assert bj.trajectories(wave, 10**6, until=1.0, steps=1).ok.mean() > 0.9
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)"""


def cpu_seconds(function):
    """Of all threads, once it is compiled, and its result."""
    function()
    began, result = time.process_time(), np.asarray(function())
    return time.process_time() - began, result


def our_ends(wave, starts, accuracy):
    with warnings.catch_warnings(action="ignore", category=bj.RunWarning):
        return bj.trajectories(wave, starts, until=UNTIL, steps=1, accuracy=accuracy).x[-1]


def worst_hundredth(ends, truth):
    return np.quantile(np.nan_to_num(np.linalg.norm(ends - truth, axis=1), nan=np.pi), 0.99)


def taylor_equations():
    """Summed one axis at a time, from few sines, which is the form in which heyoka is fastest."""
    import heyoka as hy

    (x, y), numbers, amplitudes = hy.make_vars("x", "y"), range(1, 5), relaxing_amplitudes().reshape(4, 4)
    sines, slopes = (
        [[f(n, each) for n in numbers] for each in (x, y)]
        for f in (lambda n, u: hy.sin(n * u), lambda n, u: n * hy.cos(n * u))
    )
    phases = [
        [float(np.angle(amplitudes[i - 1, j - 1])) - (i**2 + j**2) / 2 * hy.time for j in numbers] for i in numbers
    ]

    def total(part, along_x, along_y):
        rows = (hy.sum([part(phase) * factor for phase, factor in zip(row, along_y, strict=True)]) for row in phases)
        return hy.sum([row * factor for row, factor in zip(rows, along_x, strict=True)])

    real, imag = total(hy.cos, *sines), total(hy.sin, *sines)
    gradient = {x: (slopes[0], sines[1]), y: (sines[0], slopes[1])}
    return [
        (u, (real * total(hy.sin, *f) - imag * total(hy.cos, *f)) / (real**2 + imag**2)) for u, f in gradient.items()
    ]


def taylor_ends(taylor, starts):
    ends, width = [], taylor.state.size // 2
    for batch in starts.reshape(-1, width, 2):
        taylor.state[:] = batch.T.reshape(taylor.state.shape)
        taylor.set_time(0.0) if width > 1 else setattr(taylor, "time", 0.0)
        taylor.propagate_until(UNTIL)
        ends.append(taylor.state.reshape(2, width).T.copy())
    return np.concatenate(ends)


def at_the_same_error(error, theirs):
    """Their time, by a line through the logarithms of their (time, error) pairs."""
    times, errors = np.log(theirs).T
    return np.exp(np.polyval(np.polyfit(errors, times, 1), np.log(error)))


def heyoka():
    """The relaxation problem. heyoka runs in vector lanes and without, and the quicker counts."""
    import heyoka as hy

    starts, equations, settings = as_the_ground_state(2048), taylor_equations(), {}
    truth = taylor_ends(hy.taylor_adaptive_batch(equations, np.zeros((2, 4)), tol=1e-18, high_accuracy=True), starts)
    for width in (1, hy.recommended_simd_size()):
        for tolerance in (1e-9, 1e-11, 1e-13):
            make = (
                partial(hy.taylor_adaptive_batch, state=np.zeros((2, width)))
                if width > 1
                else partial(hy.taylor_adaptive, state=np.zeros(2))
            )
            taylor, began = make(equations, tol=tolerance, fast_math=True), time.process_time()
            error = worst_hundredth(taylor_ends(taylor, starts), truth)
            settings.setdefault(width, []).append((time.process_time() - began, error))
            print(f"heyoka, {width} wide: {settings[width][-1][0] / 2.048:.2f} ms a path, error {error:.0e}")
    for accuracy in ACCURACIES:
        seconds, ends = cpu_seconds(partial(our_ends, relaxing_wave(), starts, accuracy))
        error = worst_hundredth(ends, truth)
        ratio = seconds / min(at_the_same_error(error, each) for each in settings.values())
        print(f"ours, to {accuracy:g}: {seconds / 2.048:.2f} ms a path, error {error:.0e}; ÷ heyoka's {ratio:.2f}")


def as_written(x, t):
    modes = np.array(square_of_modes(4))
    terms = jnp.sin(modes[:, 0] * x[0]) * jnp.sin(modes[:, 1] * x[1]) * jnp.exp(-0.5j * (modes**2).sum(1) * t)
    return jnp.sum(relaxing_amplitudes() * terms)


def diffrax():
    """The same wave as a user writes it, against Dopri8 under `vmap`."""
    import diffrax as dx

    def velocity(t, x, _):
        return (jax.jacfwd(as_written)(x, t) / as_written(x, t)).imag

    @jax.jit
    @partial(jax.vmap, in_axes=(0, None))
    def their_ends(start, tolerance):
        control = dx.PIDController(rtol=0.0, atol=tolerance)
        options = {"stepsize_controller": control, "max_steps": None, "adjoint": dx.ForwardMode()}
        return dx.diffeqsolve(dx.ODETerm(velocity), dx.Dopri8(), 0.0, UNTIL, 1e-2, start, **options).ys[0]

    starts, theirs = as_the_ground_state(128), []
    truth = np.asarray(our_ends(relaxing_wave(), starts, 1e-12))
    for tolerance in (1e-9, 1e-12):
        seconds, ends = cpu_seconds(partial(their_ends, starts, tolerance))
        theirs.append((seconds, worst_hundredth(ends, truth)))
        print(f"diffrax to {tolerance:g}: {seconds / 0.128:.0f} ms a path, error {theirs[-1][1]:.0e}")
    for accuracy in ACCURACIES:
        seconds, ends = cpu_seconds(partial(our_ends, as_written, starts, accuracy))
        error = worst_hundredth(ends, truth)
        ratio = seconds / at_the_same_error(error, theirs)
        print(f"ours, to {accuracy:g}: {seconds / 0.128:.0f} ms a path, error {error:.0e}; ÷ diffrax's {ratio:.2f}")


def crowds():
    """A fresh process, the memory for a million paths, and how the time grows."""
    plain, ours = np.median(
        race(*(partial(fresh, START_SCRIPT + text) for text in (PLAIN_SCRIPT, IN_HYDROGEN)), rounds=3), 1
    )
    print(f"a fresh process with 100 paths in hydrogen ÷ the script by hand: {ours / plain:.1f}")
    print(f"a million paths: the process peaks at {fresh(START_SCRIPT + A_MILLION)[0]:.2f} GB")
    starts = as_the_ground_state(2**16)
    few, many = np.median(
        race(*(partial(our_ends, relaxing_wave(), starts[:m], ACCURACIES[0]) for m in (4000, 40000)), rounds=1), 1
    )
    print(f"40,000 paths take {many:.0f} s, which is {many / few:.1f} times as long as 4,000")
    slits = bj.exact.free_gaussians([[0, 2], [0, -2]], 1.0, [[1, 0]] * 2)
    barrier = bj.exact.free_gaussians(-8.0, 2.0, 1.3), bj.System(bj.potentials.eckart())
    for name, problem, options in (("1D", barrier, {"until": 16.0}), ("2D", [slits], {"until": 4.0, "near": [0, 2]})):
        began = time.perf_counter()
        assert bj.diagnose(bj.solve(*problem, tracers=10**5, **options))
        print(f"solve with 100,000 tracers in {name}: {time.perf_counter() - began:.0f} s, compiling included")


PARTS = heyoka, diffrax, crowds
