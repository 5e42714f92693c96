"""Padded inputs, and runs that go on from a carry."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.tensors import to_device
from .._support.tracing import has_values
from ..dynamics import Dynamics
from ..run.carry import Carry
from ..run.terms import Term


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
    terms: Sequence[Term], neurons: Any, dynamics: Dynamics, shape: Sequence[int]
) -> tuple[Any, ...]:
    """The shape and the kinds of parts, which a run must share with another to take its carry."""
    lags = tuple(term.lags for term in terms if term.lags)
    kinds = type(neurons).__name__, type(dynamics).__name__, getattr(dynamics, "form", None)
    return tuple(shape), *kinds, lags


def resumed_cue(carry: Carry, source: tuple[Any, ...], given: torch.dtype, cue: Tensor) -> Tensor:
    """Check that `carry` fits, and restore the precision that `cue` lost in the `given` type."""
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
    if given == cue.dtype:
        return cue
    lost = (carry.state - cue).detach()
    return cue + lost.where(carry.matches(cue.to(given)), 0)
