"""Calls on known values compile the steps of a run, and nothing else."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import constants

import bohmjax as bj
from bohmjax._run import eager
from bohmjax._support import progress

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
    monkeypatch.setattr(eager, "SECONDS_A_CALL", 0)  # One turn a call.
    jax.tree.map(np.testing.assert_array_equal, driven_run(start, RUNS[name]), whole)
    compiled = jax.jit(lambda: driven_run(start, RUNS[name]))()
    for ours, theirs in zip(jax.tree.leaves(whole), jax.tree.leaves(compiled), strict=True):
        assert jax.typeof(ours) == jax.typeof(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def test_rows_are_the_same_in_batches_of_any_size(start, monkeypatch):
    whole = bj.simulate(start, dt=0.01, steps=21, save_every=2, method=bj.methods.paper())
    monkeypatch.setattr(eager, "BATCH_BYTES", 11_000)  # Five carries.
    parts = bj.simulate(start, dt=0.01, steps=22, save_every=2, method=bj.methods.paper())
    np.testing.assert_allclose(parts.t, 0.02 * np.arange(12))
    np.testing.assert_allclose(parts.states.S[:-1], whole.states.S[:-1], atol=1e-12)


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


def test_only_a_long_run_shows_its_time(start, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", np.inf)
    bj.simulate(start, dt=0.01, steps=21, t0=2.0, method=bj.methods.paper())
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    bj.simulate(start, dt=0.01, steps=21, t0=2.0, method=bj.methods.paper())
    assert "t = 2.01 of 2.21" in capsys.readouterr().err


def every_observable(state, system):
    observe = bj.observe
    simple = observe.norm, observe.mean, observe.width, observe.populations
    return [
        *(measure(state) for measure in simple),
        *(observe.energy(state, system), observe.quantum_potential(state, system), observe.overlap(state, state)),
        *(observe.probability_past(state, 0.3), observe.wave(state)(np.asarray(state.x)[:3])),
    ]


def test_the_whole_work_on_a_line_compiles_one_program(compilations):
    wave = bj.exact.harmonic([1.0, -1.0], 2.0, omega=0.1)
    system = bj.System(lambda x: 0.005 * x**2)
    state = bj.init(wave, np.linspace(-9, 9, 47), system)
    method = bj.methods.bohmian()
    first = bj.simulate(state, system, dt=0.01, steps=12, save_every=4, tracers=[0.5, 1.0], method=method)
    solution = bj.simulate(first, bj.System(lambda x: 0.005 * x**2), dt=0.02, steps=12, save_every=4, method=method)
    report = bj.diagnose(solution, system)
    assert report.trusted and solution.ok and "finished" in repr(solution) and "Doubts" in repr(report)
    assert bj.l2_error(solution.row(-1), wave.at(0.36)) is not None
    every_observable(solution.final, system)
    bj.observe.flux(state, 0.1), bj.observe.arrival_times(solution, 0.6), bj.grids.crossing_time(state)
    bj.observe.spectrum(solution.t, np.ones(4)), bj.init(np.asarray(wave(np.asarray(state.x))), state.x)
    wave(0.5, 1.0), wave.log(0.5), system.potential_at([1.0], 0), bj.potentials.eckart()(0.3)
    for draw in (bj.plot.trajectories, bj.plot.moments, bj.plot.populations):
        draw(solution)
    bj.plot.density(solution, exact=wave), bj.plot.velocity(solution, exact=wave, method=method)
    bj.plot.error(solution, exact=wave), bj.plot.arrivals(solution, 0.6)
    assert [event["fun_name"] for event in compilations] == ["jit(_advance)"]


@pytest.mark.parametrize("points", [bj.grids.lattice([(-7, 7)] * 2, (22, 26)), bj.grids.gaussian([0, 0], 1.0, 62)])
def test_observables_in_a_plane_compile_nothing(points, compilations):
    system = bj.System(bj.potentials.harmonic())
    every_observable(bj.init(bj.exact.free_gaussians([[0.0, 0.0]], 1.0), points), system)
    assert not compilations


def test_importing_loads_nothing_slow():
    code = "import sys, bohmjax; assert not {'scipy.special', 'scipy.constants', 'tqdm'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_units_are_those_of_scipy():
    units, value = bj.units, constants.value
    ours = 1e-10 / units.angstrom, 1e-15 / units.fs, 1 / units.eV, 1 / units.amu, units.proton_mass
    names = "Bohr radius", "atomic unit of time", "Hartree energy in eV", "electron mass in u"
    np.testing.assert_allclose(ours, [*map(value, names), constants.m_p / constants.m_e], rtol=1e-8)
