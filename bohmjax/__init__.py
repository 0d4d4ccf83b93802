"""The Schrödinger equation on points that move with the probability flow, in JAX."""

from bohmjax import _moved, boundary, domains, exact, grids, methods, observe, plot, potentials, study, units
from bohmjax._follow.tabulated_wave import tabulated_wave
from bohmjax._follow.trajectories import trajectories
from bohmjax._model.state import State
from bohmjax._model.system import System
from bohmjax._numerics.fits.local import Fit
from bohmjax._paths.result import Paths
from bohmjax._run.diagnose import Report, diagnose
from bohmjax._run.eigenstates import eigenstates
from bohmjax._run.init import init
from bohmjax._run.shard import shard
from bohmjax._run.simulate import simulate
from bohmjax._run.solution import Solution
from bohmjax._run.sweep import sweep
from bohmjax._solve.solve import solve
from bohmjax._storage.solutions import load, save
from bohmjax._support.struct import static
from bohmjax._trust.status import RunWarning, Status
from bohmjax.observe import l2_error

__all__ = [
    "Fit",
    "Paths",
    "Report",
    "RunWarning",
    "Solution",
    "State",
    "Status",
    "System",
    "boundary",
    "diagnose",
    "domains",
    "eigenstates",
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
    "solve",
    "static",
    "study",
    "sweep",
    "tabulated_wave",
    "trajectories",
    "units",
]

_moved.keep_old_names()
