"""Checks, structs, control flow, atomic files and progress: help that knows no numerics."""
