"""The public names of the installed package, with their arguments.

`python -m tests.api.listing` adds them to `released.txt`. Run it for each release.
"""

import importlib
import inspect
from pathlib import Path

import torch

import torch_hopfield

PACKAGE = Path(torch_hopfield.__file__).parent
RELEASED = Path(__file__).with_name("released.txt")
MODULES = ("", ".couplings", ".dynamics.base", ".hflayers", ".hflayers.transformer")


def arguments_of(value):
    """Such as `(state, /, known=, *, steps)`, where `=` marks a default. Empty for data."""
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return ""
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:
        return ""
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in parameters
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "")


def lines_of(path, value):
    if inspect.ismodule(value):
        own = [n for n, x in vars(value).items() if getattr(x, "__module__", "") == value.__name__]
        for name in getattr(value, "__all__", own):
            if not name.startswith("_"):
                yield from lines_of(f"{path}.{name}", getattr(value, name))
        return
    yield path + arguments_of(value)
    if inspect.isclass(value):
        if hasattr(value, "_fields"):
            yield f"{path} unpacks into {' '.join(value._fields)}"
        for owner in value.__mro__:
            ours = owner.__module__.startswith("torch_hopfield")
            for name in vars(owner) if ours else ():
                inherited = owner is not value and hasattr(torch.nn.Module, name)
                if not name.startswith("_") and not inherited:
                    yield f"{path}.{name}{arguments_of(getattr(value, name))}"


def public_api():
    lines = set()
    for path in MODULES:
        if "hflayers" not in path or (PACKAGE / "hflayers").exists():
            lines.update(lines_of("hop" + path, importlib.import_module("torch_hopfield" + path)))
    return lines


if __name__ == "__main__":
    earlier = RELEASED.read_text().splitlines() if RELEASED.exists() else []
    RELEASED.write_text("\n".join(sorted(public_api().union(earlier))) + "\n")
