"""Continuous poses of an image.

A point of the image is the complex number `column − i · row`, counted from the centre. A pose then
maps x to `turn · x + offset`, where `turn` is the scale times `exp(i · angle)`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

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

    def matrix(self, frame: Sequence[int], position: Tensor) -> Tensor:
        """`(..., 2, 3)`, from the `(column, row, 1)` of a pattern whose centre is at `position`."""
        cos, sin, side = self.turn.real, self.turn.imag, 1 - 2 * self.mirrored
        linear = torch.stack([cos * side, sin, -sin * side, cos], -1).unflatten(-1, (2, 2))
        centre = linear[..., 0] * (frame[1] - 1) / 2 + linear[..., 1] * (frame[0] - 1) / 2
        return torch.cat([linear, (position.flip(-1) - centre)[..., None]], -1)


class Poses:
    """Any rotation, a range of scales, and shifts by any fraction of a pixel.

    It is a group for `OrbitMemory` and `OrbitLookup`, on images `(H, W)` or `(C, H, W)`. A pattern
    is mirrored, then turned and scaled about its centre, then shifted. What leaves the frame is
    lost, not wrapped.

    Args:
        angle: The largest turn either way, from 0 to 180 degrees, or a range such as `(0, 90)`.
            Positive angles are anticlockwise.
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
        angle: float | Sequence[float] = 180,
        scale: float | Sequence[float] = (0.7, 1.4),
        shift: float = 0.25,
        mirror: bool = False,
    ) -> None:
        self.angle = _checked_angle(angle)
        self.shift = check.number("shift, as a share of the side,", shift, 0, 0.5)
        ends = _ends(scale) or (scale, scale)
        self.scale = tuple(check.number("scale", end, *SCALE_LIMITS) for end in ends)
        if len(self.scale) != 2 or self.scale[0] > self.scale[1]:
            raise ValueError(
                f"scale must be a pair (smallest, largest), such as (0.7, 1.4); got {scale}"
            )
        if not isinstance(mirror, bool):
            raise TypeError(f"mirror must be True or False, got {mirror!r}")
        self.mirror = mirror

    def __repr__(self) -> str:
        angle = self.angle if isinstance(self.angle, tuple) else f"{self.angle:g}"
        ranges = f"angle={angle}, scale={self.scale}, shift={self.shift:g}"
        return f"Poses({ranges}, mirror={self.mirror})"

    def check_shape(self, shape: tuple[int, ...], spatial_dims: int | None) -> None:
        if len(shape) < 2 or spatial_dims not in (None, 2) or min(shape[-2:]) < 4:
            raise ValueError(
                f"Poses turn images of at least 4 × 4 pixels, shaped (H, W) or (C, H, W); got "
                f"shape {shape} with spatial_dims={spatial_dims}. Give the images' shape with any "
                "channels first, or use group='shifts' for sequences"
            )

    @property
    def angles(self) -> tuple[float, float]:
        """The ends of the range of angles."""
        return angle_range(self)

    def confined(self, pose: Pose, frame: Sequence[int]) -> Pose:
        """The nearest pose within the ranges, for images of the shape `frame`."""
        first, last = map(math.radians, angle_range(self))
        middle, (rows, columns) = (first + last) / 2, (self.shift * side for side in frame)
        away = (pose.turn * complex(math.cos(middle), -math.sin(middle))).angle()
        angle = middle + away.clamp(first - middle, last - middle)
        across, up = pose.offset.real.clamp(-columns, columns), pose.offset.imag.clamp(-rows, rows)
        turn = torch.polar(pose.turn.abs().clamp(*self.scale), angle)
        return Pose(turn, torch.complex(across, up), pose.mirrored)

    def scales(self, ratio: float) -> list[float]:
        """The middles of bands that cover the range, each spanning a factor of at most `ratio`."""
        low, high = self.scale
        count = max(1, math.ceil(math.log(high / low) / math.log(ratio) - 1e-9))
        return [low * (high / low) ** ((band + 0.5) / count) for band in range(count)]

    def turns(self, count: int) -> range:
        """The multiples of a full turn over `count` that are nearest to some allowed angle."""
        first, last = (round(end * count / 360) for end in angle_range(self))
        return range(first, last + 1)[:count]


