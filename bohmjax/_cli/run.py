"""`bohmjax run`: one standard problem, in pieces, so that an interrupt keeps what was done."""

from itertools import islice
from pathlib import Path

import numpy as np
from jaxtyping import Float

from bohmjax import grids, methods, observe, plot
from bohmjax._cli.output import figure
from bohmjax._cli.problems import PROBLEMS, Standard
from bohmjax._reading.search import widened
from bohmjax._run.diagnose import diagnose
from bohmjax._run.init import init
from bohmjax._run.pieces import in_pieces, joined, with_rows
from bohmjax._run.solution import Solution
from bohmjax._storage.solutions import save
from bohmjax._support import checks, files
from bohmjax._support.progress import progress_bar

PIECES, ROWS_A_PIECE = 20, 6  # An interrupt loses a twentieth at most, and 120 rows draw a smooth line.
HISTORY_COPIES = 3  # The pieces, the joined history, and the rows that a picture takes from it.
AMPLITUDE_CUT = 1e-4  # Of |ψ| at the ends. The amplitude form's error is its edge's, which falls with the tails.
LOG_CUT = 3e-2  # The log form is unstable in deeper tails.
FROZE, UNTRUSTED = 1, 3  # Exit statuses.


def main(
    out: Path, name: str, method: str | None, points: int | None, time: float | None, movie: bool, strict: bool = False
) -> int:
    key = name.lower().replace("_", "-").replace(" ", "-")
    if key not in PROBLEMS:
        raise ValueError(f"unknown problem {name!r}: choose from {', '.join(PROBLEMS)}")
    problem = PROBLEMS[key]()
    method = method or problem.method
    time = problem.time if time is None else float(checks.positive("--time", time))
    if points is not None:
        _check_points(problem, method, points)
    x, scheme, tolerance = _setup(problem, method, points)
    start = init(problem.wave.log, x, problem.system, log=True)
    stepping = {"dt": time / (PIECES * ROWS_A_PIECE), "steps": ROWS_A_PIECE, "tolerance": tolerance, "method": scheme}
    pieces: list[Solution] = []
    try:
        with progress_bar(PIECES, key, True) as bar:
            for piece in islice(in_pieces(start, problem.system, _tracer_starts(problem), **stepping), PIECES):
                pieces.append(with_rows(piece, slice(bool(pieces), None)))
                bar.update()
    finally:
        if pieces:
            solution = joined(pieces)
            save(out / "solution.npz", solution)
            print(f"Saved t = 0 to {solution.t[-1]:g} in {out / 'solution.npz'}")
            _describe(out, key, problem, solution)
    if movie:
        plot.movie(solution, out / "density.gif")
    if not solution.ok:
        return FROZE
    return UNTRUSTED if strict and not diagnose(solution, problem.system).trusted else 0


def _check_points(problem: Standard, method: str, points: int) -> None:
    """Refuse a history that cannot be held, before any point is made."""
    checks.count("--points", points, minimum=2)
    total = points if method == "scattered" else points**problem.dimensions
    row_bytes = 8 * total * (2 * problem.dimensions + 2)  # x, v, logR and S in float64.
    size = HISTORY_COPIES * (PIECES * ROWS_A_PIECE + 1) * row_bytes
    checks.fits_in_memory(f"the history of a run with --points {points:,}", size, "use fewer points", host=True)


def _setup(
    problem: Standard, method: str, points: int | None
) -> tuple[Float[np.ndarray, "..."], methods.Method, float]:
    """The starting points, the method and its tolerance."""
    flat = problem.windows is None and problem.cloud is None
    if method == "scattered" and problem.cloud is not None:
        return grids.gaussian(*problem.cloud, points or 4096), methods.scattered(problem.degree), 1e-3
    if method == "bohmian" and flat:
        return np.linspace(*grids.window(problem.wave, AMPLITUDE_CUT), points or 52), methods.bohmian(), 1e-7
    if method == "paper" and flat:
        return np.linspace(*grids.window(problem.wave, LOG_CUT), points or 52), methods.paper(), 1e-5
    if method in ("carried", "split-operator") and (flat or problem.windows is not None):
        windows = np.array([grids.window(problem.wave)] if flat else problem.windows)
        if method == "carried":
            return grids.lattice(windows, points or problem.points), methods.carried(), 1e-9 if flat else 1e-6
        # A fixed grid must hold the whole run.
        wide = widened(windows, 8 if flat else 2.5)
        return grids.lattice(wide, points or (2048 if flat else 256)), methods.split_operator(), 1e-6
    raise ValueError(f"--method {method} does not suit this problem's dimensions or wave: use {problem.method}")


def _tracer_starts(problem: Standard) -> Float[np.ndarray, " m *d"]:
    if problem.tracers is not None:
        return problem.tracers()
    return grids.quantiles(problem.wave, 24) if problem.cloud is None else grids.gaussian(*problem.cloud, 16)


def _describe(out: Path, name: str, problem: Standard, solution: Solution) -> None:
    final, t = solution.final, float(solution.t[-1])
    lines = [f"{name}: status {solution.status} at t = {t:g}", str(diagnose(solution, problem.system))]
    mean, width = (np.array2string(np.asarray(f(final)), precision=5) for f in (observe.mean, observe.width))
    lines.append(f"Mean {mean}, width {width}")
    if problem.is_exact:
        lines.append(f"L2 error against the exact wave: {observe.l2_error(final, problem.wave.at(t)):.2e}")
    if problem.barrier is not None:
        lines.append(f"Probability past the barrier: {observe.probability_past(final, problem.barrier):.5f}")
    print("\n".join(lines))
    files.write_text(out / "diagnosis.txt", "\n".join(lines))
    title = name.replace("-", " ").capitalize().replace("Two packets", "The paper's two packets")
    with figure(out / "trajectories.png", title) as ax:
        plot.trajectories(solution, ax)
    if final.x.ndim > 1:
        with figure(out / "moments.png", title) as ax:
            plot.moments(solution, ax)
