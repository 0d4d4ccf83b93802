"""The rules of trust: from a run's measurements to doubts, and from doubts to a verdict."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._trust.health import Health
from bohmjax._trust.status import Status

LIMITS = {"norm": 3e-3, "energy": 1e-2, "resolution": 3e-3, "ends": 5e-3, "density": 5e-3, "precision": 1e-2}
"""A doubt past its limit ends trust. Each stands between what relative errors of 1e-4 and 0.05 give."""

COLUMNS = ("t", "dt", "stable_dt", *LIMITS)
"""A run's log has these columns, and a row for each probe. dt is zero under a tolerance."""
DOUBTS = slice(3, None)
_LIMIT_ROW = np.array(list(LIMITS.values()), np.float32)


def log_of(t: Array, work: Array, stable_dt: Array, health: Health, dt: Array, adaptive: bool) -> Array:
    """The log of a run. A doubt never falls: an error once made stays in the wave."""
    drift = jnp.abs(health.energy - health.energy[0] - work) - health.energy_slack.max()
    doubts = [
        jnp.abs(health.norm / health.norm[0] - 1),
        jnp.maximum(drift, 0) / health.energy_scale.max(),
        health.unresolved,
        health.ends,
        health.misplaced,
        # Roundings add up as a random walk, and the fits magnify each.
        health.rounding * jnp.sqrt(1 + (t - t[0]) / jnp.minimum(dt, stable_dt.min())) * 30,
    ]
    earlier = np.tri(len(t), dtype=bool)[:, None]
    worst = jnp.max(jnp.where(earlier, jnp.stack(doubts)[None], 0), -1)
    steps = jnp.stack([t, jnp.full_like(t, 0 if adaptive else dt), stable_dt], 1)
    return lax.stop_gradient(jnp.concatenate([steps, worst], 1))


def inherit(log: Array, earlier: Array) -> Array:
    """The log of a run that goes on from another. Drifts add up; the other doubts keep their worst."""
    last = earlier[-1:].astype(log.dtype)
    adds = np.isin(COLUMNS, ("norm", "energy", "precision"))[None]
    keeps = np.isin(COLUMNS, tuple(LIMITS))[None]
    return jnp.where(adds, log + last, jnp.where(keeps, jnp.maximum(log, last), log))


def within_limits(log: Any) -> Any:
    """For each row of any batch of logs, traced or not. A NaN is not within its limit."""
    doubts = log[..., DOUBTS]
    return (doubts <= _LIMIT_ROW.reshape((1,) * (doubts.ndim - 1) + (-1,))).all(-1)


def trusted(status: Any, log: Any) -> Any:
    return (status == int(Status.OK)) & within_limits(log[..., -1, :])