def angle_range(poses: Poses) -> tuple[float, float]:
    return poses.angle if isinstance(poses.angle, tuple) else (-poses.angle, poses.angle)


def _ends(given: Any) -> tuple[Any, ...] | None:
    """The entries of a sequence or an array, or None if it is a single number."""
    listed = isinstance(given, Sequence) and not isinstance(given, str)
    return tuple(given) if listed or getattr(given, "ndim", 0) > 0 else None


def _checked_angle(angle: float | Sequence[float]) -> float | tuple[float, float]:
    if (given := _ends(angle)) is None:
        return check.number("angle, in degrees either way,", angle, 0, 180)
    ends = [check.number("each end of angle", end, -360, 360) for end in given]
    if len(ends) != 2 or not 0 <= ends[1] - ends[0] <= 360:
        raise ValueError(
            "angle must be a number, or a pair (first, last) in rising order and at most 360 "
            f"degrees apart, such as (0, 90) or (170, 190); got {angle}"
        )
    return ends[0], ends[1]


def centred_axis(length: int, like: Tensor) -> Tensor:
    return torch.arange(length, dtype=like.dtype, device=like.device) - (length - 1) / 2


def sample(images: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    """Images `(B, C, H, W)` at places `(B, h, w)`, counted from the centre: `(B, C, h, w)`.

    Beyond an image, its edge continues.
    """
    height, width = images.shape[-2:]
    differentiated = torch.is_grad_enabled() and (images.requires_grad or columns.requires_grad)
    if not (differentiated or torch.jit.is_tracing()):
        grid = torch.stack([columns * (2 / width), rows * (2 / height)], -1)
        return grid_sample(images, grid)
    # On CUDA, `gather` has a deterministic backward pass, and `grid_sample` has none.
    flat, total = images.flatten(2), images.new_zeros(())
    for row, down in _neighbours(rows, height):
        for column, across in _neighbours(columns, width):
            places = (row * width + column).flatten(1)[:, None].expand(-1, flat.shape[1], -1)
            total = total + flat.gather(2, places) * (down * across).flatten(1)[:, None]
    return total.reshape(*images.shape[:2], *columns.shape[1:])


def grid_sample(images: Tensor, grid: Tensor) -> Tensor:
    """Bilinear, with the edge continued. Older torch has no such padding on MPS."""
    if images.is_cpu or images.is_cuda:
        return F.grid_sample(images, grid, padding_mode="border", align_corners=False)
    ends = [1 - 1 / side for side in (images.shape[-1], images.shape[-2])]
    grid = torch.stack([grid[..., axis].clamp(-end, end) for axis, end in enumerate(ends)], -1)
    return F.grid_sample(images, grid, align_corners=False)


def _neighbours(places: Tensor, length: int) -> list[tuple[Tensor, Tensor]]:
    """The pixels on either side of each place, with their weights."""
    places = (places + (length - 1) / 2).clamp(0, length - 1)
    before = places.detach().floor()
    after = (before + 1).clamp(max=length - 1)
    return [(before.long(), 1 - (places - before)), (after.long(), places - before)]


def inside(columns: Tensor, rows: Tensor, frame: Sequence[int], margin: float = 0.0) -> Tensor:
    """1 at the centres of the frame's pixels, falling to 0 over the pixel beyond."""
    across, down = (
        (frame[1] + 1) / 2 - margin - columns.abs(),
        (frame[0] + 1) / 2 - margin - rows.abs(),
    )
    return torch.minimum(across, down).clamp(0, 1)


def mapped(turn: Tensor, offset: Tensor, across: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
    """The columns and rows `(..., h, w)` to which poses `(...)` take the grid `down` × `across`."""
    turn, offset, down = turn[..., None, None], offset[..., None, None], down[:, None]
    columns = torch.addcmul(offset.real, turn.real, across) + turn.imag * down
    return columns, torch.addcmul(-offset.imag, turn.real, down) - turn.imag * across


def posed(patterns: Tensor, pose: Pose) -> Tensor:
    """Patterns `(B, C, H, W)` in poses `(B,)`, with their edges continued."""
    down, across = (centred_axis(side, patterns) for side in patterns.shape[-2:])
    columns, rows = mapped(1 / pose.turn, -pose.offset / pose.turn, across, down)
    return sample(patterns, torch.where(pose.mirrored[:, None, None], -columns, columns), rows)
