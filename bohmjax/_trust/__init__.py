"""Core: what a run measures about itself, the limits and the verdict."""
