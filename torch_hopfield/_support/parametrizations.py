"""Weights that stay the same while they are read several times.

In training mode, spectral normalisation takes a step of its power iteration at every reading.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from torch import nn
from torch.nn.utils import parametrize
from torch.nn.utils.spectral_norm import SpectralNorm

from .registration import read


def update_parametrizations(module: nn.Module) -> list[nn.Module]:
    """Advance each stateful parametrisation once, and return the modules that hold the state."""
    updated: list[nn.Module] = []
    for part, name in _computed(module):
        chain: Any = getattr(part, "parametrizations", {})
        stateful = [step for step in chain[name] if step._buffers] if name in chain else [part]
        if moving := [step for step in stateful if step.training]:
            read(part, name)
            updated += moving
    return updated


@contextmanager
def frozen_parametrizations(updated: list[nn.Module]) -> Iterator[None]:
    """Put these parametrisations in eval mode, so that reading a weight leaves them unchanged."""
    modes = [mover.training for mover in updated]
    try:
        for mover in updated:
            mover.training = False
        yield
    finally:
        for mover, mode in zip(updated, modes, strict=True):
            mover.training = mode


@contextmanager
def cached_parametrizations(module: nn.Module) -> Iterator[None]:
    """One value for each weight, also under a random parametrisation such as dropout."""
    computed = _computed(module)
    with (
        frozen_parametrizations(update_parametrizations(module)),
        parametrize.cached() if computed else nullcontext(),
    ):
        for part, name in computed:
            read(part, name)  # or a run without gradients would be the one to fill the cache
        yield


def _computed(module: nn.Module) -> list[tuple[nn.Module, str]]:
    found = []
    for part in module.modules():
        hooks = part._forward_pre_hooks.values()
        found += [(part, hook.name) for hook in hooks if isinstance(hook, SpectralNorm)]
        found += [(part, name) for name in getattr(part, "parametrizations", ())]
    return found
