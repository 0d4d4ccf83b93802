"""The tensor method as the time loop sees it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bohmjax._jax.shapes import Flag, Scalar, ScalarLike
from bohmjax._jax.sharding import alike
from bohmjax._model.state import State
from bohmjax._model.system import FREE, System, check_system, is_driven, may_absorb
from bohmjax._support import checks
from bohmjax._support.checks import Reals
from bohmjax._support.struct import static
from bohmjax._trust.health import Health
from bohmjax._trust.status import Status
from bohmjax.methods._base import Method, check_method
from bohmjax.methods._faults import all_finite, first_fault
from bohmjax.methods._tensor import derivative, doubts, hamiltonian, measures, paths, reflection
from bohmjax.methods._tensor.begin import first_state, state_of
from bohmjax.methods._tensor.carry import Tally, TrainCarry, TrainWave, kept, misfit, tallied, worst_rims
from bohmjax.methods._tensor.hamiltonian import Hamiltonian
from bohmjax.methods._tensor.krylov import MOST_TERMS
from bohmjax.methods._tensor.start import SPARE_RANK
from bohmjax.methods._tensor.sweep import Swept, tdvp_step
from bohmjax.methods._tensor.train import Cores, Train, TrainState

TRAJECTORIES = 256  # Their means are then within about 6% of a width of the wave's.
COPIES = 16  # Of the train that a step holds at once, as measured.
SHORTER = "use a smaller dt, or more substeps"


class Tensor(Method):
    windows: Any
    local_tolerance: Any
    rank_in_use: Any  # `solve` lowers it to compare two ranks with one compiled program.
    points: int = static()
    rank: int = static()
    potential_rank: int = static()
    substeps: int = static()

    error_order: ClassVar[int] = 3
    cures: ClassVar[Mapping[str, str]] = {
        "resolution": "use more points",
        "ends": "widen the windows, or absorb what leaves them",
        "norm": SHORTER,
        "energy": SHORTER,
        "step": SHORTER,
        "tracers": SHORTER,
        "density": SHORTER,
        "pulse": "use a dt far below the length of the pulse",
        "start": "use more points",
        "potential": "use more points",
        "capture": "raise potential_rank (or rank, if it is so from the start), or choose axes that couple less",
    }
    serves: ClassVar[frozenset[str]] = frozenset({"absorber", "components"})

    def init(
        self,
        psi0: Callable[..., Any],
        system: System = FREE,
        *,
        trajectories: int = TRAJECTORIES,
        log: bool = False,
        seed: int = 0,
    ) -> State:
        """The start of a run: ψ as a train, and points drawn from |ψ|².

        Args:
            psi0: `psi0(x)` for one point `(d,)`: a number, or `(c,)` for components. It may be correlated
                and have nodes.
            system: that of the run. The train makes room in the directions in which it will move the wave.
            trajectories: how many, at least 2. They do not affect the wave.
            log: `psi0` returns log ψ, which does not underflow in many dimensions.
            seed: of the draw, an integer or a JAX key.
        """
        check_system(system, self.windows.T)
        count, seed = (
            checks.count("trajectories", trajectories, minimum=2),
            checks.count("seed", checks.seed(seed), minimum=0),
        )
        checks.fits_in_memory(f"{count:,} trajectories", 200 * count * len(self.windows), "use fewer")
        return first_state(self, psi0, system, count, log, seed)

    def check(self, state: State, system: System) -> None:
        if not isinstance(state, TrainState):
            raise ValueError(
                "methods.tensor needs a state that carries a train: make it with method.init(psi0, system)"
            )
        train = state.train
        found, wanted = (len(train.windows), train.points, train.rank), (len(self.windows), self.points, self.rank)
        if found != wanted or checks.known(self.accepts(state, system)) == np.False_:
            raise ValueError(
                f"this state's train has other windows, points or rank than the method (axes, points and rank are "
                f"{found} and {wanted}): move the wave over with method.init(observe.wave(state), system)"
            )

    def accepts(self, state: Any, system: System) -> Flag:
        own, given = checks.on_host(self.windows), checks.on_host(state.train.windows)
        length = own[:, 1:] - own[:, :1]
        return (abs(given - own) < 1e-5 * length).all()

    def start(self, state: Any, system: System, t: Scalar, tracers: Array | None) -> TrainCarry:
        train, x, survival = jax.tree.map(jnp.asarray, (state.train, state.x, state.survival))
        if tracers is not None:
            absorbed = jnp.isnan(tracers).any(1)
            x = jnp.concatenate([x, jnp.where(absorbed[:, None], x[:1], tracers)])
            survival = jnp.concatenate([survival, 1 - absorbed.astype(x.dtype)])
        cores = train.cores[None]
        if may_absorb(system, x):
            cores = jnp.stack([train.cores, train.cores if state.shadow is None else state.shadow])
        emptied = {"train": dataclasses.replace(train, cores=None), "shadow": None if state.shadow is None else ()}
        given = dataclasses.replace(state, x=None, v=None, logR=None, S=None, **emptied)
        zero = jnp.zeros_like(t)
        tally = Tally(jnp.int32(0), zero, zero, zero, zero, zero)
        return TrainCarry(given, self._waves(train, cores, system, t), paths.first_paths(train, x, survival), tally)

    def _waves(self, train: Train, cores: Cores, system: System, t: Scalar) -> TrainWave:
        captured = [derivative.differentiable_capture(system, train, t, self.potential_rank)]
        if len(cores) > 1:
            captured.append(reflection.under_stronger(captured[0], system, train, t))

        def wave(cores: Cores, captured: Hamiltonian) -> TrainWave:
            return TrainWave(
                cores, captured, hamiltonian.right_blocks(captured, dataclasses.replace(train, cores=cores))[1]
            )

        return lax.map(lambda each: wave(*each), (cores, jax.tree.map(lambda *parts: jnp.stack(parts), *captured)))

    def step(self, carry: TrainCarry, system: System, t: Scalar, dt: Scalar) -> tuple[TrainCarry, Scalar]:
        h = dt / self.substeps
        if self.substeps == 1:
            return self._substep(carry, system, t, h), jnp.zeros_like(dt)
        times = t + h * np.arange(self.substeps, dtype=dt.dtype)
        substep = jax.checkpoint(lambda carry, t: (self._substep(carry, system, t, h), None))
        return lax.scan(substep, alike(carry, times), times)[0], jnp.zeros_like(dt)

    def _substep(self, carry: TrainCarry, system: System, t: Scalar, dt: Scalar) -> TrainCarry:
        train, waves = carry.train, carry.waves
        if is_driven(system):
            waves = self._waves(train, waves.cores, system, t + dt / 2)
        tolerance = jnp.maximum(jnp.asarray(self.local_tolerance, dt.dtype), jnp.finfo(dt.dtype).eps)

        def moved(wave: TrainWave) -> Swept:
            own = dataclasses.replace(train, cores=wave.cores)
            return tdvp_step(own, wave.hamiltonian, wave.blocks, dt, tolerance, self.rank_in_use)

        swept = lax.map(moved, waves)
        halfway, end = (dataclasses.replace(train, cores=cores[0]) for cores in (swept.halfway, swept.cores))
        followed = paths.paths_after_step(carry.ensemble, halfway, end, system, t, dt)
        if len(waves.cores) > 1 and len(followed.x) > len(carry.given.survival):
            followed = paths.culled(followed, len(carry.given.survival), t, dt)
        carry = carry._replace(waves=waves._replace(cores=swept.cores, blocks=swept.blocks), ensemble=followed)
        return carry._replace(tally=tallied(*lax.stop_gradient((carry, system, t, dt, swept.error[0]))))

    def for_steps(self, dt: Scalar, tolerance: Scalar | None) -> Method:
        if tolerance is not None:
            raise ValueError("methods.tensor takes fixed steps: leave out tolerance=, or let solve choose the step")
        return self

    def state(self, carry: TrainCarry, system: System) -> State:
        points, train = carry.points, dataclasses.replace(carry.train, misfit=misfit(carry))
        second = None if carry.given.shadow is None else lax.stop_gradient(carry.waves.cores[-1])
        return state_of(train, points.x, points.flow, points.survival, system, second)

    def tracers(self, carry: TrainCarry, first: TrainCarry, system: System, starts: Array) -> Array:
        return jnp.where(carry.ensemble.survival[:, None] > 0, carry.ensemble.x, jnp.nan)[-len(starts) :]

    def fault(self, carry: TrainCarry, system: System) -> Array:
        return first_fault(
            (~all_finite(carry.hamiltonian), Status.BAD_POTENTIAL),
            (~all_finite((carry.waves.cores, carry.train.log_scale, carry.ensemble.x)), Status.NOT_FINITE),
        )

    def probabilities(self, carry: TrainCarry, system: System) -> tuple[Array, Array]:
        points = carry.points
        psi = paths.directions(points.flow)
        matrices = (points.survival + paths.GONE)[:, None, None] * psi.conj()[:, :, None] * psi[:, None]
        return points.x, matrices if carry.train.components else matrices[:, 0, 0].real

    def health(self, carry: TrainCarry, first: TrainCarry, system: System, t: Scalar) -> Health:
        train, points, found = carry.train, carry.points, measures.densities(carry.train)
        absorbing = len(carry.waves.cores) > 1
        at_ends, fastest = worst_rims(carry, system, t)
        return Health(
            norm=jnp.maximum(kept(carry), kept(first)) if absorbing else kept(carry),
            energy=hamiltonian.expectation(carry.hamiltonian, train, carry.waves.blocks[0, 0]).real,
            energy_scale=jnp.sum(found.axes.real * carry.hamiltonian.sites.kinetic),
            # The loop can only sample the work of a drive. `missed_in_time` judges such steps.
            energy_slack=jnp.full_like(t, jnp.inf if absorbing or is_driven(system) else 0),
            unresolved=jnp.sqrt(fastest),
            ends=jnp.sqrt(at_ends),
            misplaced=doubts.misplaced(train, found, points.x, points.survival),
            rounding=jnp.full_like(t, jnp.finfo(t.dtype).eps * len(train.windows) ** 0.5),
        )

    def own_doubts(self, carry: TrainCarry, system: System, t: Scalar) -> dict[str, Scalar]:
        train, tally, found = carry.train, carry.tally, measures.densities(carry.train)
        left = jnp.sqrt(kept(carry))  # Errors count against the wave as it began.
        measured = {
            "rank": left * doubts.lost_to_rank(train, found),
            "capture": misfit(carry),
            "step": tally.step_error,
            "potential": left * tally.age * doubts.between_points(train, found, system, t, tally.steps),
            "tracers": jnp.median(carry.ensemble.errors),  # The median, since a few near nodes always stray.
        }
        if len(carry.waves.cores) > 1:
            measured["absorber"] = reflection.distance_to_copy(carry.waves.cores[1], system, train, t)
        return measured


def working_bytes(d: int, points: int, rank: int, potential_rank: int) -> int:
    """About the most that `init` or a step holds at once, in float64."""
    wider, channels = rank + SPARE_RANK, potential_rank + 1
    trains = COPIES * d * points * wider**2 + 4 * d * (points**2 + points * channels**2 + channels * rank**2)
    one_axis = points * (wider**2 * (MOST_TERMS + 8 * channels + 2 * d) + 3 * channels**2 * d)
    return 16 * (trains + one_axis)


@check_method.register(TrainState)
def _refuse_other_methods(state: TrainState, method: Method | None) -> None:
    if method is None:
        raise ValueError("this state carries a tensor train: give the method= that made it")
    if not isinstance(method, Tensor):
        raise ValueError(
            "this state carries a tensor train, which only methods.tensor moves: "
            "for another method sample the wave with init(observe.wave(state), x, system)"
        )


def tensor(
    windows: Reals,
    points: int = 24,
    rank: int = 8,
    *,
    potential_rank: int = 4,
    substeps: int = 1,
    local_tolerance: ScalarLike = 1e-10,
) -> Tensor:
    """For many dimensions: a tensor train holds the wave, and the points are Bohmian trajectories in its flow.

    The wave is a product of matrices, and P projects on the changes that keep their rank::

        ψ(x) = A₁(x₁) A₂(x₂) ⋯ A_d(x_d),   i ∂ψ/∂t = P H ψ,   dx/dt = Im(∇ψ / ψ) / m

    Make the start with the method's own `init(psi0, system, trajectories=256, log=False, seed=0)`. The states of
    a run carry the train, and `observe` reads it. Steps are fixed, and of second order. Their cost grows as
    d · points · rank³ · potential_rank, so put axes that couple strongly next to each other.

    Args:
        windows: a (low, high) pair for each axis, `(d, 2)`, that holds the wave for the whole run.
        points: on each axis.
        rank: how many products of functions the wave may need across a cut between axes.
        potential_rank: the same for the part of V that couples the two sides. It is 1 for a chain with bilinear
            couplings. An absorber adds 1, and a matrix up to one for each entry.
        substeps: steps within each dt.
        local_tolerance: the error allowed each time that one core moves. Loosen it for speed.

    Example:
        >>> system = bj.System(lambda x: jnp.sum(x**2) / 2 + 0.1 * jnp.sum(x[1:] * x[:-1]))
        >>> method = bj.methods.tensor([(-6, 6)] * 5, points=20, rank=4, potential_rank=1)
        >>> state = method.init(lambda x: -jnp.sum((x - 1) ** 2) / 2, system, trajectories=8, log=True)
        >>> solution = bj.simulate(state, system, dt=0.1, steps=10, method=method)
        >>> print(f"{bj.observe.mean(solution.final)[2]:.2f}")
        0.46
    """
    bounds = checks.finite("windows", windows)
    known = checks.known(bounds)
    if (
        bounds.ndim != 2
        or bounds.shape[1] != 2
        or len(bounds) < 2
        or (known is not None and (np.diff(known) <= 0).any())
    ):
        raise ValueError(f"windows must be a (low, high) pair for each of two or more axes, not {windows!r:.80}")
    points, rank = checks.count("points", points, minimum=4), checks.count("rank", rank, minimum=2)
    potential_rank, substeps = checks.count("potential_rank", potential_rank), checks.count("substeps", substeps)
    checks.fits_in_memory(
        f"a train of rank {rank:,} on {len(bounds):,} axes of {points:,} points, with its working space,",
        working_bytes(len(bounds), points, rank, potential_rank),
        "lower the rank, the points or potential_rank",
    )
    tolerance = checks.scalar("local_tolerance", checks.positive("local_tolerance", local_tolerance))
    return Tensor(bounds, tolerance, np.int32(rank), points, rank, potential_rank, substeps)
