"""What `repr` says about a module."""

import inspect
from typing import Any

from torch import nn


def format_arguments(module: nn.Module, **values: Any) -> str:
    """`values`, and the constructor's other plain arguments, where they differ from its defaults.

    An argument is read from the attribute of its name. None is never shown, and text in angle
    brackets is shown as it is.
    """
    defaults: dict[str, Any] = {}
    for kind in type(module).__mro__:
        if inspect.isfunction(constructor := vars(kind).get("__init__")):
            for name, argument in inspect.signature(constructor).parameters.items():
                plain = isinstance(argument.default, int | float | str | None)
                if plain and name not in ("device", "dtype"):
                    defaults.setdefault(name, argument.default)
    for name in defaults:
        if name not in values and isinstance(own := vars(module).get(name), int | float | str):
            values[name] = own
    return ", ".join(
        f"{name}={_text(value)}"
        for name, value in values.items()
        if value is not None and value != defaults.get(name)
    )


def none_if_default(value: Any, default: Any) -> Any:
    """None for a value that an argument of None would have given."""
    return None if value == default else value


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return value if isinstance(value, str) and value.startswith("<") else repr(value)
