"""`bohmjax paper`: the two runs of Deckert, Dürr and Pickl (2007), and their figures."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bohmjax import exact, methods, plot
from bohmjax._cli.output import figure, table
from bohmjax._numerics.fits.edge import Window
from bohmjax._run.diagnose import diagnose
from bohmjax._run.init import init
from bohmjax._run.simulate import run_quietly
from bohmjax._run.solution import Solution
from bohmjax._support import files
from bohmjax.plot._common import BLUE, GREY, ORANGE, rows_of
from bohmjax.plot._histories import row_errors

DT, STEPS, SAVE_EVERY = 0.01, 6000, 10
LATE = 5000  # The step of the paper's last figure for the error.
RUNS = {"polynomial": 3, "least-squares": 4}  # Their half widths.
# What the paper's published program gives, by the trapezoid rule.
PUBLISHED = {
    "polynomial": (6000, {100: 3.177e-4, 380: 7.611e-4, 1500: 1.644e-2, 5000: 0.1132}),
    "least-squares": (430, {100: 3.142e-4, 380: 4.778e-3, 430: 0.1125}),
}


def main(out: Path, movies: bool) -> int:
    wave = exact.paper_wave()
    state = init(wave, np.linspace(-8, 8, 52))
    schemes = {name: methods.paper(half_width) for name, half_width in RUNS.items()}

    def run(method: methods.Method) -> Solution:
        return run_quietly(state, dt=DT, steps=STEPS, save_every=SAVE_EVERY, method=method)

    # The runs take milliseconds. Compiling takes seconds, so it goes on while the figures are drawn.
    with ThreadPoolExecutor(2) as pool:
        pending_amplitude = pool.submit(run, methods.bohmian())
        pending = {name: pool.submit(run, schemes[name]) for name in RUNS}
        _fits_near_an_end(out / "figure1_fits.png")
        _start(out / "figure2_start.png", pending["polynomial"].result(), exact=wave, method=schemes["polynomial"])
        for number, name, late in ((3, "polynomial", 15.0), (5, "least-squares", 4.3)):
            options: dict[str, Any] = {"exact": wave, "method": schemes[name]}
            stem, solution = name.replace("-", "_"), pending[name].result()
            _fields(out / f"figure{number}_{stem}_fields.png", name, solution, late, options)
            _history(out / f"figure{number + 1}_{stem}_history.png", name, solution, wave)
            for draw in (plot.density, plot.velocity) if movies else ():
                plot.movie(solution, out / f"{stem}_{draw.__name__}.gif", draw, **options)
    runs, amplitude = {name: future.result() for name, future in pending.items()}, pending_amplitude.result()
    _comparison(out / "figure7_amplitude.png", runs["polynomial"], amplitude, wave)

    results = _comparison_table(runs, amplitude, wave)
    print(results)
    files.write_text(out / "results.md", results)
    print(f"\nWrote seven figures{' and four movies' if movies else ''} to {out}")
    return 0


def _comparison_table(runs: dict[str, Solution], amplitude: Solution, wave: exact.Wave) -> str:
    rows = [("run", "quantity", "here", "the paper's program")]
    for name, solution in runs.items():
        steps, errors = PUBLISHED[name]
        rows.append((name, "good steps", str(solution.steps_taken), str(steps)))
        rows.append((name, "status", str(solution.status), "ok" if steps == STEPS else "crossed"))
        found = row_errors(solution, wave)
        for step, published in errors.items():
            rows.append((name, f"L2 error at step {step}", f"{found[step // SAVE_EVERY]:.3e}", f"{published:.3e}"))
    error = row_errors(amplitude, wave)[LATE // SAVE_EVERY]
    rows.append(("amplitude form", f"L2 error at step {LATE}", f"{error:.3e}", "has no such run"))
    verdict = "trusts" if diagnose(amplitude) else "doubts"
    lost = ", ".join(f"the {name} run at t = {diagnose(run).lost_at:.3g}" for name, run in runs.items())
    return f"{table(rows)}\n\nWith no reference, diagnose stops trusting {lost}. It {verdict} the third."


def _fits_near_an_end(path: Path) -> None:
    x, fine = np.linspace(0, 1, 12), np.linspace(0, 1, 400)
    clean, noise = 0.01 * np.exp(3 * x), 1e-3 * np.random.default_rng(0).uniform(-1, 1, len(x))
    cases = (
        ("clean values, interpolated", clean, 7),
        ("fourth value + $10^{-4}$, interpolated", clean + 1e-4 * (np.arange(len(x)) == 3), 7),
        ("noise of $10^{-3}$, interpolated", clean + noise, 7),
        ("the same noise, least squares", clean + noise, 12),
    )
    with figure(path, "A degree-6 fit and its second derivative at the end of a decaying function", 2, 2) as axes:
        for ax, (title, y, points) in zip(axes.flat, cases, strict=True):
            at = fine[fine <= x[6]]
            value, _, curvature = _end_curve(Window(points, 6), x, y, at)
            ax.plot(at, 0.009 * np.exp(3 * at), color=GREY, linewidth=4, label="true $f''/10$")
            ax.plot(at, curvature / 10, color=ORANGE, linestyle="--", label="fitted $f''/10$")
            ax.plot(at, value, color=BLUE, label="fitted $f$")
            ax.plot(x[:7], y[:7], "ko", markersize=4, label="values")
            ax.set(title=title, xlabel="$x$", ylabel="$f$ and $f''/10$")
        axes[0, 0].legend(frameon=False)


_end_curve = jax.jit(Window.curves)


def _start(path: Path, solution: Solution, **options: Any) -> None:
    with figure(path, "The initial density, and the velocity shortly after", 1, 2) as (left, right):
        plot.density(solution, left, t=0, **options).legend(frameon=False, loc="lower center")
        plot.velocity(solution, right, t=0.1, **options)


def _fields(path: Path, name: str, solution: Solution, late: float, options: dict[str, Any]) -> None:
    with figure(path, f"The {name} run over the exact solution", 2, 2) as axes:
        for (top, bottom), t in zip(axes.T, (3.8, late), strict=True):
            plot.density(solution, top, t=t, **options)
            plot.velocity(solution, bottom, t=t, **options)
            if t < 5:  # The centre, where the packets meet.
                row = round(t / (DT * SAVE_EVERY))
                x, v, logR, _ = rows_of(solution, row)
                for ax, values in ((top, np.exp(2 * logR)), (bottom, v)):
                    low, high = np.min(values[abs(x) < 3.2]), np.max(values[abs(x) < 3.2])
                    ax.set(xlim=(-3, 3), ylim=(low - (high - low) / 4, high + (high - low) / 4))
        axes[1, 1].legend(frameon=False, fontsize="small")


def _history(path: Path, name: str, solution: Solution, wave: exact.Wave) -> None:
    with figure(path, f"The {name} run: error and trajectories", 1, 2) as (left, right):
        plot.error(solution, left, exact=wave).grid(alpha=0.3)
        plot.trajectories(solution, right, shade=False)
        if solution.ok:
            right.set(xlim=(0, 10), ylim=(-3.5, 3.5), title="They close in, turn and never cross")
        else:
            end, x = float(solution.t[-1]), np.asarray(solution.final.x)
            right.plot(
                end,
                x[np.argmin(np.diff(x))],
                "o",
                color=ORANGE,
                fillstyle="none",
                markersize=14,
                markeredgewidth=1.5,
            )
            right.set(xlim=(0, end * 1.08), ylim=(-1.2, 1.2), title=f"They cross just after $t = {end:g}$")


def _comparison(path: Path, paper: Solution, amplitude: Solution, wave: exact.Wave) -> None:
    runs = ("the paper's run", paper, ORANGE), ("amplitude form", amplitude, BLUE)
    t, fine = LATE * DT, np.linspace(-100, 100, 2000)
    with figure(path, "The same 52 starts, with the amplitude interpolated in place of log ψ", 1, 2) as (left, right):
        left.plot(fine, np.abs(jax.vmap(wave.at(t))(fine)) ** 2, color=GREY, linewidth=4, label="exact")
        for label, solution, colour in runs:
            state = rows_of(solution, LATE // SAVE_EVERY)
            left.plot(state.x, np.exp(2 * state.logR), "o", color=colour, markersize=3, label=label)
            plot.error(solution, right, exact=wave, color=colour, label=label)
        left.set(xlabel="$x$", ylabel=r"$|\psi|^2$", xlim=(-70, 70), title=f"$t = {t:g}$")
        left.legend(frameon=False, fontsize="small")
        right.grid(alpha=0.3)
