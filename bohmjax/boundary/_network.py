"""An edge in which a small neural network corrects another. docs/boundary.md says what it reads and what it gains."""

from collections.abc import Iterable
from itertools import pairwise
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Complex, Float

from bohmjax._jax.barrier import barrier
from bohmjax._jax.shapes import PerPoint, Scalar
from bohmjax._numerics.fits.amplitude import CARRIER as INTERIOR_CARRIER
from bohmjax._numerics.fits.amplitude import HALF_WIDTH, LARGEST_LOG, AmplitudeFit
from bohmjax._numerics.fits.carrier import end_carrier
from bohmjax._numerics.fits.edge import OUTER_ROWS, Correction, Derivatives, Edge
from bohmjax._numerics.fits.newton import newton_terms
from bohmjax._numerics.linalg.products import squared
from bohmjax._numerics.spectral.phasor import cos_and_sin
from bohmjax._support import checks
from bohmjax._support.struct import static
from bohmjax.boundary._continuation import CARRIER, noise_in

ROWS = 6  # Eight cost more and gain no more.
LOWEST, HIGHEST = 3, 9  # Orders of the differences that it reads. Lower ones would see a boost, or the scale of ψ.
ORDERS = HIGHEST - LOWEST + 1
FACTORIALS = np.cumprod(np.arange(1, HIGHEST + 1))[LOWEST - 1 :]  # They turn divided differences into plain ones.
FEATURES, HIDDEN, OUTPUTS = 7 * ORDERS, (32, 32), 2 * ORDERS * ROWS
TYPICAL_LOG, LOG_SPREAD = -12.0, 6.0  # Of the squared size of the differences. They bring that feature near ±1.
GAINS = 0.03 * 0.5 ** np.arange(ROWS)  # With these an output of one is a usual correction. It is less further in.


class Layer(NamedTuple):
    weights: Float[ArrayLike, "inputs outputs"]
    biases: Float[ArrayLike, " outputs"]


class Network(Correction):
    layers: tuple[Layer, ...]
    base: Edge = static()  # So that training leaves it as it is.

    missed_share: ClassVar[float] = 0.3  # That of `learned()`.

    def derivatives(self, x: PerPoint, logR: PerPoint, S: PerPoint, t: Scalar) -> Derivatives:
        fit = AmplitudeFit(HALF_WIDTH, 2 * HALF_WIDTH, None, None, self.base, INTERIOR_CARRIER)
        return self.corrected(x, logR, S, *fit.interior_derivatives(x, logR, S), t=t)

    def corrected(
        self, x: PerPoint, logR: PerPoint, S: PerPoint, slope: Array, curvature: Array, t: Scalar
    ) -> Derivatives:
        by_base = self.base.derivatives(x, logR, S, t)
        slope, curvature = (
            jnp.concatenate([outer, inner[OUTER_ROWS:ROWS]])
            for outer, inner in zip(by_base, (slope, curvature), strict=True)
        )
        # The rates of logR and S are the two parts of the curvature, so it can make up for a wrong slope too.
        return slope, curvature + self._correction(x, logR, S)

    def _correction(self, x: PerPoint, logR: PerPoint, S: PerPoint) -> Complex[Array, " rows"]:
        """The differences of the amplitude over a Gaussian carrier, each times a complex gate, summed."""
        a, b = end_carrier(x, logR, S, jnp.asarray(CARRIER[: len(x) - 1], x.dtype))
        d, log_psi = x[: HIGHEST + 1] - x[0], lax.complex(logR, S)[: HIGHEST + 1]
        rest = barrier(log_psi - log_psi[0] - d * (a + b / 2 * d))
        u = barrier(jnp.exp(jnp.minimum(rest.real, LARGEST_LOG / 2)) * lax.complex(*cos_and_sin(rest.imag)))
        gap = d[HIGHEST] / HIGHEST
        nodes = barrier(d / gap)
        differences = barrier(newton_terms(nodes, u - 1)[LOWEST:] * FACTORIALS.astype(x.dtype))

        signal = squared(differences).sum()
        size = barrier(signal + noise_in(logR, S) ** 2)
        gates = self._gates(_features(differences, size, nodes, a.real * gap, b * gap**2))
        # It fades where the differences are noise, and where they are so large that no series converges.
        share = signal / size / (1 + size)
        return barrier((gates * differences[:, None]).sum(0)) * (share / gap**2 * GAINS.astype(x.dtype))

    def _gates(self, values: Float[Array, " features"]) -> Complex[Array, "orders rows"]:
        for index, layer in enumerate(self.layers):
            weights, biases = (jnp.asarray(each, values.dtype) for each in layer)
            values = barrier(_squashed(values) if index else values)
            values = barrier((weights * values[:, None]).sum(0) + biases)  # A `dot` would split a CPU's small loop.
        return lax.complex(*values.reshape(2, ORDERS, ROWS))

    def rows(self, half_width: int) -> int:
        return ROWS

    def reach(self) -> int:
        return ROWS + len(INTERIOR_CARRIER)

    def fewest_points(self) -> int:
        return 2 * ROWS + 1


def _features(
    differences: Complex[Array, " orders"], size: Scalar, nodes: Array, steepness: Scalar, bend: Array
) -> Float[Array, " features"]:
    """Numbers that no change of units, frame, scale or end alters. The factors bring them near one."""
    # All share one divisor. With a ratio of two neighbours, noise in the highest would shake the gates of the lowest.
    z = barrier(differences * lax.rsqrt(size))
    # A small ripple's own phase is arbitrary, and these do not see it.
    products = 3 * jnp.concatenate([z[1:] * z[:-1].conj(), z[2:] * z[0].conj()])
    log_size = (jnp.log(size)[None] - TYPICAL_LOG) / LOG_SPREAD
    unevenness = 3 * (nodes[2] / 2 - 1), 3 * (nodes[5] / 5 - 1)
    shape = _squashed(jnp.stack([steepness, 10 * bend.real, 10 * bend.imag, *unevenness]))
    return jnp.concatenate([products.real, products.imag, 2 * squared(z), z.real, z.imag, log_size, shape])


def _squashed(values: Array) -> Array:
    return values * lax.rsqrt(1 + values**2)


def fresh_layers(seed: int, hidden: tuple[int, ...]) -> tuple[Layer, ...]:
    """The last is zero, so that nothing is corrected yet."""
    generator, sizes = np.random.default_rng(seed), (FEATURES, *hidden)
    layers = [Layer(generator.normal(size=shape) / shape[0] ** 0.5, np.zeros(shape[1])) for shape in pairwise(sizes)]
    return *layers, Layer(np.zeros((sizes[-1], OUTPUTS)), np.zeros(OUTPUTS))


def checked_layers(layers: Iterable[Layer]) -> tuple[Layer, ...]:
    found = tuple(Layer(*(checks.finite("a layer", each) for each in layer)) for layer in layers)
    widths = [FEATURES, *(np.size(layer.biases) for layer in found[:-1]), OUTPUTS]
    if [tuple(map(np.shape, layer)) for layer in found] != [(shape, shape[1:]) for shape in pairwise(widths)]:
        raise ValueError(f"the layers do not lead from {FEATURES} features to {OUTPUTS} gates")
    return found
