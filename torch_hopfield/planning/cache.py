"""Keeps what follows from the structure of a call: its parts, shapes, types, device and flags.

No value of a tensor is kept, and no module. A key is built from the settings themselves, so that a
changed setting leads to another entry, and networks of one structure share theirs.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.tracing import has_values, is_eager
from ..run.carry import Carry
from .arguments import Call, Layout

MAX_TEMPLATES = 256
# A larger call does not notice its fixed cost, and the engines would keep large arrays for it.
MAX_STATE_ENTRIES = 1 << 18

_PLAIN_TENSORS = {Tensor, nn.Parameter}
# Torch's own attributes of a module, and ours that a template never depends on.
_NOT_SETTINGS = {*vars(nn.Module()), "_hop_temperature_array", "_hop_waiting"}


class Template(NamedTuple):
    """`settings` are fields of the `Plan`, and `source` is that of the `Carry`."""

    layout: Layout
    settings: dict[str, Any]
    source: tuple[Any, ...]


_templates: dict[Hashable, Template] = {}


def look_up(network: nn.Module, call: Call) -> tuple[Hashable, Template | None]:
    """The key of a call, or None if it has none, and any template that is kept under it."""
    if not is_eager() or call.temperature is not None:
        return None, None
    key: list[Any] = [torch.is_grad_enabled(), call.record, call.progress, *call[-2:]]
    key += call.every, type(call.every), type(call.generator), call.callback is None
    for given in call[:5]:
        if given is None:
            key += (None,)
        elif type(given) in _PLAIN_TENSORS:
            key += given.shape, given.dtype, given.device, given.layout, given.requires_grad
        else:
            return None, None
    if call.carry is not None:
        if type(call.carry) is not Carry:
            return None, None
        key += [own.requires_grad for own in (call.carry.state, *call.carry.tensors.values())]
    state = call.state
    if (
        state is None
        or not state.dtype.is_floating_point
        or not (state.is_cpu or has_values(state))
    ):
        return None, None
    modules: list[Any] = [network]
    for module in modules:
        if module is None:
            continue
        own = module.__dict__
        names = {*own} - _NOT_SETTINGS
        key += type(module), *names, *map(own.__getitem__, names)
        if own["_modules"]:
            modules += own["_modules"].values()
        for table in (own["_parameters"], own["_buffers"]):
            for name in table:
                x = table[name]
                key += (
                    (name,)
                    if x is None
                    else (name, type(x), x.shape, x.dtype, x.device, x.requires_grad)
                )
    try:
        return (frozen := tuple(key)), _templates.get(frozen)
    except TypeError:  # a setting that can change in place, such as a list
        return None, None


def keep(key: Hashable, network: Any, call: Call, template: Template) -> None:
    """Keep a template, unless it depends on a value or on a user's code."""
    dynamics = network.dynamics
    if template.layout.shape.numel() > MAX_STATE_ENTRIES:
        return
    if check.tensors_of(dynamics) or check.tensors_of(network.neurons):
        return
    # The first must warn again, and the second runs a user's code.
    if dynamics.scheduled_by_array or network.couplings.opaque:
        return
    # A warning changes a flag, and so the key. The next network must give its own.
    if all(map(_is_built_in, network.modules())) and key == look_up(network, call)[0]:
        if len(_templates) >= MAX_TEMPLATES:
            _templates.clear()
        template.settings["cache"] = {}
        _templates[key] = template


def _is_built_in(module: nn.Module) -> bool:
    """Whether the library or torch has written the module, and all its settings are immutable."""
    if not type(module).__module__.startswith(("torch_hopfield.", "torch.nn.modules.")):
        return False
    return all(name in _NOT_SETTINGS or _is_constant(x) for name, x in vars(module).items())


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, int | float | str)
