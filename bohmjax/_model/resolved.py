"""A state on a line whose even points resolve |ψ|², and not only ψ. Its integrals are sums, and quick to compile."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bohmjax._jax.shapes import PerPoint, Scalar
from bohmjax._model import continuum, frames, observables
from bohmjax._model.integrals import Quadrature, as_rows, scaled_wave
from bohmjax._model.state import State
from bohmjax._numerics.spectral import fourier
from bohmjax._numerics.spectral.lattice import WALLS


class ResolvedState(State):
    """A row of a replay in 1D."""


def _weighted_densities(state: State) -> Float[Array, "n c"]:
    """Times the share of a gap that each point stands for."""
    return jnp.exp(2 * as_rows(state.logR)) * frames.at_rest(state).weights[:, None]


def _period(state: State) -> tuple[np.ndarray, int]:
    """The turns of the density's Fourier series, and the gaps that the lattice covers. Between walls it is mirrored."""
    end = frames.at_rest(state).ends[0]
    return fourier.turns(len(state.x), end), len(state.x) - (end == WALLS)


def _mean_of(state: State, integrals: Array | np.ndarray) -> Scalar:
    """Of a function of the index whose integral with each wave of that series is given."""
    weights = jnp.fft.fft(integrals).real / len(integrals)
    if len(weights) > len(state.x):
        weights = weights + jnp.roll(weights[::-1], 1)
    density: PerPoint = _weighted_densities(state).sum(1)
    return jnp.sum(weights[: len(density)].astype(density.dtype) * density) / density.sum()


@observables.norm.register(ResolvedState)
def _summed_norm(state: State) -> Scalar:
    return _weighted_densities(state).sum() * frames.at_rest(state).spacing[0]


@observables.populations.register(ResolvedState)
def _summed_populations(state: State) -> Float[Array, " c"]:
    each = _weighted_densities(state).sum(0)
    return each / each.sum()


@observables.mean_and_width.register(ResolvedState)
def _summed_moments(state: State) -> tuple[Scalar, Scalar]:
    (turns, gaps), gap = _period(state), frames.at_rest(state).spacing[0]
    if state.ends is None:  # The density has faded at both ends.
        density = _weighted_densities(state).sum(1)
        mean = jnp.sum(state.x * density) / density.sum()
        return mean, jnp.sqrt(jnp.sum((state.x - mean) ** 2 * density) / density.sum())
    rate, last = 1j * np.where(turns == 0, 1, turns), np.exp(1j * turns * gaps)
    first = (gaps * last - (last - 1) / rate) / rate
    second = (gaps**2 * last - 2 * first) / rate
    dtype = jnp.result_type(gap, 1j)
    mean, square = (
        _mean_of(state, np.where(turns == 0, gaps**k / k, each).astype(dtype)) for k, each in ((2, first), (3, second))
    )
    return state.x[0] + gap * mean, gap * jnp.sqrt(square - mean**2)


@observables.probability_past.register(ResolvedState)
def _summed_share_past(state: State, position: Scalar, axis: int) -> Scalar:
    (turns, gaps), dtype = _period(state), state.x.dtype
    index = jnp.clip((position - state.x[0]) / frames.at_rest(state).spacing[0], 0, gaps)
    change = np.exp(1j * turns * gaps).astype(jnp.result_type(dtype, 1j)) - fourier.phasor(turns.astype(dtype) * index)
    return _mean_of(
        state, jnp.where(turns == 0, gaps - index, -1j * change / np.where(turns == 0, 1, turns).astype(dtype))
    )


@observables.overlap_with.register(ResolvedState)
def _summed_overlap(state: State, target: Callable[[Array], Array]) -> Array:
    log_root = continuum.log_volumes(state) / 2
    return observables.summed_with(Quadrature(state.x, jnp.exp(log_root), scaled_wave(state, log_root)), target)
