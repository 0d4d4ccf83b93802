"""True trajectories in a potential, with the fit that is chosen at each point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from helpers import approx, assert_close, ignore_trust
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.integrate import cumulative_simpson

import bohmjax as bj
from bohmjax import study
from bohmjax._run.simulate import run_quietly
from bohmjax.methods import bohmian

WYATT = bj.System(bj.potentials.eckart(0.036, 2.5, 7.0), 2000.0)
PACKET = bj.exact.free_gaussians(2.0, 0.25, 12.0)
FINE = np.linspace(-20, 50, 768)
STARTS = np.linspace(1.5, 2.5, 9)


def wyatts_start(points):
    return bj.init(PACKET, np.linspace(*bj.grids.window(PACKET, 1e-2, near=2.0), points), WYATT)


def diagonalised(start, system, x, until):
    potential = np.asarray(system.potential_at(x, 0.0))
    return reference.diagonalised(np.asarray(jax.vmap(start)(x)), x, potential, until, float(system.mass))


@jax.jit
def curvatures(method, x, log_psi):
    (_, of_logR), (_, of_S) = method.derivatives(x, log_psi.real, log_psi.imag)
    return (of_logR + 1j * of_S)[8:-8]


@given(st.integers(0, 2**32 - 1))
def test_it_follows_a_fast_phase_as_the_log_form_does_and_a_node_as_the_amplitude_does(seed):
    draw = np.random.default_rng(seed).uniform
    x, cubic, node = np.cumsum(draw(0.2, 0.3, 24)) - 3, draw(3, 9) * 1j, draw(-1, 1) + 1j * draw(0.1, 0.3)
    cases = {"amplitude": (cubic * x**3, 6 * cubic * x), "log": (np.log(x - node), -1 / (x - node) ** 2)}
    for poor_form, (log_psi, truth) in cases.items():
        blended, poor = (
            abs(curvatures(bohmian(form=form), x, log_psi) - truth[8:-8]).max() for form in ("blended", poor_form)
        )
        assert blended < poor / 100


def test_the_blend_has_true_derivatives():
    x = np.linspace(-3, 3, 24)

    def curvature(strength):  # The two fits are about as good here, so their shares move.
        return curvatures(bohmian(form="blended"), x, 1j * strength * jnp.sin(1.5 * x))

    check_grads(curvature, (1.5,), order=1, eps=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize(("points", "bound"), [(64, 5e-3), pytest.param(128, 1e-3, marks=pytest.mark.slow)])
def test_wyatts_barrier_is_right_and_trusted(points, bound):
    solution = bj.simulate(wyatts_start(points), WYATT, dt=2500.0, steps=1, tolerance=1e-6, tracers=STARTS)
    psi = diagonalised(PACKET, WYATT, FINE, 2500.0)
    assert reference.relative_error(solution.final, psi, FINE, beyond=False) < bound
    assert bj.diagnose(solution).trusted and "blended" in repr(solution)
    assert bj.observe.probability_past(solution.final, 7.0) == approx(0.5871, abs=bound / 2)

    x = np.linspace(-8, 35, 8001)
    waves = np.asarray(jax.vmap(PACKET)(x)), reference.between(psi, FINE)(x)
    before, after = (cumulative_simpson(abs(wave) ** 2, x=x, initial=0) for wave in waves)
    assert_close(np.interp(solution.tracers[-1], x, after), np.interp(STARTS, x, before), bound / 2)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_narrow_barrier_is_doubted_and_the_method_that_it_names_passes():
    narrow = bj.System(bj.potentials.eckart(0.036, 0.5, 7.0), 2000.0)
    report = bj.diagnose(run_quietly(wyatts_start(64), narrow, dt=0.6, steps=3000))
    assert not report.trusted and "methods.carried()" in str(report)
    state = bj.init(PACKET, np.linspace(-1, 5, 384), narrow)
    solution = bj.simulate(state, narrow, dt=1800.0, steps=1, tolerance=1e-6, method=bj.methods.carried())
    assert reference.relative_error(solution.final, diagonalised(PACKET, narrow, FINE, 1800.0), FINE) < 1e-3


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("shape", "bound"), [("eckart", 1e-3), ("ramp", 5e-3)])
def test_new_barriers_and_ramps_are_right(shape, bound):
    errors = study.errors(study.barriers(8, 700, shape=shape), bj.boundary.learned())
    assert np.exp(np.log(np.minimum(errors, 1)).mean()) < bound


@pytest.mark.slow
@pytest.mark.optimised
def test_a_double_well_is_no_worse_than_in_the_amplitude_form():
    problems = study.wells(6, 700, shape="double")
    blended, amplitude = (study.errors(problems, bj.boundary.learned(), bohmian(form=f)) for f in (None, "amplitude"))
    assert np.log(blended / amplitude).mean() < 0.05


@pytest.mark.parametrize(
    ("family", "shape", "box"),
    [
        (study.barriers, "eckart", (-22, 52, 800)),
        (study.barriers, "ramp", (-36, 40, 900)),
        (study.wells, "morse", (-8, 28, 300)),
        (study.wells, "double", (-10, 10, 300)),
    ],
)
def test_the_references_of_the_families_agree_with_another_solver(family, shape, box):
    (problem,), x = family(1, 5, shape=shape), np.linspace(*box)
    psi = diagonalised(problem.wave.at(0.0), problem.system, x, float(problem.dt * problem.steps))
    assert_close(jax.vmap(problem.reference)(x), psi, 1e-8)
    assert bj.l2_error(problem.state, problem.wave.at(0.0)) < 1e-8


@ignore_trust
@pytest.mark.slow
def test_the_default_blends_only_in_a_potential_and_a_run_goes_on_in_its_form(start):
    def form(state, system=bj.System(), **options):  # noqa: B008
        return jax.eval_shape(lambda: bj.simulate(state, system, dt=0.01, steps=1, **options))._method

    well = bj.System(bj.potentials.harmonic(0.1))
    assert [form(start), form(start, well), form(start, method=bohmian(6))] == ["amplitude", "blended", "amplitude"]
    assert form(start, method=bohmian(form="blended")) == "blended"
    released = bj.simulate(start, well, dt=0.01, steps=1, method=bohmian(form="amplitude"))
    assert form(released, well) == "amplitude"
