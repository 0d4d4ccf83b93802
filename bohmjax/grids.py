"""Starting points. These run on the host, outside `jit`, and return NumPy arrays for `init`.

A `seed` is an integer or a JAX key.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Num

from bohmjax._jax.shapes import PerAxis, Scalar
from bohmjax._model.state import State, check_shapes
from bohmjax._numerics.monte_carlo import hamiltonian_chains
from bohmjax._numerics.sequences import GOLDEN, normal_quantiles
from bohmjax._reading import search
from bohmjax._support import checks
from bohmjax._support.checks import Reals

__all__ = ["crossing_time", "gaussian", "lattice", "outward", "product", "quantiles", "random", "sample", "window"]

Psi: TypeAlias = Callable[..., Num[ArrayLike, ""]]
Line: TypeAlias = Float[np.ndarray, " n"]
Scatter: TypeAlias = Float[np.ndarray, "n d"]

SEARCHED = 2**18 + 1  # Places at which ψ is read at once. An odd number has one in the middle.
TABLE_CUT = 1e-7  # Of |ψ|. What lies beyond holds about 1e-14 of the probability.
STARTS = 64  # That `outward` tries.
LAST_SHARE = 0.1  # Of one point's probability. An outward grid ends where less than this lies beyond.
JAMMING = 0.7  # Random rods jam when they cover 0.748 of a line, and take ever longer to place near that.
DRAWS_PER_POINT = 10_000  # Far more than that thinning needs.


def window(psi: Psi, cut: float = 1e-7, *, near: float = 0.0) -> tuple[float, float]:
    """The 1D interval outside which |ψ| is below `cut` times its peak.

    The default suits `methods.carried`. True trajectories are unstable in deep tails: give `methods.bohmian`
    1e-4, or 1e-2 in an anharmonic potential or in the log form. Give `methods.paper` 1e-2.

    Args:
        psi: `psi(x)` for one point.
        cut: between 0 and 1.
        near: where to look. A packet is found if it is wider than about 1e-5 of its distance from here.
    """
    if not 0 < cut < 1:
        raise ValueError(f"cut must lie between 0 and 1, not {cut}")
    return _interval_of(_log_size_of(psi, near), cut, near)


def _log_size_of(psi: Psi, near: float) -> search.LogSize:
    return partial(search.log_size, search.reader("psi", psi, checks.real("near", [near]), log=False).log_psi)


def _interval_of(log_size: search.LogSize, cut: float, near: float) -> tuple[float, float]:
    """Roughly, and then on even points."""
    rough = search.line_through(np.array([near]), 0, SEARCHED, search.length_of(log_size, np.array([near])))
    if not (sizes := log_size(rough)).max() > -np.inf:
        raise search.not_found(near)
    endless = f"|ψ| does not fall to {cut:g} of its peak on both sides: give a wave that decays"
    low, high = search.extent(rough[:, 0], sizes, -np.log(cut), endless)
    margin = (high - low) / 8  # The rough search may have stepped over an outer ripple.
    fine = np.linspace(low - margin, high + margin, SEARCHED)
    return search.extent(fine, log_size(fine[:, None]), -np.log(cut), endless)


def _density_table(psi: Psi, near: float) -> tuple[Line, Line]:
    """Fine even points and the normalised |ψ|² on them."""
    log_size = _log_size_of(psi, near)
    x = np.linspace(*_interval_of(log_size, TABLE_CUT, near), SEARCHED)
    sizes = log_size(x[:, None])
    density = np.exp(2 * (sizes - sizes.max()))
    return x, density / np.trapezoid(density, x)


def _inverse_cumulative(x: Line, density: Line, shares: Reals) -> Line:
    """The positions with these shares of a tabulated density to their left."""
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return np.interp(np.asarray(shares), cumulative / cumulative[-1], x)


def lattice(windows: Reals, points: int | Sequence[int]) -> Float[np.ndarray, "..."]:
    """Even points for `methods.carried`: `(n_1, ..., n_d, d)`, or `(n,)` for one window.

    Args:
        windows: a (low, high) pair for each axis.
        points: how many, one number for all axes or one for each.
    """
    bounds = np.atleast_2d(checks.finite("windows", windows))
    are_pairs = bounds.shape[1:] == (2,) and (np.diff(bounds) > 0).all()
    if not are_pairs or np.size(points) not in (1, len(bounds)):
        raise ValueError(f"give a (low, high) pair and a number of points for each axis, not {windows} and {points}")
    counts = [checks.count("points", n, minimum=2) for n in np.broadcast_to(points, len(bounds))]
    size = 16 * len(counts) * math.prod(counts)  # Each coordinate in float64, in the mesh and in its stacked copy.
    checks.fits_in_memory(f"a lattice of {counts} points", size, "use methods.scattered()", host=True)
    axes = [np.linspace(low, high, n) for (low, high), n in zip(bounds, counts, strict=True)]
    return axes[0] if len(axes) == 1 else np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def _affordable_count(points: int, dimensions: int = 1, minimum: int = 1) -> int:
    """A number of points that there is room to make."""
    points = checks.count("points", points, minimum)
    size = 32 * dimensions * points  # Four float64 arrays are alive at once.
    checks.fits_in_memory(f"{points:,} points", size, "use fewer", host=True)
    return points


def quantiles(psi: Psi, points: int, *, near: float = 0.0) -> Line:
    """The 1D points `(points,)` with a share (j + ½) / points of |ψ|² to their left."""
    points = _affordable_count(points)
    shares = (np.arange(points) + 0.5) / points
    return _inverse_cumulative(*_density_table(psi, near), shares)


def outward(psi: Psi, points: int, *, near: float = 0.0) -> Line:
    """The paper's 1D grid, built outward from the peak so that |ψ(x_j)|² (x[j+1] − x[j−1]) / 2 = 1 / points.

    ψ is normalised for this. Each side ends where the next point would leave the wave, so the result has
    about `points` points. If one lands on a node, the start is shifted and the grid built again.
    """
    points = _affordable_count(points, minimum=4)
    x, density = _density_table(psi, near)
    low, high = _inverse_cumulative(x, density, [LAST_SHARE / points, 1 - LAST_SHARE / points])
    peak = x[np.argmax(density)]
    gap = 1 / (points * density.max())

    def march(behind: float, here: float) -> list[float]:
        side: list[float] = []
        while low <= here <= high and len(side) < 2 * points:
            side.append(here)
            density_here = max(np.interp(here, x, density), 1e-300)  # At a node the step is long, but finite.
            ahead = behind + np.sign(here - behind) * 2 / (points * density_here)
            if (ahead - here) * (here - behind) <= 0:  # It turned back.
                return [np.nan]
            behind, here = here, ahead
        return side

    best = np.empty(0)
    fewest_lost = points / 4  # A grid further than this from the count is no answer.
    for shift in (np.arange(STARTS) * GOLDEN + 0.5) % 1:
        left, right = peak - shift * gap, peak + (1 - shift) * gap
        grid = np.array([*march(right, left)[::-1], *march(left, right)])
        lost = abs(len(grid) - points)
        if np.isfinite(grid).all() and lost < fewest_lost:
            best, fewest_lost = grid, lost
        if fewest_lost <= 1:
            break
    if not len(best):
        raise ValueError("the outward construction met a node or a deep minimum from every start: use grids.quantiles")
    return best


def random(psi: Psi, points: int, *, seed: int = 0, thinning: float = 0.5, near: float = 0.0) -> Line:
    """1D points `(points,)` drawn at random from |ψ|², then thinned.

    A draw is dropped if it lies closer to a kept one than `thinning` times the mean gap at that
    density, so the points stay distributed as |ψ|². `thinning` is at most 0.7.
    """
    points = _affordable_count(points)
    generator = np.random.default_rng(checks.seed(seed))
    if not 0 <= thinning <= JAMMING:
        raise ValueError(f"thinning must lie between 0 and {JAMMING}, past which the points jam, not {thinning}")
    kept: list[float] = []
    for _ in range(DRAWS_PER_POINT * points):
        share = generator.random()
        place = bisect.bisect(kept, share)
        neighbours = kept[max(place - 1, 0) : place + 1]
        if all(abs(share - other) * points > thinning for other in neighbours):
            kept.insert(place, share)
        if len(kept) == points:
            return _inverse_cumulative(*_density_table(psi, near), kept)
    raise ValueError(f"only {len(kept)} of {points} points fit at thinning={thinning}: lower it")


def crossing_time(state: State) -> Scalar:
    """The paper's time-step rule: keep dt far below this, the least gap / closing speed of 1D neighbours.

    It is infinite if no pair is closing. It works under `jit` and `vmap`.
    """
    check_shapes(state)
    if state.x.ndim != 1:
        raise ValueError(f"neighbours are defined in 1D only, not for points of shape {state.x.shape}")
    stretching = jnp.diff(state.v) / jnp.diff(state.x)
    return 1 / jnp.abs(jnp.min(stretching, initial=0))


def _sobol(points: int, dimensions: int, seed: int) -> Scatter:
    """Quasi-random points in the unit cube, in pairs mirrored through its centre."""
    from scipy.stats import qmc  # Slow to import, and only needed here.

    pairs = (_affordable_count(points, dimensions, minimum=2) + 1) // 2
    drawn = qmc.Sobol(dimensions, rng=checks.seed(seed)).random_base2((pairs - 1).bit_length())
    half = drawn[:pairs] + 2.0**-31  # They are multiples of 2⁻³⁰. Half of that keeps them off 0, whose quantile is −∞.
    return np.concatenate([half, 1 - half])[:points]


def gaussian(centre: Reals, spread: Reals, points: int, *, seed: int = 0) -> Scatter:
    """Quasi-random points `(points, d)` for a Gaussian |ψ|², with its mean and covariance exact.

    Args:
        centre: `(d,)`.
        spread: σ of |ψ|², as a number or `(d,)`, or its covariance matrix `(d, d)`.
        points: best a power of two.
    """
    centre = np.atleast_1d(checks.finite("centre", centre))
    spread = np.asarray(checks.finite("spread", spread))
    d = len(centre)
    if centre.ndim != 1 or spread.shape not in ((), (d,), (d, d)):
        raise ValueError(
            f"centre must have shape (d,) and spread (), (d,) or (d, d), not {centre.shape} and {spread.shape}"
        )
    covariance = spread if spread.ndim == 2 else np.diag(np.full(d, checks.positive("spread", spread) ** 2))
    if not np.allclose(covariance, covariance.T) or np.linalg.eigvalsh(covariance)[0] <= 0:
        raise ValueError("a matrix for spread must be a covariance: symmetric and positive definite")
    u = _standardised(normal_quantiles(_sobol(points, d, seed)))
    return centre[None] + u @ np.linalg.cholesky(covariance).T


def product(factors: Sequence[Psi], points: int, *, seed: int = 0, near: float = 0.0) -> Scatter:
    """Quasi-random points `(points, d)` for a product ψ with one 1D factor an axis, with means and covariance exact."""
    tables = [_density_table(factor, near) for factor in factors]
    shares = _sobol(points, len(factors), seed)
    columns = [_inverse_cumulative(*table, share) for table, share in zip(tables, shares.T, strict=True)]
    means = np.array([np.average(x, weights=density) for x, density in tables])
    widths = np.sqrt([np.cov(x, aweights=density, ddof=0) for x, density in tables])
    return means + widths * _standardised(np.stack(columns, 1))


def _standardised(x: Scatter) -> Scatter:
    """The nearest points with zero mean and unit covariance."""
    if len(x) < 2 * x.shape[1] + 2:
        raise ValueError(f"too few points: {x.shape[1]} dimensions need at least {2 * x.shape[1] + 2}, not {len(x)}")
    u = (x - x.mean(0)) / x.std(0)
    spreads, axes = np.linalg.eigh(u.T @ u / len(u))
    return u @ (axes / np.sqrt(spreads)) @ axes.T


def sample(psi: Psi, start: Reals, *, log: bool = False, moves: int = 300, seed: int = 0) -> Scatter:
    """Points `(n, d)` distributed as |ψ|² for any wave, by Hamiltonian Monte Carlo with a chain a point.

    Averages over them have the random error of n independent draws. Chains do not cross a wide empty
    gap, so separate packets keep the shares that `start` gives them.

    Args:
        psi: `psi(x)` for one point.
        start: `(n, d)` points that roughly cover the wave, from `gaussian` for one.
        log: `psi` returns log ψ.
        moves: of each chain.
    """
    start = np.asarray(checks.finite("start", start))
    if start.ndim != 2 or not (start.std(0) > 0).all():
        raise ValueError(f"start must be points of shape (n, d) that spread along every axis, not shape {start.shape}")

    def log_density(x: PerAxis) -> Scalar:
        value = checks.call_at_point("psi", psi, x)
        return 2 * (value.real if log else jnp.log(jnp.abs(value)))

    chains = jax.jit(partial(hamiltonian_chains, log_density), static_argnums=1)
    return np.asarray(chains(start, checks.count("moves", moves), jax.random.key(checks.seed(seed))))
