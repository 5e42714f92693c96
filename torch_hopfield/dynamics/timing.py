"""Checks the arguments of a run that concern time: `inputs`, `temperature` and `carry`."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.tracing import is_tracing
from ..errors import HopfieldWarning
from ..run.carry import Carry
from ..run.plan import Plan
from .base import PER_SAMPLE, Dynamics


def per_sample(name: str, value: Tensor, state: Tensor, leading: int = 0) -> Tensor:
    """`value` as `(1, N)` if all samples share it, else as `(B, N)`, after `leading` dimensions."""
    steps, own, size = value.shape[:leading], value.shape[leading:], state.shape[-1]
    check.broadcasts(name, own, state.shape)
    # A trace with a batch of one must not conclude that all samples share the value.
    if len(own) < 2 or (not is_tracing() and math.prod(own[:-1]) == 1):
        return value.reshape(*steps, 1, -1).expand(*steps, 1, size)
    spread = value.reshape(*steps, *[1] * (state.ndim - len(own)), *own).expand(
        *steps, *state.shape
    )
    return spread.reshape(*steps, math.prod(state.shape[:-1]), size)


def flat_inputs(inputs: Tensor, state: Tensor, dynamics: Dynamics) -> Tensor:
    """`(steps, ..., N)` as `(steps, B, N)` or `(steps, 1, N)`."""
    if inputs.ndim < 2 or len(inputs) == 0:
        raise ValueError(
            f"inputs must have shape (steps, ..., {state.shape[-1]}) with at least one step, got "
            f"{tuple(inputs.shape)}; pass an input that never changes as external="
        )
    if dynamics.length_given and len(inputs) != (steps := dynamics._temperature_schedule().steps):
        raise ValueError(
            f"inputs has {len(inputs)} steps, but the dynamics were given {steps} "
            "through max_steps or their temperatures; put time first in inputs, or leave out "
            "max_steps"
        )
    return per_sample("each step of inputs", inputs, state, leading=1)


def warn_if_meant_per_sample(dynamics: Dynamics, steps: int, state: Tensor) -> None:
    if dynamics.scheduled_by_array and not is_tracing() and state.shape[:-1] == (steps,):
        warnings.warn(
            f"the dynamics read their {steps} temperatures as one for each step, but there are as "
            f"many samples. {PER_SAMPLE}. For a schedule, pass a list to silence this",
            HopfieldWarning,
            stacklevel=4,
        )


def flat_temperatures(given: Any, state: Tensor) -> np.ndarray:
    """One for each sample, `(B,)`."""
    if isinstance(given, Tensor) and given.requires_grad:
        raise TypeError("temperature cannot be trained; pass plain numbers")
    host, batch = torch.device("cpu"), state.shape[:-1]
    values = check.exact(
        "temperature", given.cpu() if isinstance(given, Tensor) else given, host, torch.float64
    )
    try:
        spread = np.broadcast_to(values.numpy(), batch).flatten()
    except ValueError:
        raise ValueError(
            f"temperature has shape {tuple(values.shape)}, which does not broadcast to the batch "
            f"{tuple(batch)}; give one for each sample. One for each step goes to the dynamics"
        ) from None
    if (values < 0).any():
        raise ValueError(f"temperature must be at least 0, got {float(values.min()):g}")
    return spread


def source_of(plan: Plan, dynamics: Dynamics, state: Tensor) -> tuple[Any, ...]:
    """What a run must share with another to take over its carry."""
    lags = tuple(term.lags for term in plan.terms if term.lags)
    kinds = type(plan.neurons).__name__, type(dynamics).__name__, getattr(dynamics, "form", None)
    return tuple(state.shape), *kinds, lags


def resume(
    plan: Plan, carry: Any, source: tuple[Any, ...], state: Tensor, cue: Tensor
) -> tuple[Plan, Tensor]:
    """The plan that goes on from `carry`, and the cue with the precision that `state` has lost."""
    check.instance("carry", carry, Carry, "the .carry of an earlier result")
    if carry.source[0] != source[0]:
        raise ValueError(
            f"carry comes from a state of shape {carry.source[0]}, but this one has {source[0]}; "
            "go on with the same batch of the same network, or leave out carry"
        )
    if carry.source != source:
        theirs, ours = (
            ", ".join(str(part) for part in s[1:] if part) for s in (carry.source, source)
        )
        raise ValueError(
            f"carry comes from another network ({theirs}) than this ({ours}); pass the carry of "
            "this network's last run, or none"
        )
    if (carry.state.device, carry.state.dtype) != (cue.device, cue.dtype):
        raise ValueError(
            f"carry holds {carry.state.dtype} on {carry.state.device}, but this run takes "
            f"{cue.dtype} on {cue.device}; move it with carry.to(device), and keep the precision"
        )
    if state.dtype != cue.dtype:
        cue = torch.where(cue == carry.state.to(state.dtype), carry.state, cue)
    return plan.replace(carry=carry, first_step=carry.steps, seed=carry.seed), cue
