"""Observables of one `State`. All work under `jit` and `grad`; use `jax.vmap` over `solution.states`.

ψ need not be normalised. `norm`, `overlap`, `wave` and `flux` keep its scale, and the rest divide it out.
All but `populations` and `wave` sum over components.
Scattered points are taken to be distributed as |ψ|². A lattice that was not recognised as one gives NaN.
A state of `methods.tensor` is measured on its train, with no sampling error.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Complex, Float, Num, Real

from bohmjax._fitting import lattice
from bohmjax._fitting.low_rank import squared
from bohmjax._fitting.quadrature import gauss_rule
from bohmjax._jax import host
from bohmjax._model import continuum, passage
from bohmjax._model.integrals import as_rows, edges_of, marginal_past, probabilities, quadrature, scaled
from bohmjax._model.state import State, check_shapes, has_components, is_cloud
from bohmjax._model.system import System, as_traced, check_system, expected, is_driven, mass_for, vector_potential_at
from bohmjax._model.trains import measures, states
from bohmjax._model.trains.train import TrainState
from bohmjax._support import checks
from bohmjax._support.autodiff import safe_sqrt
from bohmjax._support.shapes import PerPoint, Scalar, ScalarLike
from bohmjax._support.sharding import left_to_compiler
from bohmjax._support.tracing import Traced, trace_alike

__all__ = [
    "arrival_times",
    "energy",
    "flux",
    "mean",
    "norm",
    "overlap",
    "populations",
    "probability_past",
    "quantum_potential",
    "spectrum",
    "wave",
    "width",
]

PADDING = 16  # Energies of a spectrum to each of its resolution 2π/T, so that a peak can be read off.


def _average(probability: Float[Array, " m"], values: Float[Array, " m *d"]) -> Float[Array, " *d"]:
    return jnp.sum(lattice.along(probability, 0, values.ndim) * values, axis=0)


def norm(state: State) -> Scalar:
    """∫|ψ|², a number. For scattered points it is an estimate, exact for a Gaussian."""
    check_shapes(state)
    return _norm(state)


@host.jit
def _norm(state: State) -> Scalar:
    if isinstance(state, TrainState):
        return measures.norm(state.train)
    return squared(quadrature(state).amplitude).sum()


@left_to_compiler
@host.jit
def _mean_and_width(state: State) -> tuple[Float[Array, " *d"], Float[Array, " *d"]]:
    def moments(x: Array, probability: Array) -> tuple[Array, Array]:
        centre = _average(probability, x)
        return centre, jnp.sqrt(_average(probability, (x - centre[None]) ** 2))

    if isinstance(state, TrainState):
        return measures.moments(state.train)
    if state.lattice is None or state.ends is None:
        return moments(*probabilities(state))
    # x is not periodic, so on a bounded axis the lattice's own sum is not exact.
    by_axis = [moments(*marginal_past(state, axis, -jnp.inf)) for axis in range(len(state.lattice))]
    centre, spread = (jnp.stack(values) + continuum.misread(state) for values in zip(*by_axis, strict=True))
    return centre, spread


def mean(state: State) -> Float[Array, " *d"]:
    """⟨x⟩: a number in 1D, `(d,)` otherwise."""
    check_shapes(state)
    return _mean_and_width(state)[0]


def width(state: State) -> Float[Array, " *d"]:
    """The standard deviation of x: a number in 1D, `(d,)` otherwise."""
    check_shapes(state)
    return _mean_and_width(state)[1]


def populations(state: State) -> Float[Array, " c"]:
    """The share of the probability in each component, `(c,)`. With an absorber, multiply by `norm` for what is left.

    >>> state = bj.init(lambda x: jnp.array([0.6, 0.8j]) * jnp.exp(-(x**2)), np.linspace(-6, 6, 64))
    >>> bj.observe.populations(state).round(6).tolist()
    [0.36, 0.64]
    """
    check_shapes(state)
    return _populations(state)


@host.jit
def _populations(state: State) -> Float[Array, " c"]:
    if isinstance(state, TrainState):
        return measures.populations(state.train)
    each = squared(quadrature(state).amplitude).sum(0)
    return each / each.sum()


def energy(state: State, system: System, t: ScalarLike | None = None) -> Scalar:
    """⟨H⟩, a number, without what absorbs. A driven potential needs the time `t`."""
    check_shapes(state)
    check_system(system, state.x)
    if t is None and is_driven(system):
        raise TypeError("the system depends on time: give energy the state's t, such as solution.t[-1]")
    time = 0.0 if t is None else t
    return _energy(state, as_traced(system, state.x, state, time, or_in_python=True), time)


@host.jit
def _energy(state: State, system: System, t: ScalarLike) -> Scalar:
    mass = mass_for(system, state.x).reshape(1, -1)
    if isinstance(state, TrainState):
        if system.vector_potential is not None:
            raise ValueError("a tensor train cannot serve a vector potential: use a lattice, in up to three dimensions")
        return measures.energy(state.train, system, jnp.asarray(t, mass.dtype))
    x, probability = probabilities(state)
    sample = continuum.sample(state, as_rows(x))
    if system.vector_potential is not None:
        A = vector_potential_at(system, x, t).reshape(len(x), *[1] * (sample.psi.ndim - 1), -1)
        sample = sample._replace(slope=sample.slope - 1j * jnp.where(jnp.isfinite(A), A, 0) * sample.psi[..., None])
    # Each position's part of ⟨p²⟩ = ∫|∇ψ|² / ∫|ψ|². Only a cloud, which has no nodes, may divide by ψ.
    if is_cloud(state):
        p_squared = probability[:, None] * squared(sample.slope / sample.psi[:, None])
    else:
        _, root_volume, amplitude = quadrature(state)
        amplitude, root_volume = (values / jnp.sqrt(squared(amplitude).sum()) for values in (amplitude, root_volume))
        p_squared = squared(root_volume[:, None, None] * sample.slope.reshape(*amplitude.shape, -1)).sum(1)
        if has_components(state):
            probability = amplitude.conj()[:, :, None] * amplitude[:, None]
    kinetic = jnp.sum(p_squared / (2 * mass))
    return kinetic + expected(system.potential_at(x, t), probability).sum()


def quantum_potential(state: State, system: System) -> PerPoint:
    """Q = −∇²R / (2mR) at the state's points, `(n,)`. It is NaN at a node, and noise where ψ is."""
    check_shapes(state)
    return _quantum_potential(state, mass_for(system, state.x))


