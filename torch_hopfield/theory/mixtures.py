"""Symmetric mixtures `sgn(ξ¹ + … + ξⁿ)` of a few patterns, at zero load."""

from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from ..hints import ArrayLike
from ._numerics import at_least, largest_root, like

# Cold enough to be zero to double precision, and it keeps the formulas free of special cases.
COLDEST = 1e-9


def mixture_overlap(count: int, temperature: ArrayLike = 0.0) -> Any:
    """The overlap with each of n patterns: `m = ⟨z tanh(mz / T)⟩ / n`, where z sums n signs.

    Examples:
        >>> round(hop.theory.mixture_overlap(3), 6)
        0.5
    """
    return like(_mixture(count, at_least("temperature", temperature))[0], temperature)


def mixture_stability(count: int, temperature: ArrayLike = 0.0) -> Any:
    """The slowest rate at which a disturbance of the mixture decays. It is stable if this is > 0.

    The rate is `1 − (1 − q + Q) / T`, with `q = ⟨tanh²⟩` and `Q = ⟨η₁η₂ tanh²⟩`.

    Examples:
        >>> hop.theory.mixture_stability(3, 0.4) > 0 > hop.theory.mixture_stability(2, 0.4)
        True
    """
    return like(_mixture(count, at_least("temperature", temperature))[1], temperature)


def mixture_temperature(count: int) -> float:
    """The temperature below which a mixture of n patterns is stable; zero for even n.

    Examples:
        >>> round(hop.theory.mixture_temperature(3), 4)
        0.4598
    """
    low, high = 0.0, 1.0
    for _ in range(28):
        middle = (low + high) / 2
        low, high = (middle, high) if mixture_stability(count, middle) > 0 else (low, middle)
    return low if high < 1 else high


def _mixture(count: int, heat: Tensor) -> tuple[Tensor, Tensor]:
    count, heat = check.integer("count", count, 1), heat.clamp(min=COLDEST)
    ups = torch.arange(count + 1, dtype=heat.dtype, device=heat.device)
    sums, chances = 2 * ups - count, (-(ups + 1).lgamma() - (count - ups + 1).lgamma()).softmax(0)

    def activities(overlap: Tensor) -> Tensor:
        return ((overlap / heat)[..., None] * sums).tanh()

    def response(overlap: Tensor) -> tuple[Tensor, Tensor]:
        means = activities(overlap)
        slope = (1 - means.square()) @ (chances * sums.square()) / heat
        return means @ (chances * sums) / count, slope / count

    overlap = torch.where(heat < 1, largest_root(response, (heat < 1).to(heat.dtype)), 0)
    pairs = (sums.square() - count) / max(1, count * (count - 1))
    softness = (1 - activities(overlap).square()) @ (chances * (1 - pairs))
    return overlap, 1 - softness / heat
