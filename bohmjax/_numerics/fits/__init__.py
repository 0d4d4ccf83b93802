"""Polynomial fits to a wave on uneven points."""