@host.jit
def _quantum_potential(state: State, mass: Array) -> PerPoint:
    mass = mass.reshape(1, -1)
    if isinstance(state, TrainState):
        return states.quantum_potential(state.train, state.x, mass[0])
    sample = continuum.sample(state, as_rows(state.x))
    psi = as_rows(sample.psi)[:, :, None]
    size = lax.stop_gradient(jnp.abs(psi).max(1, keepdims=True))  # |ψ|² would underflow far sooner than ψ.
    psi, slope, curvature = (values.reshape(*psi.shape[:2], -1) / size for values in sample)
    density = squared(psi).sum(1)
    growth = jnp.sum((psi.conj() * slope).real, 1) / density  # R′/R
    bend = jnp.sum((psi.conj() * curvature).real + squared(slope), 1) / density - growth**2  # R″/R
    return -jnp.sum(bend / (2 * mass), axis=1)


def probability_past(state: State, position: ScalarLike, axis: int = 0) -> Scalar:
    """The share of the probability at x > `position` along one axis: a transmission. A number."""
    check_shapes(state)
    return _probability_past(state, _position(position, axis, state), axis)


@partial(host.jit, static_argnames="axis")
def _probability_past(state: State, position: Scalar, axis: int) -> Scalar:
    if isinstance(state, TrainState):
        return measures.share_past(state.train, position, axis)
    if is_cloud(state):
        return _share_positive(state.x[:, axis] - position) + continuum.misread(state)
    if state.lattice is not None:
        return marginal_past(state, axis, position)[1].sum() + continuum.misread(state)
    # The gaps before the position shrink to nothing, so the shapes do not depend on it.
    x, volume = gauss_rule(jnp.maximum(edges_of(state.x, state.ends, 0), position))
    density = squared(as_rows(continuum.sample(state, x).psi)).sum(1)
    return jnp.sum(volume * density) / norm(state)


def _position(position: ScalarLike, axis: int, state: State) -> Scalar:
    if checks.count("axis", axis, minimum=0) >= math.prod(state.x.shape[1:]):
        raise ValueError(f"axis {axis} is out of range for points of shape {state.x.shape}")
    return checks.on_host(checks.scalar("position", checks.real("position", position))).astype(state.x.dtype)


