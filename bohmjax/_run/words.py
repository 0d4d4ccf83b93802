"""From a run's status and doubts to words: the cause, and what to change."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bohmjax._model.state import State
from bohmjax._trust.status import Status
from bohmjax._trust.verdict import LIMITS, column, trusted


class Finding(NamedTuple):
    """One reason not to trust a run."""

    t: float
    cause: str
    cure: str

    def __str__(self) -> str:
        return f"t = {self.t:g}: {self.cause}. To mend it, {self.cure}."


OPEN_SEAM = "the wave reaches the seam of a ring, where the vector potential is not periodic"
_CAUSES = {
    "norm": "the norm drifted by {}",
    "energy": "the energy, relative to its scale, drifted by {}",
    "resolution": "the points do not resolve the wave, as happens at nodes, interference or a jump in V ({})",
    "ends": "too much probability is at the ends of the grid ({})",
    "density": "the density of the points left |ψ|² ({})",
    "precision": "rounding may have reached {}",
    "start": "the start has momenta past the largest wave number of the points, or detail between them ({})",
    "potential": "V has detail between the points, such as a jump, a thin wall or a fine grating ({})",
    "pulse": "V changes between the steps, as a short pulse does ({})",
    "tracers": "the tracers left the flow, as happens near a node or a vortex ({})",
    "step": "the steps are too long for this wave ({})",
    "absorber": "the absorber reflects part of the wave ({})",
    "seam": OPEN_SEAM + " ({})",
    "rank": "the wave is more entangled than the tensor train can hold ({})",
    "capture": "the tensor train does not capture V or the start where the wave is ({})",
    "accuracy": "the estimated error is above the accuracy that was asked for (by a factor of {})",
}
CLOSE_SEAM = "make A the same at both ends of each ring, by another gauge, or else give that axis walls"
MORE_DIGITS = 'keep x and S near zero, or use float64 with jax.config.update("jax_enable_x64", True), against rounding'
_CURES = {
    "norm": "try a smaller dt or tolerance, or {finer}",
    "energy": "try a smaller dt or tolerance, or {finer}",
    "resolution": "{finer}",
    "ends": "{finer}",
    "density": "{finer}",
    "precision": 'use float64, with jax.config.update("jax_enable_x64", True), and keep x and S near zero',
    "start": "use about {points} points an axis",
    "potential": "use about {points} points an axis, or solve, which serves jumps, walls and singularities",
    "pulse": "give tolerance=, or a dt far below the length of the pulse",
    "tracers": "give a smaller dt or tolerance, and use more points",
    "step": "give tolerance=, or a smaller dt",
    "absorber": "make it wider and gentler: several wavelengths, with a strength near the kinetic energy",
    "seam": CLOSE_SEAM,
    "rank": "raise the rank, or shorten the run",
    "capture": "raise the rank of V, or choose axes along which it couples less",
    "accuracy": "ask for less",
}
WIDEN = "add to like a result of solve for this problem, or for one further out"
_ROOT_CAUSES = ("start", "seam", "potential", "pulse", "accuracy")  # The other doubts often follow from these.
_TOO_FINE = "use solve, or smooth what jumps: no lattice that fits in memory would do"
MOST_ADVISED = 36  # Over one more than the dimensions: the power of two past which an axis has too many points.
PAST_STABLE = 1.5  # The stability limit is a bound, and runs somewhat past it can be sound.
_FORMS = {"bohmian": "log", "amplitude": "amplitude", "blended": "blended"}  # By the names under which they are stored.


def for_method(name: str) -> str:
    return f"bohmian method in the {_FORMS[name]} form" if name in _FORMS else f"{name} method"


def findings_in(status: Status, log: np.ndarray, final: State, cures: Mapping[str, str], steps: int) -> list[Finding]:
    """A failure first, then the root causes, then the other doubts in the order in which they passed their limits."""
    if trusted(status, log):
        return []
    finer = cures.get("resolution", "use more points")
    blanks = {"{finer}": finer, "{points}": _rounded_up(column(log, "points")[-1], math.prod(final.x.shape[1:]))}
    if not blanks["{points}"]:
        blanks = {
            "use about {points} points an axis, or solve": "use solve",
            "use about {points} points an axis": _TOO_FINE,
            **blanks,
        }
    cures = {name: _filled(cure, blanks) for name, cure in (_CURES | dict(cures)).items()}
    if status != Status.OK:
        return [
            _failure(status, log, final, finer, steps, cures.get("stalled")),
            *_exceeded_limits(log, cures, failed=True)[:1],
        ]
    found = _exceeded_limits(log, cures, failed=False)
    too_long = column(log, "dt") > PAST_STABLE * column(log, "stable_dt")
    if too_long.any():
        found.insert(0, Finding(float(column(log, "t")[np.argmax(too_long)]), *_unstable(log)))
    return found


def _filled(text: str, blanks: Mapping[str, str]) -> str:
    for blank, words in blanks.items():
        text = text.replace(blank, words)
    return text


def _rounded_up(points: float, dimensions: int) -> str:
    """To a power of two, on which an FFT is fastest."""
    if not 1 <= points < math.inf:
        return "twice the"
    most = 2 ** (MOST_ADVISED // (dimensions + 1))
    return str(2 ** math.ceil(math.log2(points) - 1e-6)) if points <= most else ""


def _exceeded_limits(log: np.ndarray, cures: Mapping[str, str], failed: bool) -> list[Finding]:
    found, t = [], column(log, "t").tolist()
    for name, limit in LIMITS.items():
        values = column(log, name).tolist()
        if values[-1] <= limit or (failed and (math.isnan(values[-1]) or name == "accuracy")):
            continue
        first = sum(value <= limit for value in values)
        cause, cure = _CAUSES[name].format(f"{values[-1]:.2g}, where the limit is {limit:g}"), cures[name]
        if name == "ends" and first == 0:  # The other doubts follow from this one.
            cause = f"the start window cuts off the wave ({values[0]:.2g}, where the limit is {limit:g})"
            return [Finding(t[0], cause, "widen the window; grids.window picks one from ψ")]
        if name == "density" and first == 0:
            cure = "draw the points with grids.gaussian or grids.sample"
        if name == "accuracy" and not values[-1] < 1e30:
            cause = "the error could not be estimated"
        if name == "precision":
            cause = cause.replace("rounding", f"rounding in {log.dtype}")
        found.append((name not in _ROOT_CAUSES, first, Finding(t[first], cause, cure)))
    return [finding for *_, finding in sorted(found, key=lambda entry: entry[:2])]


def _unstable(log: np.ndarray) -> tuple[str, str]:
    limit = np.nanmin(column(log, "stable_dt"))
    cure = f"try dt = {limit / 8:.2g}, as the limit falls when points close in, or let tolerance= choose"
    return f"dt = {column(log, 'dt')[-1]:g} is past the stability limit of about {limit:.2g}", cure


def _failure(status: Status, log: np.ndarray, final: State, finer: str, steps: int, if_stalled: str | None) -> Finding:
    place, x = _place(final), np.asarray(final.x)
    cause, cure = {
        Status.CROSSED: (
            f"trajectories crossed{place}",
            f"try a smaller dt, an interpolating fit or a window with less of the tails; or {finer}",
        ),
        Status.NOT_FINITE: (f"the wave became non-finite{place}", f"try a smaller dt, or {finer}"),
        Status.STALLED: (
            f"the substeps stalled{place}, as they do at a very high wall in V or where points close in",
            f"{finer}; or lower and round such a wall, loosen the tolerance, or save more rows",
        ),
        Status.DEGENERATE: ("the points stopped determining the fit", "use more points or a lower degree"),
        Status.BAD_POTENTIAL: (
            "the potential returned a non-finite value (NaN or an infinity)",
            f"give it a value at all times and wherever the points go, from {x.min():.4g} to {x.max():.4g}"
            + ". For a hard wall or a singularity such as Coulomb's, use solve" * (if_stalled is None),
        ),
        Status.BAD_INPUT: ("an argument had a bad value", "make the same call outside jit and vmap to have it named"),
        Status.GIVEN_UP: ("the wave is too entangled for solve", "give simulate a methods.tensor of a higher rank"),
    }.get(status) or _unstable(log)
    if status == Status.STALLED and if_stalled is not None:
        cause, cure = "solve reached the bound on its work", if_stalled
    if status == Status.NOT_FINITE and if_stalled is not None:  # `solve` takes no dt.
        cause, cure = "the wave became non-finite", if_stalled
    if status == Status.STALLED and steps == 0:
        cure += ". Check too that the units have ħ = 1"
    return Finding(float(column(log, "t")[-1]), f"the run stopped after {steps} good steps: {cause}", cure)


def _place(state: State) -> str:
    """Where 1D neighbours close in fastest, which is where a failure begins."""
    if state.x.ndim != 1:
        return ""
    x, v = np.asarray(state.x), np.asarray(state.v)
    j = np.argmin(np.nan_to_num(np.diff(v) / np.diff(x)))
    return f" near x = {(x[j] + x[j + 1]) / 2:.4g} (points {j} and {j + 1} of {len(x)})"


def summary(found: list[Finding], t0: float) -> str:
    if not found:
        return "Trusted: every doubt is within its limit."
    lost_at = min((finding.t for finding in found), key=lambda t: abs(t - t0))
    return "\n".join([f"Not trusted from t = {lost_at:g}.", *(f"  {finding}" for finding in found)])
