"""The rules of trust: from a run's measurements to doubts, and from doubts to a verdict."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bohmjax._jax.namespace import namespace
from bohmjax._jax.shapes import Scalar, ScalarLike
from bohmjax._model.state import START_LIMIT
from bohmjax._support import checks
from bohmjax._trust.health import Health
from bohmjax._trust.status import Status

Series = Float[Array, " probes"]
Log = Float[Array, "*batch probes columns"]

LIMITS = {
    "norm": 3e-3,
    "energy": 1e-2,
    "resolution": 3e-3,
    "ends": 5e-3,
    "density": 5e-3,
    "precision": 1e-2,
    "start": START_LIMIT,
    "potential": 2e-3,
    "pulse": 5e-3,
    "tracers": 3e-3,
    "step": 1e-2,
    "absorber": 1e-2,
    "seam": 5e-3,
    "rank": 1e-2,
    "capture": 1e-2,
    "accuracy": 1.0,
}
"""A doubt past its limit ends trust. Each stands between what relative errors of 1e-4 and 0.05 give."""

COLUMNS = ("t", "dt", "stable_dt", "points", "substeps", *LIMITS)
"""A log has a row for each probe. Under a tolerance dt is zero and substeps are counted. An axis needs "points"."""
FIRST_COLUMNS = ("t", "dt", "stable_dt", "norm", "energy", "resolution", "ends", "density", "precision")  # Version 1.
DOUBTS = slice(-len(LIMITS), None)
ADDING = ("norm", "energy", "precision", "potential", "pulse", "tracers", "step", "substeps")
"""Over runs that go on from each other these add up. The other doubts keep their worst."""
LOOSEST = 1e-2  # The accuracy at which the usual doubts stay within their limits.
MAGNIFIED = 30  # How much the fits magnify one rounding.
_LIMIT_ROW = np.array(list(LIMITS.values()), np.float32)


def doubts_of(health: Health, t: Series, work: Series, stable_dt: Series, dt: Scalar) -> dict[str, Series]:
    """The doubts that follow from the `Health` at each probe."""
    drift = jnp.abs(health.energy - health.energy[0] - work) - health.energy_slack.max()
    steps = jnp.abs(t - t[0]) / jnp.minimum(jnp.abs(dt), stable_dt.min())
    return {
        "norm": jnp.abs(health.norm / health.norm[0] - 1),
        "energy": jnp.maximum(drift, 0) / health.energy_scale.max(),
        "resolution": health.unresolved,
        "ends": health.ends,
        "density": health.misplaced,
        "precision": MAGNIFIED * health.rounding * jnp.sqrt(1 + steps),  # Roundings add up as a random walk.
    }


def log_of(t: Series, dt: ScalarLike, stable_dt: Series, measured: Mapping[str, Series], inherited: Array) -> Log:
    """The log of a run, on top of a row from before it. A doubt never falls: an error once made stays in the wave."""
    names = COLUMNS[COLUMNS.index("points") :]
    columns = jnp.stack([measured.get(name, jnp.zeros_like(t)) for name in names])
    so_far = np.tri(len(t), dtype=bool)[:, None]
    worst = jnp.max(jnp.where(so_far, columns[None], 0), -1)
    before = inherited[None, -len(names) :]
    worst = jnp.where(np.isin(names, ADDING)[None], worst + before, jnp.maximum(worst, before))
    return lax.stop_gradient(jnp.concatenate([jnp.stack([t, jnp.full_like(t, dt), stable_dt], 1), worst], 1))


def loosened(name: str, value: Any, loosest: Any) -> Any:
    """A doubt in a run of `solve`, whose own limit gives way to a looser accuracy or estimate."""
    return value * namespace(value, loosest).minimum(0.999 * LIMITS[name] / loosest, 1)


def log_of_parts(until: Scalar, parts: Mapping[str, Scalar], others: Mapping[str, Scalar], accuracy: Scalar) -> Log:
    """The log of a run that is judged at its end. The `parts` of its estimate are judged by their sum."""
    largest = jnp.finfo(until.dtype).max ** 0.5
    parts = {name: jnp.nan_to_num(value, nan=largest).clip(max=largest) for name, value in parts.items()}
    loosest = jnp.maximum(accuracy, sum(parts.values()))
    doubts = {name: loosened(name, value, loosest) for name, value in parts.items()}
    doubts |= {
        name: jnp.where((accuracy > LOOSEST) | (name == "tracers"), loosened(name, value, accuracy), value)
        for name, value in others.items()
    }
    rows = [row_of({"stable_dt": np.inf}), row_of(doubts | {"t": until, "stable_dt": np.inf})]
    return lax.stop_gradient(jnp.stack(rows).astype(until.dtype))


def row_of(values: Mapping[str, Any]) -> Any:
    """A row of a log that holds these columns, and zero in the rest."""
    numpy = jnp if checks.is_traced(values) else np
    return numpy.array([values.get(name, 0.0) for name in COLUMNS])


def column(log: Any, name: str) -> Any:
    return log[..., COLUMNS.index(name)]


def with_all_columns(log: np.ndarray, names: Sequence[str]) -> Any:
    """A stored log with these columns, in today's. What was not measured then is zero."""
    stored = dict(zip(names, np.moveaxis(log, -1, 0), strict=True))
    return np.stack([stored.get(name, np.zeros_like(stored["t"])) for name in COLUMNS], -1)


def within_limits(log: Any) -> Any:
    """For each row of any batch of logs, traced or not. A NaN is not within its limit."""
    doubts = log[..., DOUBTS]
    return (doubts <= _LIMIT_ROW.reshape((1,) * (doubts.ndim - 1) + (-1,))).all(-1)


def trusted(status: Any, log: Any) -> Any:
    return (status == int(Status.OK)) & within_limits(log[..., -1, :])
