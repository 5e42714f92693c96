"""Fields, responses and noise for whole states `(B, N)`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._support.tensors import integer_reach
from ..._support.tracing import has_values
from ...plan.responses import Update
from ...plan.run import Rules
from ...plan.terms import Term


def stays(update: Update, field: Tensor, state: Tensor, tol: float, random: bool = False) -> Tensor:
    """Whether each neuron keeps its activity at zero temperature, however a coin falls."""
    kept = field.isfinite()
    for coin in (0.25, 0.75) if random else (0.25,):
        new = update(field, state, 0.0, field.new_full((), coin).expand_as(field))
        kept = kept & (
            (new - state).abs() <= tol * state.abs().clamp(min=1) if tol else new == state
        )
    return kept


def narrowed(terms: Sequence[Term], rules: Rules, cue: Tensor) -> list[Term]:
    """The terms, each marked with whether single precision sums this run's states exactly.

    On an accelerator the cue is not inspected, since that would wait for the device. If the cue has
    values other than the neurons' levels, the first step may then round.
    """
    reach = rules.reach
    if reach < math.inf and cue.is_cpu and has_values(cue):
        reach = max(reach, integer_reach(cue))
    readable = has_values(cue)
    return [term.narrowed(reach) if readable or term.bound is not None else term for term in terms]


def noise_like(like: Tensor, generator: torch.Generator | None, normal: bool) -> Tensor:
    """Standard normal noise, or uniform noise on [0, 1)."""
    if generator is None:
        return torch.randn_like(like) if normal else torch.rand_like(like)
    noise = torch.empty(like.shape, dtype=like.dtype, device=generator.device)
    fill = noise.normal_ if normal else noise.uniform_
    return fill(generator=generator).to(like.device)
