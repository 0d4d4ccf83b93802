"""Trajectories in many dimensions, as points that are distributed as |ψ|²."""

from bohmjax.methods._scattered import observables
from bohmjax.methods._scattered.method import Scattered, scattered

__all__ = ["Scattered", "observables", "scattered"]  # Pickles need the class. The import registers the observables.
