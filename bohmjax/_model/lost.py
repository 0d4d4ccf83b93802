"""A derivative that moves a jump which a run does not follow would come out as zero. It is made NaN."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.shapes import Points, Scalar
from bohmjax._model.signals import potential_signal, signal_of, switches_of, vector_signal
from bohmjax._model.system import System, as_points
from bohmjax._numerics.jumps import PLACE, TIME, Function, Links, displacements, jumps_along

POINTS, STAGES, TIMES = 1024, 4, 8  # Of the search for a jump: on each path, paths from start to end, and times.


def lost_derivative(
    function: Function, first: Points, last: Points, span: Float[Array, " 2"], in_space: float, in_time: float
) -> Scalar:
    """Zero, with a derivative of NaN if that moves a jump where a run went. A factor of zero excuses one kind."""
    found = switches_of(function, first)
    if not any(each.level is None or (in_space if PLACE in each.reads else in_time) for each in found):
        return jnp.zeros((), first.dtype)
    is_driven = any(TIME in each.reads for each in found)
    index = np.unique(np.linspace(0, len(first) - 1, POINTS).round().astype(int))
    first, last, span = lax.stop_gradient(
        (first[index].reshape(len(index), -1), last[index].reshape(len(index), -1), span)
    )
    stages = np.linspace(0, 1, STAGES, dtype=first.dtype)[:, None, None]
    x = (first[None] + stages * (last - first)[None]).reshape(-1, first.shape[1])
    shares = np.linspace(0, 1, TIMES if is_driven else 1, dtype=x.dtype).repeat(len(x))
    x, t = jnp.tile(x, (len(shares) // len(x), 1)), span[0] + (span[1] - span[0]) * shares
    links = Links(x[:-1], t[:-1], jnp.diff(x, axis=0), 0 * t[1:])
    if is_driven:
        t = jnp.linspace(span[0], span[1], len(x))
        links = jax.tree.map(lambda *both: jnp.concatenate(both), links, Links(x[:-1], t[:-1], 0 * x[1:], jnp.diff(t)))
    return displacements(function, jumps_along(function, links), in_space=in_space, in_time=in_time).sum()


@partial(jax.jit, static_argnames=("follows_jumps", "follows_vector"))
def lost_in_system(
    system: System, first: Points, last: Points, span: Array, follows_jumps: bool, follows_vector: bool
) -> Scalar:
    """For a run that follows V's switches in time, and perhaps its jumps and the switches of A."""
    lost = lost_derivative(potential_signal(system), first, last, span, 0 if follows_jumps else np.nan, 0)
    return lost + lost_derivative(vector_signal(system), first, last, span, np.nan, 0 if follows_vector else np.nan)


@jax.jit
def lost_in_start(psi0: Callable[[Array], Array], x: Points) -> Scalar:
    def signal(point: Array, _: Scalar) -> Scalar:
        return signal_of(psi0(as_points(point[None])[0]))

    return lost_derivative(signal, x, x, jnp.zeros(2, x.dtype), np.nan, 0)


def with_lost(tree: Any, lost: Scalar) -> Any:
    """The same values, with that derivative added to each real or complex array."""
    return jax.tree.map(
        lambda leaf: leaf + lost.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf, tree
    )
