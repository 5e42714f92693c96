"""The stored patterns as templates: shrunk, normalised, and with their centres and sizes."""

import math
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from .pictures import Blur, Pictures, illumination_normalised, resampled, spaced

# Larger patterns are shrunk to about this side for the search, but no side to under the least.
WORKING_SIDE, LEAST_SIDE = 64, 16
# A wide pattern is best recognised by its edges alone. A small one has too few, and needs the areas
# between them, so below this spread its edges fade ever more slowly.
WIDE_SPREAD, SHORTEST_DECAY, LONGEST_DECAY = 20, 2.0, 20.0
MASK_RIM = 3
# A mask is not shrunk to a mean thickness of fewer pixels than this.
LEAST_THICKNESS = 6


def working_factor(frame: Sequence[int], extent: Sequence[int], most: float = math.inf) -> float:
    """How far to shrink a pattern of this `extent`. Its `frame` may stay four times as large."""
    own, whole = (
        min(math.sqrt(rows * columns) / WORKING_SIDE, min(rows, columns) / LEAST_SIDE)
        for rows, columns in (extent, frame)
    )
    factor = min(max(own, whole / 4), most)
    return factor if factor > 1.2 else 1.0


class Templates:
    """The patterns `(P, C, H, W)` as *entries*: all of them, then any mirror images.

    Lengths are in *working pixels*, each of which spans `factor` pixels of a stored pattern.

    Attributes:
        decay_length: As `illumination_normalised` takes it.
        frame: The height and width of an entry.
        width: That of the largest disc which lies within the median entry.
        centres: Where each entry's edges lie on average, as complex numbers.
        spread: The root mean square distance of the edges from there, in the median entry.
    """

    def __init__(self, patterns: Pictures, mirror: bool) -> None:
        self.patterns, self.mirror, self.count = patterns, mirror, len(patterns.values)
        masks = patterns.weights
        extent = patterns.frame if masks is None else boxes(masks)[1].median(0).values.tolist()
        most = math.inf if masks is None else _thickness(masks) / LEAST_THICKNESS
        self.factor, self._shrunk = working_factor(patterns.frame, extent, most), None
        if self.factor > 1:
            parts = chunks(self.count, 4 * patterns.values[0].numel())
            self._shrunk = _joined([resampled(patterns.at(part), self.factor) for part in parts])
        self.frame = (patterns if self._shrunk is None else self._shrunk).frame
        self.decay_length = SHORTEST_DECAY
        found = [_detail(normalised) for _, normalised, _ in self.illumination_normalised()]
        self.centres, spreads = map(torch.cat, zip(*found, strict=True))
        self.spread = max(float(spreads.median()), min(extent) / self.factor / 16, 1.0)
        self.width = min(self.frame)
        if masks is None:
            self.decay_length = min(
                SHORTEST_DECAY * max(1, WIDE_SPREAD / self.spread) ** 2, LONGEST_DECAY
            )
        else:
            # Around a masked part a cue may show anything, and that must not reach into it.
            self.width = max(4, round(min(extent) / self.factor) - MASK_RIM)

    def __len__(self) -> int:
        return self.count * (1 + self.mirror)

    def pictures(self, entries: Tensor, factor: float | None = None) -> Pictures:
        """These entries in working pixels, or shrunk by another `factor`."""
        if factor is None and self._shrunk is not None:
            found = self._shrunk.at(entries % self.count)
        else:
            found = resampled(self.patterns.at(entries % self.count), factor or 1)
        if not self.mirror:
            return found
        mirrored = (entries >= self.count)[..., None, None, None]
        values, weights = (x if x is None else torch.where(mirrored, x.flip(-1), x) for x in found)
        return Pictures(values, weights)  # type: ignore[arg-type]

    def illumination_normalised(self) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """All entries, in chunks: their numbers, their normalised images and their weights."""
        entries = torch.arange(len(self), device=self.patterns.values.device)
        for part in chunks(len(self), 16 * self.patterns.values.shape[1] * math.prod(self.frame)):
            pictures = self.pictures(entries[part])
            yield (
                entries[part],
                illumination_normalised(pictures, self.decay_length),
                pictures.weights,
            )


def boxes(masks: Tensor) -> tuple[Tensor, Tensor]:
    """The first corner and the size of the box around each mask `(P, 1, H, W)`, on the host."""
    lines = [masks[:, 0].any(dim).cpu().int() for dim in (2, 1)]
    first, after = (
        torch.stack([x.argmax(1) for x in xs], 1) for xs in (lines, [x.flip(1) for x in lines])
    )
    return first, first.new_tensor(masks.shape[-2:]) - after - first


def _thickness(masks: Tensor) -> float:
    """Twice the area over the outline, in the median mask."""
    padded = F.pad(masks, (1, 1, 1, 1))
    outline = sum(padded.diff(dim=dim).sum((1, 2, 3)) for dim in (2, 3))
    return float((2 * masks.sum((1, 2, 3)) / outline).median())


def _joined(parts: list[Pictures]) -> Pictures:
    weights = [part.weights for part in parts if part.weights is not None]
    return Pictures(
        torch.cat([part.values for part in parts]), torch.cat(weights) if weights else None
    )


def _detail(normalised: Tensor) -> tuple[Tensor, Tensor]:
    down, across = torch.gradient(Blur(normalised, 1.0)(normalised), dim=(-2, -1))
    edges = (down.square() + across.square()).sum(1) + 1e-12
    edges = edges / edges.sum((-2, -1), keepdim=True)
    means, variance = [], edges.new_zeros(len(edges))
    for shares in (edges.sum(-2), edges.sum(-1)):
        axis = spaced(shares.shape[-1], 1, shares)
        means.append(shares @ axis)
        variance = variance + shares @ axis.square() - means[-1].square()
    return torch.complex(means[0], -means[1]), variance.clamp(min=0).sqrt()
