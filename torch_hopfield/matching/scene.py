"""Finding every instance of every pattern in a scene, by tiles and by octaves of scale."""

import cmath
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.chunks import chunks
from ..groups.poses import Pose, Poses, angle_range
from .candidates import Candidates, Ranges
from .directions import dense_candidates
from .pictures import Pictures, illumination_normalised, resampled
from .refinement import Refinement
from .scan import Scan
from .suppression import Detections, non_maximum_suppression
from .templates import Templates, boxes
from .verification import REFINED_FROM_FACTOR, refined_at_full_size, verify

# The largest side of a tile in working pixels, without the margin that it shares with the next.
TILE = 448
# Scales within this factor share one shrunk copy of the scene.
OCTAVE = 2.05
# The spacing of the dense search's poses, in pixels at the pattern's detail. It tries all poses if
# they are few or the pattern's spread is small, and otherwise adds the stored pose to a coarse
# scan.
DENSE_STEP, FEW_POSES, SMALL_SPREAD = 1.2, 16, 9
# The coarse scan keeps `LEAST_PLACES`, plus one for each `AREA_PER_PLACE` squared spreads.
LEAST_PLACES, AREA_PER_PLACE = 32, 1.5
# For each round of refinement: its steps, and the share of variance that a candidate must explain.
ROUNDS = (2, 0.28), (3, 0.4)
# A part is reported if this share of it lies within the scene.
LEAST_IN_FRAME = 0.75

