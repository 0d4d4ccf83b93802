"""The yardstick for the lattice methods: a compiled fourth-order split operator, as one would write it by hand.

V is static and the mass is one. It has no error control, no checks and no choice of box.
"""

import jax
import jax.numpy as jnp
import numpy as np

# Blanes and Moan's weights. They are repeated here so that a cold start imports nothing else.
B1, B2, B3, A1, A2 = 0.0829844064174052, 0.396309801498368, -0.0390563049223486, 0.245298957184271, 0.604872665711080
OF_V = B1, B2, B3, 1 - 2 * (B1 + B2 + B3), B3, B2, B1
OF_T = A1, A2, 0.5 - A1 - A2, 0.5 - A1 - A2, A2, A1


@jax.jit
def run(psi, potential, gap, until, steps):
    """ψ at `until`, on a periodic grid with the same gap on every axis."""
    h = until / steps
    kinetic = sum(
        k**2 / 2 for k in jnp.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) / gap for n in psi.shape), indexing="ij")
    )
    by_v, by_t = (
        jnp.exp(-1j * h * jnp.tensordot(np.array(weights), energy, 0))
        for weights, energy in ((OF_V, potential), (OF_T, kinetic))
    )

    def step(_, psi):
        psi = by_v[0] * psi
        for stage in range(len(OF_T)):
            psi = by_v[stage + 1] * jnp.fft.ifftn(by_t[stage] * jnp.fft.fftn(psi))
        return psi

    return jax.lax.fori_loop(0, steps, step, psi.astype(by_v.dtype))
