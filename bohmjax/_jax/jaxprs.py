"""The one place that knows how versions of JAX hold a traced program."""

from typing import Any

from jax.extend import core


def opened(traced: Any) -> tuple[Any, list[Any]]:
    """A program that takes its constants as its first arguments, and those constants."""
    constants = list(getattr(traced, "consts", ()))
    program = traced if isinstance(traced, core.Jaxpr) else traced.jaxpr  # Before JAX 0.11 it is in a wrapper.
    if program.constvars:
        program = program.replace(constvars=[], invars=[*program.constvars, *program.invars])
    return program, constants


def is_program(value: Any) -> bool:
    return isinstance(value, core.Jaxpr) or isinstance(getattr(value, "jaxpr", None), core.Jaxpr)
