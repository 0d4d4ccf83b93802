"""`bohmjax boundary`: a short study that trains an edge and compares it with plain ones."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from bohmjax import boundary, methods, study
from bohmjax._cli.output import figure, table
from bohmjax._model.state import State
from bohmjax._numerics.fits.edge import Edge
from bohmjax._run.init import init
from bohmjax._support import files
from bohmjax.boundary._mixes import for_form
from bohmjax.plot._common import BLUE, GREY, ORANGE

# Compiling takes most of this study's time. So all scored runs have as many steps, and all plain edges one shape.
STEPS, POINTS = 1000, 14
TRAINING_DT = 0.0125  # The finest grids are lost at this step and teach nothing, but an update is far cheaper.
PLAIN = (3, 2), (4, 2), (4, 3), (5, 3), (5, 4), (6, 4)  # Points and degree.
FIRST_WEIGHT = 0.2  # Training starts from little more than the plain stencil, and has to find the continuation.
LIFT_DT, LIFT_STEPS = 0.002, 500

Errors: TypeAlias = Float[np.ndarray, " problems"]


class Disturbed(NamedTuple):
    """What becomes of a disturbance in a steep tail."""

    modes: study.Modes
    last_gap: Float[Array, " rows"]


def _build(log_weights: Float[Array, "rows terms"]) -> Edge:
    return boundary.continuation(jnp.exp(log_weights))


def _plain(points: int, degree: int) -> Edge:
    """`boundary.window`, as a quartic whose higher coefficients are penalised to nothing."""
    weights = np.tile(np.where(np.arange(POINTS) < points, 1, 1e-200), (3, 1))
    penalties = np.tile(1e30 * (np.array([3, 4]) > degree), (3, 1))
    return boundary.weighted(weights, 4, penalties=penalties)


def _shown(errors: Errors) -> Errors:
    """Of the runs that finished. Single Gaussians, which every edge gets exactly, are left out."""
    return errors[np.isfinite(errors) & (errors > 1e-9)]


def _typical(errors: Errors) -> float:
    return float(np.exp(np.log(_shown(errors)).mean()))


def main(out: Path, steps: int, seed: int) -> int:
    def family(count: int, offset: int, dt: float, time: float = 5.0, grid: str = "cropped") -> list[study.Problem]:
        return study.packets(count, 1000 * seed + offset, points=(52,), time=time, dt=dt, grid=grid)

    problems, unseen = family(32, 10, TRAINING_DT), family(12, 11, 5 / STEPS)
    sets, checkpoint = (unseen, family(12, 12, 7 / STEPS, time=7.0, grid="wide")), out / "checkpoint.npz"

    def scored(edge: Edge) -> list[Errors]:
        return [study.errors(problems, edge) for problems in sets]

    def plain_edges() -> tuple[dict[str, list[Errors]], dict[str, Disturbed]]:
        points, degree = min(PLAIN, key=lambda key: np.log(np.minimum(study.errors(unseen, _plain(*key)), 1)).mean())
        scores = {
            f"wide quadratic ({POINTS} points, as the paper's)": scored(_plain(POINTS, 2)),
            f"best window ({points} points, degree {degree})": scored(_plain(points, degree)),
        }
        return scores, {"quartic": _disturbed(_plain(5, 4)), "wide quadratic": _disturbed(_plain(POINTS, 2))}

    with ThreadPoolExecutor(1) as pool:  # One core compiles these while another compiles the training.
        pending = pool.submit(plain_edges)
        start = np.full((3, 4), np.log(FIRST_WEIGHT))
        optimizer = optax.adam(0.12, b1=0.6, b2=0.9)  # Short memories, or the weights overshoot.
        options: dict[str, Any] = {"held_out": unseen, "batch_size": 3, "seed": seed, "checkpoint": checkpoint}
        training = study.train(problems, _build, start, optimizer, steps=steps, **options)
        boundary.save(out / "edge.npz", training.edge)
        ours = {
            "plain stencil (7 points, over the carrier)": scored(boundary.continuation(np.zeros((3, 4)))),
            "trained here": scored(training.edge),
            "learned()": scored(for_form(boundary.learned(), is_log=False)),
        }
        scores, disturbed = pending.result()
    scores |= ours

    rows = [
        (name, f"{_typical(cropped):.1e}", f"{_typical(wide):.1e}", str(np.isinf(np.stack([cropped, wide])).sum()))
        for name, (cropped, wide) in scores.items()
    ]
    results = table([("edge", "cropped, t = 5", "wide, t = 7", "runs lost"), *rows])
    results += "\n\nGeometric means of the relative L2 error, on problems that training never saw."
    print(results)
    files.write_text(out / "results.md", results)
    _draw_training(out, training, scores)
    _draw_explanation(out, np.exp(training.parameters), disturbed)
    checkpoint.unlink()
    print(f"Wrote the edge, the table and two figures to {out}")
    return 0


@jax.jit
def _last_gap(state: State, method: methods.Method) -> Float[Array, " rows"]:
    x = study.runaway(state, lift=0.1, dt=LIFT_DT, steps=LIFT_STEPS, method=method).states.x
    return x[:, -1] - x[:, -2]


def _disturbed(edge: Edge) -> Disturbed:
    steep, method = init(lambda x: jnp.exp(-(x**2) / 2), np.linspace(-5, 5, 52)), methods.bohmian(boundary=edge)
    return Disturbed(study.growth_modes(steep, dt=LIFT_DT, method=method), _last_gap(steep, method))


def _draw_training(out: Path, training: study.Training, scores: dict[str, list[Errors]]) -> None:
    with figure(out / "training.png", "Training an edge, and its error on new cropped problems", 1, 2) as (left, right):
        measured = np.flatnonzero(np.isfinite(training.held_out))
        left.plot(training.loss, color=GREY, label="training batch")
        left.plot(measured, training.held_out[measured], "o-", color=BLUE, label="held out")
        left.set(xlabel="step", ylabel=r"mean $\log_{10}$ error")
        left.legend(frameon=False)
        for row, (errors, _) in enumerate(scores.values()):
            shown = _shown(errors)
            right.semilogy(row + np.linspace(-0.2, 0.2, len(shown)), shown, ".", color=BLUE)
            right.hlines(_typical(errors), row - 0.3, row + 0.3, color=ORANGE)
        right.set_xticks(range(len(scores)), [name.partition(" (")[0].replace(" ", "\n") for name in scores])
        right.set(ylabel="$L^2$ error at $t = 5$")


def _draw_explanation(out: Path, weights: Float[np.ndarray, "rows terms"], disturbed: dict[str, Disturbed]) -> None:
    title = "What the edge learned, and why edges fail"
    with figure(out / "explanation.png", title, 2, 2) as ((learned, rates), (shapes, runaway)):
        learned.axhline(1, color=GREY, linewidth=4, label="an exponential's")
        learned.axhline(FIRST_WEIGHT, color=GREY, linestyle=":", label="before training")
        for point, (row, marker) in enumerate(zip(weights, "os^", strict=True)):
            learned.plot(np.arange(4) + 0.15 * (point - 1), row, marker, color=BLUE, label=f"point {point}")
        learned.set_xticks(range(4), ["value,\nlinear", "value,\nsquare", "slope,\nlinear", "slope,\nsquare"])
        learned.set(ylabel="weight", ylim=(0, 1.5 * max(1, weights.max())), title="The terms of the continuation")
        learned.legend(frameon=False, fontsize="small", ncols=3, loc="upper center")

        for (name, (modes, last_gap)), colour in zip(disturbed.items(), (ORANGE, BLUE), strict=True):
            rates.plot(modes.rates.imag, modes.rates.real, ".", color=colour, label=name)
            size = np.hypot(abs(modes.logR[0]), abs(modes.S[0]))
            shapes.plot(modes.x, size / size.max(), ".-", color=colour, label=f"{name}: rate {modes.rates[0].real:.2g}")
            runaway.semilogy(LIFT_DT * np.arange(len(last_gap)), last_gap, color=colour, label=name)
        rates.set(xlabel="frequency", ylabel="growth rate", title="Modes of a step, in a steep tail")
        shapes.set(xlabel="$x$", ylabel="size", ylim=(0, 1.35), title="The fastest growing mode")
        runaway.set(xlabel="$t$", ylabel="last gap", title="After lifting its last point")
        for ax in (rates, shapes, runaway):
            ax.legend(frameon=False, fontsize="small")
