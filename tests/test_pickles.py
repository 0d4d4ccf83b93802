"""Public objects pass through pickles and process pools."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
from helpers import DATA, assert_close

import bohmjax as bj
from bohmjax import boundary, exact, methods, potentials


@pytest.fixture(scope="module")
def functions(wave, start):
    """Every kind of public function of one point in 1D."""
    shapes = [potentials.harmonic(2.0), potentials.morse(1, 1), potentials.eckart(), potentials.gaussian()]
    shapes += [potentials.double_well(), potentials.tabulated([0, 1, 2], [1, 0, 2])]
    return [*shapes, wave, wave.at(1.0), wave.at(1.0, log=True), bj.observe.wave(start)]


def test_public_objects_come_back_from_a_pickle_and_share_programs(functions):
    solution, coupled = bj.load(DATA / "solution_v1.npz"), exact.coupled_oscillators(np.eye(2), 1.0, 0.7)
    edges = [boundary.window(5, 2), boundary.kernel(2.0), boundary.gaussian_tail(0.1), boundary.learned()]
    edges += [boundary.blend(edges[:2], 0.5), boundary.switch(*edges[:2], 0.3), boundary.weighted(np.ones((3, 4)), 2)]
    schemes = [methods.paper(), methods.bohmian(), methods.carried(), methods.scattered(), methods.split_operator()]
    others = [coupled, coupled.at(1.0), coupled.at(1.0, log=True), bj.System(functions[0], 2.0), solution]
    for original in (*functions, *edges, *schemes, *others, *bj.study.packets(1, points=(52,))):
        copy = pickle.loads(pickle.dumps(original))
        assert jax.tree.structure(copy) == jax.tree.structure(original)
        assert_close(copy, original, 0)
    report = bj.diagnose(solution)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


def test_a_wave_at_any_time_is_one_program(wave):
    assert jax.tree.structure(wave.at(1.0)) == jax.tree.structure(exact.paper_wave().at(2.0))
    assert jax.tree.structure(wave.at(1.0)) != jax.tree.structure(wave.at(1.0, log=True))


@pytest.mark.slow
def test_functions_work_in_a_process_pool(functions, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = [pool.submit(function, 0.3) for function in functions]
        assert_close([future.result() for future in there], [function(0.3) for function in functions], 1e-14)
