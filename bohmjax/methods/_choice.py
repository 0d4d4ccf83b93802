"""Which method a run takes, and which one made a stored run."""

from collections.abc import Iterator

from bohmjax._model.state import State, has_components
from bohmjax._model.system import System, has_fields, may_absorb
from bohmjax._support import checks
from bohmjax.methods._base import Method, check_method, name_of
from bohmjax.methods._lattice.carried import carried
from bohmjax.methods._lattice.split_operator import split_operator
from bohmjax.methods._scattered import scattered
from bohmjax.methods._trajectories.amplitude_form import Amplitude, Blended, for_system
from bohmjax.methods._trajectories.bohmian import Bohmian, Form, bohmian

_FORMS: dict[str | None, Form] = {name_of(Bohmian): "log", name_of(Amplitude): "amplitude", name_of(Blended): "blended"}
_NEEDS = {
    "domain": "a domain",
    "absorber": "a complex potential",
    "components": "a wave of several components",
    "fields": "a vector potential or a spin",
}


def choose(method: Method | None, state: State, system: System, earlier: str | None) -> Method:
    """The method given, or the default for this problem. `earlier` names that of a run that is to go on."""
    needs = _needs(state, system)
    check_method(state, method)
    if method is None:
        method = bohmian(form=_FORMS[earlier]) if earlier in _FORMS else _default(state, needs)
        if earlier not in (None, name_of(method)):
            raise ValueError(f"this Solution was made by the {earlier} method: to go on, give method= again")
    checks.instance("method", method, Method, "methods.carried()")
    for need in sorted(needs - method.serves):
        raise ValueError(
            f"the {name_of(method)} method cannot serve {_NEEDS[need]}: "
            "use methods.split_operator() or methods.carried(), on an even lattice"
        )
    return for_system(method, system)


def _needs(state: State, system: System) -> set[str]:
    has = system.domain is not None, may_absorb(system, state.x), has_components(state), has_fields(system)
    return {need for need, is_needed in zip(_NEEDS, has, strict=True) if is_needed}


def _default(state: State, needs: set[str]) -> Method:
    if "domain" in needs or needs == {"absorber"}:  # Both fix where the wave can be.
        return split_operator()
    if needs or state.lattice:
        return carried()
    return bohmian() if state.x.ndim == 1 else scattered()


def kind_named(name: str) -> type[Method]:
    """The class that a `Solution` names, or `Method` if it is not defined in this process."""
    return next((kind for kind in _descendants(Method) if name_of(kind) == name), Method)


def _descendants(kind: type[Method]) -> Iterator[type[Method]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
