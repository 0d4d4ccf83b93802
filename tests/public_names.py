"""Every public name with its signature. Run it to rewrite public_api.txt."""

import dataclasses
import enum
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bohmjax


def signature(value: Any) -> str:
    """Names, kinds and defaults, without the annotations, which differ between Python versions."""
    shown = []
    for parameter in inspect.signature(value).parameters.values():
        default = parameter.default
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        text = "System()" if isinstance(default, bohmjax.System) else getattr(default, "__name__", repr(default))
        text = "..." if default is dataclasses.MISSING else text
        stars = "**" * (parameter.kind is parameter.VAR_KEYWORD)
        shown.append(stars + parameter.name + ("" if default is parameter.empty else f"={text}"))
    return f"({', '.join(name for name in shown if name != 'self')})"


def public(module: Any = bohmjax, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A heading and the object for every public name, with the modules last. A field has no object."""
    for name in sorted(module.__all__, key=lambda name: inspect.ismodule(getattr(module, name))):
        value = getattr(module, name)
        made_by_user = inspect.isfunction(value) or name in ("State", "System", "Fit", "Problem")
        yield prefix + name + (signature(value) if made_by_user else ""), value
        if inspect.ismodule(value):
            yield from public(value, f"{name}.")
        elif inspect.isclass(value):
            if issubclass(value, enum.Enum):
                yield from ((f"{prefix}{name}.{code.name} = {code.value}", None) for code in value)
            fields = getattr(value, "_fields", ()) or getattr(value, "__dataclass_fields__", ())
            yield from ((f"{prefix}{name}.{field}", None) for field in fields if not field.startswith("_"))
            for member, attribute in vars(value).items():
                if not member.startswith("_") and inspect.isfunction(attribute):
                    yield f"{prefix}{name}.{member}{signature(attribute)}", attribute
                elif not member.startswith("_") and isinstance(attribute, property):
                    yield f"{prefix}{name}.{member}", attribute


def pins() -> str:
    return "".join(f"{heading}\n" for heading, _ in public())


if __name__ == "__main__":
    Path(__file__).with_name("public_api.txt").write_text(pins(), encoding="utf-8")
