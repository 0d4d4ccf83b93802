"""Which parameter of a potential takes the time."""

import functools
import inspect
import re
from collections.abc import Callable
from inspect import Parameter
from typing import Any, NamedTuple

TIME_NAMES = ("t", "time")
_SURELY_TIME = re.compile(r"(t|time)(_[a-z]\w*)?|_\w*")  # Such as t_fs, or _ for a time that is ignored.
_WAVE = re.compile(r"psi\w*|ψ|phi|rho|ρ|dens\w*|wave\w*|wf|state")
_POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


class Call(NamedTuple):
    """How to call a potential."""

    parameters: tuple[Parameter, ...] = ()
    position: str = ""  # The name of the parameter that takes x,
    times: tuple[str, ...] = ()  # and of those that take the time.

    @property
    def doubtful(self) -> list[str]:
        """Parameters that get the time, though their names suggest something else."""
        return [name for name in self.times if not _SURELY_TIME.fullmatch(name)]

    def apply(self, potential: Callable[..., Any], x: Any, t: Any) -> Any:
        if not self.times:
            return potential(x)
        values = {self.position: x} | dict.fromkeys(self.times, t)
        arguments = []
        for parameter in self.parameters:
            if values and parameter.kind in _POSITIONAL:
                arguments.append(values.pop(parameter.name, parameter.default))
        return potential(*arguments, **values)


def call_of(potential: Callable[..., Any]) -> Call:
    try:
        parameters = tuple(inspect.signature(potential).parameters.values())
    except ValueError:  # Some built-in functions have no signature.
        return Call()
    positional = [p.name for p in parameters if p.kind in _POSITIONAL]
    required = [p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if not positional:
        return Call()
    time_first = positional[0] in TIME_NAMES and len(required) > 1 and required[1] not in TIME_NAMES
    position = required[1] if time_first else positional[0]
    free = [p.name for p in parameters if p.name != position and p.name not in _bound_keywords(potential)]
    # A required parameter cannot be left out, so it goes before one with a default.
    named = sorted((name for name in free if name in TIME_NAMES), key=lambda name: name not in required)[:1]
    unnamed = [name for name in required if name not in (position, *named)]
    may_be_time = unnamed == positional[1:2] and len(required) == 2 and required[1].lower().startswith(("t", "_"))
    if any(_WAVE.fullmatch(name.lower()) for name in unnamed):
        raise TypeError(
            f"the potential takes ({', '.join(required)}), but it cannot depend on the wave: bohmjax solves the linear "
            "Schrödinger equation only, and not nonlinear ones such as that of Gross and Pitaevskii"
        )
    if unnamed and not may_be_time:
        raise TypeError(
            f"potential must be V(x) or V(x, t), but takes ({', '.join(required)}): name the time t, "
            "bind parameters with a lambda, and in several dimensions read the axes as x[0], x[1]"
        )
    return Call(parameters, position, (*unnamed, *named))


def _bound_keywords(potential: Any) -> set[str]:
    """`partial(V, t=2.0)` holds the time still on purpose."""
    potential = inspect.unwrap(potential)
    return (
        {*potential.keywords, *_bound_keywords(potential.func)} if isinstance(potential, functools.partial) else set()
    )
