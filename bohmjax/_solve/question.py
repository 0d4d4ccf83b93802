"""What `solve` is asked, and what a search for the answer returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bohmjax._model.system import System
from bohmjax._run.solution import Solution
from bohmjax._support import checks


class Question(NamedTuple):
    """The arguments of `solve`, checked. With `like`, the numbers may be traced."""

    psi0: Callable[..., Any]
    system: System
    until: float
    parts: np.ndarray  # (k, d): a point in each, in the dtype of the run.
    accuracy: float
    steps: int
    save_every: int | None  # None leaves it to the search, which knows the size of a row.
    log: bool
    tracers: int | np.ndarray | None  # A count to spread as |ψ|², or starts.
    record: Callable[..., Any] | None
    progress: bool | None

    @property
    def near(self) -> np.ndarray:
        return self.parts[0]


class Answer(NamedTuple):
    solution: Solution
    estimate: Any  # Of its error, as `accuracy` means it.
    plan: dict[str, Any]  # For `like=`: a footprint under "lattice" or "train".
    obstacle: Any  # If the accuracy was not met: words that complete "To mend it, ...", with the cause.


def refuse_transforms(*values: object) -> None:
    if checks.is_traced(values):
        raise TypeError(
            "solve plans its run from values, which jit, vmap, grad and sweep hide: call it outside for one or more "
            "typical problems, and give those results to the transformed call, as in solve(..., like=[low, high])"
        )
