"""Calls of a user's module that its plain loop would not make, and that must leave no trace."""

import random
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from copy import copy
from operator import is_
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from .tracing import has_values, is_tracing

# A larger tensor is copied only until one trial has left it unchanged.
ALWAYS_COPIED_ENTRIES = 1 << 16

_TORCH_ATTRIBUTES = frozenset(vars(nn.Module())) - {"training"}
_CONTAINERS = (list, dict, set, deque)
_lock = threading.RLock()
# For each module, its large tensors that have proved constant, with the mode that it was in.
_constant: WeakKeyDictionary[nn.Module, set[tuple[str, bool]]] = WeakKeyDictionary()


class Snapshot:
    """The buffers and the plain attributes of some modules, and the random state."""

    def __init__(self, *modules: nn.Module) -> None:
        self._parts = [_Part(part) for module in modules for part in module.modules()]
        self._random = _random_states()

    def has_changed(self) -> bool:
        return _random_states() != self._random or any(p.has_changed() for p in self._parts)


class _Part:
    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.buffers: dict[str, Any] = dict(module._buffers)
        self.attributes = {k: x for k, x in vars(module).items() if k not in _TORCH_ATTRIBUTES}
        self.contents = {k: copy(x) for k, x in self.attributes.items() if type(x) in _CONTAINERS}
        constant = _constant.get(module, ()) if _is_hashable(module) else ()
        self.copies = {
            name: value.clone()
            for name, value in (self.attributes | self.buffers).items()
            if _is_state(value) and (name, module.training) not in constant
        }

    def has_changed(self) -> bool:
        before = self.attributes | self.buffers
        now = {k: x for k, x in vars(self.module).items() if k not in _TORCH_ATTRIBUTES}
        now |= self.module._buffers
        return (
            now.keys() != before.keys()
            or any(x is not before[k] for k, x in now.items())
            or any(not _same_items(before[k], items) for k, items in self.contents.items())
            or any(not _same_values(before[k], own) for k, own in self.copies.items())
        )

    def use_copies(self) -> None:
        # Writing old values back instead would spoil what autograd has saved of the originals.
        for name, value in self.copies.items():
            (self.module._buffers if name in self.buffers else vars(self.module))[name] = value

    def restore(self) -> None:
        module, own, before = self.module, vars(self.module), self.attributes | self.buffers
        for name in own.keys() - _TORCH_ATTRIBUTES - self.attributes.keys():
            del own[name]
        own.update(self.attributes)
        for name in module._buffers.keys() - self.buffers.keys():
            del module._buffers[name]
        module._buffers.update(self.buffers)
        for name, items in self.contents.items():
            if not _same_items(container := self.attributes[name], items):
                container.clear()
                (container.update if isinstance(items, dict | set) else container.extend)(items)
        for name, value in self.copies.items():
            large = value.numel() > ALWAYS_COPIED_ENTRIES and _is_hashable(module)
            if large and _same_values(value, before[name]):
                _constant.setdefault(module, set()).add((name, module.training))


@contextmanager
def trial(*modules: Any) -> Iterator[None]:
    """Undo what the calls within do to these modules, and to torch's random state.

    Anything but a module is skipped. In a trace, only the buffers are put back.
    """
    given = [module for module in modules if isinstance(module, nn.Module)]
    if is_tracing():
        kept = [(part, dict(part._buffers)) for part in _with_state(given)]
        for part, buffers in kept:
            for name, value in buffers.items():
                part._buffers[name] = None if value is None else value.clone()
        yield
        for part, buffers in kept:
            for name, value in buffers.items():
                part._buffers[name] = value
        return
    if not given:
        yield
        return
    with _lock, torch.random.fork_rng(devices=_cuda_devices()):
        parts = [_Part(part) for module in given for part in module.modules()]
        # A lazy module builds itself in its first call, and has to stay built.
        built = [part for part in parts if not hasattr(part.module, "_initialize_hook")]
        for each in built:
            each.use_copies()
        try:
            yield
        finally:
            for each in built:
                each.restore()


class RepeatedTrials:
    """A `trial` for each step of a run, until one has shown that there is nothing to undo."""

    def __init__(self, modules: list[Any]) -> None:
        self._modules, self._count = [m for m in modules if isinstance(m, nn.Module)], 0
        self.needed = len(_with_state(self._modules) if is_tracing() else self._modules) > 0

    def __call__(self) -> AbstractContextManager[None]:
        return self._watched() if self.needed else nullcontext()

    @contextmanager
    def _watched(self) -> Iterator[None]:
        self._count += 1
        with trial(*self._modules):
            # Comparing waits for the device, which a run that checks only once must not do.
            before = Snapshot(*self._modules) if self._count == 2 and not is_tracing() else None
            yield
            self.needed = before is None or before.has_changed()


def _with_state(modules: list[nn.Module]) -> list[nn.Module]:
    """The parts that may update a buffer, as far as a trace can tell."""
    parts = [part for module in modules for part in module.modules()]
    return [part for part in parts if part.training and len(part._buffers) > 0]


def _cuda_devices() -> list[int]:
    usable = torch.cuda.is_initialized() and not torch.cuda.is_current_stream_capturing()
    return [torch.cuda.current_device()] if usable else []


def _random_states() -> list[Any]:
    states = [torch.get_rng_state(), *map(torch.cuda.get_rng_state, _cuda_devices())]
    legacy: Any = np.random.get_state()
    readable = [state.numpy().tobytes() for state in states if has_values(state)]
    return [*readable, random.getstate(), legacy[1].tobytes(), legacy[2:]]


def _is_hashable(module: nn.Module) -> bool:
    return type(module).__hash__ is not None


def _is_state(value: Any) -> bool:
    return type(value) is Tensor and not value.requires_grad and value.layout == torch.strided


def _same_items(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(map(is_, first.values(), second.values()))
    if isinstance(first, set):
        return first == second
    return len(first) == len(second) and all(map(is_, first, second))


def _same_values(first: Tensor, second: Tensor) -> bool:
    return has_values(first) and torch.equal(first, second)
