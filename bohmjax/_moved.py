"""A pickle names each class by its module, so the modules of every release must stay importable."""

import sys
from importlib import import_module

MOVED = {
    "_autodiff": "_jax.autodiff",
    "_checks": "_support.checks",
    "_continuum": "_model.continuum",
    "_diagnose": "_run.diagnose",
    "_files": "_support.files",
    "_findings": "_run.words",
    "_fitting": "_numerics.fits",
    "_fitting.amplitude": "_numerics.fits.amplitude",
    "_fitting.edge": "_numerics.fits.edge",
    "_fitting.local": "_numerics.fits.local",
    "_frame": "_model.frames",
    "_health": "_trust.health",
    "_init": "_run.init",
    "_io": "_storage.solutions",
    "_loop": "_stepping.loop",
    "_model.trains": "methods._tensor",
    "_model.trains.train": "methods._tensor.train",
    "_progress": "_support.progress",
    "_search": "_reading.search",
    "_run.solve": "_solve.solve",
    "_shard": "_run.shard",
    "_simulate": "_run.simulate",
    "_solution": "_run.solution",
    "_state": "_model.state",
    "_status": "_trust.status",
    "_struct": "_support.struct",
    "_sweep": "_run.sweep",
    "_system": "_model.system",
    "methods._amplitude": "methods._trajectories.amplitude_form",
    "methods._bohmian": "methods._trajectories.bohmian",
    "methods._paper": "methods._trajectories.paper",
    "methods._carried": "methods._lattice.carried",
    "methods._split_operator": "methods._lattice.split_operator",
}


def keep_old_names() -> None:
    for old, new in MOVED.items():
        module = sys.modules[f"bohmjax.{old}"] = import_module(f"bohmjax.{new}")
        package, _, name = f"bohmjax.{old}".rpartition(".")
        setattr(sys.modules[package], name, module)
