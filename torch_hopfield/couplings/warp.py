import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Saved
from .._support.registration import Device
from .._support.tensors import fill, full_tensor
from .._support.tracing import has_values
from ..hints import ArrayLike
from ..run.lattice import MAX_LINKS
from ..run.terms import Term
from ..run.warping import TAPS, bicubic_links, warp_term
from .base import Structured

_IDENTITY = {"angle": (0.0,), "scale": (1.0,), "shift": (0.0, 0.0)}


class Warp(Structured):
    """Scales, turns and shifts pictures: `(Ts)(c + shift + scale · R x) = s(c + x)`.

    It acts on the last two dimensions of `shape`, about their centre c, and is zero outside them.
    The interpolation is bicubic (Catmull-Rom), so a step costs 16 N. Quarter turns of a square and
    whole shifts are exact.

    Args:
        shape: Such as `(H, W)` or `(C, H, W)`. States are flat, `(..., prod(shape))`.
        angle: In degrees, anticlockwise as `torch.rot90` turns.
        scale: The positive magnification.
        shift: In pixels, down and to the right, as `torch.roll` moves.
        trainable: Train all three. To train only some, pass those as an `nn.Parameter`.

    Examples:
        >>> hop.Warp((2, 2), angle=90).field(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([2., 4., 1., 3.])
    """

    angle: Tensor
    scale: Tensor
    shift: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        *,
        angle: float | Tensor = 0.0,
        scale: float | Tensor = 1.0,
        shift: ArrayLike = (0.0, 0.0),
        trainable: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = check.shape(shape)
        if len(shape) < 2:
            raise ValueError(
                f"a Warp needs a shape of at least two dimensions, such as (28, 28); got {shape}. "
                "Along one dimension, use hop.Transformation.shift or hop.Local"
            )
        if math.prod(shape) * TAPS > MAX_LINKS:
            raise ValueError(
                f"shape {shape} has too many neurons; the limit is {MAX_LINKS // TAPS}"
            )
        super().__init__(math.prod(shape))
        self.shape, given = shape, {"angle": angle, "scale": scale, "shift": shift}
        tensors = [value for value in given.values() if isinstance(value, Tensor)]
        device, first = check.device_for(tensors[0] if tensors else None, device), []
        for name, value in given.items():
            if isinstance(value, Sequence) and any(
                isinstance(x, torch.nn.Parameter) for x in value
            ):
                raise TypeError(f"to train {name}, pass one nn.Parameter with all of its entries")
            value, count = check.data(name, value, dtype), len(_IDENTITY[name])
            if value.numel() != count or value.ndim > 1:
                wanted = "one number" if count == 1 else "a pair (rows, columns)"
                raise ValueError(f"{name} must be {wanted}, got shape {tuple(value.shape)}")
            if name == "scale":
                _require_positive(value)
            # FSDP2 refuses a parameter with no dimensions.
            own = value if isinstance(value, torch.nn.Parameter) else value.reshape(count)
            self._hop_register_tensor(name, own, trainable, device)
            readable = has_values(value) and value.grad_fn is None
            first.append(tuple(value.flatten().tolist()) if readable else _IDENTITY[name])
        self._hop_first_values = tuple(first)

    def reset_parameters(self) -> None:
        """Give a trained angle, scale or shift its first value."""
        for name, first in zip(_IDENTITY, self._hop_first_values, strict=True):
            if self._hop_is_trained(name):
                own = getattr(self, name)
                fill(own, torch.tensor(first, dtype=torch.float64, device="cpu").reshape(own.shape))

    def orbit_length(self) -> int:
        """The steps of a full turn. Without an angle, those until a picture has left the frame."""
        (angle,), (scale,), shift = (
            self._hop_read(name).flatten().tolist() if has_values(self.angle) else first
            for name, first in zip(_IDENTITY, self._hop_first_values, strict=True)
        )
        side, turn = max(self.shape[-2:]), abs((angle + 180) % 360 - 180)
        fastest = max(max(map(abs, shift)) / side, abs(math.log(scale)) / math.log(side + 1))
        share = turn / 360 or fastest or 1
        return min(self.size, math.ceil(1 / share - 1e-6))

    def extra_repr(self) -> str:
        shown = [f"shape={self.shape}"]
        for name, first in zip(_IDENTITY, self._hop_first_values, strict=True):
            if self._hop_is_trained(name):
                shown.append(f"{name}=<trained>")
            elif first != _IDENTITY[name]:
                numbers = ", ".join(f"{number:g}" for number in first)
                shown.append(f"{name}={numbers}" if len(first) == 1 else f"{name}=({numbers})")
        return ", ".join(shown)

    def _hop_is_built_directed(self) -> bool:
        return True

    def _check_values(self, saved: Saved) -> None:
        scale = saved.get("scale")
        if scale is not None and has_values(scale) and not (full_tensor(scale) > 0).all():
            raise self._mismatch("has a scale that is not positive")

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        angle, scale, shift = (self._hop_read(name).to(dtype) for name in _IDENTITY)
        if scale.is_cpu:
            _require_positive(scale)
        *planes, height, width = self.shape
        links = bicubic_links((height, width), angle.reshape(()), scale.reshape(()), shift)
        return [warp_term(*links, math.prod(planes))]


def _require_positive(scale: Tensor) -> None:
    if has_values(scale) and (value := float(scale.detach())) <= 0:
        raise ValueError(
            f"scale must be positive, got {value:g}; to mirror, multiply by "
            "hop.Transformation.reflection. Clamp a trained scale after each optimiser step"
        )
