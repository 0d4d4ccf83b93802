"""From a user's wave and system to the flow that they make, checked."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bohmjax._jax.namespace import namespace
from bohmjax._model.domain import SLACK
from bohmjax._model.guide import Guide
from bohmjax._model.system import FREE, System, as_traced, check_system
from bohmjax._numerics.sequences import evenly_mixed
from bohmjax._paths.flow import Guidance, WrittenWave
from bohmjax._support import checks
from bohmjax._support.as_written import trace_as_written

MOST_GUESSED = 6  # Dimensions, of a function that is given with a count.
SAME_MASS = 1e-5


def _check_callable(wave: Any) -> None:
    if not callable(wave):
        raise TypeError(
            f"wave must be a function wave(x, t) of one point, not {wave!r:.80}: for arrays use tabulated_wave, and "
            "for a wave that is not yet known give solve tracers="
        )


def point_shape_of(wave: Callable[..., Any], system: System) -> tuple[int, ...]:
    """For a wave that comes without starts: as it or the system tells, or from the coordinates that it reads."""
    _check_callable(wave)
    if isinstance(wave, Guide) and (shape := wave._point_shape()) is not None:
        return shape
    if (axes := len(system.domain) if isinstance(system.domain, tuple) else system.mass.size) > 1:
        return (axes,)
    point = 0.1 * evenly_mixed(2, MOST_GUESSED + 1)[1]

    def value_at(x: np.ndarray) -> Any:
        try:
            with jax.core.eval_context():
                return wave(x, 0.0)  # NumPy refuses an index past the end, where JAX would take the last entry.
        except Exception:  # A wrong shape fails in any way.
            return None

    values = {
        d: value for d in range(MOST_GUESSED + 1) if (value := value_at(point[:d] if d else point[0])) is not None
    }
    if not (d := min(values, default=0)):
        return ()  # If it took no point at all, tracing it will name the fault.
    if d + 1 in values and (d == 1 or checks.is_traced(values) or not np.array_equal(values[d], values[d + 1])):
        raise ValueError("the wave does not tell its dimension: give starts (m, d), or System(mass=np.ones(d))")
    return (d,)


def guide_of(wave: Callable[..., Any], point: np.ndarray, *inputs: Any) -> Guide:
    _check_callable(wave)
    if isinstance(wave, Guide):
        if (
            (shape := wave._point_shape()) is not None
            and shape != point.shape
            and (np.prod(shape), point.size) != (1, 1)
        ):
            wanted = f"(m, {shape[0]})" if shape else "(m,)"
            raise ValueError(f"this wave needs starts of shape {wanted}, but one start has shape {point.shape}")
        return wave

    def value(x: Array, t: Array) -> Array:
        return checks.call_for_components("wave(x, t)", wave, 1, x, t).astype(jnp.result_type(x.dtype, 1j))

    return WrittenWave(trace_as_written("the wave", value, (point, np.zeros((), point.dtype)), *inputs))


def checked_flow(
    wave: Callable[..., Any], system: System, point: np.ndarray, times: tuple[Any, Any], starts: Any
) -> tuple[Guidance, Any]:
    """Also whether the wave is for another mass than the system's, if that is not known until the program runs."""
    guide = guide_of(wave, point, times, starts, system.mass)
    own_mass, is_mismatched = guide._mass(), np.False_
    mass = own_mass if system is FREE and own_mass is not None else system.mass
    domain = guide._domain() if system.domain is None else system.domain
    system = dataclasses.replace(system, potential=None, mass=mass, domain=domain)
    check_system(system, point[None])
    if own_mass is not None:
        masses = [checks.on_host(each).reshape(-1) for each in (own_mass, system.mass)]
        is_mismatched = namespace(*masses).any(abs(masses[0] / masses[1] - 1) > SAME_MASS)
        if not checks.is_traced(is_mismatched) and is_mismatched:
            raise ValueError(
                f"the wave is for the mass {own_mass}, and the system has {system.mass}: give both the same"
            )
    if (span := guide._span()) is not None and not checks.is_traced((span, times)):
        first, last = np.asarray(span)
        if not all(abs(2 * t - first - last) <= (1 + SLACK) * (last - first) for t in times):
            raise ValueError(f"the wave is known from t = {first:g} to {last:g}: keep t0 and until within that")
    if system.spin is not None:
        one = jax.ShapeDtypeStruct((1,), point.dtype)
        components = len(jax.eval_shape(lambda x, t: guide._parts(x, t), [one] * point.size, one)[0])
        if components != (1 if system.spin.ndim else 2):
            raise ValueError(
                f"the wave has {components} components: spin=True is for two, and a unit vector such as "
                "spin=(0, 0, 1) is for one"
            )
    system = as_traced(system, point[None], times, starts)
    return Guidance(guide, dataclasses.replace(system, potential=None)), is_mismatched
