"""The scale of a problem's numbers."""

import math

import torch
from torch import Tensor


def largest(values: Tensor) -> float:
    """The largest magnitude, by which a problem is divided; 1 if there is none but zero."""
    return (float(values.abs().max()) if values.numel() else 0.0) or 1.0


def sizes(*parts: Tensor) -> Tensor:
    """The magnitudes that are neither zero nor infinite."""
    magnitudes = torch.cat(parts).abs()
    return magnitudes[(magnitudes > 0) & (magnitudes < math.inf)]
