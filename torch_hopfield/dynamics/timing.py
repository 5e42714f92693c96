"""Checks the arguments of a run that concern time: `inputs`, `lengths` and `carry`."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.tensors import to_device
from .._support.tracing import has_values, is_tracing
from ..errors import HopfieldWarning
from ..run.carry import Carry
from ..run.terms import Term
from .base import Dynamics
from .temperature import PER_SAMPLE

HOST = torch.device("cpu")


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
    own = type(dynamics).temperatures is not Dynamics.temperatures
    steps = len(dynamics.temperatures()) if own else dynamics.max_steps
    if dynamics.length_given and inputs.shape[0] != steps:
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


def flat_lengths(given: Any, inputs: Tensor | None, state: Tensor) -> Tensor:
    """`(B,)`, on the device on which they came. Lists and arrays stay on the host."""
    if inputs is None:
        raise ValueError("lengths counts the steps of inputs; pass inputs= too, or leave it out")
    lengths = check.real("lengths", given, None if isinstance(given, Tensor) else HOST)
    if lengths.numel() and (lengths.is_floating_point() or lengths.dtype == torch.bool):
        raise TypeError(
            f"lengths must hold integers, got {lengths.dtype}; for a mask (steps, ...) that is "
            "True for real inputs, pass mask.sum(0)"
        )
    check.broadcasts("lengths, with one entry for each sample,", lengths, state.shape[:-1])
    return lengths.long().expand(state.shape[:-1]).reshape(-1)


def without_padding(inputs: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Flat inputs in which each sample's last one repeats, and the lengths on their device."""
    steps, _, size = inputs.shape
    if has_values(lengths) and len(lengths):
        low, high = torch.stack(lengths.aminmax()).tolist()
        if low < 0 or high > steps:
            raise ValueError(
                f"lengths must lie between 0 and the {steps} steps of inputs, got {low} to {high}; "
                "put time first in inputs"
            )
    lengths = to_device(lengths, inputs.device) if lengths.is_cpu else lengths.to(inputs.device)
    times = torch.arange(steps, device=inputs.device)[:, None].minimum((lengths - 1).clamp(min=0))
    samples = torch.arange(inputs.shape[1], device=inputs.device)
    rows = inputs.flatten(0, 1).index_select(0, (times * len(samples) + samples).flatten())
    return rows.reshape(steps, len(lengths), size).where(lengths[:, None] > 0, 0), lengths


def source_of(
    terms: Sequence[Term], neurons: Any, dynamics: Dynamics, state: Tensor
) -> tuple[Any, ...]:
    """What a run must share with another to take over its carry."""
    lags = tuple(term.lags for term in terms if term.lags)
    kinds = type(neurons).__name__, type(dynamics).__name__, getattr(dynamics, "form", None)
    return tuple(state.shape), *kinds, lags


def resumed_cue(carry: Any, source: tuple[Any, ...], state: Tensor, cue: Tensor) -> Tensor:
    """Check that `carry` fits, and give `cue` back the precision that a narrow `state` has lost."""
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
    if state.dtype == cue.dtype:
        return cue
    lost = (carry.state - cue).detach()
    return cue + lost.where(carry.matches(cue.to(state.dtype)), 0)
