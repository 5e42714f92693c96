"""The inverse of an increasing function and its integral, for neurons that supply neither."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._support.tracing import has_values
from .._support.trials import trial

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
    with trial(function):
        first, again, other = (
            function(field.clone()),
            function(field.clone()),
            function(field + 2 * changed),
        )
    # Neurons that draw noise of their own cannot be told apart this way.
    return torch.equal(first, again) and not bool(
        (torch.isclose(first, other, equal_nan=True) | changed).all()
    )


def _require_increasing(function: Function, value: Tensor) -> None:
    """Raise if `function` falls on a side of zero on which some `value` has to be sought."""
    if not has_values(value) or value.numel() == 0:
        return
    size = value.shape[-1] if value.ndim else 1
    half = min(512, max(32, (1 << 21) // size))
    fields = (torch.arange(-half, half + 1, device=value.device) * (_REACH / half)).sinh()
    fields = fields.to(value.dtype)[:, None].expand(-1, size)
    try:
        curve, again = function(fields.clone()), function(fields.clone())
    except RuntimeError:  # such as a function for one size of batch
        return
    # Neurons that draw noise of their own cannot be judged this way.
    if curve.shape != fields.shape or not torch.allclose(curve, again, 0, 0, equal_nan=True):
        return
    rounding = 16 * torch.finfo(value.dtype).eps * (1 + curve.abs())
    above, below = curve[half:], curve[: half + 1].flip(0)
    falls_above = (above.cummax(0).values - above > rounding[half:]).any(0)
    falls_below = (below - below.cummin(0).values > rounding[: half + 1].flip(0)).any(0)
    if ((falls_above & (value > curve[half])) | (falls_below & (value < curve[half]))).any():
        raise ValueError(
            f"the response of {type(function).__name__} is not increasing, so it has no numerical "
            "inverse or energy. Implement inverse(state), the potential from which a state starts, "
            "or use Continuous(form='rate') or Synchronous, which need none"
        )


@torch.no_grad()
def _root(function: Function, value: Tensor) -> Tensor:
    """The field nearest to zero at which `function` comes closest to `value`."""
    low, high = torch.zeros_like(value), torch.full_like(value, _REACH)
    side = torch.where(value >= function(low), 1.0, -1.0).to(value.dtype)
    _require_increasing(function, value)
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
