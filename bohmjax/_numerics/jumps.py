"""Where a function of place and time jumps, and how that moves with the numbers that the function reads."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from bohmjax._jax.autodiff import closure_converted, of_moving
from bohmjax._jax.sharding import alike
from bohmjax._jax.switches import Branching, switches
from bohmjax._numerics.sequences import evenly_mixed

Function = Callable[[Array, Array], Array]  # Of one point `(d,)` and a time, to one real number.
PLACE, TIME, NUMBERS = range(3)  # What a switch may read.

QUARTERINGS = {4: 8, 8: 16}  # Of a link, by the bytes of a float. They stop well above its rounding.
ROUNDINGS = 16  # Of a position, by which a bracket is widened so that its ends are surely on two sides.
SUDDEN = 1e-3  # Of the change along a link. A function that changes by less across a bracket is continuous.
AGREEMENT = 1e-2  # Of the speeds of two switches at one jump.


class Links(NamedTuple):
    """Straight paths in space and time."""

    x: Float[Array, "m d"]
    t: Float[Array, " m"]
    dx: Float[Array, "m d"]
    dt: Float[Array, " m"]

    def at(self, share: Array | float) -> tuple[Array, Array]:
        """Of one link."""
        return self.x + share * self.dx, self.t + share * self.dt

    @property
    def rounding(self) -> Array:
        """The share of one link by which its places are uncertain."""
        start, length = (jnp.append(*pair) for pair in ((self.x, self.t), (self.dx, self.dt)))
        from_origin = jnp.max(jnp.where(length == 0, 0, abs(start / length)))
        return ROUNDINGS * jnp.finfo(start.dtype).eps * (1 + from_origin)


class Jumps(NamedTuple):
    """The sharpest change along each link."""

    links: Links
    share: Float[Array, " m"]  # Of its link,
    reach: Float[Array, " m"]  # within this much on either side.
    is_real: Bool[Array, " m"]


def _bounded(values: Array) -> Array:
    return jnp.nan_to_num(values, nan=np.inf).clip(-1e30, 1e30)


def jumps_along(function: Function, links: Links) -> Jumps:
    """Each link is quartered again and again. The quarter whose change is least like the others' is kept."""
    count, quarters = QUARTERINGS[links.x.dtype.itemsize], np.linspace(0, 1, 5, dtype=links.x.dtype)

    def on_one(link: Links) -> Jumps:
        @jax.jit  # So that it is traced once.
        def values(shares: Any) -> Array:
            return _bounded(lax.stop_gradient(jax.vmap(lambda share: function(*link.at(share)))(shares)))

        def quartered(low: Array, width: Array) -> tuple[Array, Array]:
            changes = jnp.diff(values(low + width * quarters))
            return low + width / 4 * jnp.argmax(abs(changes - changes.mean())).astype(low.dtype), abs(changes).sum()

        widths = 0.25 ** np.arange(count, dtype=quarters.dtype)
        share, changes = lax.scan(quartered, alike(jnp.zeros_like(link.t), link, values(quarters)), jnp.asarray(widths))
        reach = widths[-1] / 2 + link.rounding
        before, after = values(share + reach * (2 * quarters - 1))[::4]
        least = (SUDDEN + 8 * reach) * changes[0] + ROUNDINGS * jnp.finfo(share.dtype).eps * abs(before)
        return Jumps(link, share, reach, abs(after - before) > least)

    return jax.vmap(on_one)(lax.stop_gradient(links))


def _levels(found: list[Branching], like: Array) -> Array:
    return jnp.concatenate([jnp.zeros(0, like.dtype), *(switch.level.astype(like.dtype) for switch in found)])


def _visible(found: list[Branching]) -> list[Branching]:
    return [switch for switch in found if switch.level is not None and switch.reads & {PLACE, TIME}]


def _slopes_of_causes(levels_at: Function, jump: Jumps) -> tuple[Array, Array]:
    """Which switches have their zero at one jump, and the slopes of all along its link."""
    level, slope = jax.jvp(levels_at, jump.links.at(jump.share), (jump.links.dx, jump.links.dt))
    return jump.is_real & (abs(level) < 4 * jump.reach * abs(slope)) & jnp.isfinite(slope), slope


