"""Finding the pattern and the pose behind a cue. Each stage has fewer candidates and less blur."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.chunks import chunks
from .blur import blurred, standardised
from .coarse import CoarseSearch, catalogue
from .poses import Pose, Poses, centred_axis, posed
from .refinement import Refinement

# Thin strokes all look alike, in either direction, so the first list must be long.
SHORTLIST, SEMIFINALISTS, FINALISTS = 240, 16, 5
# The side of the grid on which the shortlist is refined, around each pattern's disc.
FIRST_GRID = 12
# No blur is narrower than this, in pixels. It hides noise, and how the cue was interpolated.
FINEST_BLUR = 0.8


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

    @torch.no_grad()
    def find(self, patterns: Tensor, cues: Tensor, known: Tensor | None) -> Finalists:
        """`cues` are `(B, C, H, W)`, and `known` is 0 or 1, `(B, 1, H, W)`."""
        entries = max(self.coarse.entries_per_cue // 2, SHORTLIST * cues[0].numel())
        found = [
            self._find(patterns, cues[part], None if known is None else known[part])
            for part in chunks(len(cues), entries)
        ]
        pose = Pose(*map(torch.cat, zip(*(part.pose for part in found), strict=True)))
        return Finalists(torch.cat([part.index for part in found]), pose)

    def _find(self, patterns: Tensor, cues: Tensor, known: Tensor | None) -> Finalists:
        cues, listed = standardised(cues, known), self.coarse.listed
        entries, pose = self.coarse.shortlist(cues, known, SHORTLIST)
        index, anchors = entries % len(patterns), listed.anchors[entries][..., None]
        spacing = 2 * listed.radius / FIRST_GRID
        axis = spacing * centred_axis(FIRST_GRID, cues)
        grids, length = [axis - anchors.imag, axis + anchors.real], SEMIFINALISTS
        while True:
            images = self._images(patterns, index, pose.mirrored)
            stage = Refinement(images, grids[0], grids[1], max(FINEST_BLUR, 0.55 * spacing))
            pose, fit = stage.improve(cues, known, pose, self.poses, steps=3)
            if length == 0:
                break
            index, pose = _chosen(
                index, pose, _without_twins(fit, index, pose, listed.radius), length
            )
            last = length == FINALISTS and spacing <= 2.5
            spacing, length = (1.0, 0) if last else (max(1.5, spacing / 2), FINALISTS)
            grids = [spacing * centred_axis(math.ceil(side / spacing), cues) for side in self.frame]
        return Finalists(*_chosen(index, pose, -self._misfit(images, cues, known, pose), FINALISTS))

    def _images(self, patterns: Tensor, index: Tensor, mirrored: Tensor) -> Tensor:
        images = patterns[index].float()
        if not self.poses.mirror:
            return images
        return torch.where(mirrored[..., None, None, None], images.flip(-1), images)

    def _misfit(self, images: Tensor, cues: Tensor, known: Tensor | None, pose: Pose) -> Tensor:
        """The negative log-likelihood of the whole cue under each candidate.

        Scoring the whole cue keeps a candidate from winning by covering little of it. The model has
        one noise level inside the candidate's frame, and one at least as high outside. It uses
        absolute errors, so clutter, which no candidate explains, counts for little.
        """
        upright = Pose(
            pose.turn.flatten(), pose.offset.flatten(), torch.zeros_like(pose.mirrored.flatten())
        )
        shown, covered = (
            x.unflatten(0, images.shape[:2])
            for x in posed(standardised(images.flatten(0, 1)), upright)
        )
        counted = torch.ones_like(cues[:, None, :1]) if known is None else known[:, None]
        within, beyond = covered * counted, (1 - covered) * counted
        seen = blurred(cues, FINEST_BLUR, known)[:, None]
        shown = blurred(shown, FINEST_BLUR, None if known is None else counted)
        errors = [
            _robust_error(seen, shown, within),
            _robust_error(seen, torch.zeros_like(shown), beyond),
        ]
        areas = [weights.sum((2, 3, 4)) + 1e-6 for weights in (within, beyond)]
        pooled = (errors[0] * areas[0] + errors[1] * areas[1]) / (areas[0] + areas[1])
        sizes = torch.minimum(errors[0], pooled), torch.maximum(errors[1], pooled)
        return areas[0] * (sizes[0] + 1e-3).log() + areas[1] * (sizes[1] + 1e-3).log()


def _robust_error(seen: Tensor, shown: Tensor, weights: Tensor) -> Tensor:
    """The mean absolute error of `seen` as `shown` with the best brightness and contrast."""

    def mean(values: Tensor, weights: Tensor) -> Tensor:
        total = weights.sum((3, 4), keepdim=True) + 1e-9
        return (values * weights).sum((3, 4), keepdim=True) / total

    trust = weights
    for _ in range(3):
        target, source = seen - mean(seen, trust), shown - mean(shown, trust)
        gain = mean(target * source, trust).sum(2, True) / (
            mean(source.square(), trust).sum(2, True) + 1e-9
        )
        errors = (target - gain.clamp(min=0) * source).abs().mean(2, keepdim=True)
        size = mean(errors, weights)
        trust = weights / (errors + size + 1e-3)
    return size.flatten(1)


def _without_twins(fit: Tensor, index: Tensor, pose: Pose, radius: float) -> Tensor:
    """`fit`, with a penalty on candidates that duplicate a better one in pattern and pose."""

    def gaps(values: Tensor) -> Tensor:
        return torch.view_as_real(values[:, :, None] - values[:, None]).square().sum(-1)

    near = gaps(pose.turn) + gaps(pose.offset / radius) < 0.01
    order = fit.argsort(-1).argsort(-1)
    key = 2 * index + pose.mirrored
    beaten = near & (key[:, :, None] == key[:, None]) & (order[:, :, None] < order[:, None])
    return fit.nan_to_num(-1) - 2 * beaten.any(-1)


def _chosen(index: Tensor, pose: Pose, merit: Tensor, count: int) -> tuple[Tensor, Pose]:
    order = merit.topk(min(count, merit.shape[1])).indices
    rows = torch.arange(len(order), device=order.device)[:, None]
    return index[rows, order], Pose(*(part[rows, order] for part in pose))


def agreement(cues: Tensor, shown: Tensor, weights: Tensor) -> Tensor:
    """The correlation of images `(..., C, H, W)` over the pixels that count, slightly blurred."""
    first, second = (
        standardised(blurred(standardised(x, weights), FINEST_BLUR, weights), weights)
        for x in (cues, shown)
    )
    area = weights.sum((-3, -2, -1)).clamp(min=1e-6)
    return (first * second * weights).mean(-3).sum((-2, -1)) / area
