"""Where a CPU should store an array. Other platforms fuse across it, since each kernel costs them a launch."""

from typing import TypeVar

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Tree = TypeVar("Tree")

# A primitive, since `lax.platform_dependent` would add a branch to trace and to differentiate at each use.
_barrier_p = core.Primitive("cpu_barrier")
_barrier_p.def_impl(lambda array: array)
_barrier_p.def_abstract_eval(lambda kind: kind)
ad.deflinear2(_barrier_p, lambda cotangent, _: [_barrier_p.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_barrier_p)
mlir.register_lowering(_barrier_p, lambda _, array: [array])
mlir.register_lowering(_barrier_p, mlir.lower_fun(lax.optimization_barrier, multiple_results=False), platform="cpu")


def barrier(tree: Tree) -> Tree:
    """On a CPU, have XLA store these arrays, and not compute them again wherever they are read."""
    return jax.tree.map(_barrier_p.bind, tree)
