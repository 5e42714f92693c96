"""Finding every instance of every pattern in a scene, by tiles and by octaves of scale."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.chunks import chunks
from ..groups.poses import Pose, Poses
from .candidates import Candidates, Ranges
from .catalogue import Catalogue, boxes
from .judging import SHARPENED_FROM, judge, sharpened
from .pictures import Pictures, evened, resampled
from .refinement import Refinement, Tower
from .rivals import Claims, standing
from .scan import Scan

# The largest side of a tile in working pixels, without the margin that it shares with the next.
TILE = 448
# Scales within this factor share one shrunk copy of the scene.
OCTAVE = 2.05
# The places that are tried in a tile: a fixed number, and one more for so many squared spreads.
LEAST_PLACES, ROOM_FOR_A_PLACE = 32, 1.5
# For each round of refinement: its steps, and the share of variance that a candidate must explain.
ROUNDS = (2, 0.28), (3, 0.4)
# A part is reported if this share of it lies within the scene.
LEAST_IN_FRAME = 0.75

Span = tuple[float, float]
# The rows and the columns in which a tile answers for the centres of patterns.
Core = tuple[Span, ...]


class Matches(NamedTuple):
    """What `locate` gives, with one entry for each of M instances, the best first.

    Attributes:
        index: The stored pattern.
        overlap: How well it matches, from 0 to 1.
        angle: Its turn in degrees, anticlockwise as `torch.rot90` turns, from −180 to 180.
        scale: Its magnification.
        mirrored: Whether its left and right are exchanged first.
        position: `(M, 2)`: the row and the column of its centre in the scene.
        matrix: `(M, 2, 3)`: the map from the pattern to the scene, as `cv2.warpAffine` takes it.
    """

    index: Tensor  # type: ignore[assignment]
    overlap: Tensor
    angle: Tensor
    scale: Tensor
    mirrored: Tensor
    position: Tensor
    matrix: Tensor


class SceneSearch:
    """Outside a tile, offsets are in working pixels, and count from the scene's first pixel."""

    @torch.no_grad()
    def __init__(self, poses: Poses, patterns: Pictures) -> None:
        self.poses, self.frame = poses, patterns.frame
        cropped, self.origins = _cropped(patterns)
        self.catalogue = catalogue = Catalogue(cropped, poses.mirror)
        self.scan = Scan(poses, catalogue)
        spacing, widest = self.scan.spacing, 4 * catalogue.spread
        rows, columns = (max(4, round(min(side, widest) / spacing)) for side in catalogue.frame)
        self.grid = Refinement(catalogue, catalogue.centres, (rows, columns), spacing)

    @torch.no_grad()
    def locate(self, scene: Pictures, min_overlap: float | None, most: int | None) -> Matches:
        """`scene` is `(1, C, H, W)`."""
        catalogue, factor = self.catalogue, self.catalogue.factor
        parts = [Claims.none(catalogue)]
        for scales in _octaves(*self.poses.scale):
            longest = TILE * factor * self._zoom(scales)
            for core in itertools.product(*(_spans(side, longest) for side in scene.frame)):
                parts += self._in_tile(scene, core, scales, min_overlap)
        claims = Claims(*map(torch.cat, zip(*parts, strict=True)))
        kept = standing(claims, catalogue)[:most]
        found = self._sharpened(scene, Candidates(*(part[None, kept] for part in claims[:3])))
        found = self._ranges(self.poses.scale).confined(found, catalogue.centres[found.entries])
        entries, turn, offset = (part[0] for part in found)
        index, mirrored = entries % catalogue.count, entries >= catalogue.count
        origins = torch.where(mirrored, -self.origins[index].conj(), self.origins[index])
        pose = Pose(turn, offset * factor - turn * origins, mirrored)
        element = pose.element()
        angle, scale, position = element[:, 0], element[:, 1], element[:, 2:4]
        matrix = pose.matrix(self.frame, position)
        return Matches(index, claims.overlap[kept], angle, scale, mirrored, position, matrix)

    def _in_tile(
        self, scene: Pictures, core: Core, scales: Span, min_overlap: float | None
    ) -> Iterator[Claims]:
        """The instances at these scales whose centres lie in `core`."""
        catalogue, zoom = self.catalogue, self._zoom(scales)
        shrinking, (tile, centre) = catalogue.factor * zoom, self._around(scene, core, scales[1])
        tile = resampled(tile, shrinking)
        ranges = self._ranges((scales[0] / zoom, scales[1] / zoom))
        even, room = evened(tile, catalogue.fade), math.prod(tile.frame) / catalogue.spread**2
        count = LEAST_PLACES + round(room / ROOM_FOR_A_PLACE)
        found = self.scan.best(even, ranges.poses.scales(self.scan.scale_ratio), count)
        places, slack = found.offset[0] * shrinking + centre, catalogue.spread * shrinking / 2
        owned = _between(-places.imag, core[0], slack) & _between(places.real, core[1], slack)
        found = self._refined(
            self.grid.tower(even, tile.weights, ranges), found.where(owned), ranges
        )
        size = 16 * tile.values.shape[1] * math.prod(catalogue.frame)
        for part in chunks(found.turn.numel(), size) if found.turn.numel() else ():
            judged = judge(catalogue, tile, found.at(part), ranges)
            good = judged.convincing if min_overlap is None else judged.overlap >= min_overlap
            good = good & judged.allowed & (judged.in_frame >= LEAST_IN_FRAME)
            placed = judged.found.scaled(zoom, centre / catalogue.factor)
            yield Claims(*(x[good] for x in (*placed, judged.overlap, judged.agreement)))

    def _refined(self, tower: Tower, found: Candidates, ranges: Ranges) -> Candidates:
        for steps, least in ROUNDS:
            if found.turn.numel() == 0:
                break
            parts = chunks(found.turn.numel(), 8 * self.grid.sketches[0].numel())
            better = [self.grid.improve(tower, found.at(part), ranges, steps) for part in parts]
            found = Candidates.joined([each for each, _ in better])
            fit = torch.cat([each for _, each in better], 1)
            found = found.where(((fit > least) & ~self.grid.repeats(found, fit))[0])
        return found

    def _zoom(self, scales: Span) -> float:
        """How much more than the patterns the scene is shrunk. It is never enlarged."""
        zoom = max(math.sqrt(scales[0] * scales[1]), 1 / self.catalogue.factor)
        return 1.0 if abs(zoom - 1) < 0.1 else zoom

    def _sharpened(self, scene: Pictures, found: Candidates) -> Candidates:
        factor, parts = self.catalogue.factor, []
        if factor < SHARPENED_FROM or found.turn.numel() == 0:
            return found
        places, scales = (found.offset[0] * factor).tolist(), found.turn[0].abs().tolist()
        for k, (place, scale) in enumerate(zip(places, scales, strict=True)):
            core = (-place.imag, -place.imag), (place.real, place.real)
            window, centre = self._around(scene, core, scale)
            one = found.at(slice(k, k + 1)).scaled(1, -centre / factor)
            one = sharpened(self.catalogue, window, one, max(1, scale / 1.4))
            parts.append(one.scaled(1, centre / factor))
        return Candidates.joined(parts)

    def _around(self, scene: Pictures, core: Core, scale: float) -> tuple[Pictures, complex]:
        """All that a pattern can cover from within `core`, and the centre of that."""
        margin = 0.55 * scale * math.hypot(*self.catalogue.patterns.frame) + 4
        rows, columns = (
            slice(max(0, math.floor(first - margin)), min(side, math.ceil(last + margin)))
            for (first, last), side in zip(core, scene.frame, strict=True)
        )
        centre = complex(columns.start + columns.stop - 1, 1 - rows.start - rows.stop) / 2
        return scene.at((slice(None), slice(None), rows, columns)), centre

    def _ranges(self, scales: Sequence[float]) -> Ranges:
        return Ranges(Poses(angle=self.poses.angle, scale=scales), (math.inf, math.inf))


