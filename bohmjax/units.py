"""Common units as multiples of Hartree atomic units, in which ħ = 1 and the electron's mass is 1.

Multiply to convert to atomic units and divide to convert back: `0.3 * eV`, `t / fs`. The values are CODATA's.
"""

from scipy.constants import angstrom as _angstrom
from scipy.constants import femto as _femto
from scipy.constants import value as _codata

__all__ = ["amu", "angstrom", "eV", "electron_mass", "fs", "nm", "proton_mass", "ps"]

angstrom: float = _angstrom / _codata("Bohr radius")
fs: float = _femto / _codata("atomic unit of time")
nm: float = 10 * angstrom
ps: float = 1000 * fs
eV: float = 1 / _codata("Hartree energy in eV")
amu: float = 1 / _codata("electron mass in u")
electron_mass: float = 1.0
proton_mass: float = _codata("proton-electron mass ratio")
