"""The inverse of an increasing function and its integral, for neurons that supply neither."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]

# Fields are searched on a sinh scale, which resolves small ones and reaches ±4e6.
_REACH = 16.0


@torch.no_grad()
def _root(function: Function, value: Tensor) -> Tensor:
    """The field nearest to zero at which `function` comes closest to `value`."""
    low, high = torch.zeros_like(value), torch.full_like(value, _REACH)
    side = torch.where(value >= function(low), 1.0, -1.0).to(value.dtype)
    goal = torch.minimum(side * value, side * function(side * high.sinh()))
    for _ in range(56 if value.dtype == torch.float64 else 32):
        middle = (low + high) / 2
        reached = side * function(side * middle.sinh()) >= goal
        low, high = torch.where(reached, low, middle), torch.where(reached, middle, high)
    return side * high.sinh()


def inverse(function: Function, value: Tensor) -> Tensor:
    root = _root(function, value.detach())
    step = torch.finfo(value.dtype).eps ** (1 / 3) * (1 + root.abs())
    slope = ((function(root + step) - function(root - step)) / (2 * step)).detach()
    # Zero in value, this term gives the root the derivative of the implicit function.
    miss = value - function(root)
    return root + (miss - miss.detach()) / torch.where(slope > 0, slope, torch.inf)


def integral_of_inverse(function: Function, value: Tensor) -> Tensor:
    """`∫₀ˣ (V − g(t)) dt` with `g(x) = V`, which is `∫^V g⁻¹` up to a constant."""
    end = _root(function, value.detach()).asinh()
    total = torch.zeros_like(value)
    for node, weight in zip(*np.polynomial.legendre.leggauss(64), strict=True):
        place = end * float(node + 1) / 2
        total = total + float(weight) * (value - function(place.sinh())) * place.cosh()
    return total * end / 2
