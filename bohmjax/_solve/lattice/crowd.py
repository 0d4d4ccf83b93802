"""One step of very many tracers, compiled and on all cores."""

from functools import partial
from typing import Any

import jax
import numpy as np

from bohmjax._model.system import System, as_points, may_absorb
from bohmjax._run.sweep import in_chunks
from bohmjax.methods._lattice import tracers
from bohmjax.methods._lattice.base import medium_of
from bohmjax.methods._lattice.tracers import Ensemble, Moved, Way

BLOCK = 16  # Tracers whose stencils fit in a core's first cache.


@partial(jax.jit, static_argnames=["reach"])
def _block_advanced(block: Ensemble, way: Way, system: System, mass: Any, t: Any, h: Any, reach: int) -> Moved:
    medium = medium_of(system, mass, may_absorb(system, as_points(block.x[0])))
    return tracers.advanced(block, way, medium, t, h, reach)


def crowd_advanced(
    ensemble: Ensemble, way: Way, system: System, mass: Any, t: float, h: float, reach: int, size: int | None
) -> Moved:
    """As `tracers.advanced`. Each `size` is compiled anew, so None fills the tracers up to a power of four."""
    _, count, d = ensemble.x.shape
    size = 4 ** (((count - 1).bit_length() + 1) // 2) if size is None else size + -size % BLOCK
    members = np.minimum(np.arange(size), count - 1).reshape(-1, BLOCK)
    blocks = Ensemble(ensemble.x[:, members].swapaxes(0, 1), ensemble.life[members])
    given = jax.device_put((way, system, mass))
    moved = in_chunks(lambda block: _block_advanced(block, *given, np.float64(t), np.float64(h), reach), blocks)
    (x, life), *rest = jax.tree.map(np.array, moved)
    ensemble = Ensemble(x.swapaxes(0, 1).reshape(2, size, d)[:, :count], life.ravel()[:count])
    return Moved(ensemble, *(each.reshape(size, d)[:count] for each in rest))
