"""Names for the shapes that annotations use most. n counts points, m tracers or samples, and d dimensions.

A shape starts with a space wherever it could pass for Python, so that linters do not read it as names.
"""

from typing import TypeAlias

from jax import Array
from jaxtyping import ArrayLike, Bool, Complex, Float, Inexact, Int, Real

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Integer: TypeAlias = Int[Array, ""]
PerNode: TypeAlias = Float[Array, "gaps nodes"]
PerPoint: TypeAlias = Float[Array, " n"]
PerAxis: TypeAlias = Float[Array, " d"]
Points: TypeAlias = Float[Array, " n *d"]  # (n,) in 1D and (n, d) otherwise.
Rows: TypeAlias = Float[Array, "m d"]  # Positions with an axis for d, in 1D too.
Tracers: TypeAlias = Float[Array, " m *d"]
Values: TypeAlias = Inexact[Array, " n *matrix"]  # Of V: a number or a matrix at each point.
Envelope: TypeAlias = Complex[Array, " c *lattice"]  # c counts components.

# What a user may pass: Python numbers, NumPy arrays and JAX arrays alike.
ScalarLike: TypeAlias = Real[ArrayLike, ""]
PointsLike: TypeAlias = Real[ArrayLike, " n *d"]
