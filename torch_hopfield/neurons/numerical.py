"""The inverse of an increasing function and its integral, for neurons that supply neither."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._support.tracing import has_values

Function = Callable[[Tensor], Tensor]

# Fields are searched on a sinh scale, which resolves small ones and reaches ±4e6.
_REACH = 16.0


@torch.no_grad()
def responds_in_groups(function: Function, like: Tensor) -> bool:
    """Whether changing some fields moves other neurons, for states in the shape of `like`."""
    if not has_values(like) or like.ndim == 0 or like.shape[-1] < 2:
        return False
    places = torch.arange(like.shape[-1], device=like.device)
    changed = torch.stack([places % 2 == 0, places < len(places) // 2])
    field = places.to(like.dtype).cos().expand(2, -1)
    with torch.random.fork_rng(devices=[]):
        first, again, other = (
            function(field.clone()),
            function(field.clone()),
            function(field + 2 * changed),
        )
    # Neurons that draw noise of their own cannot be told apart this way.
    return torch.equal(first, again) and not bool(
        (torch.isclose(first, other, equal_nan=True) | changed).all()
    )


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