def _share_positive(values: PerPoint) -> Scalar:
    """A count has no slope, so the derivative is that of a smoothed count."""
    count = (values > 0).astype(values.dtype)
    # The step rises over σ / n^(1/5), the usual bandwidth of a density estimate. A sigmoid's own slope is 1/4.
    steepness = 4 * len(values) ** 0.2 / lax.stop_gradient(values.std())
    smooth = jax.nn.sigmoid(values * steepness)
    return jnp.mean(smooth - lax.stop_gradient(smooth) + count)


def flux(state: State, position: ScalarLike, axis: int = 0) -> Scalar:
    """The probability current |ψ|² v through a point, or a plane across one axis. A number, positive upward.

    It keeps the scale of ψ, so its integral over time is the probability that passed, with an absorber too.

    >>> state = bj.init(bj.exact.free_gaussians(0.0, 1.0, 2.0), np.linspace(-10, 10, 64))
    >>> round(float(bj.observe.flux(state, 0.0) * np.sqrt(2 * np.pi)), 6)
    2.0
    """
    check_shapes(state)
    if isinstance(state, TrainState):
        return measures.momentum_flux(state.train, _position(position, axis, state), axis) / state.mass[axis]
    if is_cloud(state):
        raise ValueError("scattered points cover no plane: use a lattice, or the change in probability_past")
    return passage.flux(state, _position(position, axis, state), axis)


def arrival_times(solution: Any, position: ScalarLike, axis: int = 0) -> Float[Array, " m"]:
    """When each tracer of a `Solution` first reaches a point or plane, `(m,)`. It is inf if it never does.

    Between saved rows a tracer follows the cubic with its positions and velocities at them.

    >>> packet = bj.exact.free_gaussians(0.0, 1.0, 2.0)
    >>> solution = bj.solve(packet, until=4.0, tracers=[0.0, -4.0])
    >>> bj.observe.arrival_times(solution, 5.0).round(4).tolist()
    [2.5, inf]
    """
    if getattr(solution, "tracers", None) is None:
        raise ValueError("arrival times need a Solution with tracers: give tracers= to solve or simulate")
    if solution.t.ndim != 1:
        raise ValueError("this Solution is a batch: take one run with solution.member(i), or use jax.vmap")
    if len(solution.t) < 3 and (checks.known(solution.steps_taken) or 0) > 1:
        raise ValueError("this run saved only its start and its end: give simulate save_every=")
    position = _position(position, axis, solution.final)
    return passage.arrival_times(solution.states, solution.t, solution.tracers, position, axis)


def spectrum(
    t: Real[ArrayLike, " times"], autocorrelation: Num[ArrayLike, " times"]
) -> tuple[Float[Array, " energies"], Float[Array, " energies"]]:
    """Ascending energies and the intensity at each, from ⟨ψ(0)|ψ(t)⟩ at even times.

    Each level makes a peak of half width 1.2π/T, whose area is its share of the wave. The energies span ±π/dt, and a
    level beyond that folds back into them: record often enough.

    >>> t = np.linspace(0, 100, 1001)
    >>> energies, intensity = bj.observe.spectrum(t, np.exp(-1.5j * t))
    >>> round(float(energies[intensity.argmax()]), 2)
    1.5
    """
    t, values = checks.on_host(checks.finite("t", t)), host.asarray(autocorrelation)
    if t.ndim != 1 or len(t) < 3 or values.shape != t.shape:
        raise ValueError(
            f"t and the autocorrelation must have one shape (times,), not {t.shape} and {values.shape}: "
            "records has an entry for every step, so give np.linspace(0, until, steps + 1)"
        )
    dt, times = (t[-1] - t[0]) / (len(t) - 1), checks.known(t)
    if times is not None and not np.abs(np.diff(times) - dt).max() < 1e-2 * abs(dt):
        raise ValueError("t must be evenly spaced: leave out a shorter last row, or use records")
    return _spectrum(values, dt)