def normals(function: Function, jumps: Jumps) -> Float[Array, "m d"]:
    """Unit vectors across the surfaces that the jumps lie on. One with a hidden cause gets the diagonal."""

    def levels_at(x: Array, t: Array) -> Array:
        return jnp.append(_levels(_visible(switches(function, x, t)), x), 1)

    def of_one(jump: Jumps) -> Array:
        causes = _slopes_of_causes(levels_at, jump)[0]
        across = jnp.where(causes.any(), jax.jacfwd(levels_at)(*jump.links.at(jump.share))[jnp.argmax(causes)], 1)
        across = across / abs(across).max()
        return across / jnp.linalg.norm(across)

    return lax.stop_gradient(jax.vmap(of_one)(jumps))


def displacements(function: Function, jumps: Jumps, *, in_space: float, in_time: float) -> Float[Array, " m"]:
    """Zeros, whose derivative is that of each jump's share of its link. It is NaN where it cannot be found.

    Args:
        in_space, in_time: factors of that derivative, for a switch that reads the place and for one that does not.
    """
    pure, numbers = closure_converted(function, jumps.links.x[0], jumps.links.t[0])

    def rule(inputs: Any, tangents: Any) -> Any:
        jumps = inputs[1]
        as_function = partial(jax.tree_util.Partial, pure)
        with_numbers, values, changes = of_moving(as_function, inputs[:1], tangents[:1])

        def moved(x: Array, t: Array, values: Any) -> Array:
            return with_numbers(values)(x, t)

        return run(*inputs), jax.vmap(partial(_speed, moved, values, changes, (in_time, in_space)))(jumps)

    run = jax.custom_jvp(lambda numbers, jumps: alike(0 * jumps.share, numbers))
    run.defjvp(rule, symbolic_zeros=True)
    return run(numbers, jumps)


def _speed(function: Any, values: Any, changes: Any, factors: tuple[float, float], jump: Jumps) -> Array:
    """A zero of a level g moves by −δg / g′. `function` takes the numbers that change as its third argument."""
    point = jump.links.at(jump.share)

    def levels_at(x: Array, t: Array, values: Any = values) -> Array:
        return _levels(_visible(switches(function, x, t, values)), x)

    found = switches(function, *point, values)
    is_hidden = any(each.level is None and NUMBERS in each.reads and len(each.reads) > 1 for each in found)
    own = [factors[PLACE in each.reads] if NUMBERS in each.reads else 0 for each in _visible(found)]
    if not (is_hidden or any(own)):
        return jnp.zeros_like(jump.share)

    causes, slopes = _slopes_of_causes(levels_at, jump)
    change_of = jax.linearize(partial(levels_at, *point), values)[1]
    rates = jnp.where(causes, -1 / slopes, 0)
    trial = rates * jnp.where(causes, change_of({k: _trial_change(value, k) for k, value in values.items()}), 0)
    mean = trial.sum() / jnp.maximum(causes.sum(), 1)
    is_torn = (causes & (abs(trial - mean) > AGREEMENT * abs(mean))).any()  # Two that coincide would move apart.
    factor = np.repeat(np.array(own, slopes.dtype), [np.size(each.level) for each in _visible(found)])
    weights = rates * factor * jnp.where(is_torn, np.nan, 1 / jnp.maximum(causes.sum(), 1))
    is_used = causes & (factor != 0)
    speed = jnp.sum(jnp.where(is_used, weights, 0) * jnp.where(is_used, change_of(changes), 0))
    if is_hidden:
        speed += jnp.where(jump.is_real & ~causes.any(), np.nan, 0) * sum(map(_real_sum, changes.values()))
    return speed.astype(jump.share.dtype)


def _trial_change(value: Array, index: int) -> Array:
    """A change in which no two numbers move alike."""
    mixed = 1 + evenly_mixed(index + np.size(value), 1)[index:]
    return jnp.asarray(mixed.reshape(np.shape(value)), jnp.result_type(value))


def _real_sum(values: Array) -> Array:
    return jnp.sum(values).real
