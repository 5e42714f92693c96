"""Gauss-Newton steps that turn rough poses into exact ones.

Candidates are `(B, K)`: K pairs of a pattern and a pose for each cue. The cue is read where the
pose puts a grid of the pattern's points, and fitted as a multiple of the pattern, moved a little.
"""

import torch
from torch import Tensor

from .blur import blurred, gaussian
from .poses import Pose, Poses, inside, moved, sample

SCALE_RATIO = 1.2
DAMPING = 1e-3
# Outliers are weighted down, so that clutter hardly moves a pose. A point has half weight where its
# squared error is `OUTLIER_RATIO` times the mean one, plus (`ERROR_FLOOR` × contrast)².
OUTLIER_RATIO, ERROR_FLOOR = 3.0, 0.075
# The variance, in square pixels, that interpolation adds to the cue's blur.
INTERPOLATION = 0.25


class Refinement:
    """The candidates, seen through a blur of `width` at the points `rows` × `columns`.

    Args:
        patterns: `(B, K, C, H, W)`, mirrored where their poses are.
        rows: `(B, K, n)` or `(n,)`, counted from the centre; `columns` is alike.
    """

    def __init__(self, patterns: Tensor, rows: Tensor, columns: Tensor, width: float) -> None:
        self.frame, self.width = patterns.shape[-2:], width
        (down, down_slope), (across, across_slope) = (
            (
                weights[..., None, :, :] if places.ndim > 1 else weights
                for weights in gaussian(places, side, (width**2 + INTERPOLATION) ** 0.5)
            )
            for places, side in zip((rows, columns), self.frame, strict=True)
        )
        smooth, steep = patterns @ across.mT, patterns @ across_slope.mT
        values, by_row, by_column = (
            x.flatten(-2) for x in (down @ smooth, down_slope @ smooth, down @ steep)
        )
        low, high = values.amin(-1, True), values.amax(-1, True)
        gain = 1 / (high - low).amax(-2, True).clamp(min=1e-30)
        values, by_row, by_column = (values - low) * gain, by_row * gain, by_column * gain
        grid = torch.broadcast_tensors(columns[..., None, :], rows[..., None])
        self.columns, self.rows = (axis.flatten(-2) for axis in grid)
        right, up = self.columns[..., None, :], -self.rows[..., None, :]
        # How the pattern changes with the scale, the angle, and a shift to the right and upwards.
        changes = (
            by_column * right - by_row * up,
            -by_column * up - by_row * right,
            by_column,
            -by_row,
        )
        self.design = torch.stack([values, *changes, values], -2)
        # Ignore the pattern's edges: there its blur is one-sided, and the cue's is not.
        self.weights = inside(self.columns, self.rows, self.frame, width)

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
        tower, height = torch.cat(layers, -2), self.frame[0]
        last = None
        for _ in range(steps):
            floor = (
                (pose.turn.abs()[..., None] / cues.new_tensor(scales)).log().abs().argmin(-1, True)
            )
            columns, rows = moved(
                self.columns, self.rows, pose.turn[..., None], pose.offset[..., None]
            )
            weights = self.weights * inside(columns, rows, self.frame, self.width)
            rows = (
                rows.clamp((1 - height) / 2, (height - 1) / 2)
                + (floor - (len(scales) - 1) / 2) * height
            )
            seen = sample(tower, columns, rows).transpose(1, 2)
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
