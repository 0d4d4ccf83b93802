"""What the methods that keep the complex amplitude on an even lattice have in common."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from bohmjax._fitting import lattice
from bohmjax._model import frames
from bohmjax._model.frames import Frame
from bohmjax._model.state import State
from bohmjax._model.system import System, mass_for
from bohmjax._support import checks
from bohmjax._trust.health import Health, energy_and_scale
from bohmjax._trust.start import past_the_lattice
from bohmjax._trust.status import Status
from bohmjax.methods._base import Method
from bohmjax.methods._faults import all_finite, first_fault

FEWEST_POINTS = 16


class OnLattice(Method):
    points_are_trajectories: ClassVar[bool] = False
    _probes: ClassVar[int] = 16  # A ripple can come and go, where misplaced trajectories stay misplaced.
    _fewest_steps: ClassVar[int] = 16
    _tiny_steps: ClassVar[bool] = False

    def wave(self, carry: Any) -> tuple[Frame, Array, Array, Array]:
        """The frame, the envelope, and the log factor and phase that make it ψ, as `frames.join` takes them."""
        raise NotImplementedError

    def check(self, state: State, system: System) -> None:
        if state.x.ndim > 1 and state.lattice is None:
            raise ValueError(
                f"this method needs an even rectangular lattice, and these points of shape {state.x.shape} are "
                "not known to be one: give init the points of grids.lattice, or in 1D points of shape (n,)"
            )
        shape, x = frames.shape_of(state), checks.known(state.x)
        if min(shape) < FEWEST_POINTS:
            raise ValueError(f"too few points: this method needs {FEWEST_POINTS} an axis and has {shape}")
        if state.x.ndim == 1:
            checks.ascending("x", state.x)
        if x is not None and not frames.is_even(x, shape):  # type: ignore[arg-type]
            raise ValueError("this method needs evenly spaced points: make them with linspace or grids.lattice")
        size = 40 * len(state.x) * state.x.dtype.itemsize
        checks.fits_in_memory(f"a lattice of shape {shape}", size, "use fewer points, or methods.scattered()")

    def accepts(self, state: State, system: System) -> Array:
        return frames.is_even(state.x, frames.shape_of(state)) & jnp.isfinite(state.logR.max())

    def state(self, carry: Any, system: System) -> State:
        frame, envelope, log_factor, phase = self.wave(carry)
        return frames.join(frame, envelope, mass_for(system, frame.centre[None]), log_factor, phase)

    def fault(self, carry: Any, system: System) -> Array:
        return first_fault((~all_finite(carry), Status.NOT_FINITE))

    def probabilities(self, carry: Any, system: System) -> tuple[Array, Array]:
        frame, envelope, _, _ = self.wave(carry)
        return positions(frame, envelope.shape), (envelope.real**2 + envelope.imag**2).ravel()

    def health(self, carry: Any, first: Any, system: System, t: Array) -> Health:
        frame, envelope, log_factor, phase = self.wave(carry)
        shape, (x, density) = envelope.shape, self.probabilities(carry, system)
        xi = frames.coordinates(shape, x.dtype)
        momentum = frames.gradient(envelope, frame) + 1j * frame.momentum(xi) * envelope.reshape(-1, 1)
        kinetic = jnp.sum(jnp.abs(momentum) ** 2 / (2 * mass_for(system, xi)[None]), 1)
        total, energy, scale = energy_and_scale(density, kinetic, system.potential_at(x, t))
        ripples = (lattice.curvature_and_ripple(envelope, a, frames.reach(shape))[1] for a in range(len(shape)))
        at_ends = jnp.any(jnp.abs(xi) > 0.97, 1)
        size = 1 + phase**2 + jnp.sum(jnp.abs(momentum * frame.points(xi)) ** 2) / total
        return Health(
            norm=total * jnp.exp(2 * log_factor) * jnp.prod(frame.spacing(shape)),
            energy=energy,
            energy_scale=scale,
            energy_slack=jnp.zeros_like(total),
            unresolved=jnp.sqrt(sum(jnp.sum(jnp.abs(ripple) ** 2) for ripple in ripples) / total),
            ends=10 * jnp.sqrt(jnp.sum(jnp.where(at_ends, density, 0)) / total),
            misplaced=jnp.zeros_like(total),
            rounding=jnp.finfo(x.dtype).eps * jnp.sqrt(size) / 10,
        )

    def _start_doubts(self, start: State, first: Any, system: System) -> dict[str, Array]:
        frame, shape = self.wave(first)[0], frames.shape_of(start)
        x, v = (values.reshape(len(values), -1) for values in (start.x, start.v))
        momentum = mass_for(system, x)[None] * v - frame.momentum(frame.coordinates(x))
        turns = momentum * frames.at_rest(start).spacing(shape)[None]
        return past_the_lattice(turns.reshape(*shape, -1), jnp.exp(2 * (start.logR - start.logR.max())).reshape(shape))

    def tracers(self, carry: Any, first: Any, system: System, starts: Array) -> Array:
        return frames.follow_quantiles(self.wave(carry)[:2], self.wave(first)[:2], starts)


def positions(frame: Frame, shape: tuple[int, ...]) -> Array:
    """The points as a potential takes them: `(n,)` in 1D and `(n, d)` otherwise."""
    x = frame.points(frames.coordinates(shape, frame.centre.dtype))
    return x[:, 0] if len(shape) == 1 else x
