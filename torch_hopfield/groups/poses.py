"""Continuous poses of an image.

A point of the image is the complex number `column − i · row`, counted from the centre. A pose then
maps x to `turn · x + offset`, where `turn` is the scale times `exp(i · angle)`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check

# A wider range of scales would leave too little of a pattern, or of the frame, to compare.
SCALE_LIMITS = 0.125, 8.0


class Pose(NamedTuple):
    """Complex `turn` and `offset`, and whether left and right are exchanged first."""

    turn: Tensor
    offset: Tensor
    mirrored: Tensor

    @staticmethod
    def of(element: Tensor) -> "Pose":
        angle, scale, rows, columns, mirrored = element.unbind(-1)
        return Pose(
            torch.polar(scale, angle.deg2rad()), torch.complex(columns, -rows), mirrored != 0
        )

    def element(self) -> Tensor:
        """`(..., 5)`: the angle in degrees, the scale, the rows and columns, and 0 or 1."""
        turn, offset = self.turn, self.offset
        numbers = turn.angle().rad2deg(), turn.abs(), -offset.imag, offset.real
        return torch.stack([*numbers, self.mirrored.to(offset.real.dtype)], -1)


class Poses:
    """Any rotation, a range of scales, and shifts by any fraction of a pixel.

    It is a group for `OrbitMemory` and `OrbitLookup`, on images `(H, W)` or `(C, H, W)`. A pattern
    is mirrored, then turned and scaled about its centre, then shifted. What leaves the frame is
    lost, not wrapped.

    Args:
        angle: The largest turn either way, from 0 to 180 degrees.
        scale: The smallest and the largest magnification, or one number.
        shift: The largest shift either way, as a share of the side: from 0 to 0.5.
        mirror: Whether left and right may be exchanged.

    Examples:
        >>> images = nn.functional.avg_pool2d(torch.randn(5, 36, 36), 5, stride=1)
        >>> memory = hop.OrbitMemory((32, 32), hop.Poses()).store(images)
        >>> found = memory.recognize(images[3].rot90())
        >>> found.index, found.angle.round(), found.scale.round(decimals=2)
        (tensor(3), tensor(90.), tensor(1.))
    """

    def __init__(
        self,
        *,
        angle: float = 180,
        scale: float | Sequence[float] = (0.7, 1.4),
        shift: float = 0.25,
        mirror: bool = False,
    ) -> None:
        self.angle = check.number("angle, in degrees either way,", angle, 0, 180)
        self.shift = check.number("shift, as a share of the side,", shift, 0, 0.5)
        ends = tuple(scale) if isinstance(scale, Sequence) else (scale, scale)
        self.scale = tuple(check.number("scale", end, *SCALE_LIMITS) for end in ends)
        if len(self.scale) != 2 or self.scale[0] > self.scale[1]:
            raise ValueError(
                f"scale must be a pair (smallest, largest), such as (0.7, 1.4); got {scale}"
            )
        if not isinstance(mirror, bool):
            raise TypeError(f"mirror must be True or False, got {mirror!r}")
        self.mirror = mirror

    def __repr__(self) -> str:
        ranges = f"angle={self.angle:g}, scale={self.scale}, shift={self.shift:g}"
        return f"Poses({ranges}, mirror={self.mirror})"

    def check_shape(self, shape: tuple[int, ...], spatial_dims: int | None) -> None:
        if len(shape) < 2 or spatial_dims not in (None, 2) or min(shape[-2:]) < 4:
            raise ValueError(
                f"Poses turn images of at least 4 × 4 pixels, shaped (H, W) or (C, H, W); got "
                f"shape {shape} with spatial_dims={spatial_dims}. Give the images' shape with any "
                "channels first, or use group='shifts' for sequences"
            )

    def scales(self, ratio: float) -> list[float]:
        """The middles of bands that cover the range, each spanning a factor of at most `ratio`."""
        low, high = self.scale
        count = max(1, math.ceil(math.log(high / low) / math.log(ratio)))
        return [low * (high / low) ** ((band + 0.5) / count) for band in range(count)]

    def turns(self, count: int) -> list[int]:
        """The multiples of a full turn over `count` that are nearest to some allowed angle."""
        most = round(self.angle * count / 360)
        return list(range(-most, most + 1))[:count]

    def confined(self, pose: Pose, frame: Sequence[int]) -> Pose:
        """The nearest pose within the ranges."""
        limit, (rows, columns) = math.radians(self.angle), (self.shift * side for side in frame)
        turn = torch.polar(
            pose.turn.abs().clamp(*self.scale), pose.turn.angle().clamp(-limit, limit)
        )
        offset = torch.complex(
            pose.offset.real.clamp(-columns, columns), pose.offset.imag.clamp(-rows, rows)
        )
        return Pose(turn, offset, pose.mirrored)


def centred_axis(length: int, like: Tensor) -> Tensor:
    return torch.arange(length, dtype=like.dtype, device=like.device) - (length - 1) / 2


def sample(images: Tensor, columns: Tensor, rows: Tensor, padding: str = "border") -> Tensor:
    """Images `(B, C, H, W)` at places `(B, h, w)`, counted from the centre: `(B, C, h, w)`."""
    height, width = images.shape[-2:]
    grid = torch.stack([columns * (2 / width), rows * (2 / height)], -1)
    return F.grid_sample(images, grid, padding_mode=padding, align_corners=False)


def inside(columns: Tensor, rows: Tensor, frame: Sequence[int], margin: float = 0.0) -> Tensor:
    """1 at the centres of the frame's pixels, falling to 0 over the pixel beyond."""
    across, down = (
        (frame[1] + 1) / 2 - margin - columns.abs(),
        (frame[0] + 1) / 2 - margin - rows.abs(),
    )
    return torch.minimum(across, down).clamp(0, 1)


def posed(patterns: Tensor, pose: Pose) -> tuple[Tensor, Tensor]:
    """Patterns `(B, C, H, W)` in poses `(B,)`, with their edges continued, and what they cover."""
    frame, (turn, offset, mirrored) = patterns.shape[-2:], (part[:, None, None] for part in pose)
    across, down = centred_axis(frame[1], patterns), centred_axis(frame[0], patterns)[:, None]
    back, start = 1 / turn, -offset / turn
    columns = torch.addcmul(start.real, back.real, across) + back.imag * down
    rows = torch.addcmul(-start.imag, back.real, down) - back.imag * across
    columns = torch.where(mirrored, -columns, columns)
    return sample(patterns, columns, rows), inside(columns, rows, frame)[:, None]
