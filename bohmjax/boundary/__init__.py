"""Treatments of the ends of a 1D grid, for `boundary=` of `methods.paper`, `methods.bohmian` and `Fit`."""

from bohmjax._numerics.fits.edge import Edge
from bohmjax.boundary._continuation import continuation
from bohmjax.boundary._edges import gaussian_tail, kernel, weighted, window
from bohmjax.boundary._exact import exact
from bohmjax.boundary._mixes import blend, switch
from bohmjax.boundary._store import learned, load, network, save

__all__ = [
    "Edge",
    "blend",
    "continuation",
    "exact",
    "gaussian_tail",
    "kernel",
    "learned",
    "load",
    "network",
    "save",
    "switch",
    "weighted",
    "window",
]
