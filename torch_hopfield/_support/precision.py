"""The precision in which dynamics run."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Rounding to half precision would turn ties into noise and keep tolerances out of reach."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
