"""Methods that hold ψ on an even lattice, at rest or moving with the wave."""
