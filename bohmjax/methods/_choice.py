"""Which method a run takes, and which one made a stored run."""

from collections.abc import Iterator

from bohmjax._model.state import State
from bohmjax._support import checks
from bohmjax.methods._base import Method, name_of
from bohmjax.methods._bohmian import bohmian
from bohmjax.methods._carried import carried
from bohmjax.methods._scattered import scattered


def choose(method: Method | None, state: State, earlier: str | None) -> Method:
    """The method given, or the default for these points. `earlier` names that of a run that is to go on."""
    if method is not None:
        checks.instance("method", method, Method, "methods.carried()")
        return method
    default = _default(state)
    if earlier not in (None, name_of(default)):
        raise ValueError(f"this Solution was made by the {earlier} method: to go on, give method= again")
    return default


def _default(state: State) -> Method:
    if state.x.ndim == 1:
        return bohmian()
    return carried() if state.lattice else scattered()


def kind_named(name: str) -> type[Method]:
    """The class that a `Solution` names, or `Method` if it is not defined in this process."""
    return next((kind for kind in _descendants(Method) if name_of(kind) == name), Method)


def _descendants(kind: type[Method]) -> Iterator[type[Method]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
