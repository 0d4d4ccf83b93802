"""What a result says of itself survives whatever JAX does to a pytree."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ignore_trust

import bohmjax as bj

REBUILDS = {
    "tree.map": lambda tree: jax.tree.map(lambda leaf: leaf, tree),
    "jit": jax.jit(lambda tree: tree),
    "device_get": jax.device_get,
    "pickle": lambda tree: pickle.loads(pickle.dumps(tree)),
}
pytestmark = ignore_trust


@pytest.fixture(scope="module")
def answers():
    return [bj.solve(bj.exact.free_gaussians(0.0, 1.0), until=1.0, steps=1, accuracy=each) for each in (1e-6, 1e-30)]


@pytest.fixture(scope="module")
def fringed(start):
    """At the points it is the paper's wave."""
    with pytest.warns(UserWarning, match="fringes"):
        return bj.init(lambda x: bj.exact.paper_wave()(x) * (2 + jnp.cos(51 * np.pi / 8 * (x + 8))), start.x)


def run(state):
    return bj.simulate(state, dt=0.01, steps=100, method=bj.methods.paper())


@pytest.mark.parametrize("name", REBUILDS)
def test_the_estimate_and_its_words_are_kept(answers, name):
    for solution in answers:
        rebuilt = REBUILDS[name](solution)
        assert rebuilt.estimate == solution.estimate > 0
        assert repr(rebuilt) == repr(solution)
    assert "rounding in float64 is the limit" in repr(rebuilt)


def test_answers_stack_into_a_batch_and_have_their_estimate_under_jit(answers):
    other = bj.solve(bj.exact.free_gaussians(0.0, 1.0), until=1.1, steps=1)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), answers[0], other)
    assert batch.estimate.tolist() == [answers[0].estimate, other.estimate]
    assert repr(batch.member(1)) == repr(other)
    assert jax.jit(lambda solution: solution.estimate)(other) == other.estimate


@pytest.mark.parametrize("name", REBUILDS)
def test_the_doubt_of_a_start_is_kept(start, fringed, name):
    assert bj.diagnose(run(REBUILDS[name](start))).trusted
    report = bj.diagnose(run(REBUILDS[name](fringed)))
    assert not report.trusted
    assert report.reasons == bj.diagnose(run(fringed)).reasons


def test_a_doubted_start_has_four_leaves_and_is_a_carry(fringed):
    assert len(jax.tree.leaves(fringed)) == 4
    final, trusted = jax.lax.scan(lambda s, _: ((r := run(s)).final, bj.diagnose(r).trusted), fringed, length=2)
    assert not trusted.any() and not bj.diagnose(run(final)).trusted
