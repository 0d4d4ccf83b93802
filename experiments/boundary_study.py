"""The full boundary study: `boundary.learned()` against other edges, on problems that it never saw.

Name the parts to run, or none for all: families floors edges losses margins stencils
"""

import sys
from functools import partial

import jax
import numpy as np
from families import anharmonic, morse_slope, with_margin

import bohmjax as bj
from bohmjax import boundary, study
from bohmjax._numerics.fits.carrier import bell_weights

SEED = 500  # Training used the seeds 0 to 5, and lists that begin with one of those.
PLAIN = (3, 2), (4, 3), (5, 3), (5, 4), (6, 4), (6, 5), (7, 5), (7, 6)
LONG_COUNTS = {"cropped": 24, "wide": 16}
LOG_FORM, AMPLITUDE = bj.methods.bohmian(form="log"), bj.methods.bohmian(form="amplitude")


def three_packets():
    problems = study.packets(72, SEED, points=(52,))
    return [problem for problem in problems if np.all(problem.wave.amplitudes)][:24]


FAMILIES = {
    "three packets": three_packets,
    "packets, wide grid": lambda: [
        p for i, p in enumerate(study.packets(27, SEED, grid="wide", points=(52,))) if i % 8 < 7
    ],
    "packets to t = 20": lambda: [
        p for i, p in enumerate(study.packets(27, SEED, points=(52,), time=20.0)) if i % 8 < 7
    ],
    "Morse wells": partial(study.wells, 24, SEED),
    "double wells": partial(study.wells, 24, SEED, shape="double"),
    "barriers": partial(study.barriers, 24, SEED),
    "ramps": partial(study.barriers, 24, SEED, shape="ramp"),
}


def typical(errors):
    """The geometric mean, in which a run that stopped counts as an error of one."""
    lost = np.isinf(errors).sum()
    return f"{np.exp(np.log(np.minimum(errors, 1)).mean()):.1e}" + f" ({lost} stop)" * bool(lost)


def families():
    print("| family | amplitude form | blended form | with network() |")
    runs = (boundary.learned(), AMPLITUDE), (boundary.learned(),), (boundary.network(),)
    for name, family in FAMILIES.items():
        problems = family()
        print(f"| {name} |", " | ".join(typical(study.errors(problems, *run)) for run in runs), "|", flush=True)


def floors():
    """On the first eight of each family, since the true wave is slow to evaluate."""
    print("| family | learned() | network() | floor, 3 rows | floor, 6 rows |")
    for name in ("three packets", "Morse wells", "double wells"):
        result = study.compare(FAMILIES[name]()[:8], {"learned()": boundary.learned(), "network()": boundary.network()})
        print(f"| {name} |", " | ".join(map(typical, result.errors.values())), "|", flush=True)


def plain(points, degree):
    """`boundary.window`, padded with zero weights and with high coefficients penalised away. All share one program."""
    weights = np.tile(np.where(np.arange(7) < points, 1, 1e-200), (3, 1))
    return boundary.weighted(weights, 6, penalties=np.tile(1e30 * (np.arange(3, 7) > degree), (3, 1)))


def continuations():
    untrained = boundary.continuation(np.zeros((3, 4))), boundary.continuation()
    return dict(
        zip(("plain stencil", "untrained", "learned()"), (*untrained, boundary.learned().edges[1]), strict=True)
    )


def cell(errors, floor=1e-9):
    """The geometric mean over finished runs, less single Gaussians, which every edge gets exactly."""
    lost = np.isinf(errors)
    return f"{np.exp(np.log(errors[~lost & (errors > floor)]).mean()):.1e}" + f" ({lost.sum()} lost)" * bool(lost.any())


def edges():
    cropped, wide = (study.packets(24, SEED, grid=grid, points=(52,)) for grid in ("cropped", "wide"))
    morse = anharmonic(morse_slope, 8, SEED)  # A kind left out of training.
    rows = {f"window{key}": (plain(*key), AMPLITUDE) for key in PLAIN}
    rows |= {name: (edge, AMPLITUDE) for name, edge in continuations().items()}
    rows["learned(), log form"] = boundary.learned(), LOG_FORM
    print("| edge | cropped | wide | Morse |")
    for name, (edge, method) in rows.items():
        cells = [cell(study.errors(problems, edge, method)) for problems in (cropped, wide)]
        print(f"| {name} |", " | ".join([*cells, cell(study.errors(morse, edge, method), 0)]), "|", flush=True)


def losses():
    cropped, wide = (study.packets(n, SEED, grid=grid, points=(52,), time=20.0) for grid, n in LONG_COUNTS.items())
    rows = {f"window{key}": (plain(*key), AMPLITUDE) for key in ((4, 3), (5, 4))}
    rows |= {
        "learned()": (continuations()["learned()"], AMPLITUDE),
        "learned(), log form": (boundary.learned(), LOG_FORM),
    }
    print("| edge | cropped, t = 20 | wide, t = 20 |")
    for name, (edge, method) in rows.items():
        cells = " | ".join(cell(study.errors(each, edge, method)) for each in (cropped, wide))
        print(f"| {name} | {cells} |", flush=True)


def margins():
    print("| edge | margin, at t = 30 | all | two packets | three packets |")
    for name, edge in (("window(4, 3)", plain(4, 3)), ("learned()", continuations()["learned()"])):
        for margin in (9, 5):
            errors = study.errors(with_margin(margin, 24, SEED), edge, AMPLITUDE)
            print(f"| {name} | {margin} | {cell(errors)} | {cell(errors[::2])} | {cell(errors[1::2])} |", flush=True)


def stencils():
    print("| half width | width of the carrier | at t = 30: margin 9 | margin 5 |")
    families = [with_margin(margin, 6, SEED) for margin in (9, 5)]
    for half_width, width in ((6, 6), (8, 3), (8, 6), (8, 9), (10, 6)):
        method, edge = (
            bj.methods.bohmian(half_width, carrier=bell_weights(16, width), form="amplitude"),
            continuations()["learned()"],
        )
        cells = " | ".join(cell(study.errors(each, edge, method)) for each in families)
        print(f"| {half_width} | {width} | {cells} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (families, floors, edges, losses, margins, stencils)}
    for name in sys.argv[1:] or parts:
        parts[name]()
