"""Solvers in plain NumPy and SciPy that share no code with bohmjax, for the censuses and the tests."""

import numpy as np
from scipy import fft, linalg

# Blanes and Moan's fourth-order weights.
_B, _A = [0.0829844064174052, 0.396309801498368, -0.0390563049223486], [0.245298957184271, 0.604872665711080]
KICKS = np.array([*_B, 1 - 2 * sum(_B), *_B[::-1]])
DRIFTS = np.array([*_A, 0.5 - sum(_A), 0.5 - sum(_A), *_A[::-1]])


def wave_numbers(x):
    return 2 * np.pi * fft.fftfreq(len(x), x[1] - x[0])


def split_steps(psi, x, potential, until, steps, mass=1.0):
    """ψ `(n,)` on a periodic 1D grid at `until`. `potential` is its values, or a function of the time for them."""
    h, times = until / steps, np.append(0, np.cumsum(DRIFTS))
    drifts = np.exp(-0.5j * h * DRIFTS[:, None] * wave_numbers(x) ** 2 / mass)
    kicks = None if callable(potential) else np.exp(-1j * h * KICKS[:, None] * potential)
    for step in range(steps):
        for stage, (weight, share) in enumerate(zip(KICKS, times, strict=True)):
            psi = psi * (np.exp(-1j * h * weight * potential(h * (step + share))) if kicks is None else kicks[stage])
            if stage < len(DRIFTS):
                psi = fft.ifft(drifts[stage] * fft.fft(psi))
    return psi


def hamiltonian(x, potential, mass=1.0):
    """The matrix on a periodic 1D grid, for V `(n,)` or `(n, c, c)`. A point's components stand side by side."""
    blocks = np.reshape(potential, (len(x), 1, 1)) if np.ndim(potential) == 1 else potential
    kinetic = linalg.circulant(fft.ifft(wave_numbers(x) ** 2 / (2 * mass)).real)
    return np.kron(kinetic, np.eye(blocks.shape[1])) + linalg.block_diag(*blocks)


def diagonalised(psi, x, potential, until, mass=1.0):
    """As `split_steps` for a static Hermitian V, with no error in time. ψ may be `(n, c)`."""
    levels, states = linalg.eigh(hamiltonian(x, potential, mass))
    return (states @ (np.exp(-1j * levels * until) * (states.conj().T @ psi.ravel()))).reshape(psi.shape)


def between(psi, x):
    """The Fourier series of ψ as a function, which is zero outside its grid."""
    terms, k = fft.fft(psi, axis=0) / len(x), wave_numbers(x)
    heard = np.abs(terms).reshape(len(x), -1).max(1) > 1e-15 * np.abs(terms).max()

    def at(places):
        values = np.exp(1j * np.outer(places - x[0], k[heard])) @ terms[heard]
        return (values.T * ((places >= x[0]) & (places < 2 * x[-1] - x[-2]))).T

    return at


def relative_error(state, psi, x, length=1.0, origin=0.0, beyond=True):
    """The L² error of a 1D state against ψ on the grid `origin + length·x`, with what lies `beyond` the state."""
    places = (np.asarray(state.x, float) - origin) / length
    own = np.exp(np.asarray(state.logR, float) + 1j * np.asarray(state.S, float))
    misses = (np.abs(own - between(psi, x)(places)) ** 2).reshape(len(places), -1).sum(1)
    density = (np.abs(psi) ** 2).reshape(len(x), -1).sum(1) * (x[1] - x[0])
    outside = density[(x < places[0]) | (x > 2 * places[-1] - places[-2])].sum()
    return np.sqrt((np.trapezoid(misses, places) + beyond * outside) / density.sum())
