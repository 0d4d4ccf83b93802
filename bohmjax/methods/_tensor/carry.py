"""What a run on a train hands from step to step, with its running tally of errors."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from bohmjax._jax.shapes import Integer, Scalar
from bohmjax._model.system import System, is_driven
from bohmjax._numerics.linalg.products import squared
from bohmjax.methods._tensor import doubts, measures, reflection
from bohmjax.methods._tensor.hamiltonian import Hamiltonian
from bohmjax.methods._tensor.paths import Paths
from bohmjax.methods._tensor.sweep import Blocks
from bohmjax.methods._tensor.train import Cores, Train, TrainState


class Tally(NamedTuple):
    """What every step adds to the doubts, since a wave may touch an end between two probes."""

    steps: Integer
    age: Scalar
    uncaptured: Scalar  # ∫ ⟨(V − captured V)²⟩ dt.
    step_error: Scalar
    at_ends: Scalar  # The most probability that an axis has had there,
    fastest: Scalar  # and in its fastest waves.


class TrainWave(NamedTuple):
    cores: Cores
    hamiltonian: Hamiltonian
    blocks: Blocks


class TrainCarry(NamedTuple):
    given: TrainState  # The state that the run began with, less its large arrays.
    waves: TrainWave  # With a leading axis: the wave, and under an absorber its copy.
    ensemble: Paths  # The state's points, and then the tracers.
    tally: Tally

    @property
    def train(self) -> Train:
        return dataclasses.replace(self.given.train, cores=self.waves.cores[0])

    @property
    def hamiltonian(self) -> Hamiltonian:
        return jax.tree.map(lambda both: both[0], self.waves.hamiltonian)

    @property
    def points(self) -> Paths:
        return jax.tree.map(lambda rows: rows[: len(self.given.survival)], self.ensemble)


def kept(carry: TrainCarry) -> Scalar:
    """The share of the probability that no absorber has taken."""
    return squared(carry.train.cores[0]).sum()


def misfit(carry: TrainCarry) -> Scalar:
    """The relative error in ψ from what was not captured, of the start and of V since."""
    return lax.stop_gradient(carry.train.misfit + jnp.sqrt(carry.tally.age * carry.tally.uncaptured))


def worst_rims(carry: TrainCarry, system: System, t: Scalar) -> tuple[Scalar, Scalar]:
    """The most probability that an axis has had at an end, and in its fastest waves."""
    at_ends, fastest = (kept(carry) * part for part in measures.rims(measures.densities(carry.train)))
    if len(carry.waves.cores) > 1:  # What came through an absorber must pass it again before it is back.
        at_ends = jnp.where(reflection.absorbing_ends(system, carry.train, t), at_ends**2, at_ends)
    return jnp.maximum(carry.tally.at_ends, at_ends.max()), jnp.maximum(carry.tally.fastest, fastest.max())


def tallied(carry: TrainCarry, system: System, t: Scalar, dt: Scalar, error: Scalar) -> Tally:
    """After a step from t, whose exponentials had this error."""
    train, tally = carry.train, carry.tally
    missed = doubts.uncaptured(carry.hamiltonian, train, system, doubts.fresh_points(train, tally.steps), t + dt / 2)
    if is_driven(system):
        error += doubts.missed_in_time(carry.ensemble, system, t, dt)
    uncaptured = tally.uncaptured + jnp.abs(dt) * kept(carry) * missed
    return Tally(
        tally.steps + 1, tally.age + jnp.abs(dt), uncaptured, tally.step_error + error, *worst_rims(carry, system, t)
    )
