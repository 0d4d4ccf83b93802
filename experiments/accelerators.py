"""Compiles every method with the real CUDA and TPU compilers, on a machine with neither. `./run accelerators` runs it.

Nothing is executed. Name a platform and programs to compile only those.
"""

import os
import re
import subprocess
import sys
import time
from functools import partial

# Without these the TPU library asks a cloud's metadata service what it runs on. JAX must not be imported before.
os.environ.update(
    JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1", TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost"
)

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import bohmjax as bj

A100 = """
platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 minor: 12 }
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  l2_cache_size: 41943040 device_memory_size: 85000000000 memory_bandwidth: 2039000000000
}"""
TOPOLOGIES = {
    "cuda": partial(topologies.get_topology_desc, "", "cuda", target_config=A100, topology="1x1x1"),
    "tpu": partial(topologies.get_topology_desc, "v5e:2x2", "tpu"),
}
KERNEL = re.compile(r" (fusion|custom-call|fft|dot|convolution|sort)\(")
MOST_LAUNCHES = {"paper": 16, "bohmian": 100, "carried": 190}  # In one step on an A100.


def final(state, system=None, **options):
    return bj.simulate(state, system or bj.System(), **{"dt": 0.01, "steps": 100, **options}).final


def programs():
    """By name, a function and its argument."""
    wave, barrier, methods = bj.exact.paper_wave(), bj.System(bj.potentials.eckart(1.0)), bj.methods
    state = bj.init(wave, np.linspace(-8, 8, 52))
    well = bj.System(lambda x: jnp.sum(x**2 / 2) + 0.1 * x[0] * x[1])
    cloud = bj.init(lambda x: -jnp.sum(x**2) / 2, bj.grids.gaussian([0] * 4, 0.7, 256), log=True)
    tensor = methods.tensor([(-5, 5)] * 4, 16, 4, potential_rank=2)

    def edge_error(weights):
        method = methods.bohmian(boundary=bj.boundary.continuation(weights))
        return bj.l2_error(final(state, method=method), wave.at(1.0))

    def train(centre):
        start = tensor.init(lambda x: -jnp.sum((x - centre) ** 2) / 2, well, trajectories=16, log=True)
        return bj.observe.mean(final(start, well, method=tensor))

    def width(dt):
        return final(state, dt=dt, method=methods.paper()).x.std()

    def ask(width, like=None):
        system = bj.System(lambda x: jnp.where(abs(x) < width, 1.0, 0.0))
        return bj.solve(bj.exact.free_gaussians(-8.0, 1.5, 1.5), system, until=10.0, accuracy=1e-2, like=like)

    def passed(width, like):
        solution = ask(width, like)
        return bj.observe.probability_past(solution.final, 0.0), solution.estimate

    def ends(amplitudes):
        wave = bj.exact.oscillator([(0, 0), (1, 0), (1, 1)], amplitudes)
        paths = bj.trajectories(wave, bj.grids.gaussian([0, 0], 1.0, 256), until=1.0, steps=1)
        return paths.x[-1], paths.estimate

    return {
        "paper": (partial(final, method=methods.paper()), state),
        "bohmian": (partial(final, method=methods.bohmian()), state),
        "split_operator": (partial(final, system=barrier, method=methods.split_operator()), state),
        "chebyshev": (partial(final, system=barrier, method=methods.chebyshev()), state),
        "carried": (partial(final, system=barrier, method=methods.carried(), tolerance=1e-5), state),
        "scattered": (partial(final, system=well, method=methods.scattered()), cloud),
        "tensor": (train, 0.5),
        "edge_gradient": (jax.grad(edge_error), np.ones((3, 4))),
        "replay_gradient": (jax.value_and_grad(partial(passed, like=ask(1.0)), has_aux=True), 1.0),
        "paths": (ends, np.ones(3)),
        "sweep": (partial(bj.sweep, width), np.linspace(0.005, 0.01, 1024)),
    }


def compiled(function, argument, platform):
    sharding = jax.sharding.make_single_device_sharding(TOPOLOGIES[platform]().devices[0])
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a), sharding=sharding), argument)
    return jax.jit(function).lower(shapes).compile()


def kernels(text):
    """In the whole program, and those launched in its costliest step. A loop of unknown length counts once."""
    blocks = {match[1]: match[2] for match in re.finditer(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", text, re.M)}

    def count(name, repeated):
        total = len(KERNEL.findall(blocks[name]))
        for line in re.findall(r" (?:while|conditional|call)\(.*", blocks[name]):
            called = re.findall(r"(?:body|condition|to_apply|computations?)=(\{.*?\}|\S+)", line)
            inner = [count(name, repeated) for name in re.findall(r"%([\w.-]+)", " ".join(called))]
            turns = re.search(r'known_trip_count":\{"n":"(\d+)', line) if repeated else None
            total += max(inner) if repeated and "conditional(" in line else sum(inner) * (int(turns[1]) if turns else 1)
        return total

    steps = re.findall(r' while\(.*body=%([\w.-]+).*op_name="[^"]*\bsteps\)*/while"', text)
    return count(re.search(r"^ENTRY %(\S+)", text, re.M)[1], False), max(
        (count(name, True) for name in steps), default=0
    )


def report(platform, names):
    jax.config.update("jax_enable_x64", platform != "tpu")
    print(f"| {platform}, JAX {jax.__version__} | kernels | launched in a step | memory, kB | seconds to compile |")
    chosen, too_many = programs(), []
    for name in names or chosen:
        began, program = time.perf_counter(), compiled(*chosen[name], platform)
        (whole, step), memory = kernels(program.as_text()), program.memory_analysis()
        size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        print(f"| {name} | {whole} | {step} | {size / 1e3:.0f} | {time.perf_counter() - began:.0f} |", flush=True)
        too_many += [name] * (platform == "cuda" and step > MOST_LAUNCHES.get(name, step))
    return f"too many launches in a step: {too_many}" if too_many else 0


if __name__ == "__main__":
    if len(sys.argv) > 1:
        sys.exit(report(sys.argv[1], sys.argv[2:]))
    sys.exit(max(subprocess.run([sys.executable, __file__, platform]).returncode != 0 for platform in TOPOLOGIES))