def _cropped(patterns: Pictures) -> tuple[Pictures, Tensor]:
    """Patterns in the smallest frame that holds each one's mask, and where its centre was."""
    values, masks = patterns
    if masks is None:
        return patterns, torch.zeros(len(values), dtype=torch.complex64, device=values.device)
    first, sizes = boxes(masks)
    frame = first.new_tensor(patterns.frame)
    size = torch.minimum(sizes.amax(0) + 2, frame).clamp(min=4)
    first = torch.minimum((first + (sizes - size) // 2).clamp(min=0), frame - size)
    rows, columns = (first + (size - frame) / 2).float().to(values.device).T
    (height, width), corners = size.tolist(), first.tolist()
    values, masks = (
        torch.stack(
            [x[:, r : r + height, c : c + width] for x, (r, c) in zip(part, corners, strict=True)]
        )
        for part in (values, masks)
    )
    return Pictures(values, masks), torch.complex(columns, -rows)


def _octaves(low: float, high: float) -> Iterator[Span]:
    count = max(1, math.ceil(math.log(high / low, OCTAVE)))
    return itertools.pairwise(low * (high / low) ** (k / count) for k in range(count + 1))


def _spans(length: int, longest: float) -> list[Span]:
    count = math.ceil(length / longest)
    return list(itertools.pairwise(length * k / count for k in range(count + 1)))


def _between(places: Tensor, span: Span, slack: float) -> Tensor:
    return (places > span[0] - slack) & (places < span[1] + slack)
