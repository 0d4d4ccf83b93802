"""Starts that are distributed as |ψ|², drawn on the host."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._model import domain
from bohmjax._model.system import System
from bohmjax._numerics.monte_carlo import hamiltonian_chains
from bohmjax._numerics.spreading import spread_over_cells
from bohmjax._paths.flow import Guidance, known_densities
from bohmjax._solve.lattice.search import find_wave
from bohmjax._solve.question import Question
from bohmjax._support.compiled import compiled

CELLS = {1: 2**16, 2: 768, 3: 96}  # An axis, by dimension.
FITTINGS = 2  # Of the cells' sizes to the wave, each on a quarter as many.
EVEN_SHARE = 0.2  # Of the cells, which stay evenly spread, so that a part that was missed may still be found.
SKEW = 0.05 * 2**0.5  # Irrational, so that no start lies on a node between equal parts.
LEFT_OUT = 1e-10  # Of the probability.
FEWEST_CHAINS, MOVES, LAST_MOVES = 2048, 5, 50  # Beyond three dimensions: at each temperature, and at the end.
KEPT_SHARE = 0.7  # The effective number of points after a change of temperature.
SCALES = np.geomspace(1e-12, 1e12, 49)  # Among which the wave's size is sought.

NO_WAVE = "ψ is zero or not finite wherever it was tried, so no starts can be drawn: give them as an array"


def drawn_starts(flow: Guidance, t: np.floating, count: int, d: int) -> np.ndarray:
    """`(count, d)`, in the dtype of `t`."""

    def density(x: np.ndarray) -> np.ndarray:
        return known_densities(flow, x.astype(t.dtype), np.full(len(x), t)).sum(1)

    if d not in CELLS:
        return _by_tempering(flow, t, density, count, d).astype(t.dtype)
    return _on_cells(density, _windows_of(flow, t, d), count).astype(t.dtype)


def _windows_of(flow: Guidance, t: np.floating, d: int) -> np.ndarray:
    bounds, own = domain.bounds(flow.system.domain, d), flow.guide._windows()
    if own is None and not np.isfinite(bounds).all():
        size = jax.tree_util.Partial(_size_at_point, flow, t)
        near = np.zeros((1, d), t.dtype)
        question = Question(size, System(domain=flow.system.domain), 1.0, near, 1.0, 1, None, False, None, None, False)
        try:
            own = find_wave(question, LEFT_OUT).box(LEFT_OUT)
        except ValueError as error:
            cause = str(error).partition(":")[0]
            raise ValueError(f"no starts can be drawn, since {cause}: give them as an array") from None
    return bounds if own is None else np.clip(own, bounds[:, :1], bounds[:, 1:])


def _size_at_point(flow: Guidance, t: Array, x: Array) -> Array:
    return jnp.sqrt(flow.density(x.reshape(-1, 1), jnp.reshape(t, 1))[0])


def _on_cells(density: Callable[[np.ndarray], np.ndarray], windows: np.ndarray, count: int) -> np.ndarray:
    """Quasi-random, in cells that are small where the wave is large."""
    d, most = len(windows), CELLS[len(windows)]
    sides = list(np.linspace(windows[:, 0], windows[:, 1], most // 2 + 1).T)
    for fitting in range(FITTINGS + 1):
        middles = np.stack(np.meshgrid(*((side[1:] + side[:-1]) / 2 for side in sides), indexing="ij"), -1)
        cells = density(middles.reshape(-1, d)).reshape(middles.shape[:-1])
        for axis, side in enumerate(sides):
            cells *= np.diff(side).reshape(-1, *[1] * (d - 1 - axis))
        if not 0 < cells.sum() < np.inf:
            raise ValueError(NO_WAVE)
        if fitting < FITTINGS:
            marginals = (np.moveaxis(cells, axis, 0).reshape(len(cells), -1).sum(1) for axis in range(d))
            number = most if fitting == FITTINGS - 1 else most // 2
            sides = [_fitted_cells(side, marginal, number) for side, marginal in zip(sides, marginals, strict=True)]
    places = spread_over_cells(cells, count, SKEW)[0] + 0.5
    return np.stack(
        [np.interp(place, np.arange(len(side)), side) for place, side in zip(places.T, sides, strict=True)], 1
    )


def _fitted_cells(sides: np.ndarray, probability: np.ndarray, count: int) -> np.ndarray:
    """A cell's error goes as its probability times its length squared, which is least for this cube root."""
    gaps = np.diff(sides)
    need = np.convolve(np.cbrt(probability * gaps**2), np.ones(3), "same")
    need = np.r_[0, np.cumsum((1 - EVEN_SHARE) * need / need.sum() + EVEN_SHARE * gaps / gaps.sum())]
    return np.interp(np.linspace(0, 1, count + 1), need, sides)


@partial(compiled, to_host=True)
def _moved(flow: Guidance, t: Array, x: Array, scale: Array, power: Array, key: Array) -> Array:
    """In the density that lies this far from a Gaussian toward |ψ|²."""

    def log_density(x: Array) -> Array:
        is_walled = jnp.asarray(domain.is_past_walls(flow.system.domain, x[None]))[0]
        own = jnp.where(is_walled, -jnp.inf, 2 * jnp.log(_size_at_point(flow, t, x)))
        return power * own - (1 - power) * jnp.sum((x / scale) ** 2) / 2

    return hamiltonian_chains(log_density, x, MOVES, key)


@np.errstate(all="ignore")
def _by_tempering(flow: Guidance, t: np.floating, density: Callable[..., np.ndarray], count: int, d: int) -> np.ndarray:
    """Sequential Monte Carlo, from a wide Gaussian. Unlike chains alone, it gives separate parts their shares."""
    generator, bounds, own = np.random.default_rng(0), domain.bounds(flow.system.domain, d), flow.guide._windows()
    normal = generator.normal(size=(max(count, FEWEST_CHAINS), d))

    def log_density(x: np.ndarray) -> np.ndarray:
        return np.where((x.clip(*bounds.T) == x).all(1), np.log(density(x)), -np.inf)

    if own is not None or np.isfinite(bounds).all():
        low, high = (bounds if own is None else np.clip(own, bounds[:, :1], bounds[:, 1:])).T
        x, scale = generator.uniform(low, high, normal.shape), np.inf
    else:
        fits = [
            np.quantile(log_density(scale * normal[:256]), 0.9, method="lower") + d * np.log(scale) for scale in SCALES
        ]
        x = (scale := SCALES[np.argmax(fits)]) * normal

    def moved(x: np.ndarray, power: float) -> np.ndarray:
        key = jax.random.key(generator.integers(2**31))
        return _moved(flow, t, x.astype(t.dtype), t.dtype.type(scale), t.dtype.type(power), key)

    power = 0.0
    while power < 1:
        gain = log_density(x) + np.sum((x / scale) ** 2, 1) / 2
        if not np.isfinite(gain.max()):
            raise ValueError(NO_WAVE)
        step, enough = 1 - power, KEPT_SHARE * np.isfinite(gain).sum()
        while (weights := np.exp(step * (gain - gain.max()))).sum() ** 2 < enough * (weights @ weights):
            step /= 1.5
        power = 1.0 if step == 1 - power else power + step
        x = moved(x[generator.choice(len(x), len(x), p=weights / weights.sum())], power)
    for _ in range(LAST_MOVES // MOVES):
        x = moved(x, 1.0)
    return x[:count]
