"""The work that `solve` takes on, and how far in time that seems to go."""

import math

WORK = {1: 2e9, 2: 6e9, 3: 1e10}  # By dimension, in points times stages: a minute or so in 1D, and several in 3D.
# After this share of its work, a run that is so many times too long is given up. Time may grow as a power of the work.
TELLING, HOPELESS, HIGHEST_POWER = 1 / 200, 1e3, 8


class Budget:
    def __init__(self, dimensions: int) -> None:
        self.whole = WORK[dimensions]
        self.reach = math.inf  # The time to which the whole seems to go.
        self._milestone = 0.0, 0.0  # A work, and the time that it reached.

    def falls_short(self, work: float, t: float, until: float) -> bool:
        """Whether it is spent, or would be long before the end, by how the time has grown with the work."""
        if work > 2 * self._milestone[0]:
            (earlier_work, earlier_t), self._milestone = self._milestone, (work, t)
            if earlier_t and work > TELLING * self.whole:
                power = max(math.log(t / earlier_t) / math.log(work / earlier_work), 1)
                self.reach = abs(t) * max(self.whole / work, 1) ** min(power, HIGHEST_POWER)
        return work > self.whole or abs(until) > HOPELESS * self.reach
