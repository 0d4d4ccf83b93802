"""The first state of a run on a train."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._jax.shapes import PerPoint, Rows, Scalar
from bohmjax._jax.sharding import alike
from bohmjax._model.physical import check_matrix_size
from bohmjax._model.state import State, with_doubts
from bohmjax._model.system import System, as_traced, mass_for, may_absorb
from bohmjax._support import checks
from bohmjax._support.as_written import traced_start
from bohmjax._support.compiled import compiled
from bohmjax._support.tracing import Traced
from bohmjax.methods._tensor import hamiltonian, start
from bohmjax.methods._tensor.train import Flow, Train, TrainState, Windows, draw, even_shares, flow_at

FINENESS = 8  # Cells in each gap when trajectories are drawn. They widen a resolved wave by under a thousandth.
CHECKS = 256  # Fresh points at which the train is compared with the start.


def state_of(train: Train, x: Rows, flow: Flow, survival: PerPoint, system: System, copy: Any) -> TrainState:
    logR, S = (flow.logR, flow.S) if train.components else (flow.logR[:, 0], flow.S[:, 0])
    mass = mass_for(system, x)
    return TrainState(x, flow.slope.imag / mass[None], logR, S, train=train, survival=survival, mass=mass, shadow=copy)


@partial(compiled, static_argnames=("log", "components", "points", "rank", "channels"))
def _first_train(
    psi0: Traced,
    system: System,
    windows: Windows,
    log: bool,
    components: int | None,
    points: int,
    rank: int,
    channels: int,
) -> Train:
    crossed = start.cross_interpolate(start.StartFunction(psi0, log), alike(windows, psi0), points, rank, components)
    captured = hamiltonian.capture(system, crossed, jnp.zeros((), windows.dtype), channels)
    # A V that is not finite is for the run to report.
    return start.rounded(crossed, jax.tree.map(jnp.nan_to_num, captured), rank)


@partial(compiled, static_argnames=("log", "count"))
def _populated(
    train: Train, psi0: Traced, system: System, shares: Array, log: bool, count: int
) -> tuple[TrainState, Scalar]:
    """The state, and the train's error between the points of the lattice. The last `shares` are for the checks."""
    drawn = draw(train, shares, FINENESS)
    low, gaps = train.windows[None, :, 0], train.gaps[None]
    between = drawn[count:]
    nearest = low + gaps * jnp.round((between - low) / gaps)
    x = jax.lax.stop_gradient(jnp.concatenate([drawn, nearest]))
    flow = flow_at(train, x)
    checked = jax.lax.stop_gradient(jax.tree.map(lambda rows: rows[count:], flow))
    off, on = start.log_errors_at(checked, start.StartFunction(jax.lax.stop_gradient(psi0), log), x[count:]).reshape(
        2, -1
    )
    # The nearest point of the lattice may be a node, so both errors are relative to ψ where the point was drawn.
    log_density = jax.nn.logsumexp(2 * checked.logR[:CHECKS], 1)
    off, on = (jnp.sqrt(jnp.exp(error - log_density).mean()) for error in (off, on))
    train = dataclasses.replace(train, misfit=jnp.maximum(train.misfit, on))
    flow = jax.tree.map(lambda rows: rows[:count], flow)
    copy = jax.lax.stop_gradient(train.cores) if may_absorb(system, x) else None
    return state_of(train, x[:count], flow, jnp.ones_like(x[:count, 0]), system, copy), jnp.maximum(off - on, 0)


def first_state(method: Any, psi0: Callable[..., Any], system: System, count: int, log: bool, seed: int) -> State:
    windows, d = method.windows, len(method.windows)
    traced, components = traced_start(psi0, windows[:, 0])
    if (components or 1) > method.rank:
        raise ValueError(f"a wave with {components} components needs a rank of at least that, not {method.rank}")
    system = as_traced(system, windows.T, traced)
    check_matrix_size(system, windows.T, components or 1)
    train = _first_train(traced, system, windows, log, components, method.points, method.rank, method.potential_rank)
    if (log_scale := checks.known(train.log_scale)) is not None and not np.isfinite(log_scale):
        raise ValueError(
            "psi0 is zero wherever it was tried, or is not finite somewhere in the windows: "
            "centre them on the wave, and in many dimensions pass log ψ with log=True"
        )
    shares = np.concatenate([even_shares(count, d + 1, seed), even_shares(CHECKS, d + 1, seed + 1)])
    state, between = _populated(train, traced, system, jax.device_put(shares.astype(windows.dtype)), log, count)
    return with_doubts(state, {"start": checks.on_host(between)})
