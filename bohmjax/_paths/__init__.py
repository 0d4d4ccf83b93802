"""Bohmian paths in a wave that is known, each with its own steps and its own error."""
