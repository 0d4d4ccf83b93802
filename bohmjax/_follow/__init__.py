"""The host's side of `trajectories`: its checks, its starts, and waves from other solvers."""
