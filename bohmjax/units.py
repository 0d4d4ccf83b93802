"""Common units as multiples of Hartree atomic units, in which ħ = 1 and the electron's mass is 1.

Multiply to convert to atomic units and divide to convert back: `0.3 * eV`, `t / fs`. The values are CODATA 2022's.
The lengths are `angstrom` and `nm`, the times `fs` and `ps`, the energy `eV`, and the masses `amu`, `electron_mass` and
`proton_mass`.
"""

__all__ = ["amu", "angstrom", "eV", "electron_mass", "fs", "nm", "proton_mass", "ps"]

angstrom: float = 1e-10 / 5.29177210544e-11  # Bohr radius.
fs: float = 1e-15 / 2.4188843265864e-17  # Atomic unit of time.
nm: float = 10 * angstrom
ps: float = 1000 * fs
eV: float = 1 / 27.211386245981  # Hartree energy in eV.
amu: float = 1 / 0.0005485799090441  # Electron mass in u.
electron_mass: float = 1.0
proton_mass: float = 1836.152673426  # Proton-electron mass ratio.
