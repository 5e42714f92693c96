"""`Poses` on images of one shape, as the memory and the layer use them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support.precision import matmul
from .._support.registration import Constant
from .poses import Pose, Poses, angle_range, centred_axis, posed, sample

# The layer's grid of poses: turns in a full circle, the factor between scales, and shifts per side.
GRID_TURNS, GRID_SCALE_RATIO, GRID_SHIFTS = 24, 1.2, 14


class PoseGroup(nn.Module):
    """States and patterns are flat, `(B, N)`. An element is five numbers, as in `Pose.element`."""

    name = "poses"

    def __init__(self, shape: tuple[int, ...], poses: Poses, spatial_dims: int | None) -> None:
        super().__init__()
        poses.check_shape(shape, spatial_dims)
        self.poses, self.size = poses, math.prod(shape)
        self.image = (math.prod(shape[:-2]), *shape[-2:])
        # Whole pixels between the grid's shifts, and how many of those fit on either side.
        self.strides = [max(1, round(side / GRID_SHIFTS)) for side in shape[-2:]]
        pairs = zip(shape[-2:], self.strides, strict=True)
        self.reaches = [round(poses.shift * side / stride) for side, stride in pairs]
        grid = _inverse_turns(poses)
        self._grid = Constant(torch.tensor(grid, dtype=torch.float64, device="cpu"))
        # The number of poses on the layer's grid.
        self.order = len(grid) * math.prod(2 * count + 1 for count in self.reaches)

    def orbit(self, patterns: Tensor) -> Tensor:
        """Each pattern at every turn and scale of the grid, at about its length: `(P, G, N)`."""
        real, imaginary, side = self._grid.on(patterns.device, patterns.dtype).T[..., None, None]
        across, down = (centred_axis(length, patterns) for length in self.image[:0:-1])
        # Complex numbers would be shorter, but ONNX and the compiler lack them.
        columns = side * (real * across + imaginary * down[:, None])
        rows = real * down[:, None] - imaginary * across
        framed = F.pad(patterns.reshape(1, -1, *self.image[1:]), (1, 1, 1, 1))
        shown = sample(framed, columns.flatten(0, 1)[None], rows.flatten(0, 1)[None])
        shown = shown.reshape(len(patterns), self.image[0], len(side), *self.image[1:])
        return (shown * (real**2 + imaginary**2).sqrt()).transpose(1, 2).flatten(2)

    def orbit_scores(self, states: Tensor, orbit: Tensor) -> Tensor:
        """`s · g(ξ)` for every pose g of the grid: `(B, P, order)`."""
        windows = torch.unflatten(states, -1, self.image)
        rows, columns = (
            count * stride for count, stride in zip(self.reaches, self.strides, strict=True)
        )
        windows = F.pad(windows, (columns, columns, rows, rows))
        for dim, stride in enumerate(self.strides, start=2):
            windows = windows.unfold(dim, self.image[dim - 1], stride)
        shifted = windows.permute(0, 2, 3, 1, 4, 5).flatten(3).flatten(1, 2)
        return (
            torch.unflatten(matmul(shifted, orbit.flatten(0, 1).T), -1, orbit.shape[:2])
            .transpose(1, 2)
            .flatten(2)
        )

    def act(self, patterns: Tensor, element: Tensor) -> Tensor:
        """`g(ξ)` for elements `(B, 5)`. Where the pattern does not reach, its edge continues."""
        return posed(
            torch.unflatten(patterns, -1, self.image), Pose.of(element.to(patterns))
        ).flatten(1)

    def offsets(self, element: Tensor) -> Tensor:
        """The shift within each element, `(..., 2)`."""
        return element[..., 2:4]

    def extra_repr(self) -> str:
        return repr(self.poses)


def _inverse_turns(poses: Poses) -> list[tuple[float, float, int]]:
    """For each pose of the grid, the two parts of `1 / turn`, and −1 if it mirrors."""
    angles = [360 * turn / GRID_TURNS for turn in poses.turns(GRID_TURNS)]
    first, last = angle_range(poses)
    angles = [math.radians(max(first, min(angle, last))) for angle in angles]
    return [
        (math.cos(angle) / scale, -math.sin(angle) / scale, side)
        for side in ((1, -1) if poses.mirror else (1,))
        for scale in poses.scales(GRID_SCALE_RATIO)
        for angle in angles
    ]
