"""One step of many paths, each of its own size. A lane holds one path, and time is counted in rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bohmjax._jax.barrier import Tree
from bohmjax._jax.shapes import Scalar
from bohmjax._numerics import dop853
from bohmjax._numerics.dop853 import Columns, PerLane
from bohmjax._paths.flow import Guidance, oblique
from bohmjax._support.struct import Struct, static

FEWEST_STEPS = 32  # In a run. In a longer step a path could pass through another packet unseen.
# A path is given up after a burst of steps that are so short that the whole run would take more than the most.
MOST_STEPS, BURST = 2**22, 2**14


class Lane(NamedTuple):
    y: Columns  # The position. For an exponent, then a unit vector to a neighbour and the log of its stretch.
    share: PerLane  # Of the way to the next row.
    size: PerLane  # Of the next step, as such a share.
    credit: PerLane  # What is left of a burst. It is negative once the path has stalled.
    rounding: PerLane  # The largest so far, of the position.

    @property
    def is_going(self) -> Array:
        return (self.share < 1) & (self.credit >= 0)


def by_lane(flag: Array, one: Tree, other: Tree) -> Tree:
    """The first where a lane's flag is set, and otherwise the second."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(flag, a.shape), a, b), one, other)


class Motion(Struct):
    """The equations of the paths, and the times of their rows."""

    flow: Guidance
    t0: Scalar
    dt: Scalar
    steps: int = static()
    lyapunov: bool = static()

    def dimensions(self, y: Columns) -> int:
        return len(y) // 2 if self.lyapunov else len(y)

    def first_lane(self, x: Columns) -> Lane:
        zero = 0 * lax.stop_gradient(jnp.nan_to_num(x[0]))
        tangent = [oblique(len(x), x.dtype)[:, None] + zero[None], zero[None]] * self.lyapunov
        return Lane(jnp.concatenate([x, *tangent]), zero, zero + 1, zero + BURST, zero)

    def rates(self, y: Columns, row: Array, share: PerLane, size: PerLane, count: int = dop853.STAGES) -> Array:
        def rate(y: Columns, share: PerLane) -> Columns:
            def velocity(x: Columns) -> Columns:
                return self.dt * self.flow.velocity(x, self.t0 + (row.astype(share.dtype) + share) * self.dt)

            if not self.lyapunov:
                return velocity(y)
            x, toward = jnp.split(y[:-1], 2)
            moving, parting = jax.jvp(velocity, (x,), (toward,))
            stretching = jnp.sum(toward * parting, 0, keepdims=True) / jnp.sum(toward**2, 0, keepdims=True)
            return jnp.concatenate([moving, parting - stretching * toward, stretching])

        return dop853.stage_rates(rate, y, share, size, count)

    def attempt(self, lane: Lane, row: Array, tolerance: PerLane, longest: PerLane | float) -> tuple[Lane, PerLane]:
        """The lanes after a step that may be refused, and the size of that which each took."""
        d, eps = self.dimensions(lane.y), jnp.finfo(lane.y.dtype).eps
        wanted = jnp.minimum(lane.size, longest * (self.steps / FEWEST_STEPS))
        end = jnp.where(lane.is_going, jnp.minimum(lane.share + wanted, 1), lane.share)
        size = end - lane.share
        rates = self.rates(lane.y, row, lane.share, size)

        rounding = eps * (abs(lane.y[:d]) + abs(rates[0, :d] * (self.t0 / self.dt)))  # A late start rounds the time.
        allowed = jnp.concatenate([tolerance[None] + rounding, jnp.full_like(lane.y[d:], eps**0.5)])
        error = dop853.error_over(rates, size, allowed)
        is_taken = lane.is_going & (error <= 1)
        following, taken = dop853.next_size(size, error), jnp.where(is_taken, size, 0)

        has_arrived = is_taken & (end == 1)
        credit = jnp.minimum(lane.credit + taken * (MOST_STEPS / self.steps) + has_arrived - 1, BURST)
        credit = jnp.where((following < eps * (lane.share + eps)) & ~has_arrived, -1, credit)
        moved = Lane(
            y=jnp.where(is_taken[None], lane.y + dop853.change_over(rates, size), lane.y),
            share=jnp.where(is_taken, end, lane.share),
            size=jnp.where(has_arrived, jnp.maximum(following, wanted), following),
            credit=credit,
            rounding=jnp.where(is_taken, jnp.maximum(lane.rounding, rounding.max(0)), lane.rounding),
        )
        return by_lane(lane.is_going, moved, lane), taken
