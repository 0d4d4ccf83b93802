"""Core: the time loop, its steps and its probes."""
