"""Checks temperatures: one for each step, given to dynamics, or for each sample, given to a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.tensors import is_sharded
from .._support.tracing import has_values, is_transformed
from ..run.temperatures import require_positive

Temperature = float | Sequence[float] | Tensor
PER_SAMPLE = "For a temperature for each sample, call network.run(state, temperature=...)"


def for_steps(value: Any) -> float | tuple[float, ...]:
    """The numbers in `value`. A parameter whose values cannot be read gives ones."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim > 1:
        raise ValueError(
            f"temperature has shape {tuple(value.shape)}; give a number, or one for each step. "
            f"{PER_SAMPLE}"
        )
    if isinstance(value, nn.Parameter):
        readable = has_values(value) and not is_sharded(value)
        numbers = value.flatten().tolist() if readable else [1.0] * value.numel()
        for number in numbers:
            require_positive(number)
        value = numbers[0] if len(numbers) == 1 else numbers
    elif isinstance(value, Tensor) and value.requires_grad:
        raise TypeError(
            "a trained temperature must be an nn.Parameter; pass one that is computed as "
            "network.run(state, temperature=...)"
        )
    elif isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if isinstance(value, str) or not isinstance(value, Sequence):
        return check.number("temperature", value, 0)
    if len(value) == 0:
        raise ValueError("temperature is an empty sequence; give one entry per step")
    return tuple(check.number("temperature", entry, 0) for entry in value)


def flat_temperatures(given: Any, batch: Sequence[int]) -> Tensor:
    """`(B,)`, or `(1,)` if all samples share it."""
    if torch.compiler.is_dynamo_compiling() and isinstance(given, int | float | list | tuple):
        given = _traced(given)
    if not isinstance(given, Tensor):
        given = check.exact("temperature", given, torch.device("cpu"), torch.float64)
    given = check.real("temperature", given)
    if given.numel() == 1:
        return given.reshape(1)
    _require_fits(given, batch)
    return given.expand(batch).reshape(-1)


def for_samples(flat: Tensor, cue: Tensor, may_stay: bool = False) -> np.ndarray | Tensor:
    """`(B,)` on the host, or as `TemperatureSchedule.trained`.

    The second is for those with a gradient, and for those that `may_stay` on their accelerator.
    """
    if flat.requires_grad or (is_transformed() and not has_values(flat)):
        return checked(flat[None, :, None].to(cue.device))
    if may_stay and not flat.is_cpu and flat.device == cue.device:
        return flat[None, :, None].to(cue.dtype)
    values = check.tensor("temperature", flat.cpu()).double().numpy()
    if (values < 0).any():
        raise ValueError(f"temperature must be at least 0, got {values.min():g}")
    return np.broadcast_to(values, len(cue)).copy()


def checked(trained: Tensor) -> Tensor:
    """Raise unless all are positive. An accelerator would have to wait, and gets NaN instead."""
    if not trained.is_cpu:
        return trained.where(trained > 0, torch.nan)
    if has_values(trained) and trained.numel():
        require_positive(float(trained.detach().min()))
    return trained


def _traced(given: Any) -> Tensor:
    """Numbers as a tensor. A product lets the compiler take them as inputs of one graph."""
    if isinstance(given, list | tuple):
        return torch.stack([_traced(entry) for entry in given])
    return torch.ones((), dtype=torch.float64, device="cpu") * given


def _require_fits(values: Tensor, batch: Sequence[int]) -> None:
    pairs = zip(values.shape[::-1], batch[::-1], strict=False)
    if values.ndim > len(batch) or any(own not in (1, other) for own, other in pairs):
        raise ValueError(
            f"temperature has shape {tuple(values.shape)}, which does not broadcast to the batch "
            f"{tuple(batch)}; give one for each sample. One for each step goes to the dynamics"
        )
