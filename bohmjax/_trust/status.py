"""The one way a run reports a numerical failure."""

import enum


class RunWarning(RuntimeWarning):
    """An eager `simulate` gives this when a run froze or is not to be trusted."""


class Status(enum.IntEnum):
    """Why a run ended. A batch of runs holds these as an integer array.

    Attributes:
        OK: it took every step.
        CROSSED: two trajectories crossed, or in many dimensions the flow folded.
        NOT_FINITE: the wave overflowed or became NaN.
        UNSTABLE: it failed with dt past the stability limit.
        STALLED: the substeps of `tolerance` became too small or too many.
        DEGENERATE: the points stopped determining the fit.
        BAD_POTENTIAL: the potential returned NaN or infinity.
        BAD_INPUT: a traced argument had a value that an eager call refuses.
        GIVEN_UP: `solve` ended it, since the wave had become too entangled for any run that it could afford.
    """

    OK = 0
    CROSSED = 1
    NOT_FINITE = 2
    UNSTABLE = 3
    STALLED = 4
    DEGENERATE = 5
    BAD_POTENTIAL = 6
    BAD_INPUT = 7
    GIVEN_UP = 8

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")
