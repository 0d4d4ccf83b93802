"""From a run's status and doubts to words: the cause, and what to change."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bohmjax._model.state import State
from bohmjax._trust.status import Status
from bohmjax._trust.verdict import DOUBTS, LIMITS, trusted


class Finding(NamedTuple):
    """One reason not to trust a run."""

    t: float
    cause: str
    cure: str

    def __str__(self) -> str:
        return f"t = {self.t:g}: {self.cause}. To mend it, {self.cure}."


_CAUSES = {
    "norm": "the norm drifted by {}",
    "energy": "the energy, relative to its scale, drifted by {}",
    "resolution": "the points do not resolve the wave, as happens at nodes, interference or a jump in V ({})",
    "ends": "too much probability is at the ends of the grid ({})",
    "density": "the points or tracers left the flow of |ψ|² ({})",
    "precision": "rounding in {dtype} may have reached {}",
}


def findings(status: Status, log: np.ndarray, final: State, cures: Mapping[str, str], steps: Any) -> list[Finding]:
    """A failure first, then the doubts in the order in which they passed their limits."""
    if trusted(status, log):
        return []
    t, dt, stable_dt = log[:, :3].T
    finer = cures.get("resolution", "use more points")
    if status != Status.OK:
        return [_failure(status, log, final, finer, steps), *_doubts(log, cures, finer, True)[:1]]
    found = _doubts(log, cures, finer, False)
    too_long = dt > 1.5 * stable_dt  # The limit is a bound, and runs somewhat past it can be sound.
    if too_long.any():
        found.insert(0, Finding(min(t[np.argmax(too_long)], found[0].t), *_unstable(log)))
    return found


def _doubts(log: np.ndarray, cures: Mapping[str, str], finer: str, failed: bool) -> list[Finding]:
    found = []
    for (name, limit), values in zip(LIMITS.items(), log[:, DOUBTS].T.tolist(), strict=True):
        if values[-1] <= limit or (failed and math.isnan(values[-1])):
            continue
        cause = _CAUSES[name].format(f"{values[-1]:.2g}, where the limit is {limit:g}", dtype=log.dtype)
        cure = cures.get(name, f"try a smaller dt or tolerance, or {finer}" if name in ("norm", "energy") else finer)
        first = sum(value <= limit for value in values)
        if name == "ends" and first == 0:
            # The other doubts follow from this one.
            cause = f"the start window cuts off the wave ({values[0]:.2g}, where the limit is {limit:g})"
            return [Finding(float(log[0, 0]), cause, "widen the window; grids.window picks one from ψ")]
        if name == "density" and first == 0:
            cure = "draw the points with grids.gaussian or grids.sample"
        elif name == "precision":
            cure = 'use float64, with jax.config.update("jax_enable_x64", True), and keep x and S near zero'
        found.append(Finding(float(log[first, 0]), cause, cure))
    return sorted(found, key=lambda finding: finding.t)


def _unstable(log: np.ndarray) -> tuple[str, str]:
    limit = np.nanmin(log[:, 2])
    cure = f"try dt = {limit / 8:.2g}, as the limit falls when points close in, or let tolerance= choose"
    return f"dt = {log[-1, 1]:g} is past the stability limit of about {limit:.2g}", cure


def _failure(status: Status, log: np.ndarray, final: State, finer: str, steps: Any) -> Finding:
    place, x = _place(final), np.asarray(final.x)
    cause, cure = {
        Status.CROSSED: (
            f"trajectories crossed{place}",
            f"try a smaller dt, an interpolating fit or a window with less of the tails; or {finer}",
        ),
        Status.NOT_FINITE: (f"the wave became non-finite{place}", f"try a smaller dt, or {finer}"),
        Status.STALLED: (
            f"the substeps stalled{place}",
            f"check that the units have ħ = 1, loosen the tolerance, save more rows, or {finer}",
        ),
        Status.DEGENERATE: ("the points stopped determining the fit", "use more points or a lower degree"),
        Status.BAD_POTENTIAL: (
            "the potential returned a non-finite value (NaN or infinity)",
            f"make it finite wherever the points go; they span {x.min():.4g} to {x.max():.4g}",
        ),
        Status.BAD_INPUT: ("an argument had a bad value", "call simulate outside jit and vmap to have it named"),
    }.get(status) or _unstable(log)
    return Finding(float(log[-1, 0]), f"the run stopped after {int(steps)} good steps: {cause}", cure)


def _place(state: State) -> str:
    """Where 1D neighbours close in fastest, which is where a failure begins."""
    if state.x.ndim != 1:
        return ""
    x, v = np.asarray(state.x), np.asarray(state.v)
    j = np.argmin(np.nan_to_num(np.diff(v) / np.diff(x)))
    return f" near x = {(x[j] + x[j + 1]) / 2:.4g} (points {j} and {j + 1} of {len(x)})"


def summary(found: list[Finding]) -> str:
    if not found:
        return "Trusted: norm, energy, resolution, ends, point density and precision are within their limits."
    lines = [f"  {finding}" for finding in found]
    return "\n".join([f"Not trusted from t = {min(finding.t for finding in found):g}.", *lines])
