"""`bohmjax boundary`: a short study that trains an edge and compares it with plain ones."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from bohmjax import boundary, methods, study
from bohmjax._cli.output import figure, table
from bohmjax._fitting.edge import Edge
from bohmjax._run.init import init
from bohmjax._support import files
from bohmjax.plot._common import BLUE, GREY, ORANGE

# Compiling takes most of this study's time, so its edges have the shape of `learned()` and share its programs.
POINTS = 10
APART = np.arange(POINTS)[None] - np.arange(3)[:, None]
PLAIN = [(points, degree) for degree in (2, 3, 4) for points in range(degree + 1, degree + 5)]
FALLBACK = boundary.switch(boundary.window(5, 4), boundary.window(4, 3), 0.2)


def _build(p: dict[str, Any]) -> Edge:
    log_weights = p["offsets"] - (APART * jnp.exp(-p["log_width"])) ** 2 / 2
    return boundary.weighted(jnp.exp(log_weights), 4, penalties=jnp.exp(3 * p["log_penalties"]))


def _plain(points: int, degree: int) -> Edge:
    """`boundary.window`, as a quartic whose higher coefficients are penalised to nothing, and which never switches."""
    weights = np.broadcast_to(np.where(np.arange(POINTS) < points, 1, 1e-200), APART.shape)
    penalties = np.broadcast_to(1e30 * (np.array([3, 4]) > degree), (3, 2))
    return boundary.switch(boundary.weighted(weights, 4, penalties=penalties), FALLBACK, 1e100)


def _typical(errors: np.ndarray) -> float:
    """The geometric mean over runs that finished. Single Gaussians, which every edge gets exactly, are left out."""
    return float(np.exp(np.log(errors[np.isfinite(errors) & (errors > 1e-9)]).mean()))


def main(out: Path, steps: int, seed: int) -> int:
    def family(count: int, offset: int, **options: Any) -> list[study.Problem]:
        return study.packets(count, 1000 * seed + offset, points=(52,), **options)

    start = {
        "offsets": np.zeros(APART.shape),
        "log_width": np.log(2.5),
        "log_penalties": np.log([[1e-4, 1e-3]] * 3) / 3,
    }
    checkpoint, unseen = out / "checkpoint.npz", family(16, 11)
    training = study.train(
        family(32, 10, dt=0.0125),
        _build,
        start,
        optax.adam(0.08),
        steps=steps,
        held_out=unseen,
        batch_size=6,
        seed=seed,
        checkpoint=checkpoint,
    )
    # This training sees no long runs, so the fallback of `learned()` sees to their stability.
    trained = boundary.switch(training.edge, FALLBACK)
    boundary.save(out / "edge.npz", trained)

    plain = {key: study.errors(unseen, _plain(*key)) for key in PLAIN}
    ranked = sorted(PLAIN, key=lambda key: np.log(np.minimum(plain[key], 1)).mean())
    quadratic = next(key for key in ranked if key[1] == 2)
    edges = {
        "the paper's": methods.paper().amplitude.boundary,
        f"best quadratic ({quadratic[0]} points)": _plain(*quadratic),
        f"best plain ({ranked[0][0]} points, degree {ranked[0][1]})": _plain(*ranked[0]),
        "trained here": trained,
        "learned()": boundary.learned(),
    }
    sets = unseen, family(16, 12, grid="wide"), family(16, 11, time=20.0)
    scores = {name: [study.errors(problems, edge) for problems in sets] for name, edge in edges.items()}  # type: ignore[arg-type]
    rows = [
        (name, f"{_typical(a):.1e}", f"{_typical(b):.1e}", f"{np.isinf(c).sum()} of {len(c)}")
        for name, (a, b, c) in scores.items()
    ]
    results = table([("edge", "cropped, t = 5", "wide, t = 5", "cropped runs lost by t = 20"), *rows])
    results += "\n\nGeometric means of the relative L2 error, on problems that training never saw."
    print(results)
    files.write_text(out / "results.md", results)
    _draw_training(out, training, scores)
    _draw_explanation(out, trained, quadratic[0], unseen)
    checkpoint.unlink()
    print(f"Wrote the edge, the table and two figures to {out}")
    return 0


def _draw_training(out: Path, training: study.Training, scores: dict[str, list[np.ndarray]]) -> None:
    with figure(out / "training.png", "Training an edge, and its error on new cropped problems", 1, 2) as (left, right):
        measured = np.flatnonzero(np.isfinite(training.held_out))
        left.plot(training.loss, color=GREY, label="training batch")
        left.plot(measured, training.held_out[measured], "o-", color=BLUE, label="held out")
        left.set(xlabel="step", ylabel=r"mean $\log_{10}$ error")
        left.legend(frameon=False)
        for row, (errors, _, _) in enumerate(scores.values()):
            shown = errors[np.isfinite(errors) & (errors > 1e-9)]
            right.semilogy(row + np.linspace(-0.2, 0.2, len(shown)), shown, ".", color=BLUE)
            right.hlines(_typical(errors), row - 0.3, row + 0.3, color=ORANGE)
        right.set_xticks(range(len(scores)), [name.partition(" (")[0].replace(" ", "\n") for name in scores])
        right.set(ylabel="$L^2$ error at $t = 5$")


def _draw_explanation(out: Path, trained: Edge, window: int, problems: list[study.Problem]) -> None:
    steep = init(lambda x: jnp.exp(-(x**2) / 2), np.linspace(-5, 5, 52))
    edges = {"interpolating edge": boundary.window(7, 6), "trained edge": trained}
    with figure(out / "explanation.png", "Why edges fail", 2, 2) as ((weights, rates), (shapes, runaway)):
        slopes = study.sensitivity(problems[:4], boundary.weighted(np.ones((3, window)), 2))
        image = weights.imshow(slopes, cmap="RdBu_r", vmin=-abs(slopes).max(), vmax=abs(slopes).max(), aspect="auto")
        weights.figure.colorbar(image)
        weights.set(
            xlabel="weight of point",
            ylabel="in the fit for point",
            xticks=range(window),
            yticks=range(3),
            title="∂ log error / ∂ log weight, best quadratic",
        )
        for (name, edge), colour in zip(edges.items(), (ORANGE, BLUE), strict=True):
            method = methods.bohmian(boundary=edge)
            modes = study.growth_modes(steep, dt=0.002, method=method)
            rates.plot(modes.rates.imag, modes.rates.real, ".", color=colour, label=name)
            size = np.hypot(abs(modes.logR[0]), abs(modes.S[0]))
            shapes.plot(modes.x, size / size.max(), ".-", color=colour, label=f"{name}: rate {modes.rates[0].real:.2g}")
            run = study.runaway(steep, lift=0.1, dt=0.002, steps=500, method=method)
            runaway.semilogy(run.t, run.states.x[:, -1] - run.states.x[:, -2], color=colour, label=name)
        rates.set(xlabel="frequency", ylabel="growth rate", title="Modes of a step, in a steep tail")
        shapes.set(xlabel="$x$", ylabel="size", ylim=(0, 1.35), title="The fastest growing mode")
        runaway.set(xlabel="$t$", ylabel="last gap", title="After lifting its last point")
        for ax in (rates, shapes, runaway):
            ax.legend(frameon=False, fontsize="small")
