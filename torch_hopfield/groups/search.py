"""Finding the pattern and the pose behind a cue. Each stage has fewer candidates and less blur."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.chunks import chunks
from .blur import FINEST_BLUR, standardised
from .coarse import CoarseSearch, catalogue
from .fit import misfit
from .poses import Pose, Poses, centred_axis
from .refinement import Refinement, sketches

# Thin strokes all look alike, in either direction, so the first list must be long.
SHORTLIST, FINALISTS = 240, 5
# The rounds on the first grid: how many steps each takes, and how many candidates it keeps.
FIRST_ROUNDS = (2, 96), (3, 16)
# The side of the grid on which the shortlist is refined, around each pattern's disc.
FIRST_GRID = 12


class Finalists(NamedTuple):
    """`(B, K)` candidates, the best first."""

    index: Tensor  # type: ignore[assignment]
    pose: Pose


class PoseSearch:
    """The search among `patterns`, `(P, C, H, W)`. It keeps their summaries, not a copy of them."""

    @torch.no_grad()
    def __init__(self, poses: Poses, patterns: Tensor) -> None:
        self.poses, self.frame = poses, (patterns.shape[-2], patterns.shape[-1])
        self.coarse = CoarseSearch(poses, catalogue(patterns, poses.mirror), self.frame)
        self.spacing = 2 * self.coarse.listed.radius / FIRST_GRID
        entries = torch.arange(len(self.coarse.listed.codes), device=patterns.device)
        parts = chunks(len(entries), 8 * patterns[0].numel())
        self.sketches = torch.cat([self._first_sketches(patterns, entries[part]) for part in parts])

    @torch.no_grad()
    def find(self, patterns: Tensor, cues: Tensor, known: Tensor | None) -> Finalists:
        """`cues` are `(B, C, H, W)`, and `known` is 0 or 1, `(B, 1, H, W)`."""
        sketched = 2 * SHORTLIST * self.sketches[0].numel()
        entries = max(self.coarse.entries_per_cue // 4, sketched, 12 * FINALISTS * cues[0].numel())
        found = [
            self._find(patterns, cues[part], None if known is None else known[part])
            for part in chunks(len(cues), entries)
        ]
        pose = Pose(*map(torch.cat, zip(*(part.pose for part in found), strict=True)))
        return Finalists(torch.cat([part.index for part in found]), pose)

    def _find(self, patterns: Tensor, cues: Tensor, known: Tensor | None) -> Finalists:
        cues, spacing = standardised(cues, known), self.spacing
        entries, pose = self.coarse.shortlist(cues, known, SHORTLIST)
        for steps, length in FIRST_ROUNDS:
            grid = self._first_grid(entries)
            stage = Refinement(self.sketches[entries], *grid, _blur(spacing), self.frame)
            pose, fit = stage.improve(cues, known, pose, self.poses, steps)
            entries, pose = self._distinct_best(entries, pose, fit, length)
        while True:
            last = spacing <= 2.5 and entries.shape[1] <= FINALISTS
            spacing = 1.0 if last else max(1.5, spacing / 2)
            rows, columns = (
                spacing * centred_axis(math.ceil(side / spacing), cues) for side in self.frame
            )
            images = self._images(patterns, entries)
            view = rows, columns, _blur(spacing)
            stage = Refinement(sketches(images, *view), *view, self.frame)
            pose, fit = stage.improve(cues, known, pose, self.poses, steps=3 if last else 2)
            if last:
                merit = -misfit(images, cues, known, pose)
                return Finalists(*_chosen(entries % len(patterns), pose, merit, FINALISTS))
            entries, pose = self._distinct_best(entries, pose, fit, FINALISTS)

    def _first_grid(self, entries: Tensor) -> tuple[Tensor, Tensor]:
        anchors = self.coarse.listed.anchors[entries][..., None]
        axis = self.spacing * centred_axis(FIRST_GRID, anchors.real)
        return axis - anchors.imag, axis + anchors.real

    def _first_sketches(self, patterns: Tensor, entries: Tensor) -> Tensor:
        images = self._images(patterns, entries)
        return sketches(images, *self._first_grid(entries), _blur(self.spacing))

    def _distinct_best(
        self, entries: Tensor, pose: Pose, fit: Tensor, count: int
    ) -> tuple[Tensor, Pose]:
        """The best `count`. Those that repeat a better one in pattern and pose come last."""
        entries, pose = _chosen(entries, pose, fit.nan_to_num(-1), 4 * count)
        parts = pose.turn, pose.offset / self.coarse.listed.radius
        places = torch.cat([torch.view_as_real(part) for part in parts], -1)
        twins = (torch.cdist(places, places) < 0.1) & (entries[:, :, None] == entries[:, None])
        ranks = torch.arange(entries.shape[1], device=entries.device)
        return _chosen(entries, pose, -(ranks + len(ranks) * twins.tril(-1).any(-1)), count)

    def _images(self, patterns: Tensor, entries: Tensor) -> Tensor:
        """The images at these places in the catalogue, whose second half has the mirror images."""
        images, mirrored = patterns[entries % len(patterns)].float(), entries >= len(patterns)
        if not self.poses.mirror:
            return images
        return torch.where(mirrored[..., None, None, None], images.flip(-1), images)


def _blur(spacing: float) -> float:
    return max(FINEST_BLUR, 0.55 * spacing)


def _chosen(index: Tensor, pose: Pose, merit: Tensor, count: int) -> tuple[Tensor, Pose]:
    order = merit.topk(min(count, merit.shape[1])).indices
    rows = torch.arange(len(order), device=order.device)[:, None]
    return index[rows, order], Pose(*(part[rows, order] for part in pose))
