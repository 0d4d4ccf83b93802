"""Speed and memory, as ratios measured in one run.

Name the parts to run, or none for all. It needs the `benchmark` extra.
"""

import sys

import benchmark_lattices
import benchmark_methods
import benchmark_paths
import benchmark_replays
import benchmark_trains
import benchmark_trajectories
import jax

MODULES = benchmark_trajectories, benchmark_lattices, benchmark_replays, benchmark_methods, benchmark_trains
PARTS = {part.__name__: part for module in (*MODULES, benchmark_paths) for part in module.PARTS}

if __name__ == "__main__":
    print("JAX", jax.__version__, "on", jax.devices()[0].device_kind)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
