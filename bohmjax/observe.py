"""Observables of one `State`, and of paths. All work under `jit` and `grad`; use `jax.vmap` over `solution.states`.

ψ need not be normalised. `norm`, `overlap`, `wave` and `flux` keep its scale, and the rest divide it out.
All but `populations` and `wave` sum over components.
Scattered points are taken to be distributed as |ψ|². A lattice that was not recognised as one gives NaN.
A state of `methods.tensor` is measured on its train, with no sampling error.
"""

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Complex, Float, Num, Real

from bohmjax._jax.autodiff import safe_sqrt
from bohmjax._jax.shapes import PerPoint, Scalar, ScalarLike
from bohmjax._jax.sharding import left_to_compiler
from bohmjax._model import continuum, observables
from bohmjax._model.integrals import as_rows, scaled_wave
from bohmjax._model.state import State, at_unit_scale, check_shapes
from bohmjax._model.system import System, as_traced, check_system, is_driven, mass_for
from bohmjax._numerics.linalg.products import squared
from bohmjax._paths.measures import arrival_times, dwell_times, relaxation
from bohmjax._support import checks
from bohmjax._support.as_written import traced_start
from bohmjax._support.compiled import compiled
from bohmjax._support.tracing import Traced, trace_alike

__all__ = [
    "arrival_times",
    "dwell_times",
    "energy",
    "flux",
    "mean",
    "norm",
    "overlap",
    "populations",
    "probability_past",
    "quantum_potential",
    "relaxation",
    "spectrum",
    "wave",
    "width",
]

PADDING = 16  # Energies of a spectrum to each of its resolution 2π/T, so that a peak can be read off.


def _scale_free(observable: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(observable)
    def of_state(state: State, *arguments: Any, **keywords: Any) -> Any:
        return observable(at_unit_scale(state), *arguments, **keywords)

    return of_state


_norm = compiled(observables.norm)
_mean_and_width = left_to_compiler(compiled(_scale_free(observables.mean_and_width)))
_populations = compiled(_scale_free(observables.populations))
_energy = compiled(_scale_free(observables.energy))
_quantum_potential = compiled(observables.quantum_potential)
_probability_past = compiled(_scale_free(observables.probability_past), ["axis"])
_flux = compiled(observables.flux, ["axis"])
_overlap = compiled(observables.overlap)


def norm(state: State) -> Scalar:
    """∫|ψ|², a number. For scattered points it is an estimate, exact for a Gaussian."""
    check_shapes(state)
    return _norm(state)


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


def energy(state: State, system: System, t: ScalarLike | None = None) -> Scalar:
    """⟨H⟩, a number, without what absorbs. A driven potential needs the time `t`."""
    check_shapes(state)
    check_system(system, state.x)
    if t is None and is_driven(system):
        raise TypeError("the system depends on time: give energy the state's t, such as solution.t[-1]")
    time = 0.0 if t is None else t
    return _energy(state, as_traced(system, state.x, state, time, or_in_python=True), time)


def quantum_potential(state: State, system: System) -> PerPoint:
    """Q = −∇²R / (2mR) at the state's points, `(n,)`. It is NaN at a node, and noise where ψ is."""
    check_shapes(state)
    return _quantum_potential(state, checks.on_host(mass_for(system, state.x)).reshape(-1))


def probability_past(state: State, position: ScalarLike, axis: int = 0) -> Scalar:
    """The share of the probability at x > `position` along one axis: a transmission. A number."""
    check_shapes(state)
    return _probability_past(state, _checked_position(position, axis, state), axis)


def _checked_position(position: ScalarLike, axis: int, state: State) -> Scalar:
    if checks.count("axis", axis, minimum=0) >= math.prod(state.x.shape[1:]):
        raise ValueError(f"axis {axis} is out of range for points of shape {state.x.shape}")
    return checks.on_host(checks.scalar("position", checks.real("position", position))).astype(state.x.dtype)


def flux(state: State, position: ScalarLike, axis: int = 0) -> Scalar:
    """The probability current |ψ|² v through a point, or a plane across one axis. A number, positive upward.

    It keeps the scale of ψ, so its integral over time is the probability that passed, with an absorber too.

    >>> state = bj.init(bj.exact.free_gaussians(0.0, 1.0, 2.0), np.linspace(-10, 10, 64))
    >>> round(float(bj.observe.flux(state, 0.0) * np.sqrt(2 * np.pi)), 6)
    2.0
    """
    check_shapes(state)
    return _flux(state, _checked_position(position, axis, state), axis)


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
    t, values = checks.on_host(checks.finite("t", t)), jnp.asarray(autocorrelation)
    if t.ndim != 1 or len(t) < 3 or values.shape != t.shape:
        raise ValueError(
            f"t and the autocorrelation must have one shape (times,), not {t.shape} and {values.shape}: "
            "records has an entry for every step, so give np.linspace(0, until, steps + 1)"
        )
    dt, times = (t[-1] - t[0]) / (len(t) - 1), checks.known(t)
    if times is not None and not np.abs(np.diff(times) - dt).max() < 1e-2 * abs(dt):
        raise ValueError("t must be evenly spaced: leave out a shorter last row, or use records")
    return _windowed_transform(values, dt)


@compiled
def _windowed_transform(
    values: Num[Array, " times"], dt: Scalar
) -> tuple[Float[Array, " energies"], Float[Array, " energies"]]:
    share = np.linspace(0, 1, len(values), dtype=dt.dtype)
    # Bohman's window is the autocorrelation of a cosine, so its transform has no negative lobes.
    taper = (1 - share) * np.cos(np.pi * share) + np.sin(np.pi * share) / np.pi
    taper[0] /= 2
    forward = jnp.where(dt > 0, values, values.conj())
    count = PADDING * 2 ** (len(values) - 1).bit_length()
    intensity = count * jnp.abs(dt) / np.pi * jnp.fft.ifft(taper * forward, count).real
    turns = 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(count)).astype(dt.dtype)
    return jnp.divide(turns, jnp.abs(dt)), jnp.fft.fftshift(intensity)


