"""Waves known in closed form. Each is a pytree and a function `psi(x, t=0)` of one point."""

from bohmjax.exact._gaussians import coupled_oscillators, free_gaussians, harmonic, paper_wave
from bohmjax.exact._hydrogen import hydrogen
from bohmjax.exact._separable import box, oscillator
from bohmjax.exact._superposition import superposition
from bohmjax.exact._wave import Wave

# isort: split
# Pickles name these here.
from bohmjax.exact._gaussians import _CoupledOscillators, _Gaussians  # noqa: F401
from bohmjax.exact._wave import _log_psi, _psi  # noqa: F401

__all__ = [
    "Wave",
    "box",
    "coupled_oscillators",
    "free_gaussians",
    "harmonic",
    "hydrogen",
    "oscillator",
    "paper_wave",
    "superposition",
]
