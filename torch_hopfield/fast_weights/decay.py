"""The decay between the tokens of a chunk."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.precision import matmul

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
    floor = _floor(log_decay.dtype)
    log_decay = log_decay.clamp(min=floor - 1)
    coarse = (log_decay.detach() / _GRID).round() * _GRID
    fine, total = (log_decay - coarse).cumsum(-2).exp(), coarse.cumsum(-2)
    causal = total.new_ones(total.shape[-2], total.shape[-2]).tril()
    between = _exp_above(total - total.mT, floor).mul_(causal)
    return Decay(between, _exp_above(total.clone(), floor), fine)


def with_channel_decay(
    rows: Tensor, keys: Tensor, log_decay: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Products of rows and earlier keys, with a decay of each channel between them.

    Neighbouring blocks of tokens are merged until one is left. The rows of a block are decayed from
    its start and its keys up to its end, so no factor exceeds 1, however strong the decay is.

    Args:
        rows: `(..., C, R, D)`: R of them for each token. C is a power of two.
        keys: `(..., C, D)`.
        log_decay: `(..., C, D)`.

    Returns:
        The products `(..., C, R, C)`; the rows, decayed from the start; the keys, decayed to the
        end; and the decay over all tokens, `(..., D, 1)`.
    """
    (*batch, length, count, size), least = rows.shape, math.exp(_floor(rows.dtype))
    products = (rows * keys[..., None, :]).sum(-1).reshape(-1, count, 1)
    total = F.threshold(log_decay.exp(), least, 0)
    rows, width = rows * total[..., None, :], 1
    while width < length:
        rows, keys = rows.reshape(-1, 2, width * count, size), keys.reshape(-1, 2, width, size)
        first, second = total.reshape(-1, 2, 1, size).unbind(1)
        (early, late), (early_keys, late_keys) = rows.unbind(1), keys.unbind(1)
        upper, lower = products.reshape(-1, 2, width * count, width).unbind(1)
        across = (late * early_keys).sum(-1, True) if width == 1 else matmul(late, early_keys.mT)
        products = torch.stack([F.pad(upper, (0, width)), torch.cat([across, lower], -1)], 1)
        rows, keys = (
            torch.stack([early, late * first], 1),
            torch.stack([early_keys * second, late_keys], 1),
        )
        total, width = F.threshold(first * second, least, 0), 2 * width
    return (
        products.reshape(*batch, length, count, length),
        rows.reshape(*batch, length, count, size),
        keys.reshape(*batch, length, size),
        total.reshape(*batch, size, 1),
    )


def _floor(dtype: torch.dtype) -> float:
    """Smaller factors than exp of this count as zero. Their denormal products would slow a CPU."""
    return 0.4 * math.log(torch.finfo(dtype).tiny)


def _exp_above(exponent: Tensor, floor: float) -> Tensor:
    """`exp(exponent)` in place, and zero below the floor."""
    return torch.threshold_(
        exponent.clamp_min_(floor - 1).clamp_max_(-floor).exp_(), math.exp(floor), 0
    )
