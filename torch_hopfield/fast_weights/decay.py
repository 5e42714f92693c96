"""The decay between the tokens of a chunk."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Sums of multiples of this are exact, so a strong decay leaves no rounding in later differences.
_GRID = 2.0**-8


class Decay(NamedTuple):
    """The decay from token j to token i is `between[i, j] · fine[i] / fine[j]`.

    Only `fine`, which is near 1, has a gradient. It scales values and outputs, so no gradient has
    to pass through a matrix.

    Attributes:
        between: `(..., C, C)`, zero above the diagonal.
        since_start: From before the chunk to each token, `(..., C, 1)`.
        fine: `(..., C, 1)`.
    """

    between: Tensor
    since_start: Tensor
    fine: Tensor


def decay_of(log_decay: Tensor) -> Decay:
    """From `(..., C, 1)`, which may hold −∞."""
    # Smaller factors count as zero. Their products would be denormal, which slows a CPU down.
    floor = 0.4 * math.log(torch.finfo(log_decay.dtype).tiny)
    log_decay = log_decay.clamp(min=floor - 1)
    coarse = (log_decay.detach() / _GRID).round() * _GRID
    fine, total = (log_decay - coarse).cumsum(-2).exp(), coarse.cumsum(-2)
    causal = total.new_ones(total.shape[-2], total.shape[-2]).tril()
    between = _exp_above(total - total.mT, floor).mul_(causal)
    return Decay(between, _exp_above(total.clone(), floor), fine)


def _exp_above(exponent: Tensor, floor: float) -> Tensor:
    """`exp(exponent)` in place, and zero below the floor."""
    return torch.threshold_(
        exponent.clamp_min_(floor - 1).clamp_max_(-floor).exp_(), math.exp(floor), 0
    )
