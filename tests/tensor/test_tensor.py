"""The tensor method. The quick tests share one compiled program, in which only numbers change."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import DATA, approx, assert_close, ignore_trust, orders
from scipy.stats import norm

import bohmjax as bj
from bohmjax import observe
from bohmjax._model.system import as_traced
from bohmjax.methods._tensor import derivative
from bohmjax.methods._tensor.hamiltonian import captured_at
from bohmjax.methods._tensor.train import Train

MASS, CENTRE, MOMENTUM = np.array([1, 1.3, 0.8, 1]), np.array([0.8, 0, -0.3, 0]), np.array([0, 0.5, 0, 0])
NEIGHBOURS = np.eye(4, k=1) + np.eye(4, k=-1)
STIFFNESS = np.eye(4) + 0.15 * NEIGHBOURS
EXACT = bj.exact.coupled_oscillators(STIFFNESS, CENTRE, 0.7, MOMENTUM, mass=MASS)
STARTS = np.stack([CENTRE, CENTRE + 0.4])


def oscillators(stiffness=STIFFNESS, grating=0.0):
    return bj.System(lambda x: x @ stiffness @ x / 2 + grating * jnp.cos(2 * np.pi * 19 / 11 * x[0]), MASS)


def method_in(reach=5.5):
    return bj.methods.tensor([(-reach, reach)] * 4, 20, 6, potential_rank=1)


def first(system, reach=5.5, offset=1.0, slope=0.0, tie=0j, twin=0j):
    """A packet, or with these numbers one with a node, with correlations, or with a twin."""

    def psi(x):
        return (offset + slope * (x[0] - x[3])) * EXACT(x) * jnp.exp(tie * x[1] * x[2]) + twin * EXACT(x + 1.5)

    return method_in(reach).init(psi, system), psi


def run(state, system, reach=5.5, dt=0.1, tracers=STARTS):
    return bj.simulate(state, system, dt=dt, steps=20, save_every=2, method=method_in(reach), tracers=tracers)


@pytest.fixture(scope="module")
def solution():
    return run(first(oscillators())[0], oscillators())


def exact_moments(t):
    """The mean and the covariance of (x, p), which move as classical points do."""
    flow = scipy.linalg.expm(t * np.block([[np.zeros((4, 4)), np.diag(1 / MASS)], [-STIFFNESS, np.zeros((4, 4))]]))
    return flow @ np.append(CENTRE, MOMENTUM), flow @ np.diag(np.repeat([0.49, 1 / 1.96], 4)) @ flow.T


def test_coupled_oscillators_keep_their_gaussian(solution):
    (mean, covariance), final = exact_moments(2.0), solution.final
    widths = np.sqrt(np.diag(covariance))
    assert bj.diagnose(solution).trusted
    assert bj.l2_error(final, EXACT.at(2.0)) < 3e-3
    assert_close((observe.mean(final), observe.width(final)), (mean[:4], widths[:4]), 3e-5)
    assert observe.norm(final) == approx(1, abs=1e-6)
    assert observe.probability_past(final, 0.1, 2) == approx(norm.sf(0.1, mean[2], widths[2]), abs=1e-4)
    velocity = (mean[5] + covariance[1, 5] / covariance[1, 1] * (0.1 - mean[1])) / MASS[1]
    assert observe.flux(final, 0.1, 1) == approx(velocity * norm.pdf(0.1, mean[1], widths[1]), abs=1e-4)


def test_trajectories_follow_the_wave(solution):
    final, (mean, _) = solution.final, exact_moments(2.0)
    assert_close(solution.tracers[-1, 0], mean[:4], 1e-3)
    exact_velocity = jax.vmap(jax.grad(lambda x: EXACT.log(x, 2.0).imag))(final.x) / MASS
    assert np.median(abs(final.v - exact_velocity)) < 1e-3
    # The flow of a Gaussian is linear, so the density changes by one factor along every trajectory.
    change = np.asarray(final.logR - solution.states.logR[0])
    assert np.median(abs(change - np.median(change))) < 2e-3
    assert_close(np.std(final.x, 0), observe.width(final), 0.1)


@pytest.mark.parametrize("shape", [{"offset": 0.0, "slope": 1.0}, {"tie": 0.2 + 0j}, {"twin": 0.5j}], ids=str)
def test_a_start_may_have_nodes_correlations_and_parts(shape):
    state, psi = first(oscillators(), **shape)
    x = np.random.default_rng(0).normal(-0.3, 1, (256, 4))
    assert_close(observe.wave(state)(x), jax.vmap(psi)(x), 1e-4)


def test_a_run_goes_on_from_its_file_and_back_to_its_start(solution, tmp_path):
    bj.save(tmp_path / "run.npz", solution)
    loaded = bj.load(tmp_path / "run.npz")
    assert_close(loaded.states, solution.states, 0)
    back = run(loaded, oscillators(), dt=-0.1, tracers=None)
    assert observe.overlap(back.final, solution.row(0)) == approx(1, abs=1e-5)
    assert_close(back.tracers[-1], STARTS, 1e-3)
    with np.load(tmp_path / "run.npz") as arrays:
        np.savez(tmp_path / "bad.npz", **{**arrays, "train_windows": arrays["train_windows"][:, 1:]})
    with pytest.raises(ValueError, match="train_windows"):
        bj.load(tmp_path / "bad.npz")


@ignore_trust
@pytest.mark.parametrize(
    ("doubt", "system", "options"),
    [
        ("ends", oscillators(), {"reach": 3.0}),
        ("resolution", oscillators(), {"reach": 12.0}),
        ("rank", oscillators(np.eye(4) + 0.9 * NEIGHBOURS), {}),
        ("capture", oscillators(STIFFNESS + 0.1 * (np.eye(4, k=2) + np.eye(4, k=-2))), {}),
        ("potential", oscillators(grating=0.1), {}),
        ("tracers", oscillators(), {"dt": 1.5}),
        ("step", oscillators(), {"dt": 10.0}),
    ],
)
def test_each_cause_raises_its_doubt(doubt, system, options):
    report = bj.diagnose(run(first(system, options.get("reach", 5.5))[0], system, **options))
    assert report.doubts[doubt] > 0.01 and not report.trusted


def test_a_start_of_too_high_a_rank_and_misplaced_trajectories_are_doubted(solution):
    with pytest.warns(bj.RunWarning, match="t = 0: the tensor train does not capture"):
        run(first(oscillators(), tie=2.5j)[0], oscillators())
    with pytest.warns(bj.RunWarning, match="density of the points left"):
        run(dataclasses.replace(solution.final, x=solution.final.x + 0.5), oscillators())


def test_a_stored_train_opens_and_means_what_the_manual_says():
    """The file holds `stored_wave` after it has been free for t = 0.2."""
    path, x = DATA / "solution_v2_train.npz", np.array([0.3, -0.4])
    with np.load(path) as arrays:
        cores, windows, log_scale = (arrays[f"train_{name}"][-1] for name in ("cores", "windows", "log_scale"))
    gaps = np.diff(windows)[:, 0] / (cores.shape[2] - 1)
    basis = np.sinc(((x - windows[:, 0]) / gaps)[:, None] - np.arange(cores.shape[2])) / np.sqrt(gaps)[:, None]
    by_hand = np.exp(log_scale) * np.linalg.multi_dot(np.einsum("dixj,dx->dij", cores, basis))[0, 0]
    loaded = bj.load(path)
    assert bj.diagnose(loaded).trusted
    assert observe.wave(loaded.final)(x) == approx(by_hand, abs=1e-12)
    assert by_hand == approx(stored_wave()(x, 0.2), abs=1e-4)


def stored_wave():
    return bj.exact.free_gaussians([[0.5, 0], [-0.5, 0.5]], 0.8, [0.3, 0])


@pytest.mark.slow
def test_solve_chooses_a_train_and_meets_its_estimate(capsys):
    solution = bj.solve(
        EXACT, oscillators(), until=2.0, steps=20, tracers=STARTS, record=lambda s, t: observe.mean(s), progress=True
    )
    means = np.array([exact_moments(t)[0][:4] for t in np.linspace(0, 2, 21)])
    assert bj.diagnose(solution, oscillators()).trusted
    assert abs(solution.records - means).max() < solution.estimate < 1e-2
    assert_close(solution.tracers[:, 0], means, 1e-3)
    assert "like=solution" in str(solution)
    assert observe.overlap(solution.row(0), EXACT) == approx(observe.norm(solution.row(0)), abs=1e-4)
    assert "solve: rank" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rough", "quartic", "until", "cause"), [(0.1, 0.0, 0.5, "V couples them less"), (0.0, 0.25, 10.0, "too entangled")]
)
def test_solve_names_what_is_too_hard(rough, quartic, until, cause, monkeypatch):
    """With a small budget and one number of channels, both make one attempt and share its program."""
    monkeypatch.setattr("bohmjax._solve.train.answer.BUDGET", 2e10)
    monkeypatch.setattr("bohmjax._solve.train.plan.CHANNELS", (1,))
    monkeypatch.setattr("bohmjax._solve.train.plan.SPARE_RANKS", ())
    monkeypatch.setattr("bohmjax._solve.train.plan.MOST_POINTS", 24)
    waves, weights = np.random.default_rng(0).normal(size=(80, 6)), np.array([rough, quartic])
    system = bj.System(lambda x: x @ x / 2 + weights @ jnp.array([jnp.cos(waves @ x).sum(), x[1:] ** 2 @ x[:-1] ** 2]))

    def log_psi(x):
        return -jnp.sum((x - 1.5) ** 2) / 2

    with pytest.warns(bj.RunWarning, match=cause):
        solution = bj.solve(log_psi, system, until=until, near=np.zeros(6), steps=40, log=True)
    assert not bj.diagnose(solution).trusted
    assert (solution.status == bj.Status.GIVEN_UP) == (solution.t[-1] < 0.9 * until) == bool(quartic)


def test_mistakes_are_named(solution):
    final, plain = solution.final, bj.init(EXACT, bj.grids.gaussian(CENTRE, 0.7, 16))
    for words, call in {
        "pair for each": lambda: bj.methods.tensor([(1, -1)] * 4),
        "GB of memory": lambda: bj.methods.tensor([(-1, 1)] * 100, 64, 5000),
        "GB of memory, and": lambda: bj.solve(EXACT, until=1.0, near=np.zeros(10**7)),
        "method.init": lambda: run(plain, oscillators()),
        "other windows": lambda: run(final, oscillators(), reach=6.0),
        "give the method": lambda: bj.simulate(final, dt=0.1, steps=1),
        "only methods.tensor": lambda: bj.simulate(final, dt=0.1, steps=1, method=bj.methods.scattered()),
        "fixed steps": lambda: bj.simulate(final, dt=0.1, steps=1, method=method_in(), tolerance=1e-6),
        "number of components": lambda: method_in().init(EXACT, bj.System(lambda x: x[0] * jnp.eye(2))),
        "zero wherever": lambda: first(oscillators(), offset=0.0),
        "one of the 4 axes": lambda: bj.plot.marginal(solution, axis=(1, 4)),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.slow
def test_the_other_observables_and_the_pictures(solution, tmp_path):
    final, (mean, covariance) = solution.final, exact_moments(0.0)
    second = covariance + np.outer(mean, mean)
    energy = np.sum(STIFFNESS * second[:4, :4]) / 2 + np.sum(np.diag(second)[4:] / (2 * MASS))
    assert observe.energy(final, oscillators()) == approx(energy, abs=1e-6)
    other = bj.methods.tensor([(-6, 7)] * 4, 26, 8).init(EXACT.at(2.0, log=True), log=True)
    assert observe.overlap(other, final) == approx(1, abs=1e-5)

    def quantum_potential(x):
        slope, bend = (f(lambda x: EXACT.log(x, 2.0).real)(x) for f in (jax.grad, jax.hessian))
        return -jnp.sum((slope**2 + jnp.diag(bend)) / (2 * MASS))

    errors = observe.quantum_potential(final, oscillators()) - jax.vmap(quantum_potential)(final.x)
    assert np.median(abs(errors)) < 3e-3
    assert observe.arrival_times(solution, exact_moments(1.1)[0][0])[0] == approx(1.1, abs=1e-3)
    assert len(bj.plot.marginal(solution, axis=2).lines) == len(STARTS)
    mesh = bj.plot.marginal(solution, axis=(3, 0)).collections[0]
    peak = mesh.get_coordinates().reshape(-1, 2)[np.argmax(mesh.get_array())]
    assert_close(np.asarray(peak), exact_moments(2.0)[0][[3, 0]], 0.1)
    bj.plot.moments(solution)
    bj.plot.movie(solution, tmp_path / "run.gif", frames=2, progress=False)


def two_surfaces(x, t, strength=2.0, width=4.0):
    """Driven, with complex couplings, and absorbed on its way out along the first axis."""
    absorber = bj.potentials.absorber(np.array([-np.inf] * 2), np.array([4, np.inf]), width, strength)
    coupling = (0.3 + 0.2j * x[1]) * jnp.exp(-(x[0] ** 2) / 4)
    level = x[1] ** 2 / 2 + 0.2 * x[1] * jnp.tanh(x[0] / 2) * jnp.sin(t) + absorber(x)
    return jnp.array([[level, coupling], [coupling.conj(), level + 0.3 * x[1]]])


@pytest.mark.slow
@ignore_trust
def test_components_an_absorber_and_a_drive_agree_with_the_split_operator():
    def psi(x):
        return np.array([1, 0]) * jnp.exp(-((x[0] + 2) ** 2) / 8 - x[1] ** 2 / 2 + 3j * x[0])

    windows, system = [(-11, 14), (-6, 6)], bj.System(two_surfaces)
    lattice = bj.init(psi, bj.grids.lattice(windows, [112, 32]), system)
    options = {"system": system, "dt": 0.05, "steps": 60}
    reference = bj.simulate(lattice, method=bj.methods.split_operator(), **options).final
    method = bj.methods.tensor(windows, 64, 8, potential_rank=6)
    state = method.init(psi, system)
    solution = bj.simulate(state, method=method, tracers=state.x, **options)
    kept = observe.norm(solution.final) / observe.norm(state)
    assert bj.diagnose(solution).trusted
    assert kept == approx(observe.norm(reference) / observe.norm(lattice), abs=1e-3)
    assert_close(observe.populations(solution.final), observe.populations(reference), 1e-3)
    assert bj.l2_error(reference, observe.wave(solution.final)) < 5e-3
    assert solution.final.survival.mean() == approx(kept, abs=0.03)
    assert np.isfinite(solution.tracers[-1, :, 0]).mean() == approx(kept, abs=0.08)

    options["system"] = bj.System(lambda x, t: two_surfaces(x, t, 50.0, 0.5))
    assert bj.diagnose(bj.simulate(state, method=method, tracers=state.x, **options)).doubts["absorber"] > 0.05


@pytest.mark.slow
@ignore_trust
def test_steps_are_of_second_order_under_a_drive():
    system = bj.System(lambda x, t: x @ x / 2 + 0.2 * x[0] * x[1] - jnp.sin(2 * t) * x[0])
    method = bj.methods.tensor([(-6, 6)] * 2, 24, 8, potential_rank=1)
    state = method.init(lambda x: -x @ x / 2, system, trajectories=16, log=True)
    modes = np.sqrt([1.2, 0.8])
    exact = np.mean((np.sin(4) - 2 / modes * np.sin(2 * modes)) / (modes**2 - 4))
    errors, doubts = [], []
    for legs in (1, 2):
        solution = state
        for _ in range(legs):
            solution = bj.simulate(solution, system, dt=0.25 / legs, steps=8, method=method)
        errors.append(abs(observe.mean(solution.final)[0] - exact))
        doubts.append(bj.diagnose(solution).doubts["step"])
    assert orders(errors) == approx([2], abs=0.1)
    assert orders(doubts) == approx([2], abs=0.2)
    assert errors[0] < doubts[0] < 100 * errors[0]  # So that a run with an error of 1e-4 is trusted.


def outcome(parameters):
    """Something of the wave and of a trajectory, from the potential's parameters, the mass and the start."""
    depth, coupling, mass, centre = parameters
    system = bj.System(lambda x: bj.potentials.morse(depth, 0.2)(x) + coupling * jnp.sum(x[1:] * x[:-1]), mass)
    method = bj.methods.tensor([(-5, 7)] * 3, 20, 6, potential_rank=2, local_tolerance=1e-12)
    state = method.init(lambda x: -jnp.sum((x - centre * np.eye(3)[0]) ** 2) / 2, system, trajectories=2, log=True)
    solution = bj.simulate(state, system, dt=0.25, steps=6, method=method, tracers=[0.5, 0.2, -0.1])
    return observe.mean(solution.final)[1] + observe.width(solution.final)[0] + solution.tracers[-1, 0, 1]


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    """With no coupling the wave and V both have a lower rank than their derivatives."""
    gradient = jax.jit(jax.grad(outcome))
    for coupling in (0.2, 0.0):
        at, steps = np.array([12.5, coupling, 1.1, 1.0]), 1e-4 * np.eye(4)
        above, below = bj.sweep(outcome, np.concatenate([at + steps, at - steps]), progress=False).reshape(2, 4)
        assert_close(gradient(at), (above - below) / 2e-4, 2e-4)


