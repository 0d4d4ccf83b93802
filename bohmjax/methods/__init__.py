"""The ways to advance a wave. Pass one to `simulate` as `method=`."""

from bohmjax._trust.health import Health
from bohmjax.methods._base import Method
from bohmjax.methods._lattice.carried import carried
from bohmjax.methods._lattice.chebyshev import chebyshev
from bohmjax.methods._lattice.split_operator import split_operator
from bohmjax.methods._runge_kutta import RungeKutta
from bohmjax.methods._scattered import scattered
from bohmjax.methods._tensor.method import tensor
from bohmjax.methods._trajectories.bohmian import bohmian
from bohmjax.methods._trajectories.paper import paper

__all__ = [
    "Health",
    "Method",
    "RungeKutta",
    "bohmian",
    "carried",
    "chebyshev",
    "paper",
    "scattered",
    "split_operator",
    "tensor",
]
