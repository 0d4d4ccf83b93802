"""`simulate` under JAX's stricter transforms, and the shape of the program that an accelerator gets."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx, assert_close
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import bohmjax as bj

METHODS = {
    "paper": (bj.methods.paper(), None),
    "bohmian": (bj.methods.bohmian(), 1e-6),
    "carried": (bj.methods.carried(), 1e-6),
    "split_operator": (bj.methods.split_operator(), None),
    "scattered": (bj.methods.scattered(2), None),
}
FORCES = np.array([0.5, 1.0])


def pushed(name):
    """The mean after a push of duration 0.2, which is 0.02 of the force, and the verdict."""
    method, tolerance = METHODS[name]
    x = (
        bj.grids.gaussian([0, 0], 1, 64)
        if name == "scattered"
        else np.linspace(-1, 1, 32) * (4 + 6 * (name != "paper"))
    )
    state = bj.init(lambda x: -jnp.sum(x**2) / 4, x, log=True)

    def run(force):
        system = bj.System(lambda x: -force * jnp.sum(x))
        solution = bj.simulate(state, system, dt=0.02, steps=10, method=method, tolerance=tolerance)
        return bj.observe.mean(solution.final).mean(), bj.diagnose(solution).trusted

    return run


def mesh_of(kind):
    return jax.make_mesh((1,), ("members",), (kind,))


def by_shard_map(run):
    return jax.shard_map(jax.vmap(run), mesh=mesh_of(AxisType.Auto), in_specs=P("members"), out_specs=P("members"))


@pytest.fixture
def small_heap():
    """The search for leaks collects garbage after every trace, and need not walk what earlier tests left."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_shard_map_with_its_checks_and_no_leaks(name, small_heap):
    with jax.checking_leaks():
        means, trusted = jax.eval_shape(by_shard_map(pushed(name)), FORCES)
    assert means.shape == trusted.shape == (2,)


@pytest.mark.parametrize("name", METHODS)
def test_a_mesh_with_explicit_axes(name):
    run = pushed(name)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        means, _ = jax.eval_shape(jax.vmap(run), jax.device_put(FORCES, P("members")))
    assert means.sharding.spec == P("members")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "carried"])
def test_shard_map_gives_the_classical_answer(name):
    means, trusted = jax.jit(by_shard_map(pushed(name)))(FORCES)
    lag = 0.9 if name == "paper" else 1  # Its points move with the velocity from before each of the ten steps.
    assert_close(means, 0.02 * lag * FORCES, 1e-5)
    assert trusted.all()


@pytest.mark.slow
def test_a_second_derivative_through_a_crash_is_finite(start):
    def width(scale, dt):
        system = bj.System(lambda x: scale * jnp.cos(x))
        solution = bj.simulate(start, system, dt=dt, steps=40, method=bj.methods.paper())
        return solution.final.x.std(), solution.ok

    slope = jax.grad(width, has_aux=True)
    both = jax.jit(jax.value_and_grad(slope, has_aux=True))
    (_, ok), crashed = both(0.01, 0.5)
    assert not ok and np.isfinite(crashed)
    (above, _), (below, _) = (both(0.01 + nudge, 0.01)[0] for nudge in (1e-4, -1e-4))
    assert both(0.01, 0.01)[1] == approx((above - below) / 2e-4, rel=1e-4)


def is_settled(case):
    """Whether a branch is chosen by a constant, as that for a platform is. The compiler removes such a choice."""
    source = getattr(case.operands[0].owner, "operation", None)
    name = source and source.name
    return len(case.regions) == 1 or name == "stablehlo.constant"


def operations(operation, functions, loops=0):
    """The name of each operation that this one reaches, and how many loops lie around it."""
    name = operation.operation.name
    if name != "stablehlo.case" or not is_settled(operation):
        yield name, loops
    inner = [functions[operation.attributes["callee"].value]] if name == "func.call" else []
    inner += [each for region in operation.regions for block in region for each in block]
    for each in inner:
        yield from operations(each, functions, loops + (name == "stablehlo.while"))


@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_the_innermost_step_makes_no_accelerator_wait(tolerance):
    def final(state):
        system = bj.System(bj.potentials.eckart())
        return bj.simulate(state, system, dt=0.1, steps=100, tolerance=tolerance, method=bj.methods.carried()).final

    state = bj.init(bj.exact.free_gaussians(0.0, 1.0), np.linspace(-10, 10, 64))
    module = jax.jit(final).trace(state).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {function.name.value: function for function in module.body}
    found = list(operations(functions["main"], functions))
    branches = [loops for name, loops in found if name in ("stablehlo.case", "stablehlo.if")]
    assert max(loops for name, loops in found if name == "stablehlo.fft") > 2
    assert max(branches, default=0) <= 1  # Only the loop over segments, of which a run has a few.
