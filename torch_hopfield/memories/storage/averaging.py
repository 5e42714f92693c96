"""Makes the memories in an `AveragedModel` follow those of its source.

A mean of rows that came and went is no pattern, and a memory that grows has another shape at each
update. `AveragedModel` offers no hook, so it is recognised when it takes its copy of the model.
"""

from functools import cache, partial
from typing import Any

from torch import nn
from torch.optim.swa_utils import AveragedModel


@cache
def watch_for_averages(kind: type) -> None:
    """From now on, modules of this `kind` in a new average follow their sources."""
    nn.modules.module.register_module_module_registration_hook(partial(_on_registration, kind))


def _on_registration(kind: type, parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if isinstance(parent, AveragedModel) and name == "module" and _parts(kind, child):
        vars(parent)["update_parameters"] = partial(_update, kind, parent)


def _update(kind: type, average: AveragedModel, model: nn.Module) -> None:
    pairs = list(zip(_parts(kind, average.module), _parts(kind, model), strict=True))
    for own, source in pairs:
        own._hop_follow(source)
    type(average).update_parameters(average, model)
    # Even the mean of equal numbers is rounded.
    for own, source in pairs:
        own._hop_follow(source)


def _parts(kind: type, model: nn.Module | None) -> list[Any]:
    return [] if model is None else [part for part in model.modules() if isinstance(part, kind)]
