"""Train, score and explain the edges of `boundary`."""

from bohmjax.study._compare import Comparison, compare
from bohmjax.study._explain import Modes, growth_modes, runaway, sensitivity
from bohmjax.study._family import Problem, errors, log_error
from bohmjax.study._packets import packets
from bohmjax.study._potentials import barriers, wells
from bohmjax.study._training import Training, train

__all__ = [
    "Comparison",
    "Modes",
    "Problem",
    "Training",
    "barriers",
    "compare",
    "errors",
    "growth_modes",
    "log_error",
    "packets",
    "runaway",
    "sensitivity",
    "train",
    "wells",
]
