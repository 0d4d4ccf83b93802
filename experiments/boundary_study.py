"""The full boundary study: `boundary.learned()` against other edges, on problems that it never saw."""

import jax
import numpy as np
from families import anharmonic, morse_slope

import bohmjax as bj
from bohmjax import boundary, study

COUNT, LONG_COUNTS, SEED = 32, {"cropped": 256, "wide": 64}, 500  # Training used the seeds 0 to 4.
PLAIN = [(3, 2), (4, 2), (5, 2), (6, 2), (4, 3), (5, 3), (6, 3), (5, 4), (6, 4), (7, 4), (7, 5), (9, 5)]


def plain(points, degree):
    """`boundary.window`, padded with zero weights so that each degree compiles once."""
    return boundary.weighted(np.tile(np.arange(9) < points, (3, 1)) * 1.0, degree)


def typical(errors):
    """The geometric mean over finished runs, less single Gaussians, which every edge gets exactly."""
    return np.exp(np.log(errors[np.isfinite(errors) & (errors > 1e-9)]).mean())


def main():
    jax.config.update("jax_enable_x64", True)
    short = [study.packets(COUNT, SEED, grid=grid, points=(52,)) for grid in ("cropped", "wide")]
    short.append(anharmonic(morse_slope, 12, SEED))  # A kind left out of training.
    long = [study.packets(n, SEED, grid=grid, points=(52,), time=20.0) for grid, n in LONG_COUNTS.items()]
    edges = {"the paper's": bj.methods.paper().amplitude.boundary, "learned()": boundary.learned()}
    edges |= {f"window{key}": plain(*key) for key in PLAIN}
    edges["kernel(1.5)"] = boundary.kernel(1.5)
    edges["gaussian_tail(1e-4)"] = boundary.gaussian_tail(1e-4)
    edges["half of window(5, 2), half of window(6, 4)"] = boundary.blend(
        [boundary.window(5, 2), boundary.window(6, 4)], 0.5
    )
    wave = bj.exact.paper_wave()
    late = study.Problem(
        bj.init(wave, np.linspace(-8, 8, 52)), wave.at(50.0), 0.0125, 4000, bj.System(bj.potentials.harmonic(0))
    )
    print("| edge | cropped | wide | Morse | lost by t = 20: cropped, wide | the paper's wave at t = 50 |")
    for name, edge in edges.items():
        scores = [study.errors(problems, edge) for problems in short]
        cells = [f"{typical(e):.1e}" + (f" ({np.isinf(e).sum()} lost)" if np.isinf(e).any() else "") for e in scores]
        cells.append(", ".join(str(np.isinf(study.errors(problems, edge)).sum()) for problems in long))
        print(f"| {name} |", " | ".join(cells), f"| {study.errors(late, edge)[0]:.2f} |", flush=True)
    print("\nSo few runs are lost that the best edges need a larger sample: 1024 cropped runs and 256 wide ones.")
    long = [study.packets(4 * n, SEED + 400, grid=grid, points=(52,), time=20.0) for grid, n in LONG_COUNTS.items()]
    for name in ("window(4, 3)", "window(5, 3)", "window(5, 4)", "learned()"):
        print(name, "loses", *(np.isinf(study.errors(problems, edges[name])).sum() for problems in long), flush=True)


if __name__ == "__main__":
    main()
