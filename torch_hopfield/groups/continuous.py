"""`Poses` on images of one shape, as the memory and the layer use them."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support.chunks import chunks
from .._support.holding import Constant
from .._support.tracing import has_values
from .fit import agreement
from .poses import Pose, Poses, centred_axis, posed, sample
from .search import FINALISTS, PoseSearch

# The layer's grid of poses: turns in a full circle, the factor between scales, and shifts per side.
GRID_TURNS, GRID_SCALE_RATIO, GRID_SHIFTS = 24, 1.2, 14


class Matches(NamedTuple):
    """The best candidates for each cue, `(B, K, ...)`, the very best first.

    `overlap` is differentiable, and `area` counts the pixels that it compares.
    """

    index: Tensor  # type: ignore[assignment]
    element: Tensor
    posed: Tensor
    overlap: Tensor
    area: Tensor


class PoseGroup(nn.Module):
    """States and patterns are flat, `(B, N)`. An element is five numbers, as in `Pose.element`."""

    name = "poses"
    _search: tuple[Tensor, Any, PoseSearch] | None = None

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
        self.order = len(grid) * math.prod(2 * reach + 1 for reach in self.reaches)

    def orbit(self, patterns: Tensor) -> Tensor:
        """Each pattern at every turn and scale of the grid, at about its length: `(P, G, N)`."""
        real, imaginary, side = self._grid.on(patterns.device, patterns.dtype).T[..., None, None]
        across, down = (centred_axis(length, patterns) for length in self.image[:0:-1])
        # Complex numbers would be shorter, but ONNX and the compiler lack them.
        columns = side * (real * across + imaginary * down[:, None])
        rows = real * down[:, None] - imaginary * across
        stacked = patterns.reshape(1, -1, *self.image[1:]).expand(len(side), -1, -1, -1)
        shown = sample(stacked, columns, rows, "zeros") * (real**2 + imaginary**2).sqrt()[:, None]
        return shown.reshape(len(side), len(patterns), self.size).transpose(0, 1).contiguous()

    def orbit_scores(self, states: Tensor, orbit: Tensor) -> Tensor:
        """`s · g(ξ)` for every pose g of the grid: `(B, P, order)`."""
        windows = torch.unflatten(states, -1, self.image)
        rows, columns = (
            reach * stride for reach, stride in zip(self.reaches, self.strides, strict=True)
        )
        windows = F.pad(windows, (columns, columns, rows, rows))
        for dim, stride in enumerate(self.strides, start=2):
            windows = windows.unfold(dim, self.image[dim - 1], stride)
        shifted = windows.permute(0, 2, 3, 1, 4, 5).flatten(3).flatten(1, 2)
        return (
            torch.unflatten(shifted @ orbit.flatten(0, 1).T, -1, orbit.shape[:2])
            .transpose(1, 2)
            .flatten(2)
        )

    def act(self, patterns: Tensor, element: Tensor) -> Tensor:
        """`g(ξ)` for elements `(B, 5)`. Where the pattern does not reach, its edge continues."""
        return posed(torch.unflatten(patterns, -1, self.image), Pose.of(element))[0].flatten(1)

    def match(self, cues: Tensor, stored: Tensor, known: Tensor | None, count: int) -> Matches:
        """The `count` best candidates among the patterns `stored`, in any shape."""
        if not has_values(cues):
            raise ValueError(
                "the search over Poses depends on values, so it cannot be traced, exported or "
                "transformed; call it outside, or use hop.OrbitLookup"
            )
        patterns, images = stored.detach().reshape(-1, *self.image), cues.unflatten(-1, self.image)
        masks = None if known is None else known.unflatten(-1, self.image).all(1, True).float()
        if len(cues) == 0:
            nothing = images.new_zeros(0, count) + images.sum()
            return Matches(
                nothing.long(), images.new_zeros(0, count, 5), cues[:, None], nothing, nothing
            )
        search = self._search_for(stored, patterns)
        found = [
            _matches(search, patterns, images[part], None if masks is None else masks[part], count)
            for part in chunks(len(cues), 4 * FINALISTS * self.size)
        ]
        return Matches(*map(torch.cat, zip(*found, strict=True)))

    def extra_repr(self) -> str:
        return repr(self.poses)

    def _search_for(self, stored: Tensor, patterns: Tensor) -> PoseSearch:
        """The search for these patterns, rebuilt whenever they were replaced or written to."""
        version = stored.data_ptr(), stored.is_inference() or stored._version
        search = self._search
        if search is None or search[0] is not stored or search[1] != version:
            search = self._search = stored, version, PoseSearch(self.poses, patterns)
        return search[2]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_search": None}


def _inverse_turns(poses: Poses) -> list[tuple[float, float, int]]:
    """For each pose of the grid, the two parts of `1 / turn`, and −1 if it mirrors."""
    angles = [360 * turn / GRID_TURNS for turn in poses.turns(GRID_TURNS)]
    angles = [math.radians(max(-poses.angle, min(angle, poses.angle))) for angle in angles]
    return [
        (math.cos(angle) / scale, -math.sin(angle) / scale, side)
        for side in ((1, -1) if poses.mirror else (1,))
        for scale in poses.scales(GRID_SCALE_RATIO)
        for angle in angles
    ]


def _matches(
    search: PoseSearch, patterns: Tensor, cues: Tensor, known: Tensor | None, count: int
) -> Matches:
    index, pose = search.find(patterns, cues.detach().float(), known)
    index, pose = index[:, :count], Pose(*(part[:, :count] for part in pose))
    flat = Pose(*(part.flatten() for part in pose))
    shown, covered = (
        x.unflatten(0, index.shape) for x in posed(patterns[index.flatten()].float(), flat)
    )
    weights = covered if known is None else covered * known[:, None]
    overlap = agreement(cues.float()[:, None], shown, weights)
    return Matches(index, pose.element(), shown.flatten(2), overlap, weights.sum((2, 3, 4)))
