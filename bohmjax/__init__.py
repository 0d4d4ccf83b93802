"""The Schrödinger equation on points that move with the probability flow, in JAX."""

from bohmjax import boundary, exact, grids, methods, observe, plot, potentials, study, units
from bohmjax._diagnose import Report, diagnose
from bohmjax._fitting.local import Fit
from bohmjax._init import init
from bohmjax._io import load, save
from bohmjax._shard import shard
from bohmjax._simulate import simulate
from bohmjax._solution import Solution
from bohmjax._state import State
from bohmjax._status import RunWarning, Status
from bohmjax._struct import static
from bohmjax._sweep import sweep
from bohmjax._system import System
from bohmjax.observe import l2_error

__all__ = [
    "Fit",
    "Report",
    "RunWarning",
    "Solution",
    "State",
    "Status",
    "System",
    "boundary",
    "diagnose",
    "exact",
    "grids",
    "init",
    "l2_error",
    "load",
    "methods",
    "observe",
    "plot",
    "potentials",
    "save",
    "shard",
    "simulate",
    "static",
    "study",
    "sweep",
    "units",
]
