"""How far `tolerance=` and the starting grid take `bohmian()` where true trajectories bunch."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import bohmjax as bj
from bohmjax._run.simulate import run_quietly

POINTS = 64
STEPPING = {"steps": 1, "tolerance": 1e-6, "most_substeps": 20_000}  # A run that needs more has all but stalled.
PROBLEMS = {  # Shares of the barrier, the double well and the Morse well; the wave; the end time.
    "collision": ((0, 0, 0), bj.exact.free_gaussians([-4, 4], 0.7, [3, -3], [1, 0.8]), 2.0),
    "Eckart barrier": ((1, 0, 0), bj.exact.free_gaussians(-8, 2, 1.6**0.5), 12.0),
    "double well": ((0, 1, 0), bj.exact.free_gaussians(0, 0.5), np.pi),
    "Morse well": ((0, 0, 1), bj.exact.free_gaussians(1, 0.5**0.5), 2 * np.pi),
}
GRIDS = {
    "even, to 1e-2": lambda wave: np.linspace(*bj.grids.window(wave, 1e-2), POINTS),
    "even, to 1e-4": lambda wave: np.linspace(*bj.grids.window(wave, 1e-4), POINTS),
    "quantiles": lambda wave: bj.grids.quantiles(wave, POINTS),
}


def potential(shares, x):
    """One function for all problems, which then share a compiled program."""
    shapes = 1 / jnp.cosh(x) ** 2, (x**2 / 4 - 1) ** 2, 12.5 * (1 - jnp.exp(-0.2 * jnp.maximum(x, -15))) ** 2
    return jnp.sum(shares * jnp.stack(shapes))


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", bj.RunWarning)
    print("| problem | grid | reached | error there | trusted until | advice |")
    for name, (shares, wave, time) in PROBLEMS.items():
        system = bj.System(jax.tree_util.Partial(potential, np.array(shares, float)))
        box = bj.init(wave, np.linspace(-40, 40, 1024) / (4 if shares[1] else 1))
        for grid, points in GRIDS.items():
            run = run_quietly(bj.init(wave, points(wave)), system, dt=time, **STEPPING)
            end, report = float(run.t[-1]), bj.diagnose(run)
            truth = bj.simulate(box, system, dt=end / 1000, steps=1000, method=bj.methods.split_operator())
            error = bj.l2_error(run.final, bj.observe.wave(truth.final))
            cells = f"{end:.3g} of {time:.3g}", f"{error:.1e}", "the end" if report else f"{report.lost_at:.2g}"
            advice = "carried()" if "carried()" in str(report) else "none" if report else "other"
            print(f"| {name} | {grid} |", " | ".join(cells), f"| {advice} |", flush=True)


if __name__ == "__main__":
    main()
