"""A sweep's threads see the caller's settings, devices and keys."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close

import bohmjax as bj

MEMBERS = np.arange(1.0, 6)


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("enable_x64", False),
        ("default_matmul_precision", "highest"),
        ("numpy_rank_promotion", "raise"),
        ("numpy_dtype_promotion", "strict"),
        ("default_prng_impl", "rbg"),
        ("threefry_partitionable", False),
        ("check_tracer_leaks", True),
        ("debug_nans", True),
        ("disable_jit", True),
    ],
)
def test_every_member_of_a_sweep_sees_the_callers_settings(setting, value):
    def function(x):
        return x / 3, getattr(jax.config, f"jax_{setting}") == value, jax.random.uniform(jax.random.key(0), (2,))

    with getattr(jax, setting)(value):
        swept, expected = bj.sweep(function, MEMBERS, chunk_size=1), jax.vmap(function)(jnp.asarray(MEMBERS))
    assert swept[1].all()
    assert swept[0].dtype == expected[0].dtype
    assert_close(swept, expected, 2e-7)


def test_a_sweep_stops_at_a_nan_in_a_late_chunk_when_asked_to():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="nan"):
        bj.sweep(lambda x: jnp.sqrt(4.5 - x), MEMBERS, chunk_size=1)


def test_a_sweep_makes_no_implicit_transfer():
    with jax.transfer_guard("disallow"):
        swept = bj.sweep(lambda x: x + x, MEMBERS, chunk_size=2)
    assert_close(swept, 2 * MEMBERS, 0)


def test_a_sweep_compiles_once_for_all_its_threads(compilations):
    def function(x):
        return x * x

    bj.sweep(function, MEMBERS, chunk_size=2)
    assert len(compilations) == 1
    assert_close(bj.sweep(function, -MEMBERS, chunk_size=2), MEMBERS**2, 0)
    assert len(compilations) == 1


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_sweep_takes_and_returns_keys(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 5)
    for given_keys in (keys, list(keys)):
        swept = bj.sweep(jax.random.split, given_keys, chunk_size=2)
        assert swept.dtype == keys.dtype
        assert (swept == jnp.stack([jax.random.split(key) for key in keys])).all()


ON_TWO_DEVICES = """
import jax, jax.numpy as jnp, numpy as np, bohmjax as bj
from jax.sharding import AxisType, PartitionSpec as P

members = np.arange(6.0)
with jax.enable_x64(True):
    assert bj.sweep(lambda x: x / 3, members, chunk_size=1).tolist() == jax.jit(lambda x: x / 3)(members).tolist()
with jax.default_device(jax.devices()[1]):
    assert bj.sweep(jnp.square, members).devices() == {jax.devices()[1]}
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((2,), ("a",), (kind,))):
        weights = jax.device_put(np.arange(4.0), P("a"))
        assert bj.sweep(lambda x: (x * weights).sum(), members).tolist() == (6 * members).tolist()
        split = bj.sweep(jnp.square, jax.device_put(members, P("a")))
        assert split.tolist() == (members**2).tolist() and not split.is_fully_replicated
        assert bj.sweep(jax.random.key, range(3)).shape == (3,)
"""


def test_a_sweep_follows_the_mesh_and_the_default_device():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    assert subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=environment).returncode == 0
