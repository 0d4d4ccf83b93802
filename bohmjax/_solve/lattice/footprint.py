"""What a run of `solve` needed: where its wave went, how fast, at what energies and in how many steps.

It is plain data, which a result keeps. Several merge into one that holds them all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

KNOTS = 33  # The most times at which the wave's place is kept.
STRAY = 0.1  # Of its width. A wave that strays further from the lines between the knots is kept by its hull alone.
LOW_AND_HIGH = np.array([-1, 1])


class Path(NamedTuple):
    """On each axis the wave lies in a parallelogram of position and velocity."""

    t: Float[np.ndarray, " knots"]  # Ascending |t|.
    windows: Float[np.ndarray, "knots d 2"]
    speeds: Float[np.ndarray, "knots d 2"]  # The middle velocity at either end of a window,
    spreads: Float[np.ndarray, "knots d"]  # and how far the others are from it.

    def at(self, t: np.ndarray) -> "Path":
        def interpolated(values: np.ndarray) -> np.ndarray:
            return np.apply_along_axis(lambda column: np.interp(t, self.t, column), 0, values)

        return Path(t, *map(interpolated, self[1:]))

    def spreads_round(self, windows: np.ndarray, speeds: np.ndarray) -> Float[np.ndarray, "knots d"]:
        """How far its velocities are from a flow that has these speeds at the ends of these windows."""
        flow = speeds[..., :1] + np.diff(speeds) * (self.windows - windows[..., :1]) / np.diff(windows)
        return abs(self.speeds - flow).max(-1) + self.spreads


def thinned(path: Path) -> Path | None:
    few = path.at(_few(path.t))
    strays = LOW_AND_HIGH * (path.windows - few.at(path.t).windows) / np.diff(path.windows)
    return few if strays.max() < STRAY else None


def _few(t: np.ndarray) -> np.ndarray:
    return t[np.unique(np.linspace(0, len(t) - 1, KNOTS).round().astype(int))]


def _around(paths: Sequence[Path]) -> Path:
    """At each time, round those that last so long."""
    t = _few(np.unique(np.concatenate([path.t for path in paths])))
    paths, lasts = [path.at(t) for path in paths], np.array([t <= path.t[-1] for path in paths])[..., None]
    x, v = (np.where(lasts[..., None], [path[field] for path in paths], np.nan) for field in (1, 2))
    windows = np.stack([np.nanmin(x, (0, 3)), np.nanmax(x, (0, 3))], -1)
    middle, speed = (np.nanmean(values, (0, 3))[..., None] for values in (x, v))
    slope = np.nansum((x - middle) * (v - speed), (0, 3)) / np.nansum((x - middle) ** 2, (0, 3))
    speeds = speed + slope[..., None] * (windows - middle)
    return Path(
        t, windows, speeds, np.max(lasts * np.array([path.spreads_round(windows, speeds) for path in paths]), 0)
    )


class Footprint(NamedTuple):
    until: float
    ends: tuple[str, ...]
    sides: np.ndarray  # `(d, 2)` of `Side`.
    inside: Float[np.ndarray, " d"]  # The peak of the start.
    hard: float
    projects: bool
    path: Path | None  # None if it is best served by a lattice at rest.
    hull: Float[np.ndarray, "d 2"]  # Of all its windows.
    shortest: Float[np.ndarray, " d"]  # Of the hulls that were merged.
    fastest: Float[np.ndarray, " d"]  # The largest momentum of the wave,
    detail: Float[np.ndarray, " d"]  # and the least band that V needs.
    masses: Float[np.ndarray, "d 2"]  # The least and the most.
    heights: Float[np.ndarray, " 2"]  # The lowest V, and the highest that the wave reached.
    damping: float  # The strongest absorber.
    order: int  # Of its steps, or zero if some were series, which tell nothing of how long a step may be.
    step: float  # The longest even step that would do.
    tracer_step: float
    shortest_pulse: float  # Between two switches of V.
    is_magnetic: bool

    def as_data(self) -> dict[str, Any]:
        """For JSON."""
        fields = self._asdict() | {"path": self.path and [part.tolist() for part in self.path]}
        return {
            name: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            for name, value in fields.items()
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Footprint":
        fields = {
            name: np.array(value) if isinstance(value, list) and name != "path" else value
            for name, value in data.items()
        }
        return cls(
            **fields | {"ends": tuple(data["ends"]), "path": data["path"] and Path(*map(np.array, data["path"]))}
        )


def merged(prints: Sequence[Footprint]) -> Footprint:
    first = prints[0]
    all_: Any = Footprint._make(zip(*prints, strict=True))  # Each field holds those of all.
    if len(prints) == 1:
        return first
    if any(
        each.ends != first.ends or (each.sides != first.sides).any() or each.until * first.until < 0 for each in prints
    ):
        raise ValueError(
            "the results in like differ in their dimensions, their kinds of walls or domain, or the direction of time: "
            "give results of one kind of problem, and solve the others apart"
        )
    order = 0 if min(all_.order) == 0 else max(all_.order)
    return first._replace(
        until=max(all_.until, key=abs),
        hard=min(all_.hard),
        projects=any(all_.projects),
        path=None if None in all_.path else _around(all_.path),
        hull=_widest(all_.hull),
        shortest=np.min(all_.shortest, 0),
        fastest=np.max(all_.fastest, 0),
        detail=np.max(all_.detail, 0),
        masses=_widest(all_.masses),
        heights=_widest(all_.heights),
        damping=max(all_.damping),
        order=order,
        step=min(all_.step),
        tracer_step=min(all_.tracer_step),
        shortest_pulse=min(all_.shortest_pulse),
        is_magnetic=any(all_.is_magnetic),
    )


def _widest(pairs: Any) -> np.ndarray:
    return LOW_AND_HIGH * np.max(LOW_AND_HIGH * np.array(pairs), 0)