@pytest.mark.slow
def test_a_derivative_of_v_that_needs_more_channels_is_nan():
    train = Train(np.zeros((20, 0)), jnp.array([(-5.0, 5.0)] * 4), None, None)
    x = train.axes[np.arange(4), np.array([3, 8, 14, 11])]

    def value(stiffness, channels):
        system = as_traced(bj.System(lambda x: x @ stiffness @ x / 2), x[None])
        return captured_at(
            derivative.differentiable_capture(system, train, jnp.zeros(()), channels), train, x[None]
        ).real.sum()

    gradient = jax.jit(jax.grad(value), static_argnums=1)
    assert_close(gradient(STIFFNESS, 2), np.outer(x, x) / 2, 1e-5)
    assert np.isnan(gradient(STIFFNESS, 1)).any()


@pytest.mark.slow
def test_it_lowers_for_a_gpu():
    assert "cusolver" in jax.export.export(jax.jit(outcome), platforms=["cuda"])(np.ones(4)).mlir_module()


@pytest.mark.slow
def test_single_precision():
    with jax.enable_x64(False):
        solution = run(first(oscillators())[0], oscillators())
        assert solution.final.train.cores.dtype == np.complex64
        assert_close(observe.mean(solution.final), exact_moments(2.0)[0][:4], 1e-3)
