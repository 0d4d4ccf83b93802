"""An exact derivative that every method must find, in forward and in reverse mode."""

import jax
import jax.numpy as jnp
from helpers import approx

import bohmjax as bj

TIME = 0.2


def check_response(x, options, bound):
    """A packet's centre swings as cos(ωt), whatever its width."""
    options = {"steps": 10, **options}

    def log_psi(x):
        return -jnp.sum((x - 0.25) ** 2) / 4

    def centre(omega):
        system = bj.System(lambda x: omega**2 * jnp.sum(x**2) / 2)
        state = options["method"].init(log_psi, system, log=True) if x is None else bj.init(log_psi, x, log=True)
        final = bj.simulate(state, system, dt=TIME / options["steps"], **options).final
        if options["method"].points_are_trajectories and x is not None:
            return final.x.mean(), state.x.mean()
        return bj.observe.mean(final).mean(), 0.25

    # The width goes as √(cos² + sin² / 4ω²), and a trajectory keeps its distance from the centre in widths.
    def exact(omega, start):
        cos, sin = jnp.cos(omega * TIME), jnp.sin(omega * TIME)
        return 0.25 * cos + (start - 0.25) * jnp.sqrt(cos**2 + sin**2 / (4 * omega**2))

    for mode in (jax.jacfwd, jax.grad):
        slope, start = jax.jit(mode(centre, has_aux=True))(1.5)
        assert slope == approx(jax.grad(exact)(1.5, start), abs=bound * 0.25 * 1.5 * TIME**2)
