"""Trajectories in many dimensions, as points that are distributed as |ψ|²."""

from bohmjax.methods._scattered import observables
from bohmjax.methods._scattered.method import Scattered, scattered

__all__ = ["Scattered", "observables", "scattered"]  # Pickles name the class here, and the import registers the rest.