def overlap(state: State, other: State | Callable[..., Any]) -> Complex[Array, ""]:
    """⟨state|other⟩, a complex number, summed over the points of `state`.

    `other` is a state, or a function of one point. With both normalised, its square is a fidelity.

    >>> state = bj.init(bj.exact.free_gaussians(0.0, 1.0), np.linspace(-10, 10, 64))
    >>> round(float(abs(bj.observe.overlap(state, bj.exact.free_gaussians(2.0, 1.0))) ** 2), 4)
    0.3679
    """
    check_shapes(state)
    if callable(other):
        return _overlap_with_target(state, traced_start(other, state.x[0], state, name="the target")[0])
    check_shapes(other)
    if other.x.shape[1:] != state.x.shape[1:]:
        raise ValueError(
            f"the states differ in dimension: their points have shapes {state.x.shape} and {other.x.shape}"
        )
    _check_components(state, other.logR)
    return _overlap(state, other)


@compiled
def _overlap_with_target(state: State, target: Traced) -> Complex[Array, ""]:
    _check_components(state, jnp.zeros((1, *target.shapes.shape)))
    return observables.overlap_with(state, target)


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
    return _values_in_shape(state, positions)


@compiled
def _values_in_shape(state: State, positions: Array) -> Complex[Array, "..."]:
    rows = positions.astype(state.x.dtype).reshape(-1, math.prod(state.x.shape[1:]))
    psi = observables.values_at(state, rows)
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


@partial(compiled, static_argnames=["log"])
def _distance(state: State, psi: Traced, log: bool) -> Scalar:
    values = psi(state.x)
    _check_components(state, values)
    values = as_rows(values).astype(jnp.result_type(state.x.dtype, 1j))
    log_root_volume = continuum.log_volumes(state) / 2
    other = jnp.exp(values + log_root_volume[:, None]) if log else values * jnp.exp(log_root_volume)[:, None]
    return safe_sqrt(squared(scaled_wave(state, log_root_volume) - other).sum())
