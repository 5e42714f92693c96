"""Gauss-Newton steps that turn rough poses into exact ones.

Candidates are `(B, K)`: K pairs of a pattern and a pose for each cue. The cue is read where the
pose puts a grid of the pattern's points, and fitted as a multiple of the pattern, moved a little.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .blur import blurred, gaussian, slopes
from .poses import Pose, Poses, inside

SCALE_RATIO = 1.2
DAMPING = 1e-3
# Outliers are weighted down, so that clutter hardly moves a pose. A point has half weight where its
# squared error is `OUTLIER_RATIO` times the mean one, plus (`ERROR_FLOOR` × contrast)².
OUTLIER_RATIO, ERROR_FLOOR = 0.5, 0.075
# The variance, in square pixels, that interpolation adds to the cue's blur.
INTERPOLATION = 0.25


def sketches(patterns: Tensor, rows: Tensor, columns: Tensor, width: float) -> Tensor:
    """Patterns `(..., C, H, W)` through a blur of `width`, at the points `rows` × `columns`.

    `rows` is `(..., n)` or `(n,)`, counted from the centre, and `columns` is alike. The result
    `(..., C, 3, points)` has the values, from 0 to 1, and their slopes down and across.
    """
    width = (width**2 + INTERPOLATION) ** 0.5
    down, across = (
        gaussian(places[..., None, :] if places.ndim > 1 else places, side, width)
        for places, side in zip((rows, columns), patterns.shape[-2:], strict=True)
    )
    smooth, steep = patterns @ across.mT, patterns @ slopes(across, width).mT
    values, by_row, by_column = (
        x.flatten(-2) for x in (down @ smooth, slopes(down, width) @ smooth, down @ steep)
    )
    low, high = values.amin(-1, True), values.amax(-1, True)
    span = (high - low).amax(-2, True).clamp(min=1e-30)
    return torch.stack([values - low, by_row, by_column], -2) / span[..., None]


class Refinement:
    """The candidates, as `sketches` gave them for these `rows`, `columns` and `width`."""

    def __init__(
        self, sketched: Tensor, rows: Tensor, columns: Tensor, width: float, frame: tuple[int, int]
    ) -> None:
        self.frame, self.width = frame, width
        values, by_row, by_column = sketched.unbind(-2)
        grid = torch.broadcast_tensors(columns[..., None, :], rows[..., None])
        columns, rows = (axis.flatten(-2) for axis in grid)
        self.points = torch.stack([columns, rows, torch.ones_like(rows)], -2)
        right, up = columns[..., None, :], -rows[..., None, :]
        # How the pattern changes with the scale, the angle, and a shift to the right and upwards.
        changes = (
            by_column * right - by_row * up,
            -by_column * up - by_row * right,
            by_column,
            -by_row,
        )
        self.design = torch.stack([values, *changes, values], -2)
        # Ignore the pattern's edges: there its blur is one-sided, and the cue's is not.
        self.weights = inside(columns, rows, frame, width)

    def improve(
        self, cues: Tensor, known: Tensor | None, pose: Pose, poses: Poses, steps: int
    ) -> tuple[Pose, Tensor]:
        """The poses after `steps`, and the correlations before the last of them."""
        scales = poses.scales(SCALE_RATIO)
        layers = [blurred(cues, self.width * scale, known) for scale in scales]
        if known is not None:
            layers = [
                torch.cat([layer, blurred(known, self.width * s)], 1)
                for layer, s in zip(layers, scales, strict=True)
            ]
        # The cue is blurred once for each scale. Stacked vertically, all are read in one call.
        tower, last = torch.cat(layers, -2), None
        for _ in range(steps):
            seen, weights = self._read(tower, scales, pose)
            if known is not None:
                seen, weights = (
                    seen[:, :, :-1],
                    weights * (2 * seen[:, :, -1] - 1).clamp(min=0).square(),
                )
            weights = weights if last is None else weights * self._trust(seen, weights, *last)
            moments = self._moments(seen, weights)
            last = (
                (moments[..., 0, 5] / (moments[..., 0, 0] + 1e-7)).clamp(min=0)[..., None],
                weights,
            )
            pose = poses.confined(_stepped(pose, moments), self.frame)
        variances = moments[..., 0, 0] * (moments[..., 5, 5] + 1e-6 * weights.shape[-1])
        return pose, moments[..., 0, 5] / variances.clamp(min=1e-12).sqrt()

    def _read(self, tower: Tensor, scales: list[float], pose: Pose) -> tuple[Tensor, Tensor]:
        """The cue at each candidate's points, `(B, K, C, points)`, and the points' weights."""
        (real, imaginary), (right, up) = (torch.view_as_real(x).unbind(-1) for x in pose[:2])
        maps = torch.stack([real, imaginary, right, -imaginary, real, -up], -1)
        places = maps.unflatten(-1, (2, 3)) @ self.points
        columns, rows = places.unbind(-2)
        weights = inside(columns, rows, self.frame, self.width).mul_(self.weights)
        floor = (pose.turn.abs()[..., None] / tower.new_tensor(scales)).log().abs().argmin(-1, True)
        rows.clamp_((1 - self.frame[0]) / 2, (self.frame[0] - 1) / 2)
        rows += (floor - (len(scales) - 1) / 2) * self.frame[0]
        places *= tower.new_tensor([[2 / tower.shape[-1]], [2 / tower.shape[-2]]])
        seen = F.grid_sample(tower, places.mT, padding_mode="border", align_corners=False)
        return seen.transpose(1, 2), weights

    def _trust(self, seen: Tensor, weights: Tensor, contrast: Tensor, last: Tensor) -> Tensor:
        """How well each point fits with the `contrast` that the `last` weights gave."""
        errors = seen - contrast[..., None] * self.design[..., 0, :]
        errors = (errors - _mean(errors, last[:, :, None])).square().mean(2)
        usual = OUTLIER_RATIO * _mean(errors, weights) + (ERROR_FLOOR * contrast).square() + 1e-6
        return usual / (usual + errors)

    def _moments(self, seen: Tensor, weights: Tensor) -> Tensor:
        """The weighted covariances of the pattern, its four changes and the cue, `(B, K, 6, 6)`."""
        self.design[..., 5, :] = seen
        weighted = self.design * weights[..., None, None, :]
        sums, total = weighted.sum(-1, keepdim=True), weights.sum(-1).clamp(min=1e-6)
        return (weighted @ self.design.mT - sums * sums.mT / total[..., None, None, None]).sum(2)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1, True) / (weights.sum(-1, True) + 1e-6)


def _stepped(pose: Pose, moments: Tensor) -> Pose:
    normal = moments[..., :5, :5]
    normal = normal + torch.diag_embed(DAMPING * normal.diagonal(0, -2, -1) + 1e-7)
    fit = torch.linalg.solve_ex(normal, moments[..., :5, 5:]).result[..., 0]
    change = (fit[..., 1:] / fit[..., :1].abs()).nan_to_num(0, 0, 0)
    growth = 1 + torch.complex(*change[..., :2].clamp(-0.3, 0.3).unbind(-1))
    turn = pose.turn / growth
    return Pose(
        turn, pose.offset - turn * torch.complex(*change[..., 2:].unbind(-1)), pose.mirrored
    )
