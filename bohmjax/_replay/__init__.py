"""Core: a run on a lattice that follows a plan and decides nothing, with its own estimate of the error."""