@host.jit
def _spectrum(values: Num[Array, " times"], dt: Scalar) -> tuple[Float[Array, " energies"], Float[Array, " energies"]]:
    share = np.linspace(0, 1, len(values), dtype=dt.dtype)
    # Bohman's window is the autocorrelation of a cosine, so its transform has no negative lobes.
    taper = (1 - share) * np.cos(np.pi * share) + np.sin(np.pi * share) / np.pi
    taper[0] /= 2
    forward = jnp.where(dt > 0, values, values.conj())
    count = PADDING * 2 ** (len(values) - 1).bit_length()
    intensity = count * jnp.abs(dt) / np.pi * jnp.fft.ifft(taper * forward, count).real
    turns = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(count)).astype(dt.dtype)
    return turns / jnp.abs(dt), jnp.fft.fftshift(intensity)


def overlap(state: State, other: State) -> Complex[Array, ""]:
    """⟨state|other⟩, a complex number, summed over the points of `state`."""
    check_shapes(state)
    check_shapes(other)
    if other.x.shape[1:] != state.x.shape[1:]:
        raise ValueError(
            f"the states differ in dimension: their points have shapes {state.x.shape} and {other.x.shape}"
        )
    _check_components(state, other.logR)
    return _overlap(state, other)


@host.jit
def _overlap(state: State, other: State) -> Complex[Array, ""]:
    if isinstance(state, TrainState):
        if isinstance(other, TrainState):
            return measures.overlap(state.train, other.train)
        if other.lattice is not None:  # Its sum has no sampling error.
            return overlap(other, state).conj()
    rule = quadrature(state)
    return jnp.sum(rule.amplitude.conj() * rule.root_volume[:, None] * as_rows(_wave_at(other, rule.x)))


def _check_components(state: State, values: Array) -> None:
    if values.shape[1:] != state.logR.shape[1:]:
        raise ValueError(f"the waves differ in their number of components: {state.logR[0].size} and {values[0].size}")


def _wave_at(state: State, x: Real[ArrayLike, "..."]) -> Complex[Array, "..."]:
    positions = checks.real("x", x)
    point_shape = state.x.shape[1:]
    leading = positions.ndim - len(point_shape)
    if positions.shape[leading:] != point_shape:
        raise ValueError(
            f"positions for a state in {point_shape[0]} dimensions need that last axis, not shape {positions.shape}"
        )
    return _values_at(state, positions)


@host.jit
def _values_at(state: State, positions: Array) -> Complex[Array, "..."]:
    rows = positions.astype(state.x.dtype).reshape(-1, math.prod(state.x.shape[1:]))
    psi = states.wave_at(state.train, rows) if isinstance(state, TrainState) else continuum.sample(state, rows).psi
    return psi.reshape(positions.shape[: positions.ndim + 1 - state.x.ndim] + state.logR.shape[1:])


def wave(state: State) -> Callable[[Real[ArrayLike, "..."]], Complex[Array, "..."]]:
    """ψ as a function of any positions, `(...)` in 1D and `(..., d)` otherwise. It is a pytree.

    Components come as a last axis. It is zero outside a 1D grid or a lattice, but goes round a ring.
    Give it to `l2_error` to compare two runs, or to `init` to move a wave to other points.
    """
    check_shapes(state)
    return jax.tree_util.Partial(_wave_at, state)


def l2_error(state: State, psi: Callable[..., Num[ArrayLike, ""]], *, log: bool = False) -> Scalar:
    """The L² distance from a state to the wave `psi`, a number. Its gradient is finite at zero error.

    It sums over the state's own points: by the trapezoid rule in 1D and on a lattice, and as an
    average over scattered points. What `psi` has beyond them is not counted.

    Args:
        state: one `State`.
        psi: `psi(x)` for one point.
        log: `psi` returns log ψ.
    """
    check_shapes(state)
    values = jax.vmap(partial(checks.call_for_components, "psi", psi, 1))
    return _distance(state, trace_alike(values, (state.x,), state), log)


@partial(host.jit, static_argnames="log")
def _distance(state: State, psi: Traced, log: bool) -> Scalar:
    values = psi(state.x)
    _check_components(state, values)
    values = as_rows(values).astype(jnp.result_type(state.x.dtype, 1j))
    log_root_volume = continuum.log_volumes(state) / 2
    other = jnp.exp(values + log_root_volume[:, None]) if log else values * jnp.exp(log_root_volume)[:, None]
    return safe_sqrt(squared(scaled(state, log_root_volume) - other).sum())
