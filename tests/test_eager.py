"""Calls on known values compile the steps of a run, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bohmjax as bj
from bohmjax._run import eager
from bohmjax._support import progress

PULSE = bj.System(lambda x, t: 0.05 * x * jnp.exp(-(((t - 0.3) / 0.02) ** 2)) + 1e-7 * jnp.sin(15 * x))
RUNS = {
    "fixed": {"dt": 0.01, "steps": 70, "save_every": 30},
    "tolerance": {"dt": 0.35, "steps": 2, "save_every": 1, "tolerance": 1e-4},
}


def driven_run(start, options):
    method = bj.methods.paper()
    return bj.simulate(start, PULSE, method=method, tracers=[0.5], record=lambda s, t: s.x[3] * t, **options)


@pytest.mark.filterwarnings("ignore::bohmjax.RunWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_does_not_depend_on_where_it_pauses_or_on_jit(name, start, monkeypatch):
    whole = driven_run(start, RUNS[name])
    assert whole.ok
    monkeypatch.setattr(eager, "SECONDS_A_CALL", 0)  # One turn a call.
    jax.tree.map(np.testing.assert_array_equal, driven_run(start, RUNS[name]), whole)
    compiled = jax.jit(lambda start: driven_run(start, RUNS[name]))(jax.tree.map(lambda leaf: leaf, start))
    for ours, theirs in zip(jax.tree.leaves(whole), jax.tree.leaves(compiled), strict=True):
        assert jax.typeof(ours) == jax.typeof(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def test_rows_are_the_same_in_batches_of_any_size(start, monkeypatch):
    whole = bj.simulate(start, dt=0.01, steps=21, save_every=2, method=bj.methods.paper())
    monkeypatch.setattr(eager, "BATCH_BYTES", 11_000)  # Five carries.
    parts = bj.simulate(start, dt=0.01, steps=22, save_every=2, method=bj.methods.paper())
    np.testing.assert_allclose(parts.t, 0.02 * np.arange(12))
    np.testing.assert_allclose(parts.states.S[:-1], whole.states.S[:-1], atol=1e-12)


def test_only_a_long_run_shows_its_time(start, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", np.inf)
    bj.simulate(start, dt=0.01, steps=21, t0=2.0, method=bj.methods.paper())
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    bj.simulate(start, dt=0.01, steps=21, t0=2.0, method=bj.methods.paper())
    assert "t = 2.01 of 2.21" in capsys.readouterr().err