Interval = tuple[float, float]
# The rows and the columns in which a tile answers for the centres of patterns.
Core = tuple[Interval, ...]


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
        self.templates = Templates(cropped, poses.mirror)

    @torch.no_grad()
    def locate(self, scene: Pictures, min_overlap: float | None, most: int | None) -> Matches:
        """`scene` is `(1, C, H, W)`."""
        templates, factor = self.templates, self.templates.factor
        parts = [Detections.none(templates)]
        for scales in _octaves(*self.poses.scale):
            longest = TILE * factor * self._zoom(scales)
            for core in itertools.product(*(_intervals(side, longest) for side in scene.frame)):
                parts += self._in_tile(scene, core, scales, min_overlap)
        detections = Detections(*map(torch.cat, zip(*parts, strict=True)))
        kept = non_maximum_suppression(detections, templates)[:most]
        found = self._refined_at_full_size(
            scene, Candidates(*(part[None, kept] for part in detections[:3]))
        )
        found = self._ranges(self.poses.scale).confined(found, templates.centres[found.entries])
        entries, turn, offset = (part[0] for part in found)
        index, mirrored = entries % templates.count, entries >= templates.count
        origins = torch.where(mirrored, -self.origins[index].conj(), self.origins[index])
        pose = Pose(turn, offset * factor - turn * origins, mirrored)
        element = pose.element()
        angle, scale, position = element[:, 0], element[:, 1], element[:, 2:4]
        matrix = pose.matrix(self.frame, position)
        return Matches(index, detections.overlap[kept], angle, scale, mirrored, position, matrix)

    def _in_tile(
        self, scene: Pictures, core: Core, scales: Interval, min_overlap: float | None
    ) -> Iterator[Detections]:
        """The instances at these scales whose centres lie in `core`."""
        templates, zoom = self.templates, self._zoom(scales)
        shrinking, (tile, centre) = templates.factor * zoom, self._around(scene, core, scales[1])
        tile = resampled(tile, shrinking)
        ranges = self._ranges((scales[0] / zoom, scales[1] / zoom))
        turns, suffice = self._dense_turns(ranges.poses, zoom)
        searches = [dense_candidates(templates, tile, turns)] if len(turns) else []
        found = Candidates.joined(searches + ([] if suffice else [self._scanned(tile, ranges)]))
        places, margin = found.offset[0] * shrinking + centre, templates.spread * shrinking / 2
        owned = _between(-places.imag, core[0], margin) & _between(places.real, core[1], margin)
        found = found.where(owned)
        size = 16 * tile.values.shape[1] * math.prod(templates.frame)
        for part in chunks(found.turn.numel(), size) if found.turn.numel() else ():
            verified = verify(templates, tile, found.at(part), ranges, in_scene=True)
            good = verified.accepted if min_overlap is None else verified.overlap >= min_overlap
            good = good & verified.allowed & (verified.in_frame >= LEAST_IN_FRAME)
            placed = verified.found.scaled(zoom, centre / templates.factor)
            yield Detections(*(x[good] for x in (*placed, verified.overlap, verified.agreement)))

    def _dense_turns(self, poses: Poses, zoom: float) -> tuple[Tensor, bool]:
        """The poses for the dense search, and whether they cover the ranges."""
        spread, (first, last) = self.templates.spread, angle_range(poses)
        count = max(1, math.ceil(math.radians(last - first) * spread / DENSE_STEP))
        angles = [math.radians(first + (last - first) * (k + 0.5) / count) for k in range(count)]
        scales = poses.scales(1 + DENSE_STEP / spread)
        turns = [cmath.rect(scale, angle) for scale in scales for angle in angles]
        suffice = len(turns) <= FEW_POSES or spread <= SMALL_SPREAD
        upright = -first % 360 <= last - first and poses.scale[0] <= 1 / zoom <= poses.scale[1]
        stored = [1 / zoom] if upright and len(turns) > 1 else []
        return self.templates.centres.new_tensor(stored + (turns if suffice else [])), suffice

    @cached_property
    def _coarse(self) -> tuple[Scan, Refinement]:
        templates, scan = self.templates, Scan(self.poses, self.templates)
        sides = (min(side, 4 * templates.spread) for side in templates.frame)
        rows, columns = (max(4, round(side / scan.spacing)) for side in sides)
        return scan, Refinement(templates, templates.centres, (rows, columns), scan.spacing)

    def _scanned(self, tile: Pictures, ranges: Ranges) -> Candidates:
        """The coarse scan's candidates, refined."""
        (scan, grid), templates = self._coarse, self.templates
        normalised = illumination_normalised(tile, templates.decay_length)
        count = LEAST_PLACES + round(math.prod(tile.frame) / templates.spread**2 / AREA_PER_PLACE)
        found = scan.best(normalised, ranges.poses.scales(scan.scale_ratio), count)
        scale_space = grid.scale_space(normalised, tile.weights, ranges)
        for steps, least in ROUNDS:
            if found.turn.numel() == 0:
                break
            parts = chunks(found.turn.numel(), 8 * grid.samples[0].numel())
            better = [grid.improve(scale_space, found.at(part), ranges, steps) for part in parts]
            found = Candidates.joined([each for each, _ in better])
            fit = torch.cat([each for _, each in better], 1)
            found = found.where(((fit > least) & ~grid.duplicates(found, fit))[0])
        return found

    def _zoom(self, scales: Interval) -> float:
        """The factor by which the scene is shrunk beyond the patterns. It is never enlarged."""
        zoom = max(math.sqrt(scales[0] * scales[1]), 1 / self.templates.factor)
        return 1.0 if abs(zoom - 1) < 0.1 else zoom

    def _refined_at_full_size(self, scene: Pictures, found: Candidates) -> Candidates:
        factor, parts = self.templates.factor, []
        if factor < REFINED_FROM_FACTOR or found.turn.numel() == 0:
            return found
        places, scales = (found.offset[0] * factor).tolist(), found.turn[0].abs().tolist()
        for k, (place, scale) in enumerate(zip(places, scales, strict=True)):
            core = (-place.imag, -place.imag), (place.real, place.real)
            window, centre = self._around(scene, core, scale)
            one = found.at(slice(k, k + 1)).scaled(1, -centre / factor)
            one = refined_at_full_size(self.templates, window, one, max(1, scale / 1.4))
            parts.append(one.scaled(1, centre / factor))
        return Candidates.joined(parts)

    def _around(self, scene: Pictures, core: Core, scale: float) -> tuple[Pictures, complex]:
        """The crop of the scene that a pattern centred in `core` can cover, and its centre."""
        margin = 0.55 * scale * math.hypot(*self.templates.patterns.frame) + 4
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


def _octaves(low: float, high: float) -> Iterator[Interval]:
    count = max(1, math.ceil(math.log(high / low, OCTAVE)))
    return itertools.pairwise(low * (high / low) ** (k / count) for k in range(count + 1))


def _intervals(length: int, longest: float) -> list[Interval]:
    count = math.ceil(length / longest)
    return list(itertools.pairwise(length * k / count for k in range(count + 1)))


def _between(places: Tensor, interval: Interval, margin: float) -> Tensor:
    return (places > interval[0] - margin) & (places < interval[1] + margin)
