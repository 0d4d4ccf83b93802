"""The method for many dimensions: a tensor train holds the wave, and the points follow its flow."""

from bohmjax.methods._tensor import observables

__all__ = ["observables"]  # Importing it registers them.
