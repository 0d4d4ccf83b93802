"""A wave and a Hamiltonian in many dimensions, as tensor trains."""
