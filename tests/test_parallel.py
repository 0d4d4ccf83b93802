import gc
import os
import socket
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import bohmjax as bj


@pytest.mark.parametrize("chunk_size", [None, 3, 100])
def test_a_sweep_equals_vmap_for_any_pytree(chunk_size):
    def function(p):
        return {"sum": p["a"] + p["b"][0].sum(), "both": (p["a"] > 4, p["b"][1] ** 2)}

    given = {"a": list(range(11)), "b": (np.arange(22.0).reshape(11, 2), jnp.linspace(0, 1, 11))}
    assert_close(bj.sweep(function, given, chunk_size=chunk_size), jax.vmap(function)(given | {"a": np.arange(11)}), 0)


def test_a_sweep_can_be_differentiated():
    assert jax.grad(lambda a: bj.sweep(lambda x: a * x, [1.0, 2.0, 3.0]).sum())(1.0) == 6


def test_a_failed_member_is_marked_and_a_second_call_compiles_nothing(start, compilations):
    def run(dt):
        return bj.simulate(start, dt=dt, steps=100, method=bj.methods.paper())

    assert bj.sweep(run, [0.01, 0.5, 0.005]).status.tolist() == [bj.Status.OK, bj.Status.UNSTABLE, bj.Status.OK]
    compilations.clear()
    again = bj.sweep(run, [0.002, 0.003, 0.004])
    assert not compilations
    assert_close(again.t[:, -1], np.array([0.2, 0.3, 0.4]), 1e-12)


@pytest.mark.slow
def test_two_processes_with_two_devices_each_equal_one_device(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}

    def launch(name, devices, *arguments):
        command = [sys.executable, Path(__file__).with_name("parallel_job.py"), tmp_path / name, *arguments]
        return subprocess.Popen(command, env=environment | {"JAX_NUM_CPU_DEVICES": devices, "JAX_PLATFORMS": "cpu"})

    jobs = [launch("alone", "1"), launch("first", "2", port, "0"), launch("second", "2", port, "1")]
    try:
        assert [job.wait(timeout=500) for job in jobs] == [0, 0, 0]
    finally:
        for job in jobs:
            job.kill()
    alone, *together = (dict(np.load(tmp_path / f"{name}.npz")) for name in ("alone", "first", "second"))
    assert alone["trained"] != 0.5
    assert_close(together, [alone, alone], 1e-10)


def test_a_sweep_keeps_neither_its_function_nor_what_that_reads():
    def sweep_once():
        table = jnp.arange(1000.0)

        def member(x):
            return (x * table).sum()

        assert bj.sweep(member, [1.0, 2.0], progress=False).tolist() == [499500, 999000]
        return weakref.ref(member), weakref.ref(table)

    references = sweep_once()
    gc.collect()
    assert [reference() for reference in references] == [None, None]
