"""Core: the state, the system, and a wave between its points."""
