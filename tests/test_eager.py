"""Calls on known values: the time loop in chunks, and a few programs that are compiled once."""

import subprocess
import sys
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from scipy import constants

import bohmjax as bj
from bohmjax._run import chunks
from bohmjax._stepping import loop
from bohmjax._support import compiled, progress

PULSE = bj.System(lambda x, t: 0.05 * x * jnp.exp(-(((t - 0.3) / 0.02) ** 2)))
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
    monkeypatch.setattr(chunks, "SECONDS_A_CHUNK", 0)  # One round a chunk.
    jax.tree.map(np.testing.assert_array_equal, driven_run(start, RUNS[name]), whole)
    jitted = jax.jit(lambda: driven_run(start, RUNS[name]))()
    for ours, theirs in zip(jax.tree.leaves(whole), jax.tree.leaves(jitted), strict=True):
        assert jax.typeof(ours) == jax.typeof(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


@pytest.mark.filterwarnings("ignore::bohmjax.RunWarning")
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_a_segment_that_pauses_ends_where_a_whole_one_does(name, start, monkeypatch):
    options = RUNS[name] | {"steps": 4 * RUNS[name]["steps"], "save_every": None, "method": bj.methods.paper()}
    whole, calls = jax.jit(lambda: bj.simulate(start, PULSE, **options))(), []
    monkeypatch.setattr(loop, "PAUSE_BYTES", 8000)  # Four turns.
    monkeypatch.setattr(chunks, "SECONDS_A_CHUNK", 0)
    monkeypatch.setattr(chunks, "time_bar", lambda *_: nullcontext(calls.append))
    assert_close(bj.simulate(start, PULSE, **options), whole, 1e-7)
    assert len(calls) > 3 * len(whole._log)


class Drift(bj.methods.Method):
    """Its carry has an array that the run only passes on."""

    speed: float
    baggage: jax.Array

    def start(self, state, system, t, tracers):
        return state, self.baggage

    def step(self, carry, system, t, dt):
        (x, v, logR, S), baggage = carry
        return (bj.State(x + self.speed * dt, v, logR, S), baggage), 0 * dt

    def state(self, carry, system):
        return carry[0]

    def fault(self, carry, system):
        return jnp.int32(0)


@pytest.mark.filterwarnings("ignore::bohmjax.RunWarning")
@pytest.mark.parametrize("baggage", [lambda: jax.random.key(0), lambda: np.ones((0, 2), bool)])
def test_a_carry_may_hold_any_array_and_stays_in_single_precision(wave, baggage):
    state = bj.init(wave, np.linspace(-8, 8, 52, dtype="float32"))
    final = bj.simulate(state, dt=0.25, steps=4, method=Drift(2.0, baggage())).final
    assert final.x.dtype == "float32"
    np.testing.assert_allclose(final.x, np.asarray(state.x) + 2, atol=1e-5)


@pytest.mark.parametrize(
    ("asked", "terminal", "long", "shown"),
    [
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
        (False, True, True, False),
        (True, False, False, True),
    ],
)
def test_a_bar_shows_where_it_is_asked_for_or_seen(asked, terminal, long, shown, start, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0 if long else np.inf)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    bj.simulate(start, dt=0.01, steps=21, t0=2.0, method=bj.methods.paper(), progress=asked)
    text = capsys.readouterr().err
    assert "t = 2.03 of 2.21" in text if shown else not text
    bj.solve(bj.exact.free_gaussians(0.0, 1.0), until=1.0, steps=2, progress=asked)
    text = capsys.readouterr().err
    assert " of 1 " in text if shown else not text


def test_the_whole_work_on_a_line_is_a_few_programs_that_serve_the_next_run_too(compilations):
    def work(omega, dt):
        wave, system = bj.exact.harmonic([1.0, -1.0], 2.0, omega=omega), bj.System(lambda x: omega**2 / 2 * x**2)
        state = bj.init(wave, np.linspace(-9, 9, 47), system)
        solution = bj.simulate(state, system, dt=dt, steps=12, method=bj.methods.paper())
        report = bj.diagnose(solution, system)
        assert report.trusted and "finished" in repr(solution) and "Doubts" in repr(report)
        assert bj.l2_error(solution.row(-1), wave.at(12 * dt)) < 1e-3

    work(0.1, 0.01)
    names = {event["fun_name"] for event in compilations}
    assert {"jit(begin)", "jit(advance)", "jit(finish)"} < names and len(compilations) <= 8
    compilations.clear()
    work(0.12, 0.02)
    assert not compilations


def test_a_history_never_comes_to_the_host(start, monkeypatch):
    sizes, array = [], type(jnp.zeros(1))
    value = array._value.fget
    monkeypatch.setattr(array, "_value", property(lambda self: sizes.append(self.size) or value(self)))
    monkeypatch.setattr(np, "asarray", partial(noted, sizes, np.asarray))
    solution = bj.simulate(start, dt=0.01, steps=200, save_every=1, method=bj.methods.paper())
    solution.row(3), bj.diagnose(solution), repr(solution)
    assert 0 < max(sizes) <= solution._log.size < solution.states.x.size / 10


def noted(sizes, function, value, *arguments, **keywords):
    sizes.append(value.size if isinstance(value, jax.Array) else 0)
    return function(value, *arguments, **keywords)


def test_old_programs_are_freed():
    client, counts, shifted = jax.devices()[0].client, [], compiled.compiled(lambda x: x + 1)
    for size in range(2 * compiled.MOST_KEPT):
        shifted(np.zeros(size))
        counts.append(len(client.live_executables()))
    assert counts[-1] <= counts[compiled.MOST_KEPT]


def test_importing_loads_nothing_slow():
    code = "import sys, bohmjax; assert not {'scipy.special', 'scipy.constants', 'tqdm'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_units_are_those_of_scipy():
    units, value = bj.units, constants.value
    ours = 1e-10 / units.angstrom, 1e-15 / units.fs, 1 / units.eV, 1 / units.amu, units.proton_mass
    names = "Bohr radius", "atomic unit of time", "Hartree energy in eV", "electron mass in u"
    np.testing.assert_allclose(ours, [*map(value, names), constants.m_p / constants.m_e], rtol=1e-8)
