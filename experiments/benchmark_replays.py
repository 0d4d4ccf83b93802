"""The parts of the benchmark that time `solve(like=)` under JAX's transforms."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import reference
from benchmark_lattices import ERROR, PLAIN_SCRIPT, PROBLEMS, START_SCRIPT, fitted_fft, fresh
from replaying import exact_transmission, square_barrier, transmission
from timing import race

import bohmjax as bj

ACCURACIES = ERROR * np.array([30, 20, 10, 5, 3, 2, 1])


def replay():
    """Each gets the loosest setting that meets the error, as the plain solver does."""
    for name, (start, potential, until, grid) in PROBLEMS.items():
        fine = np.linspace(*grid)
        truth = reference.split_steps(start(fine), fine, np.asarray(potential(fine)), until, 400)
        theirs, setting = fitted_fft(start, potential, until, truth, fine)

        def ask(scale, start=start, potential=potential, until=until, **options):
            system = bj.System(lambda x: scale * potential(x))
            return bj.solve(lambda x: scale * start(x), system, until=until, steps=1, **options)

        def runs(accuracy, ask=ask):
            like = ask(1.0, accuracy=accuracy)
            parts = (lambda solution: solution.final, lambda solution: (solution.final, solution.estimate))
            one = jnp.ones(())
            return [partial(jax.jit(lambda scale, part=part: part(ask(scale, like=like))), one) for part in parts]

        ours = next(both for both in map(runs, ACCURACIES) if reference.relative_error(both[0](), truth, fine) < ERROR)
        asked = runs(ERROR)
        plain, *times = np.median(race(theirs, *ours, asked[0], rounds=201), 1)
        print(f"{name}: plain FFT ({setting}) {1e3 * plain:.2f} ms; a replay, in units of that:")
        labels = "at the same error", "with its estimate", f"asked for {ERROR:g}, which gives an error of "
        errors = "", "", f"{reference.relative_error(asked[0](), truth, fine):.0e}"
        for label, error, time in zip(labels, errors, times, strict=True):
            print(f"  {label}{error}: {time / plain:.2f}", flush=True)


def replay_gradient():
    widths, plan = np.linspace(0.5, 2.0, 32), [square_barrier(0.5), square_barrier(2.0)]

    def passed(width):
        solution = square_barrier(width, like=plan)
        return transmission(solution), bj.diagnose(solution).trusted

    (found, trusted), slopes = jax.jit(jax.vmap(jax.value_and_grad(passed, has_aux=True)))(widths)
    right, right_slopes = jax.vmap(jax.value_and_grad(exact_transmission))(widths)
    print(f"32 square barriers: off by {abs(found - right).max():.0e}, {32 - trusted.sum()} doubted;", end=" ")
    print(f"the derivative in the width is off by {abs(slopes / right_slopes - 1).max():.2%}")

    def smooth(height, like=None):
        start, potential, until, _ = PROBLEMS["barrier"]
        return bj.solve(start, bj.System(lambda x: height * potential(x)), until=until, accuracy=ERROR, like=like)

    for name, ask, like in (("square", square_barrier, plan), ("Eckart", smooth, smooth(1.0))):

        def value(parameter, ask=ask, like=like):
            return transmission(ask(parameter, like=like))

        def compiled(function):
            jax.clear_caches()
            return jax.jit(function).lower(1.0).compile()

        unit, compiling = race(
            partial(fresh, START_SCRIPT + PLAIN_SCRIPT), lambda f=value: compiled(jax.grad(f)) and 0, rounds=3
        )
        run, slope = race(*(partial(compiled(f), 1.0) for f in (value, jax.grad(value))), rounds=7)
        print(f"{name} barrier: a gradient compiles in {np.median(compiling / unit):.1f} fresh scripts,", end=" ")
        print(f"and takes {np.median(slope / run):.1f} replays of {np.median(run):.3f} s", flush=True)


PARTS = [replay, replay_gradient]
