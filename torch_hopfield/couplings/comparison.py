"""Whether weights are equal but for rounding, when some are far larger than the others."""

import math

import torch
from torch import Tensor

from .._support.tracing import has_values

# Rounding errors of one product are taken to stem from entries at most so much larger than theirs.
MAX_SPREAD = 1024


def nearly_equal(first: Tensor, second: Tensor, batch_dims: int = 0) -> bool:
    """Equal but for the rounding that a matrix product or an inverse leaves behind.

    Each network along the first `batch_dims` dimensions is judged by its own scale.
    """
    if first.numel() == 0 or not has_values(first):
        return True
    networks = math.prod(first.shape[:batch_dims])
    gaps = (first.detach() - second.detach()).abs_().reshape(networks, -1)
    if not gaps.any():
        return True
    sizes, tolerance = first.detach().abs().reshape(networks, -1), _tolerance(first.dtype)
    if not (gaps.amax(1) <= tolerance * sizes.amax(1)).all():
        return False
    # The largest entry may be a mask, such as −10⁶, which has left no rounding in the others.
    unequal = gaps > tolerance * sizes
    logs = torch.maximum(sizes, gaps).where(unequal, 1).log_()
    typical = (logs.sum(1, dtype=torch.float32) / unequal.sum(1).clamp(min=1)).exp()
    largest = gaps.where(unequal, 0).amax(1)
    return bool((largest <= tolerance * (MAX_SPREAD * typical).clamp(min=1)).all())


def has_outliers(fields: Tensor) -> bool:
    """Whether the rounding of the largest of these fields could hide ordinary weights."""
    sizes = fields.abs()
    return bool(sizes.max() > (MAX_SPREAD * sizes.median()).clamp(max=1e5))


def _tolerance(dtype: torch.dtype) -> float:
    return min(64 * torch.finfo(dtype).eps, 1e-4)
